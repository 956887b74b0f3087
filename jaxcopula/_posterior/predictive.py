"""Each row's likelihood under parameter draws, or averaged over them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcopula._numerics.arrays import float_type, on_cpu
from jaxcopula._numerics.programs import brief_program, program
from jaxcopula._numerics.quadrature import sobol
from jaxcopula._numerics.threads import in_parallel, stack_results
from jaxcopula._posterior.chunks import Chunk
from jaxcopula._posterior.objective import Objective, affordable_points, fixed_uniforms
from jaxcopula._posterior.posterior import Posterior

_LEAST_POINTS = 8
_POINTS_A_DRAW = 16
_BATCH = 50
_ONE_DRAW_UNIFORMS = 1_000_000
_ACCELERATOR_NUMBERS = 1 << 27  # held for all the draws that are evaluated at once


def log_mean_likelihood(
    objective: Objective, free: Float[np.ndarray, "draw free"], points: int
) -> Float[np.ndarray, " row"]:
    """Over the draws, with about `points` quasi-random points a row shared out among them.

    A weight is unbiased for its row's likelihood, so the mean over draws needs few points for each.
    A row's points depend on that row alone, and so does its result.
    """
    posterior = objective.posterior
    each = _LEAST_POINTS if len(free) * 32 > points else 32
    if posterior.is_simulated:
        free = np.tile(free, (max(1, points // (each * len(free))), 1))
    sequence = sobol(objective.chunked.dim + 1, len(free) * each).T.reshape(len(free), each, -1)
    draws = jax.device_put((free.astype(float_type()), sequence.astype(float_type())))
    width = _draws_at_once(posterior, each, len(free))

    def of_chunk(number: int) -> Array:
        chunk = posterior.chunk(number)
        return _log_sum(posterior.bare, chunk, chunk.turns(), *draws, width)

    totals = objective.chunked.in_order(stack_results(of_chunk, range(posterior.count)))
    return totals.astype(float) - np.log(len(free))


def _draws_at_once(posterior: Posterior, points: int, draws: int) -> int:
    """A CPU is fastest with one, and an accelerator with as many as it has room for."""
    if on_cpu():
        return 1
    dim = posterior.template.dim or 1
    held = sum(np.size(leaf) for leaf in jax.tree.leaves(posterior.chunks)) // posterior.count
    cells = posterior.chunks.weight.shape[1] * dim
    numbers = points * (held + dim**2) + posterior.template.traits.work_a_cell * cells
    return int(np.clip(_ACCELERATOR_NUMBERS // numbers, 1, draws))


@program
def _log_sum(
    posterior: Posterior, chunk: Chunk, turns: Array, free: Array, sequence: Array, width: int
) -> Array:
    def of_draw(draw: Array) -> Array:
        return posterior.log_rows(free[draw], chunk, sequence[draw][:, turns])[0]

    def add(total: Array, draws: Array) -> tuple[Array, None]:
        if width == 1:
            return jnp.logaddexp(total, of_draw(draws[0])), None
        logs = jax.vmap(of_draw)(draws % len(free))
        logs = jnp.where(draws[:, None] < len(free), logs, -jnp.inf)
        return jnp.logaddexp(total, jax.nn.logsumexp(logs, axis=0)), None

    batches = jnp.arange(-(-len(free) // width) * width).reshape(-1, width)
    return jax.lax.scan(add, jnp.full(chunk.weight.shape, -jnp.inf), batches)[0]


def log_likelihoods(
    posterior: Posterior, number: int, free: Float[np.ndarray, "draw free"]
) -> Float[np.ndarray, "draw row"]:
    """Of the rows of chunk `number`. Each draw has its own stretch of a Sobol sequence."""
    chunk = posterior.chunk(number)
    dtype = float_type()
    batches = np.resize(free, (-(-len(free) // _BATCH), _BATCH, free.shape[1])).astype(dtype)
    sequence = sobol((posterior.template.dim or 0) + 1, len(batches) * _BATCH * _POINTS_A_DRAW)
    points = sequence.T.reshape(len(batches), _BATCH, _POINTS_A_DRAW, -1).astype(dtype)
    data = jax.device_put((posterior.bare, chunk, chunk.turns()))
    width = _draws_at_once(posterior, _POINTS_A_DRAW, _BATCH)

    def batch(i: int) -> np.ndarray:
        return np.asarray(_log_each(*data, batches[i], points[i], width), float)

    return np.concatenate([batch(0), *in_parallel(batch, range(1, len(batches)))])[: len(free)]


@program
def _log_each(
    posterior: Posterior, chunk: Chunk, turns: Array, free: Array, points: Array, width: int
) -> Array:
    def of_draw(draw: tuple[Array, Array]) -> Array:
        return posterior.log_rows(draw[0], chunk, draw[1][:, turns])[0]

    return jax.lax.map(of_draw, (free, points), batch_size=width if width > 1 else None)


def log_likelihoods_at(
    posterior: Posterior, number: int, free: Float[np.ndarray, " free"]
) -> Float[np.ndarray, " row"]:
    """Of the rows of chunk `number`. Each has points of its own, so their errors do not add up."""
    chunk = posterior.chunk(number)
    uniforms = fixed_uniforms(chunk, affordable_points(posterior, _ONE_DRAW_UNIFORMS))
    return np.asarray(_log_rows(posterior.bare, chunk, uniforms, free.astype(float_type())), float)


@brief_program
def _log_rows(posterior: Posterior, chunk: Chunk, uniforms: Array, free: Array) -> Array:
    return posterior.log_rows(free, chunk, uniforms)[0]
