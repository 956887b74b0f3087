"""Sums that a table's rows obey, as shares add up to 1 and parts to their total.

A copula gives them no density, and so can only come near them. Filled rows are put back on them.
"""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcopula._data.dataset import Dataset

_MOST_ROWS = 5000
_SUSPECT = 0.15  # an eigenvalue of the pairwise correlations, under which a sum is looked for
_TAKES_PART = 0.02  # a column's weight in it
_TOLERANCE = 2e-3  # standard deviations, by which a row may miss it, as from rounding
_EXCEPTIONS = 0.02  # the share of the rows that may miss it by more
_ROWS_A_COLUMN = 5
_LEAST_ROWS = 30


class Identities(NamedTuple):
    """In every row, `(x[places] - centre) / spread @ normals` is 0."""

    places: Int[np.ndarray, " part"]  # among the variables
    normals: Float[np.ndarray, "part identity"]
    centre: Float[np.ndarray, " part"]
    spread: Float[np.ndarray, " part"]
    ends: Float[np.ndarray, "part 2"]
    is_whole: Bool[np.ndarray, " part"]

    @classmethod
    def of(cls, dataset: Dataset) -> Self:
        numeric = [j for j in dataset.ordered if dataset.columns[j].categories is None]
        x = dataset.data.values[:: -(-len(dataset.data) // _MOST_ROWS), numeric]
        parts = _suspects(x)
        x = x[:, parts]
        complete = x[~np.isnan(x).any(1)]
        if len(complete) < max(_LEAST_ROWS, _ROWS_A_COLUMN * len(parts)) or not len(parts):
            parts, complete = parts[:0], np.zeros((1, 0))
        margins = [dataset.columns[numeric[k]].margin for k in parts]
        spread = np.array([np.nanstd(x[:, k]) for k in range(len(parts))])
        centre, normals = _null_space(complete / spread)
        return cls(
            dataset.owners[[numeric[k] for k in parts]],
            normals,
            centre * spread,
            spread,
            np.reshape([own.values[[0, -1]] for own in margins], (-1, 2)),
            np.array([(own.values % 1 == 0).all() for own in margins], bool),
        )

    def restored(self, filled: np.ndarray, given: np.ndarray) -> np.ndarray:
        """With the cells that `given` lacks moved as little as will do, and kept within range.

        They are settled one at a time, so that later ones make up for rounding and for limits.
        """
        if not self.normals.size:
            return filled
        is_free = np.isnan(given[:, self.places]) & (abs(self.normals).max(1) > _TOLERANCE)
        x = np.where(np.isnan(given), filled, given)[:, self.places]
        for k in range(len(self.places)):
            rows = np.flatnonzero(is_free[:, k])
            misses = (x[rows] - self.centre) / self.spread @ self.normals
            levers = self.normals * is_free[rows, :, None]
            inverses = np.linalg.pinv(levers.mT @ levers, rtol=_TOLERANCE**2, hermitian=True)
            step = np.einsum("a,rab,rb->r", self.normals[k], inverses, misses) * self.spread[k]
            moved = (x[rows, k] - step).clip(*self.ends[k])
            x[rows, k] = moved.round() if self.is_whole[k] else moved
            is_free[rows, k] = False
        restored = filled.copy()
        restored[:, self.places] = x
        return restored


def _suspects(x: Float[np.ndarray, "row column"]) -> Int[np.ndarray, " part"]:
    """The columns that take part in a nearly constant sum. Few rows may hold all the others."""
    with np.errstate(over="ignore"):
        spread = pd.DataFrame(x).std().to_numpy()
    varying = np.flatnonzero((spread > 0) & np.isfinite(spread))
    corr = np.nan_to_num(pd.DataFrame(x[:, varying]).corr().to_numpy())
    values, vectors = np.linalg.eigh(corr)
    return varying[np.linalg.norm(vectors[:, values < _SUSPECT], axis=1) > _TAKES_PART]


def _null_space(x: Float[np.ndarray, "row part"]) -> tuple[np.ndarray, np.ndarray]:
    """The centre of all but the oddest rows, and the directions in which those do not vary."""
    for _ in range(2):
        apart = x - x.mean(0)
        leverage = (apart @ np.linalg.pinv(apart.T @ apart, rtol=1e-12) * apart).sum(1)
        x = x[leverage <= np.quantile(leverage, 1 - _EXCEPTIONS / 2)]
    values, vectors = np.linalg.eigh((x - x.mean(0)).T @ (x - x.mean(0)) / len(x))
    return x.mean(0), vectors[:, values < _TOLERANCE**2]
