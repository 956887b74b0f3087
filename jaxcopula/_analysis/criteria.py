"""Information criteria, row by row, from log-likelihoods under posterior draws."""

import numpy as np
from jaxtyping import Float
from scipy import special

Logs = Float[np.ndarray, "draw row"]
ByRow = Float[np.ndarray, " row"]


def log_mean(logs: np.ndarray) -> np.ndarray:
    return special.logsumexp(logs, axis=0) - np.log(len(logs))


def dic3(logs: Logs) -> ByRow:
    """Celeux and others (2006). Lower is better."""
    return -4 * logs.mean(0) + 2 * log_mean(logs)


def psis_loo(logs: Logs, row_weights: np.ndarray | float = 1.0) -> tuple[ByRow, ByRow]:
    """The leave-one-out log predictive density, and Pareto's k (Vehtari and others 2017)."""
    from arviz_stats.base import array_stats  # slow to import

    # A row that no parameter affects, such as one with a single cell, has no tail to fit.
    left_out = logs * row_weights
    varies = np.ptp(left_out, axis=0) > 1e-6
    weights = np.full(logs.T.shape, -np.log(len(logs)))
    k = np.zeros(logs.shape[1])
    if varies.any():
        with np.errstate(all="ignore"):
            weights[varies], k[varies] = array_stats.psislw(left_out.T[varies])
    return special.logsumexp(weights + logs.T, axis=1), k
