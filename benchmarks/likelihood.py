"""The value and gradient of the paper's mixture on its panel, as a user's own code calls them.

Each contender has a fresh process on one core, with no compilation cache, and jits a function of
the free vector. A first call includes tracing and compiling, and for `Likelihood` preparing too.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import release
from benchmarks.common import ROOT, best_time, paper_panel, pin_to_one_core, report, sized

CONTENDERS = "the release's plain call", "the plain call", "Likelihood"
# The package comes from the contender's checkout, and the benchmark from this one.
_SCRIPT = f"""
import json, sys, jaxcopula
sys.path.insert(0, {str(ROOT)!r})
from benchmarks.likelihood import measure
print(json.dumps(measure(*sys.argv[1:])))
"""


def measure(name: str, table: str) -> dict[str, Any]:
    pin_to_one_core()
    import jax

    import jaxcopula as jc

    jax.config.update("jax_enable_x64", True)
    frame = pd.read_csv(table)
    upper = frame.rank(method="max").to_numpy() / (len(frame) + 1)
    cells = jc.Cells.from_bounds(np.where(frame == 0, 0, upper), upper)
    lags = abs(np.arange(frame.shape[1]) - np.arange(frame.shape[1])[:, None])
    parts = [jc.Gaussian(0.55 + 0.45 * 0.84**lags), jc.Clayton(0.15), jc.Gumbel(1.94)]
    like = jc.Mixture(parts, [0.66, 0.21, 0.13])
    free = jc.to_free(like)

    start = time.perf_counter()
    rows = jc.Likelihood(like, cells) if name == "Likelihood" else lambda c: c.log_likelihood(cells)
    both = jax.jit(jax.value_and_grad(lambda x: rows(jc.from_free(like, x)[0]).sum()))
    jax.block_until_ready(both(free))
    first = time.perf_counter() - start
    later, (total, slope) = best_time(lambda: both(free), repeats=5)
    found = {"first, s": first, "later, ms": 1e3 * later, "total": float(total)}
    if name == "Likelihood":
        found["stated error"] = float(rows.error(like))
    return found | {"slope": slope.tolist()}


def launch(name: str, table: Path, package: Path) -> Any:
    print(f"Running {name}", flush=True)
    environment = os.environ | {"PYTHONPATH": str(package)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-c", _SCRIPT, name, str(table)]
    return json.loads(subprocess.check_output(command, cwd=table.parent, env=environment))


def main() -> None:
    packages = release.checkout("likelihood"), ROOT, ROOT
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "panel.csv"
        paper_panel(sized(None, 200)).iloc[:, : sized(None, 4)].to_csv(path, index=False)
        found = [launch(name, path, at) for name, at in zip(CONTENDERS, packages, strict=True)]
    slopes = np.array([each.pop("slope") for each in found])
    table = pd.DataFrame(found, pd.Index(CONTENDERS, name="call"))
    table["total"] -= table["total"].iloc[0]
    table["gradient"] = np.linalg.norm(slopes - slopes[0], axis=1) / np.linalg.norm(slopes[0])
    table = table.rename(columns={"total": "gap in total", "gradient": "relative gap in gradient"})
    targets = {}
    for name, column, least in [
        ("Likelihood", "later, ms", 100),
        ("Likelihood", "first, s", 8),
        ("the plain call", "later, ms", 10),
        ("the plain call", "first, s", 4),
    ]:
        ratio = table[column].iloc[0] / table.loc[name, column]
        targets[f"{name}, {column.split(',')[0]}: {least} times as fast"] = ratio, ratio >= least
    gap = abs(table.loc["Likelihood", "gap in total"])
    targets["Likelihood: total within 0.05 nats"] = gap, gap <= 0.05
    report("likelihood", table, targets, plotted=["first, s", "later, ms"])


if __name__ == "__main__":
    main()
