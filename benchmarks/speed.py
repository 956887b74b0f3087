"""The samplers against the best of two kinds of NUTS on the paper-size panel.

A rate is the worst parameter's bulk ESS per second of sampling, with four chains in float64. Each
contender has a fresh process, and `--cases` chooses among the others than the default sampler.
"""

import json
import resource
import subprocess
import sys
import warnings
from typing import Any

import pandas as pd

from benchmarks.cases import choose
from benchmarks.common import ROOT, paper_panel, peak_gib, report, sized

CHAINS = 4
RIVALS = ("nuts", "nuts-low-rank")
DRAWS = {"auto": sized(5000, 1000)}
DRAWS |= dict.fromkeys(RIVALS, sized(1000, 100))
DRAWS |= dict.fromkeys(("paper", "paper-single"), sized(4000, 200))


def measure(name: str) -> dict[str, Any]:
    import jax

    import jaxcopula as jc
    from jaxcopula._mcmc.diagnostics import diagnose

    jax.config.update("jax_enable_x64", True)
    frame = paper_panel(sized(None, 400))
    if name in RIVALS:
        from benchmarks import nuts

        series, seconds = nuts.RIVALS[name](frame, CHAINS, DRAWS[name])
        summary = diagnose(series).assign(mean=series.mean((1, 2)), sd=series.std((1, 2)))
    else:
        with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
            fit = jc.fit(frame, sampler=name, chains=CHAINS, draws=DRAWS[name])
        summary, seconds = fit.summary(), fit.diagnostics["seconds"]["sampling"]
    worst = summary["ess_bulk"].min()
    row = {
        "worst ESS": worst,
        "sampling, s": seconds,
        "ESS/s": worst / seconds,
        "tail ESS/s": summary["ess_tail"].min() / seconds,
        "peak GiB": peak_gib(resource.getrusage(resource.RUSAGE_SELF)),
    }
    error = summary["sd"] / summary["ess_bulk"] ** 0.5
    return {"row": row, "mean": summary["mean"].tolist(), "error": error.tolist()}


def main() -> None:
    results = {}
    for name in dict.fromkeys(["auto", *choose("speed", DRAWS, quick="nuts*")]):
        print(f"Running {name}", flush=True)
        command = [sys.executable, "-m", "benchmarks.speed", name]
        results[name] = json.loads(subprocess.check_output(command, cwd=ROOT))
    rows = pd.DataFrame({name: result["row"] for name, result in results.items()}).T
    mean, error = (pd.DataFrame({n: r[k] for n, r in results.items()}) for k in ("mean", "error"))
    gaps = mean.sub(mean["auto"], axis=0) / error.pow(2).add(error["auto"] ** 2, axis=0) ** 0.5
    rows["largest z from auto"] = gaps.abs().max()
    ours, gap = rows.loc["auto"], rows["largest z from auto"].max()
    targets: dict[str, tuple[float, bool | None]] = {}
    skipped = []
    if set(RIVALS) <= set(results):
        gains = ours / rows.loc[list(RIVALS)].max()
        rate = gains["ESS/s"]
        targets["ESS a second over the best NUTS's, 150 or more"] = rate, rate >= 150
        targets["the same for the tails' ESS"] = gains["tail ESS/s"], None
    else:
        skipped.append(f"the best NUTS is known only if --cases names {' and '.join(RIVALS)}")
    targets["peak GiB, under 1.5"] = ours["peak GiB"], ours["peak GiB"] < 1.5
    targets["largest z between posterior means, under 4.5"] = gap, gap < 4.5
    table = rows.rename_axis("sampler")
    report("speed", table, targets, "numpyro", "blackjax", plotted=["ESS/s"], skipped=skipped)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1])))
    else:
        main()
