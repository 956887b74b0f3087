"""Each row's likelihood under parameter draws, or averaged over them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._inference.model import Model, mix
from jaxcopula._numerics.arrays import float_type
from jaxcopula._numerics.quadrature import sobol
from jaxcopula._numerics.threads import in_parallel

_LEAST_POINTS = 8
_POINTS_A_DRAW = 16
_BATCH = 50


def log_mean_likelihood(model: Model, free: np.ndarray, points: int) -> np.ndarray:
    """For draws `free`, with about `points` quasi-random points a row shared out among them.

    A weight is unbiased for its row's likelihood, so the mean over draws needs few points for each.
    A row's points depend on that row alone, and so does its result.
    """
    each = _LEAST_POINTS if len(free) * 32 > points else 32
    if model.width:
        free = np.tile(free, (max(1, points // (each * len(free))), 1))
    turns = model.turns()
    sequence = sobol(turns.max(initial=0) + 1, len(free) * each).T.reshape(len(free), each, -1)

    total = np.asarray(
        _log_sum(model, turns, free.astype(float_type()), sequence.astype(float_type())), float
    )
    return (total - np.log(len(free)))[np.asarray(model.real)]


@jax.jit
def _log_sum(model: Model, turns: Array, free: Array, sequence: Array) -> Array:
    def add(total: Array, draw: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.logaddexp(total, mix(model.log_terms(draw[0], draw[1][:, turns])[0])), None

    return jax.lax.scan(add, jnp.full(model.real.shape, -jnp.inf), (free, sequence))[0]


def log_likelihoods(model: Model, free: np.ndarray) -> np.ndarray:
    """As (draw, row), padding included. Each draw has its own stretch of a Sobol sequence."""
    turns, dtype = model.turns(), float_type()
    batches = np.resize(free, (-(-len(free) // _BATCH), _BATCH, free.shape[1])).astype(dtype)
    sequence = sobol(turns.max(initial=0) + 1, len(batches) * _BATCH * _POINTS_A_DRAW)
    points = sequence.T.reshape(len(batches), _BATCH, _POINTS_A_DRAW, -1).astype(dtype)

    def batch(i: int) -> np.ndarray:
        return np.asarray(_log_each(model, turns, batches[i], points[i]), float)

    return np.concatenate([batch(0), *in_parallel(batch, range(1, len(batches)))])[: len(free)]


@jax.jit
def _log_each(model: Model, turns: Array, free: Array, points: Array) -> Array:
    return jax.lax.map(lambda d: mix(model.log_terms(d[0], d[1][:, turns])[0]), (free, points))
