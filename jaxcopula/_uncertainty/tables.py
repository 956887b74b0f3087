"""A fitted table under other weights and other margins, with every cell keeping its kind."""

import functools
from collections.abc import Mapping

import jax
import numpy as np

from jaxcopula._cells.cells import Cells
from jaxcopula._cells.chunked import ChunkedCells
from jaxcopula._data.dataset import Dataset
from jaxcopula._margins.empirical import EmpiricalMargin
from jaxcopula._margins.joint import Observed
from jaxcopula._margins.marginals import Data
from jaxcopula._numerics.arrays import take


class MovingTable:
    """The rows `data` of a dataset, whose margins' free values are `free`.

    If the fit `is_joint`, compiled code applies those values, and otherwise they are held.
    """

    def __init__(
        self, dataset: Dataset, data: Data, free: np.ndarray, is_joint: bool, chunks: int
    ) -> None:
        self.marginals = dataset.marginals
        self.context = data.context
        self.is_joint = is_joint
        self.chunks = chunks
        self.intervals = self.marginals.intervals(data)
        self.cells = jax.device_get(self.marginals.cells(self.intervals, self.context, free))

    @functools.cached_property
    def observed(self) -> Observed:
        return self.marginals.observe(self.intervals, self.context)

    def dealt(
        self,
        weights: np.ndarray,
        empirical: Mapping[int, EmpiricalMargin],
        held: np.ndarray | None = None,
    ) -> ChunkedCells:
        """With other `empirical` margins for some columns, and other free values to hold."""
        cells = self.cells if held is None else self.marginals.fixed(self.observed, held)
        observed = None
        if self.is_joint and empirical:
            observed = self.marginals.with_seen(empirical).observe(self.intervals, self.context)
        elif self.is_joint:
            observed = self.observed
        elif empirical:
            cells = self._with_columns(cells, empirical)
        return ChunkedCells.deal(lambda rows: take(cells, rows), weights, self.chunks, observed)

    def _with_columns(self, cells: Cells, empirical: Mapping[int, EmpiricalMargin]) -> Cells:
        low, high = self.intervals
        columns = list(empirical)
        bounds = np.stack([empirical[j].bounds(low[:, j], high[:, j]) for j in columns], axis=-1)
        new = Cells.from_bounds(bounds[0], bounds[1], cells.kind[:, columns])

        def put(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
            whole = np.array(whole)
            whole[:, columns] = part
            return whole

        return jax.tree.map(put, cells, new)
