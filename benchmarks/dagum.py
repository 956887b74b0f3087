"""The paper's mixture with zero-inflated Dagum margins, against NumPyro's NUTS on the same model.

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
from benchmarks.common import paper_panel, report, sized
from jaxcopula._mcmc.diagnostics import diagnose

CHAINS, DRAWS = 4, sized(400, 50)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    frame = paper_panel(sized(None, 400))
    frame[:] = stats.burr.ppf(stats.lognorm.cdf(frame, 0.6, scale=np.exp(3)), 3.5, 0.7, scale=25)
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        fit = jc.fit(
            frame, margins={"*": {"family": "dagum", "atoms": [0]}}, chains=CHAINS, draws=DRAWS
        )
    print(fit.diagnostics["seconds"], flush=True)
    series, seconds = nuts.run(frame, CHAINS, DRAWS, None, dagum=True)
    theirs = diagnose(series).assign(mean=series.mean((1, 2)), sd=series.std((1, 2)))
    found = {
        "auto": (fit.summary(), fit.diagnostics["seconds"]["sampling"]),
        "nuts": (theirs, seconds),
    }
    table = pd.DataFrame(
        [(s["ess_bulk"].min(), s["r_hat"].max(), time) for s, time in found.values()],
        pd.Index(found, name="sampler"),
        ["worst ESS", "R-hat", "sampling, s"],
    )
    table["ESS/s"] = table["worst ESS"] / table["sampling, s"]
    ours, theirs = (s[: -4 * frame.shape[1]].reset_index(drop=True) for s, _ in found.values())
    error = sum(s["sd"] ** 2 / s["ess_bulk"] for s in (ours, theirs)) ** 0.5
    gap = ((ours["mean"] - theirs["mean"]) / error).abs().max()
    rate = table.loc["auto", "ESS/s"] / table.loc["nuts", "ESS/s"]
    targets = {
        "ESS a second over NUTS's, 10 or more": (rate, rate >= 10),
        "largest z between the copula's posterior means, under 4.5": (gap, gap < 4.5),
    }
    report("dagum", table, targets, "numpyro", plotted=["ESS/s"])


if __name__ == "__main__":
    main()
