"""Empirical margins: a column's own distribution, with its point masses."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np

from jaxcopula._cells.cells import Cells, kinds_of
from jaxcopula._margins.pareto import Excesses, ParetoTail, tell_of_tail

_MOST_ROUNDS = 20_000
_LEAST_ABOVE = 1e-15  # of a bound in a tail, which must stay under 1


@dataclasses.dataclass(frozen=True)
class EmpiricalMargin:
    """The sorted distinct `values` of a column, their `counts`, and which of them are atoms.

    With weights or censoring the counts are fractions, but they still sum to the number of cells.
    A `tail` takes the share of the values above its threshold, and spreads it by its own law.
    """

    values: np.ndarray
    counts: np.ndarray
    is_atom: np.ndarray
    tail: ParetoTail | None = None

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

    def with_tail(
        self, low: np.ndarray, high: np.ndarray, weights: np.ndarray | None, threshold: float
    ) -> Self:
        """With a tail that is estimated from the same cells."""
        weights = np.ones(len(low)) if weights is None else weights
        return dataclasses.replace(
            self, tail=self.excesses(low, high, weights, threshold).estimate()
        )

    def excesses(
        self, low: np.ndarray, high: np.ndarray, weights: np.ndarray, threshold: float
    ) -> Excesses:
        low, high, weights = (x[tell_of_tail(low, high, threshold)] for x in (low, high, weights))
        body = self._running[np.searchsorted(self.values, threshold, "right")]
        in_body = (body - self._running[np.searchsorted(self.values, low)]).clip(min=0)
        return Excesses(threshold, low, high, weights, in_body / (self._running[-1] - body))

    @functools.cached_property
    def tail_share(self) -> float:
        """Of the column, that which lies in its tail."""
        threshold = np.inf if self.tail is None else self.tail.threshold
        return float(self.counts[self.values > threshold].sum() / self._running[-1])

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
        if self.tail is not None:
            reaches = high > self.tail.threshold
            below = np.where(low > self.tail.threshold, total * self._share_below(low), below)
            through = np.where(reaches, total * self._share_below(high), through)
            point = np.where(reaches, through <= below, point)
            middle = np.where(reaches, through / total, middle)
        lower, upper = (np.where(point, middle, count / total) for count in (below, through))
        return lower, upper, kinds_of(point, below == 0, through == total)

    def _share_below(self, x: np.ndarray) -> np.ndarray:
        """For values in the tail."""
        assert self.tail is not None
        above = self.tail_share * np.exp(self.tail.log_above(x))
        return 1 - np.where(x == np.inf, 0.0, above.clip(min=_LEAST_ABOVE))

    def shares(self, x: np.ndarray, inclusive: bool) -> tuple[np.ndarray, np.ndarray]:
        """The shares below `x` and above it, each with all its digits. If `inclusive`, the first
        holds that of `x` itself."""
        below = self._running[np.searchsorted(self.values, x, "right" if inclusive else "left")]
        total = self._running[-1]
        below, above = below / total, (total - below) / total
        if self.tail is None:
            return below, above
        beyond = self.tail_share * np.exp(self.tail.log_above(x))
        is_far = x > self.tail.threshold
        return np.where(is_far, 1 - beyond, below), np.where(is_far, beyond, above)

    def quantile(self, u: np.ndarray, above: np.ndarray | None = None) -> np.ndarray:
        """The smallest value at which the distribution function reaches `u`, or `1 - above`."""
        running = self._running[1:]
        found = self.values[np.searchsorted(running, u * running[-1]).clip(max=len(running) - 1)]
        if self.tail is None:
            return found
        above = 1 - u if above is None else above
        beyond = self.tail.quantile(above / self.tail_share)
        return np.where(found > self.tail.threshold, beyond, found)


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
