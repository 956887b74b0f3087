"""Where a replicate's cells are missing.

If who is missing depends on the cells that were seen, the seen ones are a selected sample, and a
replicate must be selected in the same way. Each column's gaps are then drawn by a logistic
regression on the columns before it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from jaxcopula._analysis.coding import Coded
from jaxcopula._margins.formula import Context

_MOST_ROWS, _MOST_PREDICTORS, _MOST_COVARIATES = 12_000, 4, 8
_LEVEL = 0.01  # of the test that the gaps of some column depend on values
_RIDGE = 1e-3  # which keeps the coefficients finite where a threshold decides


class _Regression(NamedTuple):
    earlier: list[int]  # all the columns before
    predictors: list[int]  # those whose values are read
    coefficients: np.ndarray


class Gaps:
    """`order` is that of the periods. Without one, the columns with fewer gaps come first."""

    def __init__(self, sample: Coded, order: Sequence[int] | None, context: Context) -> None:
        self.sample, self.own = sample, ~sample.seen
        self.order = list(order or np.argsort(self.own.sum(1), kind="stable").tolist())
        self._regressions: dict[int, _Regression] = {}
        if not self.own.any():
            return
        counts = sample._replace(weights=None).counts()
        middles = (counts.cumsum(1) - counts / 2) / counts.sum(1, keepdims=True)
        self._scores = np.where(counts > 0, special.ndtri(middles.clip(1e-9, 1 - 1e-9)), 0).ravel()
        varying = [x for x in context.values() if np.ptp(np.nan_to_num(x))][:_MOST_COVARIATES]
        self._covariates = [stats.zscore(stats.rankdata(np.nan_to_num(x))) for x in varying]
        found = [self._regress(place) for place, j in enumerate(self.order) if self.own[j].any()]
        if min(chance for _, _, chance in found) < _LEVEL / len(found):
            self._regressions = {j: regression for j, regression, _ in found if regression.earlier}

    @property
    def are_selective(self) -> bool:
        return bool(self._regressions)

    def draw(self, j: int, codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """As many gaps as column `j` has, given the `codes` of the columns before it."""
        if j not in self._regressions:
            return self.own[j]
        earlier, predictors, coefficients = self._regressions[j]
        design = self._design(codes, slice(None), earlier, predictors)
        leaning = design @ coefficients + rng.logistic(size=len(design))
        return leaning > np.sort(leaning)[-self.own[j].sum() - 1]

    def _regress(self, place: int) -> tuple[int, _Regression, float]:
        """A column, its regression, and the chance of so good a fit if values played no part."""
        j, earlier = self.order[place], self.order[:place]
        rows = slice(None, None, -(-self.sample.rows // _MOST_ROWS))
        gone, codes = self.own[j, rows], np.asarray(self.sample.codes)
        scores, centred = self._scores[codes[earlier, rows]], gone - gone.mean()
        strength = np.hypot(scores @ centred, (scores**2 - (scores != 0)) @ centred / 2**0.5)
        strength[-1:] = np.inf  # the column just before is always read
        predictors = [earlier[k] for k in np.argsort(-strength)[:_MOST_PREDICTORS]]
        design, values = self._design(codes, rows, earlier, predictors), 2 * len(predictors)
        coefficients, height = _logistic(design, gone)
        if not values:
            return j, _Regression(earlier, predictors, coefficients), 1.0
        gain = height - _logistic(design[:, :-values], gone)[1]
        return j, _Regression(earlier, predictors, coefficients), stats.chi2.sf(2 * gain, values)

    def _design(
        self, codes: np.ndarray, rows: slice, earlier: list[int], predictors: list[int]
    ) -> np.ndarray:
        """The values' normal scores and their squares come last."""
        book = self.sample.book
        gone = codes[earlier, rows] % book.width == book.width - 1
        patterns = [gone[earlier.index(k)] for k in predictors]
        patterns += [gone.mean(0)] if earlier else []
        scores = self._scores[codes[predictors, rows]]
        covariates = [x[rows] for x in self._covariates]
        constant = np.ones(codes[0, rows].shape)
        return np.column_stack([constant, *covariates, *patterns, *scores, *scores**2])


def _logistic(design: np.ndarray, outcome: np.ndarray) -> tuple[np.ndarray, float]:
    """The coefficients and the penalised log-likelihood, by Newton's method with halved steps."""

    def height(coefficients: np.ndarray) -> float:
        logits = np.where(outcome, 1, -1) * (design @ coefficients)
        return special.log_expit(logits).sum() - _RIDGE * coefficients @ coefficients / 2

    coefficients = np.zeros(design.shape[1])
    best = height(coefficients)
    for _ in range(50):
        chance = special.expit(design @ coefficients)
        slope = design.T @ (outcome - chance) - _RIDGE * coefficients
        curvature = design.T * (chance * (1 - chance)) @ design + _RIDGE * np.eye(len(slope))
        step = np.linalg.solve(curvature, slope)
        while (reached := height(coefficients + step)) < best - 1e-9:
            step /= 2
        coefficients, gain, best = coefficients + step, reached - best, reached
        if gain < 1e-4:
            break
    return coefficients, best
