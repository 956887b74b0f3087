"""Completed copies of a table."""

from collections.abc import Callable, Hashable, Iterable, Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcopula._analysis import latent_completion
from jaxcopula._analysis.prediction import complete_rows
from jaxcopula._data.categories import Categories
from jaxcopula._data.columns import Column, can_hold, find_names, to_numbers
from jaxcopula._errors import InputError
from jaxcopula._fit import progress
from jaxcopula._margins.detect import UNORDERED
from jaxcopula._margins.marginals import Data
from jaxcopula._runs.run import Run

Filler = Callable[[Data], Iterable[Float[np.ndarray, "row variable"]]]
"""From the rows that have gaps to their values, once for each copy."""


def impute(
    run: Run, frame: pd.DataFrame, draws: int, rng: np.random.Generator
) -> list[pd.DataFrame]:
    def filler(data: Data) -> Iterable[np.ndarray]:
        return completed_values(run, data, draws, rng)

    long = run.dataset.long
    if long is None or set(long.columns) <= set(frame.columns):
        return _of_wide(run, run.dataset.as_wide(frame), frame, True, draws, filler)
    frame = frame if run.dataset.data.context else long.with_every_period(frame)
    wide = run.dataset.as_wide(frame)
    completed = _of_wide(run, wide, wide, long.has_row(frame), draws, filler)
    return [long.filled(frame, each) for each in completed]


def with_best_values(run: Run, frame: pd.DataFrame) -> pd.DataFrame:
    """Under the imputer's fit."""

    def filler(data: Data) -> Iterable[np.ndarray]:
        return [latent_completion.best(run, data.values)]

    return _of_wide(run, run.dataset.as_wide(frame), frame, True, 1, filler)[0]


def completed_values(
    run: Run, data: Data, draws: int, rng: np.random.Generator
) -> Iterator[Float[np.ndarray, "row variable"]]:
    if run.latent is not None:
        yield from latent_completion.drawn(run, data.values, draws, rng)
        return
    marginals = run.dataset.marginals
    free = run.draws[rng.choice(len(run.draws), draws, replace=draws > len(run.draws))]
    each = ((x, data.context) for x in free)
    for values in complete_rows(run, marginals.intervals(data), each, rng):
        yield run.dataset.joined(marginals.capped(values, data.context))


def _of_wide(
    run: Run,
    frame: pd.DataFrame,
    given: pd.DataFrame,
    wanted: np.ndarray | bool,
    draws: int,
    filler: Filler,
) -> list[pd.DataFrame]:
    """Copies of `given`, filled wherever `frame` has a gap that is `wanted`."""
    dataset = run.dataset
    data = dataset.read(frame)
    names = [_name_in(frame, column) for column in dataset.variables]
    # A bracket's value is missing too, unless the table has a column that holds it.
    by_column = [frame[n].isna() if n in frame else np.ones(len(frame), bool) for n in names]
    missing = np.column_stack(by_column) & wanted
    rows = np.flatnonzero(missing.any(1))
    copies = [given.copy() for _ in range(draws)]
    if not len(rows):
        return copies
    # Any fault is found here, while the rows have the user's numbering.
    intervals = dataset.marginals.intervals(data)
    dataset.marginals.observe(intervals, data.context, complete=missing[:, dataset.owners])
    shown = progress.present()
    shown.stage("Completing the copies", draws)
    for copy, values in zip(copies, filler(data[rows]), strict=True):
        shown.advance(1)
        each = zip(names, dataset.variables, missing.T, values.T, strict=True)
        for name, column, gaps, x in each:
            if gaps.any():
                copy[name] = _filled(copy.get(name), column, gaps, x[gaps[rows]])
    return copies


def _name_in(frame: pd.DataFrame, column: Column) -> Hashable:
    try:
        (place,) = find_names([column.name], frame.columns, "table")
    except InputError:  # a bracket's value need have no column
        return column.name
    return frame.columns[place]


def _filled(series: pd.Series | None, column: Column, gaps: np.ndarray, x: np.ndarray) -> object:
    """In the type of `series`, or in a wider one if that cannot hold the numbers `x`."""
    if series is None:
        return x
    dtype = series.dtype
    own = column.categories
    if own is not None and column.kind == UNORDERED:
        return with_values(series, [own.levels[int(place)] for place in x], gaps)
    if own is not None and dtype.kind not in "biuf":
        return _with_levels(series, own, gaps, x, column.draws_levels)
    if own is not None and own.codes is None and dtype.kind != "b":
        # The levels are numbers in an order of their own, or the column is empty.
        return _with_levels(series.astype(object), own, gaps, x, True).infer_objects()
    whole = series.astype(object).to_numpy(copy=True)
    x = x.round() if dtype.kind in "biu" else x
    if dtype.kind in "biuf" and not can_hold(dtype, x):
        dtype = np.dtype(float)
        whole = series.to_numpy(float, na_value=np.nan, copy=True)
    whole[gaps] = x.astype(bool if dtype.kind == "b" else int) if dtype.kind in "biu" else x
    if isinstance(dtype, pd.CategoricalDtype):
        new = [value for value in np.unique(x) if value not in dtype.categories]
        dtype = pd.CategoricalDtype([*dtype.categories, *new], dtype.ordered) if new else dtype
    return pd.Series(whole, series.index, object).astype(dtype)


def with_values(series: pd.Series, drawn: list[Hashable], gaps: np.ndarray) -> pd.Series:
    """A column that is empty may have any type, and so takes that of what is `drawn`."""
    whole = series.astype(object).to_numpy(copy=True)
    whole[gaps] = pd.Series(drawn, dtype=object).to_numpy()
    filled = pd.Series(whole, series.index, object)
    if isinstance(series.dtype, pd.CategoricalDtype):
        new = [level for level in dict.fromkeys(drawn) if level not in series.cat.categories]
        return filled.astype(series.cat.add_categories(new).dtype)
    takes_any = series.isna().all() and series.dtype.kind not in "OU"
    return filled.infer_objects() if takes_any else filled.astype(series.dtype)


def _with_levels(
    series: pd.Series, own: Categories, gaps: np.ndarray, x: np.ndarray, only_levels: bool
) -> pd.Series:
    """A number that has no level stands for itself."""
    places = own.nearest(x)
    whole = series.astype(object).to_numpy(copy=True)
    is_level = only_levels | (own.numbers[places] == x)
    drawn = [
        own.levels[place] if level else int(number) if number % 1 == 0 else number
        for place, level, number in zip(places, is_level, x.tolist(), strict=True)
    ]
    whole[gaps] = pd.Series(drawn, dtype=object).to_numpy()
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        new = [level for level in dict.fromkeys(drawn) if level not in dtype.categories]
        if new:
            levels = pd.Series([*dtype.categories, *new], dtype=object)
            order = np.argsort(to_numbers(levels, own), kind="stable")
            dtype = pd.CategoricalDtype(list(levels[order]), dtype.ordered)
    return pd.Series(whole, series.index, object).astype(dtype)
