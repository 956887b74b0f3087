"""A precision matrix under the graphical horseshoe (Li, Craig and Bhadra 2019).

The prior pulls weak partial correlations to 0, and leaves strong ones alone.
"""

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

Matrix = Float[np.ndarray, "column column"]

_RATE = 0.1  # twice that of the exponential prior on the diagonal
_VARIANCES = 1e-6, 1e8  # between which the prior's are kept


class Horseshoe:
    def __init__(self, dim: int) -> None:
        self.precision = np.eye(dim)
        self._pairs = np.triu_indices(dim, 1)
        self._local = np.ones(len(self._pairs[0]))
        self._overall = 0.05

    def move(self, scatter: Matrix, rows: int, rng: np.random.Generator) -> None:
        """Given the sums of products of so many rows."""
        self._move_columns(scatter + _RATE * np.eye(len(scatter)), rows, rng)
        self._move_variances(rng)

    def _move_columns(self, scatter: Matrix, rows: int, rng: np.random.Generator) -> None:
        """Wang's (2012) draw of one column at a time, which keeps the matrix positive definite."""
        dim = len(scatter)
        penalties = np.zeros((dim, dim))
        penalties[self._pairs] = 1 / (self._local * self._overall)
        penalties += penalties.T + np.eye(dim)
        precision = self.precision.copy()
        covariance = np.linalg.inv(precision)
        noise = rng.standard_normal((dim, dim))
        rests = rng.chisquare(rows + 2, dim) / np.diag(scatter)
        for j in range(dim):
            # The inverse of the other columns' block, with zeros in this column's place.
            others = covariance - np.outer(covariance[j], covariance[j] / covariance[j, j])
            others[j] = others[:, j] = 0.0
            root = np.linalg.cholesky(scatter[j, j] * others + np.diag(penalties[j]))
            column = lapack.dpotrs(root, root @ noise[j] - scatter[j], lower=True)[0]
            reach = others @ column
            column[j] = rests[j] + column @ reach
            precision[j] = precision[:, j] = column
            reach[j] = -1.0
            covariance = others + np.outer(reach, reach / rests[j])
        self.precision = precision

    def _move_variances(self, rng: np.random.Generator) -> None:
        """Each half-Cauchy scale as two inverse gammas (Makalic and Schmidt 2016)."""
        halves = self.precision[self._pairs] ** 2 / 2
        size = len(halves)
        rates = rng.exponential(size=size) / (1 + 1 / self._local)
        local = (rates + halves / self._overall) / rng.exponential(size=size)
        self._local = local.clip(*_VARIANCES)
        rate = rng.exponential() / (1 + 1 / self._overall)
        overall = (rate + (halves / self._local).sum()) / rng.gamma((size + 1) / 2)
        self._overall = float(np.clip(overall, *_VARIANCES))
