"""Record a replicate's values as the sample's were: censored at limits or by flags, or bracketed.

A row keeps its own limits. Where the table does not say how a row's cell would have been censored
or bracketed, that is drawn from the other rows, as if it did not depend on the value.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from jaxtyping import Real

from jaxcopula._margins.empirical import EmpiricalMargin
from jaxcopula._margins.marginals import Data, Marginals
from jaxcopula._margins.spec import MarginSpec

_MOST_TRIES = 200
_NO_ATOMS = np.zeros(0)


class Recorder:
    def __init__(self, marginals: Marginals, data: Data) -> None:
        self.marginals = marginals
        self.context = data.context
        specs = marginals.specs
        self.censors = [
            _Censor(data, specs, columns, side)
            for side in (1, -1)
            for columns in _censored_together(data, specs, side)
        ]
        self.brackets = {j: _Brackets(data, own, j) for j, own in enumerate(specs) if own.bracket}

    def record(
        self, values: Real[np.ndarray, "row column"], rng: np.random.Generator
    ) -> np.ndarray:
        values = self.marginals.as_recorded(values, self.context)
        for censor in self.censors:
            own = censor.side * values[:, censor.columns]
            values[:, censor.columns] = censor.side * np.minimum(own, censor.draw(rng)[:, None])
        for j, brackets in self.brackets.items():
            values[:, j] = brackets.record(values[:, j], rng)
        return values


def _flagged(data: Data, spec: MarginSpec, side: int) -> np.ndarray:
    if not spec.censored or spec.bracket:
        return np.zeros(len(data), bool)
    return data.context[spec.censored] == side


def _censored_together(data: Data, specs: Sequence[MarginSpec], side: int) -> list[list[int]]:
    """Groups of flagged columns. Those whose censored cells agree within rows share one limit, as
    when one follow-up ends for both of a pair."""
    seen = ~np.isnan(data.values)
    flagged = [_flagged(data, spec, side) & seen[:, j] for j, spec in enumerate(specs)]
    groups: list[list[int]] = []
    for j in (j for j, own in enumerate(flagged) if own.any()):
        for group in groups:
            both = flagged[j] & flagged[group[0]]
            if both.any() and (data.values[both, j] == data.values[both, group[0]]).mean() > 0.9:
                group.append(j)
                break
        else:
            groups.append([j])
    return groups


class _Censor:
    """A censored row's limit is its value. Any other's lies beyond its value, and is drawn from
    Kaplan and Meier's estimate for the limits: the conditional bootstrap (Hjort 1985)."""

    def __init__(
        self, data: Data, specs: Sequence[MarginSpec], columns: list[int], side: int
    ) -> None:
        self.columns = columns
        self.side = side
        values = np.nan_to_num(side * data.values[:, columns], nan=-np.inf, neginf=-np.inf)
        flagged = np.column_stack([_flagged(data, specs[j], side) for j in columns])
        self.least = values.max(1)
        self.is_known = (flagged & np.isfinite(values)).any(1)
        most = np.where(self.is_known, self.least, np.inf)
        law = EmpiricalMargin.estimate(self.least, most, None, _NO_ATOMS)
        # What the estimate leaves beyond the last limit is the chance of having none.
        self.limits = np.where(np.isin(law.values, most), law.values, np.inf)
        self.running = law.counts.cumsum() / law.counts.sum()
        self.passed = np.r_[0, self.running][np.searchsorted(law.values, self.least)]

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        places = np.searchsorted(self.running, rng.uniform(self.passed.clip(max=1), 1))
        return np.where(self.is_known, self.least, self.limits.take(places, mode="clip"))


class _Brackets:
    """A value within a bracket is recorded as that bracket at a `rate`: the bracket's share of the
    cells, over the share of the column that lies within it."""

    def __init__(self, data: Data, spec: MarginSpec, j: int) -> None:
        x = data.values[:, j]
        empirical = dataclasses.replace(spec, family="auto", format=2).for_values(x, data.context)
        low, high = (end[~np.isnan(x)] for end in empirical.intervals(x, data.context))
        law = EmpiricalMargin.estimate(low, high, None, _NO_ATOMS)
        wide = low < high
        cells = np.column_stack([low, high, x[~np.isnan(x)]])[wide]
        distinct, counts = np.unique(cells, axis=0, return_counts=True)
        self.low, self.high, self.shown = distinct.T
        below, through, _ = law.bounds(self.low, self.high)
        rates = counts / len(low) / np.maximum(through - below, counts / len(low))
        self.running = rates.cumsum()
        self.begun = _rate_passed(self.low, rates, "right")
        self.ended = _rate_passed(self.high, rates, "left")
        self.has_exact = not wide.all()

    def record(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        cover = self.begun(x) - self.ended(x)
        rows = np.flatnonzero(cover > np.maximum(rng.random(len(x)) * self.has_exact, 1e-9))
        recorded = x.copy()
        for _ in range(_MOST_TRIES):
            if not len(rows):
                break
            tried = np.searchsorted(self.running, self.running[-1] * rng.random(len(rows)))
            holds = (self.low[tried] <= x[rows]) & (x[rows] <= self.high[tried])
            recorded[rows[holds]] = self.shown[tried[holds]]
            rows = rows[~holds]
        return recorded


def _rate_passed(
    ends: np.ndarray, rates: np.ndarray, side: Literal["left", "right"]
) -> Callable[[np.ndarray], np.ndarray]:
    """The map from a value to the total rate of the brackets whose `ends` it has passed."""
    order = np.argsort(ends)
    rising = ends[order]
    totals = np.r_[0, rates[order].cumsum()]
    return lambda x: totals[np.searchsorted(rising, x, side)]
