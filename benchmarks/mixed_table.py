"""Zhao and Udell's task (2020), against their gcimpute: recover a correlation from a mixed table.

There are 2,000 rows: five exponential columns, five binary and five with five levels, and 30% of
the cells are missing. The correlation is that of a Wishart(15, I) draw. The error is the relative
Frobenius norm. Maximum likelihood is timed on its second call, once compiled. MCMC keeps a fixed
number of draws: these matrices are nearly singular, and full convergence can take many minutes.
"""

import time
import warnings

import numpy as np
import pandas as pd
from gcimpute.gaussian_copula import GaussianCopula
from scipy import special

import jaxcopula as jc
from benchmarks.common import report, sized

TABLES, DRAWS = sized(10, 1), 300


def simulate(seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(15, 15))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    u = special.ndtr(rng.normal(size=(2000, 15)) @ root.T)
    x = np.hstack([-np.log1p(-u[:, :5]), u[:, 5:10] > 0.5, np.floor(5 * u[:, 10:])])
    return np.where(rng.random(x.shape) < 0.3, np.nan, x), root @ root.T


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
        x, truth = simulate(seed)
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
