"""The cost of the report and of the paper's whole study, in fits of the paper-size panel.

Each is the `jaxcopula fit` command in a fresh process. A cold run has an empty compilation cache,
and a cached run follows it.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks.commands import environment_with, own_cache_in
from benchmarks.common import ROOT, report, sized

_RUN_SAVED = "Wrote posterior.nc"


def command(config: str, out: Path, cache: Path) -> dict[str, float]:
    """The seconds until the fit was saved, and from then to the end."""
    arguments = [sys.executable, "-m", "jaxcopula", "fit", f"configs/{config}.toml", "--quiet"]
    settings = environment_with(own_cache_in(cache))
    start = time.perf_counter()
    with subprocess.Popen(
        [*arguments, "--out", str(out)], cwd=ROOT, env=settings, stdout=subprocess.PIPE, text=True
    ) as process:
        assert process.stdout is not None
        saved = [time.perf_counter() for line in process.stdout if line.startswith(_RUN_SAVED)]
    if process.returncode:
        raise RuntimeError(f"The fit of {config}.toml ended with status {process.returncode}.")
    return {"fit, s": saved[0] - start, "rest, s": time.perf_counter() - saved[0]}


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = {
            "fit and report, cold": command("paper", folder / "cold", folder / "cache"),
            "fit and report, cached": command("paper", folder / "cached", folder / "cache"),
            "whole study, cold": command(
                sized("study", "quick"), folder / "study", folder / "empty"
            ),
        }
    table = pd.DataFrame(rows).T.rename_axis("command")
    cold = table.loc["fit and report, cold"]
    share, study = cold["rest, s"] / cold["fit, s"], table.iloc[-1].sum() / cold["fit, s"]
    targets = {
        "the report over a cold fit, at most 0.25": (share, share <= 0.25),
        "the study in cold fits, at most 15": (study, study <= 15),
    }
    report("study", table, targets, plotted=list(table))


if __name__ == "__main__":
    main()
