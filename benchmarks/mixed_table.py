"""Zhao and Udell's task (2020), against their gcimpute: recover a correlation from a mixed table.

There are 2,000 rows: five exponential columns, five binary and five with five levels, and 30% of
the cells are missing. The correlation is that of a Wishart(15, I) draw. The error is the relative
Frobenius norm. Maximum likelihood is timed on its second call, once compiled. MCMC keeps a fixed
number of draws; the benchmark `convergence` lets it run until it converges.
"""

import time
import warnings

import numpy as np
import pandas as pd
from gcimpute.gaussian_copula import GaussianCopula

import jaxcopula as jc
from benchmarks.common import report, sized
from benchmarks.tables import mixed

TABLES, DRAWS = sized(10, 1), 300


def estimate(tool: str, x: np.ndarray) -> tuple[np.ndarray, bool]:
    if tool == "gcimpute":
        peer = GaussianCopula()
        peer.fit(x, continuous=list(range(5)), ordinal=list(range(5, 15)))
        return peer.get_params()["copula_corr"], True
    with warnings.catch_warnings(action="ignore", category=jc.FitWarning):
        fit = jc.fit(pd.DataFrame(x), copula="gaussian", method=tool, draws=DRAWS)
    return fit.posterior["gaussian_corr"].mean(("chain", "draw")).values, fit.converged


def main() -> None:
    rows = []
    for seed in range(TABLES):
        x, truth = mixed(seed)
        estimate("ml", x)
        for tool in "gcimpute", "ml", "mcmc":
            start = time.perf_counter()
            corr, converged = estimate(tool, x.copy())
            seconds, error = time.perf_counter() - start, np.linalg.norm(corr - truth)
            rows.append((tool, error / np.linalg.norm(truth), seconds, converged))
            print(f"Table {seed}: {tool} {rows[-1][1]:.4f} in {seconds:.1f} s", flush=True)
    table = pd.DataFrame(rows, columns=["tool", "error", "seconds", "converged"])
    table = table.groupby("tool").mean()
    ratios = table.loc["gcimpute"] / table
    targets = {
        f"gcimpute's {measure} over that of {tool}, above 1": (ratio, ratio > 1)
        for tool, measure in [("mcmc", "error"), ("ml", "error"), ("ml", "seconds")]
        for ratio in [ratios.loc[tool, measure]]
    }
    report("mixed_table", table, targets, "gcimpute", plotted=["error", "seconds"])


if __name__ == "__main__":
    main()
