"""The log-likelihood at the top of a rough climb, on a footing that is the same for all models."""

import numpy as np
from scipy import special

from jaxcopula._optimise.lbfgs import Optimum
from jaxcopula._posterior.nested import penalty
from jaxcopula._posterior.objective import (
    Objective,
    Share,
    affordable_points,
    fixed_uniforms,
    rough_points,
)
from jaxcopula._posterior.posterior import Posterior

_UNIFORMS = 1_000_000
_MOST_CALLS = 32


def log_likelihood(objective: Objective, top: Optimum, is_wanted: bool) -> float:
    """Without any prior that the climb kept, and if it `is_wanted`, without simulation's bias.

    The log of an unbiased estimate falls short by about half its variance, which more points cut.
    """
    posterior = objective.posterior
    if posterior.is_simulated and is_wanted:
        posterior, free = objective.evaluated_at(top.position)
        rows = [_log_rows(posterior, number, free) for number in range(posterior.count)]
        return float(np.vdot(rows, objective.chunked.weights))
    if posterior.template.traits.is_penalised:
        return top.value - penalty(posterior, top.position)[0]
    return top.value


def _log_rows(posterior: Posterior, number: int, free: np.ndarray) -> np.ndarray:
    """By the climb's own program, since another would take longer to compile than this to run."""
    chunk = posterior.chunk(number)
    each = rough_points(posterior)
    calls = min(affordable_points(posterior, _UNIFORMS) // each, _MOST_CALLS)
    logs = [
        Share(posterior, chunk, uniforms, False).log_rows(free)
        for uniforms in np.split(fixed_uniforms(chunk, calls * each), calls)
    ]
    return special.logsumexp(logs, axis=0) - np.log(calls)
