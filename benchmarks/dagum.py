"""The paper's mixture with zero-inflated Dagum margins, against the best NUTS on the same model.

The table is the paper-size panel, with its positive incomes mapped to a Dagum law. A rate is the
worst parameter's bulk ESS per second of sampling, with four chains in float64.
"""

import warnings

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxcopula as jc
from benchmarks import nuts
from benchmarks.cases import choose
from benchmarks.common import paper_panel, report, sized
from jaxcopula._mcmc.diagnostics import diagnose

CHAINS, DRAWS = 4, sized(400, 50)


def largest_z(ours: pd.DataFrame, theirs: pd.DataFrame) -> float:
    error = sum(s["sd"] ** 2 / s["ess_bulk"] for s in (ours, theirs)) ** 0.5
    return ((ours["mean"] - theirs["mean"]) / error).abs().max()


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    frame = paper_panel(sized(None, 400))
    frame[:] = stats.burr.ppf(stats.lognorm.cdf(frame, 0.6, scale=np.exp(3)), 3.5, 0.7, scale=25)
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        fit = jc.fit(
            frame, margins={"*": {"family": "dagum", "atoms": [0]}}, chains=CHAINS, draws=DRAWS
        )
    print(fit.diagnostics["seconds"], flush=True)
    found = {"auto": (fit.summary(), fit.diagnostics["seconds"]["sampling"])}
    rivals = choose("dagum", nuts.RIVALS, quick="*")
    for name in rivals:
        print(f"Running {name}", flush=True)
        series, seconds = nuts.RIVALS[name](frame, CHAINS, DRAWS, dagum=True)
        summary = diagnose(series).assign(mean=series.mean((1, 2)), sd=series.std((1, 2)))
        found[name] = summary, seconds
    table = pd.DataFrame(
        [(s["ess_bulk"].min(), s["r_hat"].max(), time) for s, time in found.values()],
        pd.Index(found, name="sampler"),
        ["worst ESS", "R-hat", "sampling, s"],
    )
    table["ESS/s"] = table["worst ESS"] / table["sampling, s"]
    ours, *others = (s[: -4 * frame.shape[1]].reset_index(drop=True) for s, _ in found.values())
    gap = max(largest_z(ours, theirs) for theirs in others)
    targets = {"largest z between the copula's posterior means, under 4.5": (gap, gap < 4.5)}
    skipped = []
    if len(rivals) == len(nuts.RIVALS):
        rate = table.loc["auto", "ESS/s"] / table.loc[rivals, "ESS/s"].max()
        targets["ESS a second over the best NUTS's, 10 or more"] = rate, rate >= 10
    else:
        skipped.append(f"the best NUTS is known only if --cases names {' and '.join(nuts.RIVALS)}")
    report("dagum", table, targets, "numpyro", "blackjax", plotted=["ESS/s"], skipped=skipped)


if __name__ == "__main__":
    main()
