"""Imputed values beside the observed ones, and synthetic rows beside the real ones."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcopula._analysis.imputation import completed_values
from jaxcopula._analysis.measures import simulator_for
from jaxcopula._data.columns import Column
from jaxcopula._runs.run import Run

_MOST_GAPPY_ROWS = 1000
_COPIES = 3
_DRAWS = 40  # those of the report's other pictures, whose simulator then serves
_TABLES = 8
_SYNTHETIC_CELLS = 100_000  # of each table
_SHARES = {"10% point": 0.1, "median": 0.5, "90% point": 0.9}


class Side(NamedTuple):
    """Some values of one column, without gaps."""

    values: Float[np.ndarray, " value"]
    weights: Float[np.ndarray, " value"]

    @classmethod
    def of(cls, x: np.ndarray, weights: np.ndarray) -> "Side":
        is_seen = ~np.isnan(x)
        return cls(x[is_seen], weights[is_seen] / weights[is_seen].sum())

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        return np.quantile(self.values, shares, method="inverted_cdf", weights=self.weights)

    def share(self, value: float) -> float:
        return float(self.weights @ (self.values == value))


class Likeness(NamedTuple):
    column: Column
    own: Side  # the table's
    drawn: Side

    @property
    def levels(self) -> dict[str, float]:
        """Each one's number, if the column holds levels."""
        own = self.column.categories
        if own is None or not self.column.draws_levels:
            return {}
        return {str(own.levels[own.nearest(x)]): x for x in self.column.margin.values}


def imputed(run: Run) -> list[Likeness]:
    """Of each column that has gaps. A row that lacks a covariate cannot be imputed."""
    dataset = run.dataset
    values = dataset.joined(run.values)
    is_usable = np.isnan(values).any(1)
    for name in {name for column in run.columns for name in column.spec.covariates}:
        is_usable &= ~np.isnan(dataset.data.context[name])
    rng = np.random.default_rng(0)
    rows = np.sort(rng.permutation(np.flatnonzero(is_usable))[:_MOST_GAPPY_ROWS])
    if not len(rows):
        return []
    with run.as_fitted():
        copies = np.array(list(completed_values(run, dataset.data[rows], _COPIES, rng)))
    found = []
    for k, column in enumerate(dataset.variables):
        if (gaps := np.isnan(values[rows, k])).any():
            drawn = Side.of(
                copies[:, gaps, k].ravel(), np.tile(dataset.weights[rows][gaps], _COPIES)
            )
            found.append(Likeness(column, Side.of(values[:, k], dataset.weights), drawn))
    return found


def synthetic(run: Run) -> list[Likeness]:
    dataset = run.dataset
    simulator = simulator_for(run, _DRAWS, 0)
    rows = min(max(_SYNTHETIC_CELLS // len(run.columns), 500), 5000)
    with run.as_fitted():
        draws = range(0, _DRAWS, _DRAWS // _TABLES)
        tables = [simulator.plain_population(draw, rows, draw + 1, whole=True) for draw in draws]
    drawn = np.hstack([table.book.values.take(np.asarray(table.codes)) for table in tables]).T
    each = zip(
        dataset.variables, dataset.joined(run.values).T, dataset.joined(drawn).T, strict=True
    )
    return [
        Likeness(column, Side.of(real, dataset.weights), Side.of(made, np.ones(len(made))))
        for column, real, made in each
    ]


def table(found: list[Likeness], headings: tuple[str, str]) -> pd.DataFrame:
    """By column: each level's share, or else the mean, the spread and some quantiles."""
    rows = {}
    for likeness in found:
        sides = [_described(likeness, side) for side in (likeness.own, likeness.drawn)]
        for name, statistic in itertools.product([str(likeness.column.name)], sides[0]):
            rows[name, statistic] = [side[statistic] for side in sides]
    index = pd.MultiIndex.from_tuples(rows, names=["column", "statistic"])
    return pd.DataFrame(list(rows.values()), index, list(headings))


def _described(likeness: Likeness, side: Side) -> dict[str, float]:
    if levels := likeness.levels:
        return {f"share of {level}": side.share(x) for level, x in levels.items()}
    mean = float(side.weights @ side.values)
    found = {"mean": mean, "sd": float(np.sqrt(side.weights @ (side.values - mean) ** 2))}
    found |= dict(zip(_SHARES, side.quantile(np.array([*_SHARES.values()])).tolist(), strict=True))
    if likeness.own.share(0.0):
        found["share of zeros"] = side.share(0.0)
    return found
