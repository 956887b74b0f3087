"""The samplers against NumPyro's NUTS on the paper-size panel, in float64 with four chains.

Each contender has a fresh process with an empty compilation cache, and then another with what that
one left. A start runs from the launch of the process to convergence.
A rate is the worst parameter's bulk ESS per second of sampling.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.common import ROOT, paper_panel, peak_gib, report, sized

CHAINS = 4
DRAWS = sized(
    {"auto": 5000, "nuts": 1000, "paper": 4000, "paper-single": 4000}, {"auto": 1000, "nuts": 100}
)


def measure(name: str, table: str, launched: float, cached: bool) -> dict[str, object]:
    import jax

    import jaxcopula as jc
    from jaxcopula._mcmc.diagnostics import diagnose

    jax.config.update("jax_enable_x64", True)
    frame, found = pd.read_csv(table), {}

    def converged() -> None:
        found["start, s"] = time.time() - launched
        found["peak GiB"] = peak_gib(resource.getrusage(resource.RUSAGE_SELF))
        if cached:
            print(json.dumps(found))
            sys.exit()

    if name == "nuts":
        from benchmarks import nuts

        series, seconds = nuts.run(frame, CHAINS, DRAWS[name], converged)
        summary = diagnose(series).assign(mean=series.mean((1, 2)), sd=series.std((1, 2)))
    else:
        # The paper's samplers take many minutes to converge, so only their rate is measured.
        if name == "auto" and jc.fit(frame, chains=CHAINS).converged:
            converged()
        with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
            fit = jc.fit(frame, sampler=name, chains=CHAINS, draws=DRAWS[name])
        summary, seconds = fit.summary(), fit.diagnostics["seconds"]["sampling"]
    worst = summary["ess_bulk"].min()
    found |= {"worst ESS": worst, "sampling, s": seconds, "ESS/s": worst / seconds}
    error = summary["sd"] / summary["ess_bulk"] ** 0.5
    return {"row": found, "mean": summary["mean"].tolist(), "error": error.tolist()}


def launch(name: str, table: str, state: str) -> Any:
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(Path(table).parent / name),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-m", "benchmarks.speed", name, table, str(time.time()), state]
    return json.loads(subprocess.check_output(command, cwd=ROOT, env={**os.environ, **cache}))


def main() -> None:
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        table = str(Path(folder) / "panel.csv")
        paper_panel(sized(None, 400)).to_csv(table, index=False)
        for name in DRAWS:
            print(f"Running {name}", flush=True)
            results[name] = launch(name, table, "cold")
            if name in ("auto", "nuts"):
                results[name]["row"]["cached start, s"] = launch(name, table, "cached")["start, s"]
    rows = pd.DataFrame({name: result["row"] for name, result in results.items()}).T
    mean, error = (pd.DataFrame({n: r[k] for n, r in results.items()}) for k in ("mean", "error"))
    gaps = mean.sub(mean["auto"], axis=0) / error.pow(2).add(error["auto"] ** 2, axis=0) ** 0.5
    rows["largest z from auto"] = gaps.abs().max()
    ours, theirs = rows.loc["auto"], rows.loc["nuts"]
    rate, gap = ours["ESS/s"] / theirs["ESS/s"], rows["largest z from auto"].max()
    cold, cached = (theirs[name] / ours[name] for name in ("start, s", "cached start, s"))
    targets = {
        "ESS a second over NUTS's, 100 or more": (rate, rate >= 100),
        "times sooner from a cold start, 10 or more": (cold, cold >= 10),
        "times sooner with cached code, 20 or more": (cached, cached >= 20),
        "peak GiB, under 1.5": (ours["peak GiB"], ours["peak GiB"] < 1.5),
        "largest z between posterior means, under 4.5": (gap, gap < 4.5),
    }
    report("speed", rows.rename_axis("sampler"), targets, "numpyro", plotted=["ESS/s", "start, s"])


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(
            json.dumps(
                measure(sys.argv[1], sys.argv[2], float(sys.argv[3]), sys.argv[4] == "cached")
            )
        )
    else:
        main()
