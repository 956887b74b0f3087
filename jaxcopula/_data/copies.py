"""Identical rows, which a likelihood can take once."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int


class Copies(NamedTuple):
    is_first: Bool[np.ndarray, " row"]  # each row that is not, repeats the one before it

    @classmethod
    def among(cls, rows: Float[np.ndarray, "row field"]) -> Self:
        """Of sorted rows."""
        is_same = (rows[1:] == rows[:-1]) | (np.isnan(rows[1:]) & np.isnan(rows[:-1]))
        return cls(np.append(True, ~is_same.all(1)))

    @classmethod
    def none(cls, rows: int) -> Self:
        """Every row stands for itself."""
        return cls(np.ones(rows, bool))

    @property
    def place(self) -> Int[np.ndarray, " row"]:
        """Among the distinct rows, that of the one which stands for each row."""
        return self.is_first.cumsum() - 1

    def totals(self, weights: Float[np.ndarray, " row"]) -> Float[np.ndarray, " distinct"]:
        return np.bincount(self.place, weights)
