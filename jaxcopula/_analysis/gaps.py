"""Where a replicate's cells are missing.

If who is missing depends on the cells that were seen, the seen ones are a selected sample, and a
replicate must be selected in the same way. Each column's gaps are then drawn by a logistic
regression on the columns before it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # which loads the slow `scipy.stats` when it is first used
from scipy import special

from jaxcopula._analysis.coding import Coded
from jaxcopula._margins.formula import Context

_MOST_ROWS = 12_000
_MOST_PREDICTORS = 4
_MOST_COVARIATES = 8
_LEVEL = 0.01  # of the test that the gaps of some column depend on values
_RIDGE = 1e-3  # which keeps the coefficients finite where a threshold decides


class _Regression(NamedTuple):
    earlier: list[int]  # all the columns before
    predictors: list[int]  # those whose values are read
    coefficients: np.ndarray
    chance: float  # of so good a fit, if values played no part


class Gaps:
    """`order` is that of the periods. Without one, the columns with fewer gaps come first.

    Only the `firsts` have gaps of their own. Any other is a later cell of an unordered column.
    """

    def __init__(
        self, sample: Coded, order: Sequence[int] | None, context: Context, firsts: Sequence[int]
    ) -> None:
        self.sample = sample
        self.own = ~sample.seen
        self.order = list(order or sorted(firsts, key=lambda j: self.own[j].sum()))
        self._regressions: dict[int, _Regression] = {}
        if not self.own[self.order].any():
            return
        counts = sample._replace(weights=None).counts()
        middles = (counts.cumsum(1) - counts / 2) / counts.sum(1, keepdims=True)
        self._scores = np.where(counts > 0, special.ndtri(middles.clip(1e-9, 1 - 1e-9)), 0).ravel()
        varying = [x for x in context.values() if np.ptp(np.nan_to_num(x))][:_MOST_COVARIATES]
        self._covariates = [
            scipy.stats.zscore(scipy.stats.rankdata(np.nan_to_num(x))) for x in varying
        ]
        found = {j: self._regress(j) for j in self.order if self.own[j].any()}
        if min(each.chance for each in found.values()) < _LEVEL / len(found):
            self._regressions = {j: each for j, each in found.items() if each.earlier}

    @property
    def are_selective(self) -> bool:
        return bool(self._regressions)

    def draw(self, j: int, codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """As many gaps as column `j` has, given the `codes` of the columns before it."""
        if j not in self._regressions:
            return self.own[j]
        earlier, predictors, coefficients, _ = self._regressions[j]
        design = self._design(codes, slice(None), earlier, predictors)
        leaning = design @ coefficients + rng.logistic(size=len(design))
        return leaning > np.sort(leaning)[-self.own[j].sum() - 1]

    def _regress(self, j: int) -> _Regression:
        earlier = self.order[: self.order.index(j)]
        rows = slice(None, None, -(-self.sample.rows // _MOST_ROWS))
        gone = self.own[j, rows]
        codes = np.asarray(self.sample.codes)
        scores = self._scores[codes[earlier, rows]]
        centred = gone - gone.mean()
        strength = np.hypot(scores @ centred, (scores**2 - (scores != 0)) @ centred / 2**0.5)
        strength[-1:] = np.inf  # the column just before is always read
        predictors = [earlier[k] for k in np.argsort(-strength)[:_MOST_PREDICTORS]]
        design = self._design(codes, rows, earlier, predictors)
        coefficients, height = _logistic(design, gone)
        chance = 1.0
        if terms := 2 * len(predictors):
            gain = height - _logistic(design[:, :-terms], gone)[1]
            chance = scipy.stats.chi2.sf(2 * gain, terms)
        return _Regression(earlier, predictors, coefficients, chance)

    def _design(
        self, codes: np.ndarray, rows: slice, earlier: list[int], predictors: list[int]
    ) -> np.ndarray:
        """The values' normal scores and their squares come last."""
        gone = codes[earlier, rows] == self.sample.book.missing[earlier]
        patterns = [gone[earlier.index(k)] for k in predictors]
        if earlier:
            patterns.append(gone.mean(0))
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
        coefficients = coefficients + step
        if reached - best < 1e-4:
            break
        best = reached
    return coefficients, reached
