"""Empirical margins: a column's own distribution, with its point masses."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np

from jaxcopula._cells.cells import Cells, kinds_of

_MOST_ROUNDS = 20_000


@dataclasses.dataclass(frozen=True)
class EmpiricalMargin:
    """The sorted distinct `values` of a column, their `counts`, and which of them are atoms.

    With weights or censoring the counts are fractions, but they still sum to the number of cells.
    """

    values: np.ndarray
    counts: np.ndarray
    is_atom: np.ndarray

    @classmethod
    def estimate(
        cls, low: np.ndarray, high: np.ndarray, weights: np.ndarray | None, atoms: np.ndarray
    ) -> Self:
        """From each cell's least and greatest value: Kaplan and Meier's estimate where cells are
        censored on one side, and Turnbull's in general."""
        seen = np.isfinite(low) | np.isfinite(high)
        weights = None if weights is None else weights[seen] / weights[seen].mean()
        low, high = low[seen] + 0.0, high[seen] + 0.0
        if (low == high).all():
            values, places = np.unique(low, return_inverse=True)
            return cls(values, np.bincount(places, weights), np.isin(values, atoms))
        values = _innermost(low, high)
        first, past = np.searchsorted(values, low), np.searchsorted(values, high, "right")
        shares = _self_consistent(first, past, np.ones(len(low)) if weights is None else weights)
        return cls(values, len(low) * shares, np.isin(values, atoms))

    @functools.cached_property
    def _running(self) -> np.ndarray:
        return np.r_[0, np.cumsum(self.counts)]

    def bounds(
        self, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Lower and upper bounds and kinds, for cells that lie from `low` to `high`.

        An atom or an interval spans its share of the column. Any other value is a point at its
        mid-rank over n + 1, so it is never 0 or 1; for one not seen before, that is (count below +
        1/2). So is an interval that holds no value of the column.
        """
        first = np.searchsorted(self.values, low)
        wide = low < high
        nearest = first.clip(max=len(self.values) - 1)
        past = first + (self.values[nearest] == low)
        past[wide] = np.searchsorted(self.values, high[wide], "right")
        below, through = self._running[first], self._running[past]
        total = self._running[-1]
        point = (through <= below) | ~(wide | self.is_atom[nearest])
        middle = (below + through + 1) / (2 * (total + 1))
        lower, upper = (np.where(point, middle, count / total) for count in (below, through))
        return lower, upper, kinds_of(point, below == 0, through == total)

    def quantile(self, u: np.ndarray) -> np.ndarray:
        """The smallest value at which the distribution function reaches `u`."""
        running = self._running[1:]
        return self.values[np.searchsorted(running, u * running[-1]).clip(max=len(running) - 1)]


def to_cells(
    margins: Sequence[EmpiricalMargin], low: np.ndarray, high: np.ndarray | None = None
) -> Cells:
    """The cells of (row, column) intervals, or of values in which NaN is missing."""
    if high is None:
        low, high = (np.where(np.isnan(low), end, low) for end in (-np.inf, np.inf))
    columns = [margin.bounds(*ends) for margin, *ends in zip(margins, low.T, high.T, strict=True)]
    return Cells.from_bounds(*(np.stack(part, axis=1) for part in zip(*columns, strict=True)))


def _innermost(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A value in each interval from a lower end to the very next upper end: all mass lies there."""
    ends = np.r_[low, high]
    order = np.argsort(ends, kind="stable")
    places = np.flatnonzero((order[:-1] < len(low)) & (order[1:] >= len(low)))
    start, stop = ends[order[places]], ends[order[places + 1]]
    return (np.where(np.isinf(start), stop, start) + np.where(np.isinf(stop), start, stop)) / 2


def _self_consistent(first: np.ndarray, past: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The shares of the values, given that each cell is one of those from `first` to `past`."""
    size = past.max()
    exact = past == first + 1
    if (exact | (past == size)).all():
        # A censored cell is at risk only at the values before its first.
        events = np.bincount(first[exact], weights[exact], size)
        at_risk = np.bincount(first + exact, weights, size + 1)[::-1].cumsum()[::-1][1:]
        return -np.diff(np.r_[1, np.cumprod(1 - events / at_risk)[:-1], 0])
    if (exact | (first == 0)).all():
        return _self_consistent(size - past, size - first, weights)[::-1]
    (first, past), which = np.unique([first, past], axis=1, return_inverse=True)
    shares = np.full(size, 1 / size)
    weights = np.bincount(which.ravel(), weights)
    for _ in range(_MOST_ROUNDS):
        running = np.r_[0, shares.cumsum()]
        each = weights / (running[past] - running[first]) / weights.sum()
        steps = np.bincount(first, each, size + 1) - np.bincount(past, each, size + 1)
        before = shares
        shares = before * steps.cumsum()[:-1]
        if np.abs(shares - before).sum() < 1e-8:
            break
    return shares
