"""A posterior at one point, as its cells move and their kinds do not."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcopula._cells.cells import Cells
from jaxcopula._cells.chunked import ChunkedCells
from jaxcopula._copulas.rows import AbstractRows
from jaxcopula._numerics.arrays import float_type, replace
from jaxcopula._numerics.programs import brief_program
from jaxcopula._posterior.chunks import Chunk
from jaxcopula._posterior.objective import Share, fixed_uniforms
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._posterior.tabulated import TANGENT_STEPS, DistinctRows, Tabulated, members


class Tangent:
    """A posterior whose rows have the right values and slopes at `free`.

    It has the shapes of the fitted one, look-up tables too, so that its compiled gradient serves.
    """

    def __init__(self, posterior: Posterior, chunked: ChunkedCells, free: np.ndarray) -> None:
        self.posterior = posterior
        self.free = free
        self._tabulated = {
            index: free[posterior.coordinates.components[index].start]
            for index, copula in enumerate(posterior.components)
            if copula.traits.free_range and posterior.margins is None
        }
        self._beside = {
            index: members(posterior.components[index], own + TANGENT_STEPS)
            for index, own in self._tabulated.items()
        }
        self._distinct = [DistinctRows(cells) for cells in chunked.chunks if self._tabulated]

    def chunk(self, chunked: ChunkedCells, number: int) -> Chunk:
        """One chunk of a table near the posterior's own."""
        tables = {}
        for index, own in self._tabulated.items():
            pair = self._distinct[number].log_rows(self._beside[index], chunked.chunks[number])
            tables[index] = Tabulated.tangent(self.posterior.components[index], own, pair)
        return moved_chunk(self.posterior, chunked, number, tables)

    def gradient(self, chunked: ChunkedCells, points: int) -> Float[np.ndarray, " free"]:
        chunks = (self.chunk(chunked, number) for number in range(self.posterior.count))
        shares = (Share(self.posterior, own, fixed_uniforms(own, points), True) for own in chunks)
        return np.sum([share(self.free[None])[0, 1:] for share in shares], axis=0)


def moved_chunk(
    posterior: Posterior, chunked: ChunkedCells, number: int, given: Mapping[int, AbstractRows]
) -> Chunk:
    """A chunk with the weights and cells of `chunked`, but for the parts that are `given`."""
    chunk = replace(posterior.chunk(number), weight=chunked.weights[number].astype(float_type()))
    if chunked.observed is not None:
        return replace(chunk, observed=chunked.observed[number])
    parts = [
        given[index] if index in given else _moved(part, chunked.chunks[number])
        for index, part in enumerate(chunk.parts)
    ]
    return replace(chunk, parts=tuple(parts))


def prior_curvature(posterior: Posterior, free: np.ndarray) -> Float[np.ndarray, "free free"]:
    """Minus the Hessian of the log prior."""
    step = 1e-4 if float_type() == np.float64 else 1e-2
    points = np.vstack([free, free + step * np.eye(len(free))]).astype(float_type())
    bare = jax.device_put(posterior.bare)
    slopes = np.array([_prior_slope(bare, point) for point in points], float)
    found = (slopes[0] - slopes[1:]) / step
    return (found + found.T) / 2


@brief_program
def _moved(rows: AbstractRows, cells: Cells) -> AbstractRows:
    return rows.moved(cells)


@brief_program
def _prior_slope(posterior: Posterior, free: Array) -> Array:
    def log_prior(free: Array) -> Array:
        terms = [posterior.component(i, free)[1] for i in range(len(posterior.components))]
        terms.append(posterior.weights(free)[1])
        if posterior.margins is not None:
            terms.append(posterior.margins.log_prior(free[posterior.coordinates.margins]))
        return jnp.stack(terms).sum()

    return jax.grad(log_prior)(free)
