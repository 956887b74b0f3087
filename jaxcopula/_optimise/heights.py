"""The log-likelihood at the top of a rough climb, on a footing that is the same for all models."""

import numpy as np

from jaxcopula._numerics.arrays import replace
from jaxcopula._optimise.lbfgs import Optimum
from jaxcopula._posterior.objective import Objective, chunk_objective, rough_points
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._posterior.predictive import log_likelihoods_at

_SCRAMBLES = 12
_MOST_BIAS = 8.0  # nats that may be estimated. A larger bias takes more points, and a new program


def log_likelihood(objective: Objective, top: Optimum, is_wanted: bool) -> float:
    """Without any prior that the climb kept, and if it `is_wanted`, without simulation's bias.

    The log of an unbiased estimate falls short by about half its variance.
    """
    posterior = objective.posterior
    penalty = _penalty(posterior, top.position)
    if not (posterior.is_simulated and is_wanted):
        return top.value - penalty
    values = [_value(posterior, top.position, 1 + each) for each in range(_SCRAMBLES)]
    bias = np.var(values, ddof=1) / 2
    if bias < _MOST_BIAS:
        return float(np.mean(values) + bias - penalty)
    rows = np.array(
        [log_likelihoods_at(posterior, k, top.position) for k in range(posterior.count)]
    )
    weights = objective.chunked.weights
    return float(rows[weights > 0] @ weights[weights > 0])


def _value(posterior: Posterior, free: np.ndarray, scramble: int) -> float:
    chunks = map(posterior.chunk, range(posterior.count))
    points = rough_points(posterior)
    shares = [chunk_objective(posterior, chunk, points, False, scramble) for chunk in chunks]
    return sum(share(free[None])[0, 0] for share in shares)


def _penalty(posterior: Posterior, free: np.ndarray) -> float:
    """The climb's own program gives it, for rows of no weight."""
    if not posterior.template.traits.is_penalised:
        return 0.0
    chunk = posterior.chunk(0)
    no_rows = replace(chunk, weight=np.zeros_like(chunk.weight))
    return chunk_objective(posterior, no_rows, rough_points(posterior), False)(free[None])[0, 0]
