"""Default fits of ever wider panels of 5,000 rows, a tenth of whose cells are zero."""

import time
import warnings

import jax
import numpy as np
import pandas as pd

import jaxcopula as jc
from benchmarks.common import paper_panel, report, sized

PAPER = "gaussian+clayton+gumbel"
ROWS = sized(5000, 1000)
CASES = sized(
    [(13, PAPER), (13, "gaussian"), (50, "gaussian"), (100, "gaussian(factors=3)")],
    [(13, "gaussian"), (25, "gaussian(factors=3)")],
)


def panel(dim: int, spec: str) -> tuple[pd.DataFrame, np.ndarray]:
    """A table from the model that is fitted, and its Gaussian's correlations."""
    corr = 0.55 + 0.45 * 0.84 ** np.abs(np.subtract.outer(np.arange(dim), np.arange(dim)))
    if spec == PAPER:
        return paper_panel(ROWS), corr
    if "factors" in spec:
        loadings = np.random.default_rng(0).uniform([0.5, -0.4, -0.4], [0.75, 0.4, 0.4], (dim, 3))
        corr = np.where(np.eye(dim), 1, loadings @ loadings.T)
    u = np.asarray(jc.Gaussian(corr).sample(jax.random.key(0), ROWS))
    return pd.DataFrame(np.where(u < 0.1, 0, u)), corr


def measure(dim: int, spec: str) -> dict[str, float]:
    frame, truth = panel(dim, spec)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        fit = jc.fit(frame, copula=spec, progress=True)
    seconds, facts = time.perf_counter() - start, fit.diagnostics
    error = fit.posterior["gaussian_corr"].mean(("chain", "draw")).values - truth
    return {
        "whole, s": seconds,
        "sweep, ms": 1e3 * facts["seconds"]["stepping"] / facts["sweeps"],
        "draws": fit.posterior.sizes["draw"],
        "worst ESS": facts["min_ess_bulk"],
        "ESS/s": facts["min_ess_bulk"] / facts["seconds"]["sampling"],
        "R-hat": facts["max_r_hat"],
        "converged": fit.converged,
        "largest error": np.abs(error).max(),
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    names = pd.Index([f"{spec}, {dim} columns" for dim, spec in CASES], name="model")
    table = pd.DataFrame([measure(*case) for case in CASES], names)
    targets = {
        f"{name} converges, with R-hat": (row["R-hat"], row["converged"])
        for name, row in table.iterrows()
    }
    report("columns", table, targets, plotted=["sweep, ms", "ESS/s"])


if __name__ == "__main__":
    main()
