"""A table's cells, dealt into chunks of one shape."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxcopula._cells.cells import Cells, Kind
from jaxcopula._cells.groups import padded_size
from jaxcopula._numerics.arrays import Leaf, on_cpu, replace, take
from jaxcopula._numerics.logspace import LOG_HALF
from jaxcopula._numerics.threads import in_parallel

# A CPU is fastest on chunks whose working arrays stay in its cache; an accelerator wants more.
_CPU_CELLS = 1 << 16
_ACCELERATOR_CELLS = 1 << 20
_USUAL_WORK = 40  # numbers held for a cell, up to which those sizes serve
_LEAST_ROWS = 1024  # under which a chunk's fixed costs outweigh the cache
_SHORT_ROWS = 8192


def chunk_count(rows: int, dim: int, multiple: int = 1, work: int = 0) -> int:
    """How many chunks to cut a table into. A gradient holds `work` numbers for each cell."""
    most = _CPU_CELLS if on_cpu() else _ACCELERATOR_CELLS
    most = min(most, max(most * _USUAL_WORK // max(work, 1), _LEAST_ROWS * dim))
    return -(-rows * dim // (most * multiple)) * multiple


def dealt_rows(
    weights: np.ndarray, count: int
) -> tuple[Int[np.ndarray, "chunk row"], Float[np.ndarray, "chunk row"]]:
    """Each chunk's rows and weights. The padding is the first row, with no weight."""
    spare = count * _chunk_rows(len(weights), count) - len(weights)

    def dealt(values: np.ndarray) -> np.ndarray:
        return np.pad(values, (0, spare)).reshape(-1, count).T.copy()

    return dealt(np.arange(len(weights))), dealt(weights * 1.0)


def _chunk_rows(rows: int, count: int) -> int:
    """The shorter a table, the less its padding costs beside compiling for another size."""
    if count > 1 or rows > _SHORT_ROWS:
        return padded_size(-(-rows // count), steps=16)
    return padded_size(rows, steps=2 if rows <= _LEAST_ROWS else 4)


@dataclasses.dataclass(frozen=True)
class ChunkedCells:
    """A table's cells in chunks of one shape, with a weight for each row.

    Rows are dealt in turn, so every chunk of a sorted table has the same mix of rows. Chunks
    are padded with harmless rows to one of a few sizes, so that tables share compiled code.
    """

    chunks: list[Cells]
    weights: Float[np.ndarray, "chunk row"]  # how many times a row counts; 0 on the padding
    rows: int
    observed: list[Any] | None = None  # what margins with parameters need to remake the cells

    @classmethod
    def deal(
        cls,
        cells_of: Callable[[np.ndarray], Cells],
        weights: np.ndarray,
        count: int,
        observed: object = None,
    ) -> Self:
        """Deal the rows, one for each weight. `cells_of` gives the cells of the numbered rows."""
        index, dealt = dealt_rows(weights, count)
        if observed is not None:
            # Moving margins need real rows as padding, so take one with few latent values to draw.
            unknown = (np.asarray(cells_of(index[0]).kind) != Kind.POINT).sum(1)
            is_padding = len(weights) <= np.arange(index.size).reshape(-1, count).T
            index = np.where(is_padding, index[0, unknown.argmin()], index)
            chunks = [jax.device_get(cells_of(rows)) for rows in index]
            return cls(chunks, dealt, len(weights), [take(observed, rows) for rows in index])
        own = (np.arange(number, len(weights), count) for number in range(count))
        chunks = in_parallel(lambda rows: _padded(cells_of(rows), index.shape[1]), own)
        return cls(chunks, dealt, len(weights))

    @classmethod
    def of(cls, cells: Cells, count: int | None = None) -> Self:
        host = jax.device_get(cells)
        count = count or chunk_count(*cells.shape)
        return cls.deal(lambda rows: take(host, rows), np.ones(cells.shape[0]), count)

    @property
    def dim(self) -> int:
        return self.chunks[0].shape[1]

    def in_order(self, by_chunk: Leaf | list[np.ndarray]) -> Shaped[np.ndarray, "*batch row"]:
        """Values (chunk, ..., row) in the table's own order of rows, and without the padding."""
        last = np.moveaxis(np.asarray(by_chunk), 0, -1)
        return last.reshape(*last.shape[:-2], -1)[..., : self.rows]


def _padded(cells: Cells, size: int) -> Cells:
    def pad(part: Leaf, value: float) -> np.ndarray:
        return np.pad(np.asarray(part), ((0, size - len(part)), (0, 0)), constant_values=value)

    lower, upper = jax.tree.map(lambda part: pad(part, LOG_HALF), (cells.lower, cells.upper))
    log_width, kind = pad(cells.log_width, 0.0), pad(cells.kind, Kind.POINT)
    return replace(cells, lower=lower, upper=upper, log_width=log_width, kind=kind, steps=None)
