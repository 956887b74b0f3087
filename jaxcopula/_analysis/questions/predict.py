"""Each row's prediction of one column from its other cells, as a table on the user's index."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxcopula._analysis.questions import ends
from jaxcopula._analysis.questions.arguments import read_levels, read_variable
from jaxcopula._analysis.questions.curves import Conditioner, Lot
from jaxcopula._analysis.questions.ensemble import Ensemble
from jaxcopula._analysis.questions.predictor import Predictor, atoms_of
from jaxcopula._data.columns import Column, as_frame, pick_columns
from jaxcopula._data.unordered import Unordered
from jaxcopula._fit import progress
from jaxcopula._margins.formula import Context
from jaxcopula._margins.marginals import Intervals
from jaxcopula._numerics.programs import briefly
from jaxcopula._numerics.threads import in_parallel
from jaxcopula._runs.run import Run
from jaxcopula._validate import check_count

_RAREST = 1e-6  # quantile
_WORTH_OPTIMISING = 20_000  # rows times draws


def predict(
    run: Run, table: object, name: Hashable, quantiles: object, draws: int
) -> tuple[pd.DataFrame, list[str]]:
    """The results, and any warnings."""
    check_count("draws", draws, least=1)
    levels = read_levels("quantiles", quantiles, _RAREST, 1 - _RAREST, may_be_empty=True)
    levels = np.array(list(dict.fromkeys(levels)))
    ensemble = Ensemble(run, run.draws[:0] if run.is_maximum else run.some_draws(draws), 0, 0)
    frame = as_frame(table)
    long = run.dataset.long
    if long is None or not any(str(name) == str(value) for value in long.values):
        j = read_variable(run, name)
        return _of_wide(ensemble, run.dataset.as_wide(frame), j, levels)
    return _of_long(ensemble, frame, name, levels)


def _of_long(
    ensemble: Ensemble, frame: pd.DataFrame, name: Hashable, levels: np.ndarray
) -> tuple[pd.DataFrame, list[str]]:
    """Each row's own period is predicted from all else that the table holds of its unit."""
    run = ensemble.run
    long = run.dataset.long
    assert long is not None
    if not any(str(name) == str(own) for own in frame.columns):
        frame = frame.copy()
        frame[name] = np.nan
    unit, period, _ = long.places(frame)
    wide = run.dataset.as_wide(frame)
    parts, doubts = [], []
    for place in np.unique(period) if len(frame) else [0]:
        rows = np.flatnonzero(period == place)
        j = read_variable(run, f"{name}_{long.labels[place]}")
        found, own = _of_wide(ensemble, wide.iloc[unit[rows]], j, levels)
        parts.append(found.set_axis(rows))
        doubts += own
    whole = pd.concat(parts).sort_index().set_axis(frame.index)
    # An atom of one period may be none in another.
    chances = [name for name in whole if name.startswith("p")]
    whole[chances] = whole[chances].fillna(0.0).where(whole.notna().any(axis=1), axis=0)
    return whole, doubts


def _of_wide(
    ensemble: Ensemble, frame: pd.DataFrame, j: int, levels: np.ndarray
) -> tuple[pd.DataFrame, list[str]]:
    run = ensemble.run
    column = run.dataset.variables[run.dataset.owners[j]]
    data = run.dataset.read(_without(frame, column, run))
    low, high = run.dataset.marginals.intervals(data)
    low[:, j], high[:, j] = -np.inf, np.inf
    if (whole := run.columns[j].whole) is not None:
        result = _of_levels(ensemble, j, whole, (low, high), data.context).set_axis(frame.index)
        result.insert(0, "mode", _likeliest(column, whole, result.to_numpy()).array)
        return result, _given_doubts(run, low, high)
    names = ["mean", *(f"q{level:.10g}" for level in levels)]
    names += [_name_of(column, atom.value) for atom in atoms_of(column)]
    found, is_past = _predicted(ensemble, j, (low, high), data.context, levels, column.name)
    result = pd.DataFrame(found, frame.index, names)
    if column.draws_levels and not np.isnan(found).any():
        for name in names[1 : 1 + len(levels)]:
            result[name] = column.restore(result[name].to_numpy()).array
    doubts = [
        f"In {past.sum()} of the rows: {ends.doubt(column, side)}"
        for side, past in zip((-1, 1), is_past.T, strict=True)
        if past.any()
    ]
    return result, doubts + _given_doubts(run, low, high) + _result_doubts(column, found)


