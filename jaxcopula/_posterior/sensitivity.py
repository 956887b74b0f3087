"""How the posterior's gradient changes when the margins move and the cells' kinds do not."""

from collections.abc import Callable

import numpy as np

from jaxcopula._cells.cells import Cells
from jaxcopula._cells.chunked import ChunkedCells
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.prior import Prior
from jaxcopula._copulas.rows import AbstractRows
from jaxcopula._numerics.arrays import replace
from jaxcopula._numerics.programs import brief_program
from jaxcopula._posterior.objective import chunk_objective
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._posterior.tabulated import TANGENT_STEPS, DistinctRows, Tabulated, members


def gradient_at(
    template: Mixture, prior: Prior, chunked: ChunkedCells, free: np.ndarray
) -> Callable[[list[Cells]], np.ndarray]:
    """The gradient at `free`, as a function of chunks near those of `chunked`.

    The posterior has the shapes of the fitted one, so its compiled gradient serves again.
    """
    posterior = Posterior.build(template, chunked, prior, tabulate=False).tuned(free, chunked)
    distinct = [DistinctRows(cells) for cells in chunked.chunks]
    own_chunks = list(map(posterior.chunk, range(posterior.count)))
    tabulated = {
        index: free[posterior.coordinates.components[index].start]
        for index, copula in enumerate(posterior.components)
        if copula.traits.free_range
    }
    beside = [
        member
        for index, own in tabulated.items()
        for member in members(posterior.components[index], own + TANGENT_STEPS)
    ]

    def of_chunk(number: int, cells: Cells) -> np.ndarray:
        chunk = own_chunks[number]
        parts = [
            part if index in tabulated else _moved(part, cells)
            for index, part in enumerate(chunk.parts)
        ]
        if tabulated:
            pairs = np.split(distinct[number].log_rows(beside, cells), len(tabulated))
            for (index, own), pair in zip(tabulated.items(), pairs, strict=True):
                parts[index] = Tabulated.tangent(posterior.components[index], own, pair)
        moved = replace(chunk, parts=tuple(parts))
        return chunk_objective(posterior, moved, 2, with_prior=True)(free[None])[0, 1:]

    return lambda chunks: np.sum([of_chunk(*each) for each in enumerate(chunks)], axis=0)


@brief_program
def _moved(rows: AbstractRows, cells: Cells) -> AbstractRows:
    return rows.moved(cells)
