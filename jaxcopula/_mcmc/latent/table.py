"""A table as bounds on its latent values, and the draw of one value within its bounds."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxcopula._margins.empirical import EmpiricalMargin
from jaxcopula._mcmc.latent.scale import Scale

_LOT_NUMBERS = 1 << 17  # in the arrays of one lot of rows, which then stay in the cache
_LEAST_MASS = 1e-290


class Lot(NamedTuple):
    """Rows that lack equally many cells."""

    rows: Int[np.ndarray, " row"]
    gaps: Int[np.ndarray, "row gap"]


class Bounds(NamedTuple):
    """Normal scores, until they are put `on` a scale. A point's are equal; a gap's are infinite."""

    lower: Float[np.ndarray, "row column"]
    upper: Float[np.ndarray, "row column"]

    @classmethod
    def of(cls, margins: Sequence[EmpiricalMargin], values: np.ndarray) -> Self:
        """Every tie spans its share of the column, or a component could collapse onto it."""
        ends = []
        for margin, x in zip(margins, values.T, strict=True):
            tied = dataclasses.replace(margin, is_atom=margin.is_atom | (margin.counts > 1))
            low, high = (np.where(np.isnan(x), end, x) for end in (-np.inf, np.inf))
            ends.append(tied.bounds(low, high)[:2])
        return cls(*special.ndtri(np.transpose(ends, (1, 2, 0))))

    def on(self, scale: Scale) -> "Bounds":
        return Bounds(scale.latent(self.lower), scale.latent(self.upper))

    def only(self, rows: np.ndarray | slice) -> "Bounds":
        return Bounds(self.lower[rows], self.upper[rows])

    @property
    def is_missing(self) -> np.ndarray:
        return np.isinf(self.lower) & np.isinf(self.upper)


class Table:
    """Bounds, arranged for the moves of a mixture of `count` components."""

    def __init__(self, bounds: Bounds, count: int) -> None:
        self.bounds = bounds
        self.is_missing = bounds.is_missing
        self.rows, self.dim = self.is_missing.shape
        is_bounded = (bounds.lower < bounds.upper) & ~self.is_missing
        self.bounded = {}  # by column: the rows whose cells are intervals, and their ends
        for j in np.flatnonzero(is_bounded.any(0)):
            rows = np.flatnonzero(is_bounded[:, j])
            self.bounded[int(j)] = rows, bounds.lower[rows, j], bounds.upper[rows, j]
        lacking = self.is_missing.sum(1)
        size = max(_LOT_NUMBERS // (self.dim * count), 16)
        self.lots = []
        for gaps in np.unique(lacking):
            alike = np.flatnonzero(lacking == gaps)
            for rows in np.array_split(alike, -(-len(alike) // size)):
                columns = np.nonzero(self.is_missing[rows])[1]
                self.lots.append(Lot(rows, columns.reshape(len(rows), gaps)))


def within(
    lower: np.ndarray, upper: np.ndarray, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal values between the bounds, and the chances of lying there.

    It works in the lower tail, which holds the digits. Past those, it gives the nearer bound.
    """
    side = np.where(lower > -upper, -1.0, 1.0)
    far, near = np.minimum(side * lower, side * upper), np.maximum(side * lower, side * upper)
    below = special.ndtr(far)
    mass = special.ndtr(near) - below
    x = special.ndtri((below + mass * uniforms).clip(max=1 - 1e-16))
    return side * np.where(mass > _LEAST_MASS, x.clip(far, near), near), mass
