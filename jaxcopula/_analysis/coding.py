"""Tables as places among each column's sorted distinct values, so that a measure needs no sort."""

import functools

import numpy as np
import pandas as pd

from jaxcopula._fit.storage import Run


class Codebook:
    """A table is held as (column, row) indices into `values`, whose last column is for missing."""

    def __init__(self, run: Run) -> None:
        self.columns = run.columns
        margins = [column.margin for column in run.columns]
        self.width = max(len(margin.values) for margin in margins) + 1
        self.values = np.full((len(margins), self.width), np.nan)
        self.starts = (self.width * np.arange(len(margins)))[:, None]
        places = []
        for row, margin, x in zip(self.values, margins, run.values.T, strict=True):
            row[: len(margin.values)] = margin.values
            places.append(np.where(np.isnan(x), self.width - 1, np.searchsorted(margin.values, x)))
        self.sample = np.array(places) + self.starts

    @functools.cached_property
    def missing(self) -> np.ndarray:
        return self.sample == self.starts + self.width - 1

    @functools.cached_property
    def sorted(self) -> np.ndarray:
        return np.sort(self.sample)

    def counts(self, table: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """How often each column takes each of its values."""
        spread = None if weights is None else np.tile(weights, len(table))
        found = np.bincount(table.ravel(), spread, self.values.size).reshape(self.values.shape)
        found[:, -1] = 0
        return found

    def quantile(self, counts: np.ndarray, share: float) -> np.ndarray:
        """Each column's least value with `share` of the column at or below it."""
        running = counts.cumsum(1)
        place = (running >= share * running[:, -1:] * (1 - 1e-12)).argmax(1)
        return self.values[np.arange(len(place)), place]

    def frame(self, table: np.ndarray) -> pd.DataFrame:
        pairs = zip(self.columns, self.values.take(table), strict=True)
        return pd.DataFrame({column.name: column.restore(x) for column, x in pairs})
