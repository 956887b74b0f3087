"""How the posterior's gradient changes when the margins move and the cells' kinds do not."""

from collections.abc import Callable

import jax
import numpy as np

from jaxcopula._cells.cells import Cells
from jaxcopula._cells.chunked import ChunkedCells
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.prior import Prior
from jaxcopula._numerics.arrays import replace
from jaxcopula._posterior.objective import chunk_objective
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._posterior.tabulated import DistinctRows, Tabulated


def gradient_at(
    template: Mixture, prior: Prior, chunked: ChunkedCells, free: np.ndarray
) -> Callable[[list[Cells]], np.ndarray]:
    """The gradient at `free`, as a function of chunks near those of `chunked`.

    The posterior has the shapes of the fitted one, so its compiled gradient serves again.
    """
    posterior = Posterior.build(template, chunked, prior, tabulate=False).tuned(free, chunked)
    distinct = [DistinctRows(cells) for cells in chunked.chunks]

    def of_chunk(number: int, cells: Cells) -> np.ndarray:
        chunk = posterior.chunk(number)
        parts = list(chunk.parts)
        for index, copula in enumerate(posterior.components):
            if copula.traits.free_range:
                own = free[posterior.coordinates.components[index].start]
                parts[index] = Tabulated.tangent(copula, distinct[number], cells, own)
            else:
                parts[index] = jax.device_get(parts[index].moved(cells))
        moved = replace(chunk, parts=tuple(parts))
        return chunk_objective(posterior, moved, 2, with_prior=True)(free[None])[0, 1:]

    return lambda chunks: np.sum([of_chunk(*each) for each in enumerate(chunks)], axis=0)
