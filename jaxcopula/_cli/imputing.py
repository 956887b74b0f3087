"""The work behind `jaxcopula impute`."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcopula._api.result import Fit
from jaxcopula._cli import inputs
from jaxcopula._cli.flags import Reading
from jaxcopula._cli.runs import write_table
from jaxcopula._data.columns import can_hold
from jaxcopula._errors import FitWarning, InputError
from jaxcopula._reading.numbers import TRUTHS
from jaxcopula._reading.options import ReadOptions
from jaxcopula._reading.reader import read
from jaxcopula._runs import storage


def impute_file(run: Path, table: Path, out: Path, draws: int, seed: int, reading: Reading) -> None:
    """A column that is not modelled keeps its very text. So do the cells of one that is, unless
    they are imputed or are no plain numbers."""
    stored = storage.read(run)
    long = stored.dataset.long
    options = ReadOptions.of(**inputs.reader_settings(reading))
    options = dataclasses.replace(options, spared=(long.id, long.time) if long else ())
    frame = read(table, options).reset_index(drop=True)
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # they were given just now
        text = read(table, dataclasses.replace(options, as_written=True))
    text = pd.DataFrame({name: _as_cells(column) for name, column in text.items()})
    if "imputation" in text:
        raise InputError(f"{table} has a column 'imputation', which the result needs. Rename it.")
    modelled = {str(column.name) for column in stored.columns}
    if long is not None:
        modelled.update(map(str, long.values))
    copies = []
    for number, filled in enumerate(Fit(stored).impute(frame, draws, seed), 1):
        copy = text.reindex(filled.index)
        for name, column in filled.items():
            if name not in copy:
                copy[name] = _as_cells(column)
            elif str(name) in modelled:
                copy[name] = _merged(copy[name], column)
            elif long and name in (long.id, long.time):  # of the rows that were added
                spelt = dict(zip(frame[name], text[name].astype(object), strict=True))
                added = column.iloc[len(frame) :].astype(object)
                copy.loc[added.index, name] = [spelt.get(cell, cell) for cell in added]
        copy.insert(0, "imputation", number)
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
