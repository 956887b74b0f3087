"""Tables as places among each column's sorted distinct values, so that a measure needs no sort."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Real

from jaxcopula._data.dataset import Dataset
from jaxcopula._numerics.arrays import Leaf

_REPEATS = 20


class Codebook:
    """`values` is (column, place), padded with NaN. The last place stands for a missing cell."""

    def __init__(self, distinct: Sequence[np.ndarray]) -> None:
        self.width = max(map(len, distinct)) + 1
        self.values = np.full((len(distinct), self.width), np.nan)
        for row, own in zip(self.values, distinct, strict=True):
            row[: len(own)] = own
        self.starts = (self.width * np.arange(len(distinct)))[:, None]
        self.missing = self.starts + self.width - 1  # each column's code for a missing cell

    def quantile(self, counts: Real[np.ndarray, "column place"], share: float) -> np.ndarray:
        """Each column's least value with `share` of the column at or below it."""
        running = counts.cumsum(1)
        place = (running >= share * running[:, -1:] * (1 - 1e-12)).argmax(1)
        return self.values[np.arange(len(place)), place]


class Coded(NamedTuple):
    """A table, as indices into the flattened values of a codebook."""

    book: Codebook
    codes: Int[Leaf, "column row"]
    weights: Float[np.ndarray, " row"] | None = None  # with mean 1

    @classmethod
    def of(cls, values: Real[np.ndarray, "row column"], weights: np.ndarray | None = None) -> Self:
        """With a book of its own."""
        found = [np.unique(x, return_inverse=True) for x in values.T]
        book = Codebook([distinct[~np.isnan(distinct)] for distinct, _ in found])
        codes = np.where(np.isnan(values.T), book.width - 1, [places for _, places in found])
        return cls(book, codes + book.starts, None if weights is None else weights / weights.mean())

    @property
    def rows(self) -> int:
        return self.codes.shape[1]

    @property
    def seen(self) -> Bool[np.ndarray, "column row"]:
        return np.asarray(self.codes) != self.book.missing

    def counts(self) -> Real[np.ndarray, "column place"]:
        """How often, by weight, each column takes each of its values."""
        spread = None if self.weights is None else np.tile(self.weights, len(self.codes))
        found = np.bincount(self.codes.ravel(), spread, self.book.values.size)
        found = found.reshape(self.book.values.shape)
        found[:, -1] = 0
        return found

    def pick(self, rows: np.ndarray) -> "Coded":
        weights = None if self.weights is None else self.weights[rows]
        return Coded(self.book, self.codes.take(rows, axis=1), weights)

    def evened(self) -> "Coded":
        """A longer table without weights, whose rows repeat about in proportion to them."""
        if self.weights is None:
            return self
        running = (_REPEATS * self.weights.cumsum()).round().astype(int)
        return Coded(self.book, self.codes.repeat(np.diff(running, prepend=0), axis=1))

    def frame(self, dataset: Dataset) -> pd.DataFrame:
        return dataset.as_table(self.book.values.take(self.codes).T)
