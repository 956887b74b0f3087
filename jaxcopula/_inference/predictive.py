"""Each row's likelihood under parameter draws, or averaged over them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._inference.model import Chunk, Model
from jaxcopula._inference.target import Target
from jaxcopula._numerics.arrays import float_type
from jaxcopula._numerics.quadrature import sobol
from jaxcopula._numerics.threads import in_parallel, stack_results

_LEAST_POINTS = 8
_POINTS_A_DRAW = 16
_BATCH = 50


def log_mean_likelihood(target: Target, free: np.ndarray, points: int) -> np.ndarray:
    """For draws `free`, with about `points` quasi-random points a row shared out among them.

    A weight is unbiased for its row's likelihood, so the mean over draws needs few points for each.
    A row's points depend on that row alone, and so does its result.
    """
    model, dtype = target.model, float_type()
    each = _LEAST_POINTS if len(free) * 32 > points else 32
    if model.is_simulated:
        free = np.tile(free, (max(1, points // (each * len(free))), 1))
    sequence = sobol(target.table.dim + 1, len(free) * each).T.reshape(len(free), each, -1)
    draws = free.astype(dtype), sequence.astype(dtype)

    def of_chunk(number: int) -> Array:
        chunk = model.chunk(number)
        return _log_sum(model.bare, chunk, chunk.turns(), *draws)

    totals = target.table.in_order(stack_results(of_chunk, range(model.count)))
    return totals.astype(float) - np.log(len(free))


@jax.jit
def _log_sum(model: Model, chunk: Chunk, turns: Array, free: Array, sequence: Array) -> Array:
    def add(total: Array, draw: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.logaddexp(total, model.log_rows(draw[0], chunk, draw[1][:, turns])[0]), None

    return jax.lax.scan(add, jnp.full(chunk.weight.shape, -jnp.inf), (free, sequence))[0]


def log_likelihoods(model: Model, number: int, free: np.ndarray) -> np.ndarray:
    """One chunk's, as (draw, row). Each draw has its own stretch of a Sobol sequence."""
    chunk, dtype = model.chunk(number), float_type()
    turns = chunk.turns()
    batches = np.resize(free, (-(-len(free) // _BATCH), _BATCH, free.shape[1])).astype(dtype)
    sequence = sobol((model.template._dim or 0) + 1, len(batches) * _BATCH * _POINTS_A_DRAW)
    points = sequence.T.reshape(len(batches), _BATCH, _POINTS_A_DRAW, -1).astype(dtype)
    data = jax.device_put((model.bare, chunk, turns))

    def batch(i: int) -> np.ndarray:
        return np.asarray(_log_each(*data, batches[i], points[i]), float)

    return np.concatenate([batch(0), *in_parallel(batch, range(1, len(batches)))])[: len(free)]


@jax.jit
def _log_each(model: Model, chunk: Chunk, turns: Array, free: Array, points: Array) -> Array:
    return jax.lax.map(lambda d: model.log_rows(d[0], chunk, d[1][:, turns])[0], (free, points))
