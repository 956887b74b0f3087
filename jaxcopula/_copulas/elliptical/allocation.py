"""How many points each simulated row gets, so that the total is as precise as was asked.

Every row is drawn the same number of times, so that one loop serves all. A row that needs more
points is listed more than once, and each copy takes the next stretch of that row's sequence.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import special

PILOT_POINTS = 32
PILOT_STRETCHES = 4
MOST_COPIES = 16

_FASTEST_DECAY = 1.8  # a variance falls no faster than the points to this power
_COARSE_POINTS = 32, 128
_MOST_BITS = 13  # of the points of a copy
_COPY_COST = 200  # of setting a copy up, in draws of a cell


class Allocation(NamedTuple):
    points: int  # of each copy
    copies: Int[np.ndarray, " row"]


class Pilot(NamedTuple):
    """What a few independent estimates of each row say of its error."""

    variance: Float[np.ndarray, " row"]  # of its part of the total, on `PILOT_POINTS`
    decay: float
    cells: Int[np.ndarray, " row"]  # how many it draws

    @classmethod
    def of(
        cls,
        logs: Float[np.ndarray, "layer estimate stretch row"],
        weights: np.ndarray,
        cells: np.ndarray,
    ) -> Self:
        """From estimates on consecutive stretches of sequences that are scrambled independently.

        A row that is a mixture of layers is no less precise than the worst of them.
        """
        whole = special.logsumexp(logs, axis=2)
        few, many = logs.var(1, ddof=1).mean(1), whole.var(1, ddof=1)
        few, many = (np.nan_to_num(each) * weights**2 for each in (few, many))
        decay = np.log((few.sum() + 1e-30) / (many.sum() + 1e-30)) / np.log(PILOT_STRETCHES)
        return cls(few.max(0), float(np.clip(decay, 1, _FASTEST_DECAY)), cells)

    def error(self, given: Allocation) -> float:
        """The standard error of the total."""
        gain = (given.points * given.copies / PILOT_POINTS) ** self.decay
        return float(np.sqrt((self.variance / gain).sum()))

    def allocate(self, tolerance: float, budget: int) -> Allocation:
        """The cheapest that meets the `tolerance`, or else the best of at most `budget` draws."""
        options = [self._doubled(1 << bits, tolerance, budget) for bits in range(3, _MOST_BITS + 1)]
        options = options[:1] + [each for each in options if self._draws(each) <= budget]
        if met := [each for each in options if self.error(each) <= tolerance]:
            return min(met, key=lambda each: self._draws(each) + _COPY_COST * each.copies.sum())
        return min(options, key=self.error)

    def allocate_coarsely(self, tolerance: float, budget: int) -> Allocation:
        """The same with one of just two numbers of points, so that like tables get the same."""
        few, many = _COARSE_POINTS
        has_room = 1.5 * many * self.cells.sum() <= budget  # for the copies of the worst rows too
        return self._doubled(many if has_room else few, tolerance, budget)

    def _draws(self, given: Allocation) -> int:
        return given.points * int(given.copies @ self.cells)

    def _doubled(self, points: int, tolerance: float, budget: int) -> Allocation:
        """Double one row's copies after another, always where that gains most for its cost."""
        before = 2.0 ** np.arange(np.log2(MOST_COPIES))[:, None]
        variance = self.variance * (PILOT_POINTS / points) ** self.decay
        gains = (variance * before**-self.decay * (1 - 2**-self.decay)).ravel()
        draws = (points * before * self.cells).ravel()
        order = np.argsort(-gains / (before * (points * self.cells + _COPY_COST)).ravel())
        left = variance.sum() - np.append(0, gains[order].cumsum())
        spent = points * self.cells.sum() + draws[order].cumsum()
        taken = order[: min((left > tolerance**2).sum(), (spent <= budget).sum())]
        taken = taken[gains[taken] > 0]
        return Allocation(points, 1 << np.bincount(taken % len(variance), minlength=len(variance)))
