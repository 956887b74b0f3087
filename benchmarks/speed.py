"""The samplers against NumPyro's NUTS on the paper-size panel, in float64 with four chains.

Each contender has a fresh process with no compilation cache. Its cold start runs from the launch of
that process to convergence. Its rate is the worst parameter's bulk ESS per second of sampling.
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

import pandas as pd

from benchmarks.common import ROOT, paper_panel, report

CHAINS = 4
DRAWS = {"auto": 5000, "nuts": 1000, "paper": 4000, "paper-single": 4000}


def measure(name: str, table: str, launched: float) -> dict[str, object]:
    import jax

    import jaxcopula as jc
    from jaxcopula._fit.diagnostics import diagnose

    jax.config.update("jax_enable_x64", True)
    frame, found = pd.read_csv(table), {}

    def converged() -> None:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        found["cold start, s"] = time.time() - launched
        found["peak GiB"] = peak / 2 ** (30 if sys.platform == "darwin" else 20)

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


def main() -> None:
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        table = str(Path(folder) / "panel.csv")
        paper_panel().to_csv(table, index=False)
        for name in DRAWS:
            print(f"Running {name}", flush=True)
            command = [sys.executable, "-m", "benchmarks.speed", name, table, str(time.time())]
            cold = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
            results[name] = json.loads(subprocess.check_output(command, cwd=ROOT, env=cold))
    rows = pd.DataFrame({name: result["row"] for name, result in results.items()}).T
    mean, error = (pd.DataFrame({n: r[k] for n, r in results.items()}) for k in ("mean", "error"))
    gaps = mean.sub(mean["auto"], axis=0) / error.pow(2).add(error["auto"] ** 2, axis=0) ** 0.5
    rows["largest z from auto"] = gaps.abs().max()
    ours, theirs = rows.loc["auto"], rows.loc["nuts"]
    rate, start = ours["ESS/s"] / theirs["ESS/s"], theirs["cold start, s"] / ours["cold start, s"]
    gap = rows["largest z from auto"].max()
    targets = {
        "ESS a second over NUTS's, 50 or more": (rate, rate >= 50),
        "times sooner from a cold start, 5 or more": (start, start >= 5),
        "peak GiB, under 1.5": (ours["peak GiB"], ours["peak GiB"] < 1.5),
        "largest z between posterior means, under 4.5": (gap, gap < 4.5),
    }
    report("speed", rows.rename_axis("sampler"), targets, "numpyro")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1], sys.argv[2], float(sys.argv[3]))))
    else:
        main()
