"""The work behind `jaxcopula impute`, `forecast` and `predict`, which add to a user's table."""

import dataclasses
import warnings
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcopula._analysis.panel.forecasting import Outlook
from jaxcopula._api.groups import GroupFits
from jaxcopula._api.imputer import Imputer
from jaxcopula._api.result import Fit
from jaxcopula._cli import inputs
from jaxcopula._cli.flags import ImputeFlags, Reading
from jaxcopula._cli.runs import write_table
from jaxcopula._data.columns import can_hold
from jaxcopula._data.long import Long
from jaxcopula._errors import FitWarning, InputError
from jaxcopula._reading.numbers import TRUTHS
from jaxcopula._reading.options import ReadOptions
from jaxcopula._reading.reader import read
from jaxcopula._runs import groups, storage
from jaxcopula._runs.run import Run
from jaxcopula._validate import check_count


def impute_file(
    run: Path,
    table: Path,
    out: Path,
    draws: int,
    seed: int,
    reading: Reading,
    progress: bool | None,
) -> None:
    stored = storage.read(run)
    long = stored.dataset.long
    frame, text = _read(table, long, reading, [], "imputation")
    tables = Fit(stored).impute(frame, draws, seed, progress=progress)
    _write(tables, frame, text, _modelled(stored), long, [], "imputation", out)


def impute_alone(
    table: Path,
    out: Path,
    draws: int,
    seed: int,
    flags: ImputeFlags,
    reading: Reading,
    progress: bool | None,
) -> None:
    if table.is_dir():
        raise InputError(f"{table} is a folder. Give a table, or a run and then a table.")
    check_count("draws", draws, least=1)
    counter = None if flags.best else "imputation"
    frame, text = _read(table, None, reading, [], counter, keeps_empty_rows=True)
    if (is_empty := frame.isna().all(axis=1)).any():
        warnings.warn(
            f"{is_empty.sum()} of the rows of {table}, first data row {is_empty.argmax() + 1}, "
            "hold no value at all, and are filled whole. If they only space the table, drop them.",
            FitWarning,
            stacklevel=1,
        )
    columns = None
    if flags.columns is not None:
        columns = [flags.columns] if flags.columns in frame else inputs.names(flags.columns)
    margins = dict(inputs.pairs("--margin", flags.margin))
    imputer = Imputer.of(frame, columns, margins, flags.max_seconds, seed, progress)
    if flags.best:
        tables = [imputer.best(frame, progress)]
    else:
        tables = imputer.drawn(frame, draws, seed, progress)
    _write(tables, frame, text, imputer.columns, None, [], counter, out)


def forecast_file(
    run: Path,
    table: Path,
    out: Path,
    periods: int,
    draws: int,
    growth: float,
    seed: int,
    reading: Reading,
) -> None:
    grouped = groups.read(run) if groups.are_in(run) else None
    stored = storage.read(run) if grouped is None else next(iter(grouped.runs.values()))
    by = [] if grouped is None else grouped.by
    frame, text = _read(table, stored.dataset.long, reading, by, "draw")
    outlook = Outlook.of(stored, frame, periods)
    for doubt in outlook.doubts:
        warnings.warn(doubt, FitWarning, stacklevel=1)
    text = text.loc[outlook.frame.index, outlook.frame.columns].reset_index(drop=True)
    frame = outlook.frame.reset_index(drop=True)
    fitted = Fit(stored) if grouped is None else GroupFits(grouped)
    tables = fitted.forecast(frame, periods, draws, seed, growth=growth)
    _write(tables, frame, text, _modelled(stored), stored.dataset.long, by, "draw", out)


def predict_file(
    fit: Fit,
    table: Path,
    out: Path,
    column: str,
    levels: list[float],
    draws: int,
    reading: Reading,
    progress: bool,
) -> None:
    long = fit._run.dataset.long
    frame, text = _read(table, long, reading, [], f"{column}_mean")
    found = fit.predict(frame, column, levels, draws=draws, progress=progress)
    if long is not None and found.index.name == long.id:  # one period's column, by unit
        found = found.loc[frame[long.id]]
    found = found.add_prefix(f"{column}_").set_axis(text.index)
    if taken := [name for name in found if name in text]:
        raise InputError(f"{table} has a column {taken[0]!r}, which the result needs. Rename it.")
    write_table(pd.concat([text, found], axis=1), out)


def _modelled(run: Run) -> list[Hashable]:
    long = run.dataset.long
    return [*(column.name for column in run.dataset.variables), *(long.values if long else ())]


def _read(
    table: Path,
    long: Long | None,
    reading: Reading,
    by: list[Hashable],
    counter: str | None,
    keeps_empty_rows: bool = False,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table's values, and its cells as they are written. The result adds a column `counter`."""
    options = ReadOptions.of(**inputs.reader_settings(reading))
    spared = (*by, long.id, long.time) if long else (*by,)
    options = dataclasses.replace(options, spared=spared, keeps_empty_rows=keeps_empty_rows)
    frame = read(table, options).reset_index(drop=True)
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # they were given just now
        text = read(table, dataclasses.replace(options, as_written=True))
    text = pd.DataFrame({name: _as_cells(column) for name, column in text.items()})
    if counter in text:
        raise InputError(f"{table} has a column {counter!r}, which the result needs. Rename it.")
    return frame, text


def _write(
    tables: list[pd.DataFrame],
    frame: pd.DataFrame,
    text: pd.DataFrame,
    modelled: list[Hashable],
    long: Long | None,
    by: list[Hashable],
    counter: str | None,
    out: Path,
) -> None:
    """A column that is not modelled keeps its very text. So do the cells of one that is, unless
    they are drawn or are no plain numbers."""
    names = set(map(str, modelled))
    copies = []
    for number, filled in enumerate(tables, 1):
        copy = text.reindex(filled.index)
        for name, column in filled.items():
            if name not in copy:
                copy[name] = _as_cells(column)
            elif str(name) in names:
                copy[name] = _merged(copy[name], column)
            elif long and name in (long.id, long.time, *by):  # of the rows that were added
                spelt = dict(zip(frame[name], text[name].astype(object), strict=True))
                added = column.iloc[len(frame) :].astype(object)
                copy.loc[added.index, name] = [spelt.get(cell, cell) for cell in added]
        if counter is not None:
            copy.insert(0, counter, number)
        copies.append(copy)
    write_table(pd.concat(copies), out)


def _as_cells(column: pd.Series) -> pd.Series:
    """A gap makes whole numbers into floats, but they are written as they were."""
    if column.dtype.kind != "f":
        return column.astype(object)
    if can_hold("Int64", column.to_numpy(float, na_value=np.nan)):
        return column.astype("Int64").astype(object)
    return pd.Series(list(column.array), column.index, object)  # which keeps each float's width


def _merged(text: pd.Series, values: pd.Series) -> pd.Series:
    """Each cell's text where that stands for its value as it is, and otherwise the value."""
    if pd.api.types.infer_dtype(values) == "boolean":
        words = text.astype(str).str.strip().str.lower()
        kept = words.isin(list(TRUTHS))
        spelt = dict(zip(values[kept], text[kept], strict=True))
        return text.where(kept, values.astype(object).map(lambda truth: spelt.get(truth, truth)))
    if values.dtype.kind not in "iuf":
        return values.astype(object)
    numbers = values.astype(float)
    kept = (pd.to_numeric(text, errors="coerce") - numbers).abs() <= 1e-12 * numbers.abs()
    return text.where(kept, _as_cells(values))
