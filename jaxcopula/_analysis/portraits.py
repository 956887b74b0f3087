"""The sample beside the model, in the forms that the report draws."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from jaxcopula._analysis.coding import Coded
from jaxcopula._analysis.intervals import interval
from jaxcopula._analysis.measure_set import MeasureSet
from jaxcopula._analysis.measures import calendar_of, simulator_for
from jaxcopula._analysis.panel.calendar import Pair
from jaxcopula._analysis.yardstick import Yardstick
from jaxcopula._data.columns import Column
from jaxcopula._runs.run import Run, evenly_spaced

MOST_MARGINS = 16
_DRAWS = 40  # the fewest that give a 95% band
_MIXED_DRAWS = 8  # whose tables together stand for the model's margins
_SHARES = np.linspace(0, 1, 201)[1:-1]
_POINTS = 500
_MOST_LAGS = 12
_MOST_STARTS = 12  # for each lag


class Distribution(NamedTuple):
    """A column's values at the `shares` of its rows."""

    column: Column
    shares: Float[np.ndarray, " share"]
    sample: Float[np.ndarray, " share"]
    model: Float[np.ndarray, " share"]


class Scatter(NamedTuple):
    """Some rows of two columns, as normal scores. An atom's rows are spread over its share."""

    scores: Float[np.ndarray, "2 row"]
    is_atom: Bool[np.ndarray, "2 row"]


class PairOfColumns(NamedTuple):
    names: list[str]
    atoms: list[Float[np.ndarray, "atom 2"]]  # for each column, the scores between which they lie
    sample: Scatter
    model: Scatter


class Portraits(NamedTuple):
    distributions: list[Distribution]
    pairs: list[PairOfColumns]
    mobility: pd.DataFrame | None

    @classmethod
    def of(cls, run: Run, yardstick: Yardstick) -> Self:
        by_lag = mobility(run, yardstick) if yardstick.calendar.is_panel else None
        return cls(distributions(run), pairs(run), by_lag)


def distributions(run: Run) -> list[Distribution]:
    """Of each column, or of some that are evenly spaced."""
    if not run.dataset.ordered:
        return []
    simulator = simulator_for(run, _DRAWS, 0)
    rows = max(40_000 // max(len(run.columns) // MOST_MARGINS, 1) // _MIXED_DRAWS, 500)
    with run.as_fitted():
        draws = range(0, _DRAWS, _DRAWS // _MIXED_DRAWS)
        tables = [simulator.plain_population(draw, rows, draw + 1, whole=True) for draw in draws]
    order = np.array(calendar_of(run).order)
    chosen = evenly_spaced(order, min(len(order), MOST_MARGINS))
    drawn = np.hstack([table.book.values.take(np.asarray(table.codes)[chosen]) for table in tables])
    found = []
    for j, model in zip(chosen, drawn, strict=True):
        seen = ~np.isnan(run.values[:, j])
        weights = run.dataset.weights[seen]
        sample = np.quantile(run.values[seen, j], _SHARES, method="inverted_cdf", weights=weights)
        model = np.quantile(model, _SHARES, method="inverted_cdf")
        found.append(Distribution(run.columns[j], _SHARES, sample, model))
    return found


def pairs(run: Run) -> list[PairOfColumns]:
    """A panel's first two periods, its last two, and its two ends. Otherwise, the first pairs."""
    calendar = calendar_of(run)
    listed = calendar.pairs(None)
    chosen = listed[:3]
    if calendar.is_panel:
        ends = calendar.order[0], calendar.order[-1]
        chosen = tuple(dict.fromkeys([listed[0], listed[-1], ends]))
    simulator = simulator_for(run, _DRAWS, 0)
    with run.as_fitted():
        tables = simulator.part, simulator.replica(_DRAWS // 2)
    book, counts = simulator.part.book, simulator.part.counts()
    tops = counts.cumsum(1) / counts.sum(1, keepdims=True)
    widths = counts / counts.sum(1, keepdims=True)
    atoms = [column.margin.values[column.margin.is_atom] for column in run.columns]
    is_atom = np.array([np.isin(*each) for each in zip(book.values, atoms, strict=True)])
    edges = special.ndtri(np.stack([tops - widths, tops], axis=2).clip(1e-9, 1 - 1e-9))
    rng = np.random.default_rng(0)

    def scatter(table: Coded, pair: Pair) -> Scatter:
        rows = np.flatnonzero(table.seen[list(pair)].all(0))
        if table.weights is None or not len(rows):
            rows = rng.permutation(rows)[:_POINTS]
        else:
            chances = table.weights[rows] / table.weights[rows].sum()
            rows = rng.choice(rows, min(len(rows), _POINTS), p=chances)
        codes = np.asarray(table.codes)[list(pair)][:, rows]
        u = tops.take(codes) - rng.random(codes.shape) * widths.take(codes)
        return Scatter(special.ndtri(u), is_atom.take(codes))

    return [
        PairOfColumns(
            [calendar.names[j] for j in pair],
            [edges[j, is_atom[j]] for j in pair],
            *(scatter(table, pair) for table in tables),
        )
        for pair in chosen
    ]


def mobility(run: Run, yardstick: Yardstick) -> pd.DataFrame:
    """A panel's average rank correlation and Shorrocks index at each lag.

    The model's mean and 95% band are those of replicates of the sample, as in the checks.
    """
    calendar = yardstick.calendar
    lags = np.array(calendar.lags)
    chosen: list[Pair] = []
    for lag in evenly_spaced(lags, min(len(lags), _MOST_LAGS)):
        own = np.array(calendar.pairs([lag]))
        chosen += [(i, j) for i, j in evenly_spaced(own, min(len(own), _MOST_STARTS)).tolist()]
    simulator = simulator_for(run, _DRAWS, 0)
    measure_set = MeasureSet(yardstick, simulator.part, tuple(chosen))
    with run.as_fitted():
        replicas = [measure_set.evaluate(simulator.replica(draw)) for draw in range(_DRAWS)]
    columns = np.vstack([interval(np.array(replicas)), measure_set.evaluate(simulator.part)])
    names = ["mean", "lower_95", "upper_95", "sample"]
    found = pd.DataFrame(columns.T, measure_set.index(checking=False), names)
    return found.loc[["average_spearman", "average_shorrocks"]]
