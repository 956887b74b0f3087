"""Empirical margins: a column's own distribution, with its point masses."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxcopula._cells.cells import Cells, Kind


@dataclasses.dataclass(frozen=True)
class EmpiricalMargin:
    """The sorted distinct `values` of a column, their `counts`, and which of them are atoms."""

    values: np.ndarray
    counts: np.ndarray
    is_atom: np.ndarray

    @functools.cached_property
    def _running(self) -> np.ndarray:
        return np.r_[0, np.cumsum(self.counts)]

    def bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Lower and upper bounds and kinds, for values in which NaN is missing.

        An atom spans its share of the column. Any other value is a point at its mid-rank over
        n + 1, so it is never 0 or 1; for a value not seen before, that is (count below + 1/2).
        """
        first = np.searchsorted(self.values, x)
        nearest = first.clip(max=len(self.values) - 1)
        seen, total = self.values[nearest] == x, self._running[-1]
        below, through = self._running[first], self._running[first + seen]
        atom, missing = seen & self.is_atom[nearest], np.isnan(x)
        middle = (below + through + 1) / (2 * (total + 1))
        lower = np.select([missing, atom], [0.0, below / total], middle)
        upper = np.select([missing, atom], [1.0, through / total], middle)
        kind = np.select(
            [(lower == 0) & (upper == 1), ~atom, below == 0, through == total],
            [Kind.MISSING, Kind.POINT, Kind.LEFT, Kind.RIGHT],
            Kind.INTERIOR,
        )
        return lower, upper, kind

    def refitted(self, x: np.ndarray) -> "EmpiricalMargin":
        """The margin of some of this one's cells, with the same values as atoms."""
        values, counts = np.unique(x[~np.isnan(x)], return_counts=True)
        return EmpiricalMargin(values, counts, self.is_atom[np.searchsorted(self.values, values)])

    def quantile(self, u: np.ndarray) -> np.ndarray:
        """The smallest value at which the distribution function reaches `u`."""
        running = self._running[1:]
        return self.values[np.searchsorted(running, u * running[-1]).clip(max=len(running) - 1)]


def to_cells(margins: Sequence[EmpiricalMargin], values: np.ndarray) -> Cells:
    """The cells of a (row, column) array."""
    columns = [margin.bounds(x) for margin, x in zip(margins, values.T, strict=True)]
    return Cells.from_bounds(*(np.stack(part, axis=1) for part in zip(*columns, strict=True)))