def _predicted(
    ensemble: Ensemble,
    j: int,
    intervals: Intervals,
    context: Context,
    levels: np.ndarray,
    name: Hashable,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mean, quantiles and atoms' chances, and whether a quantile is past either end."""
    rows = len(intervals[0])
    found = np.full((rows, 1 + len(levels) + len(atoms_of(ensemble.run.columns[j]))), np.nan)
    is_past = np.zeros((rows, 2), bool)
    if not rows:
        return found, is_past
    conditioner = Conditioner(ensemble, j, intervals, context)
    predictor = Predictor(conditioner, context, levels)
    lots = list(conditioner.lots())
    shown = progress.present()
    shown.stage(f"Predicting {name}", sum(len(lot.rows) for lot in lots))

    def fill(lot: Lot) -> None:
        own = predictor.predict(lot)
        found[lot.rows] = np.column_stack(own[:3])
        is_past[lot.rows] = own.is_past
        shown.advance(len(lot.rows))

    with briefly(rows * len(conditioner.draws) < _WORTH_OPTIMISING):
        in_parallel(fill, lots)
    return found, is_past


def _of_levels(
    ensemble: Ensemble, first: int, whole: Unordered, intervals: Intervals, context: Context
) -> pd.DataFrame:
    """Each level takes its share of the chance that those before it have left, so they sum to 1."""
    low, high = (side.copy() for side in intervals)
    left = np.ones(len(low))
    chances = {}
    for j, place in enumerate(whole.asked[:-1], first):
        yes = _predicted(ensemble, j, (low, high), context, np.zeros(0), whole.name)[0][:, 0]
        chances[place] = np.where(left == 0, 0.0, left * yes)
        left = left - chances[place]
        low[:, j] = high[:, j] = 0.0
    chances[whole.asked[-1]] = left
    return pd.DataFrame({f"p_{whole.levels[place]}": chances[place] for place in sorted(chances)})


def _likeliest(column: Column, whole: Unordered, chances: np.ndarray) -> pd.Series:
    places = np.sort(whole.asked)[chances.argmax(1)]
    return column.restore(np.where(np.isnan(chances).any(1), np.nan, places))


def _without(frame: pd.DataFrame, column: Column, run: Run) -> pd.DataFrame:
    """With the column's own cells blank, and its flags and brackets too. It need not have them."""
    spec = column.spec
    others = [other for other in run.dataset.variables if other is not column]
    # An absent column is named while the choices are still the user's own.
    pick_columns(frame, [other.name for other in others if not other.spec.bracket])
    own = {
        str(name)
        for name in (spec.column, spec.censored, *(spec.bracket or ()))
        if name is not None
    }
    own -= {name for other in others for name in other.spec.references} | set(spec.covariates)
    blank = frame.loc[:, [str(name) not in own for name in frame.columns]].copy(deep=False)
    blank = pd.concat([blank, pd.DataFrame(np.nan, frame.index, sorted(own))], axis=1)
    blank.attrs = frame.attrs
    return blank


def _name_of(column: Column, value: float) -> str:
    own = column.categories
    if own is not None and column.draws_levels:
        level = own.levels[own.nearest(np.array([value]))[0]]
        if isinstance(level, str | bool | np.bool_):
            return f"p_{level}"
    is_single = value == np.float32(value) and value % 1 != 0
    return f"p{np.float32(value)!s}" if is_single else f"p{value:.15g}"


def _given_doubts(run: Run, low: np.ndarray, high: np.ndarray) -> list[str]:
    """Of values well past the last that an empirical margin holds. One just past it is ordinary."""
    doubts = []
    for column, least, most in zip(run.columns, low.T, high.T, strict=True):
        span = np.ptp(column.margin.values)
        for side, x in (1, least), (-1, most):
            count = (side * (x - ends.last_value(column, side)) > span / 2).sum()
            if count and ends.has_end(column, side):
                doubts.append(
                    f"In {count} of the rows, {column.name!r} counts as little more extreme than "
                    f"the sample's last value. {ends.doubt(column, side)}"
                )
    return doubts


def _result_doubts(column: Column, found: np.ndarray) -> list[str]:
    doubts = []
    if count := np.isinf(found[:, 0]).sum():
        doubts.append(
            f"The mean of {column.name!r} is infinite in {count} of the rows, since its tail is so "
            "heavy. Use the quantiles."
        )
    if (is_lost := np.isnan(found[:, 0])).any():
        doubts.append(
            f"{is_lost.sum()} of the rows, first data row {is_lost.argmax() + 1}, have no mean. "
            "Under the fit their other cells have no chance, or both tails are too heavy."
        )
    return doubts
