"""The few ways in which an empirical margin can move that a copula's estimates feel.

A gradient sums over many rows, so it responds only to the smooth part of a change in a margin's
normal scores. A few directions a column therefore stand for all changes.
"""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy import special
from scipy.sparse import linalg

from jaxcopula._margins.empirical import EmpiricalMargin
from jaxcopula._margins.pareto import tell_of_tail

_EDGE = 1e-12


class Directions:
    """Smooth changes to the normal scores of the borders between a margin's values.

    Those leave the values within a Pareto tail where they are. Its two parameters move them, and
    come last.
    """

    def __init__(self, margin: EmpiricalMargin) -> None:
        self.margin = margin
        running = margin.counts.cumsum()
        self.shares = margin.counts / running[-1]
        u = (running[:-1] / running[-1]).clip(_EDGE, 1 - _EDGE)
        self.scores = z = special.ndtri(u)
        basis = np.column_stack([z**0, z, z**2 / 3, np.cos(np.pi * u), np.cos(2 * np.pi * u)])
        self.basis = basis[:, : len(z)]

    def __len__(self) -> int:
        return self.basis.shape[1] + (0 if self.margin.tail is None else 2)

    def moved(self, direction: int, amount: float) -> EmpiricalMargin:
        if self.margin.tail is not None and direction >= self.basis.shape[1]:
            step = amount * np.eye(2)[direction - self.basis.shape[1]]
            return dataclasses.replace(self.margin, tail=self.margin.tail.moved(step))
        borders = special.ndtr(self.scores + amount * self.basis[:, direction])
        counts = self.margin.counts.sum() * np.diff(borders, prepend=0.0, append=1.0)
        return dataclasses.replace(self.margin, counts=counts)

    def influences(
        self, low: np.ndarray, high: np.ndarray, weights: np.ndarray
    ) -> Float[np.ndarray, "row direction"]:
        """How far the margin goes in each direction for a unit rise in the log of a row's weight.

        The margin was estimated from these cells. It is the maximum of their likelihood, so its
        change solves a linear system, which is diagonal unless some cells are censored.
        """
        found = np.zeros((len(low), len(self)))
        seen = np.isfinite(low) | np.isfinite(high)
        values = self.margin.values
        first = np.searchsorted(values, low[seen])
        past = np.searchsorted(values, high[seen], "right")
        share = weights[seen] / weights[seen].sum()

        def in_cells(by_value: np.ndarray) -> np.ndarray:
            running = np.r_[0, by_value.cumsum()]
            return running[past] - running[first]

        def information(change: np.ndarray) -> np.ndarray:
            each = share * in_cells(change) / chances**2
            size = len(values) + 1
            return (np.bincount(first, each, size) - np.bincount(past, each, size)).cumsum()[:-1]

        chances = in_cells(self.shares)
        shape = len(values), len(values)
        system = linalg.LinearOperator(shape, information, dtype=float)
        diagonal = linalg.LinearOperator(shape, lambda x: x * self.shares, dtype=float)
        for direction, slopes in enumerate(self._slopes()):
            change = linalg.cg(system, slopes, rtol=1e-6, maxiter=300, M=diagonal)[0]
            found[seen, direction] = share * in_cells(change) / chances
        if self.margin.tail is not None:
            found[:, -2:] = tail_influences(self.margin, low, high, weights)
        return found

    def _slopes(self) -> Float[np.ndarray, "direction value"]:
        """Of the amount in each direction, as a value's share rises at the cost of all others."""
        weights = np.sqrt(self.shares[1:] + self.shares[:-1])
        if self.margin.tail is not None:
            weights *= self.margin.values[:-1] <= self.margin.tail.threshold
        projection = np.linalg.pinv(self.basis * weights[:, None], 1e-6) * weights
        by_border = projection * np.sqrt(2 * np.pi) * np.exp(self.scores**2 / 2)
        by_value = np.pad(by_border[:, ::-1].cumsum(1)[:, ::-1], ((0, 0), (0, 1)))
        return by_value - (by_value @ self.shares)[:, None]


def tail_influences(
    margin: EmpiricalMargin, low: np.ndarray, high: np.ndarray, weights: np.ndarray
) -> Float[np.ndarray, "row 2"]:
    """How far the tail's log scale and shape go for a unit rise in the log of a row's weight."""
    assert margin.tail is not None
    cells = margin.excesses(low, high, weights, margin.tail.threshold)
    scores = cells.scores(margin.tail)
    weighted = cells.weights[:, None] * scores
    found = np.zeros((len(low), 2))
    found[tell_of_tail(low, high, cells.threshold)] = weighted @ np.linalg.pinv(weighted.T @ scores)
    return found
