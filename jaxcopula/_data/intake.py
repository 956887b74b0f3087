"""A DataFrame and its settings made into a `Dataset`."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Integer

from jaxcopula import _limits
from jaxcopula._data import categories, covariates, design, unordered
from jaxcopula._data.categories import Categories
from jaxcopula._data.choice import choose_specs
from jaxcopula._data.columns import Column, as_frame, by_column, dtype_of, pick_columns, to_numbers
from jaxcopula._data.dataset import Codes, Dataset, Levels, blanked, to_data
from jaxcopula._data.long import Long
from jaxcopula._data.unordered import Unordered
from jaxcopula._errors import InputError
from jaxcopula._margins.marginals import Data, Marginals
from jaxcopula._margins.spec import MarginSpec
from jaxcopula._reading.options import split_missing


class _Type(NamedTuple):
    """How a column holds its values."""

    dtype: str
    categories: Categories | Unordered | None


def read_dataset(
    table: object,
    names: object = None,
    margins: object = None,
    survey_weights: object = None,
    frequency_weights: object = None,
    *,
    clusters: object = None,
    strata: object = None,
    long: tuple[object, object, object] = (None, None, None),
    missing: object = (),
    format_1: Mapping[str, float] | None = None,
) -> tuple[Dataset, Integer[np.ndarray, " row"]]:
    """The dataset, and the row of the wide table from which each of its rows came.

    `long` names a long table's id, time and value. To resume a fit that began in format 1,
    `format_1` has the names of its columns, in order, each with its `period`.
    """
    frame = as_frame(table)
    codes = _read_codes(frame, missing)
    layout = Long.of(frame, *long)
    of_rows = [x for x in (survey_weights, frequency_weights, clusters, strata) if x is not None]
    named = [given for given in of_rows if _is_name(frame, given)]
    spare = list(dict.fromkeys(named))
    frame = blanked(frame, codes, [*spare, *long[:2]] if layout else spare)
    # A column's own name comes before ours, unless it is the time itself.
    has_period = "period" in frame.columns and not (layout and layout.time == "period")
    has_period &= format_1 is None
    if layout is not None:
        if names is not None or len(named) < len(of_rows):
            raise InputError(
                "For a long table, `value` picks the columns, and weights are given by name, as "
                "are clusters and strata."
            )
        names = layout.columns
        frame, margins = _widened(frame, layout, margins, spare, has_period)

    specs, doubts = choose_specs(frame, names, margins, spare, has_period, format_1)
    if layout is not None:
        doubts += layout.doubts
    levels = covariates.levels_of(frame, specs)
    doubts += covariates.doubts(frame, specs, levels)
    weights = _weights(frame, survey_weights, "survey_weights")
    repeats = _weights(frame, frequency_weights, "frequency_weights", whole=True)
    repeats = np.where(weights > 0, repeats, 0)
    specs, types, assumed = _read_types(frame, specs, levels, repeats)
    data = to_data(frame, specs, [own.categories for own in types], levels)
    specs = [spec.for_values(x, data.context) for spec, x in zip(specs, data.values.T, strict=True)]
    doubts += assumed + _bracket_doubts(specs)

    _check_repeats(repeats, data)
    _check_margins(specs, types, data, levels, is_used=repeats > 0)
    labels = by_row(frame, clusters, "clusters"), by_row(frame, strata, "strata")
    cluster, stratum = design.numbered(*labels, repeats)
    data = dataclasses.replace(data, clusters=cluster, strata=stratum)
    data, rows = _sorted_rows(data, weights, repeats)
    columns = _columns(specs, types, data)
    return Dataset(columns, data, levels, long=layout, missing=codes, doubts=doubts), rows


def _widened(
    frame: pd.DataFrame, layout: Long, margins: object, spare: list[object], has_period: bool
) -> tuple[pd.DataFrame, dict[Hashable, object]]:
    """A long table as a wide one, and the margins of its columns."""
    specs, others = layout.margins(margins)
    if has_period:
        specs = [dataclasses.replace(spec, period=None) for spec in specs]
    read = [name for spec in specs for name in spec.references]
    return layout.widen(frame, read, spare), others | {spec.column: spec for spec in specs}


def _read_types(
    frame: pd.DataFrame, specs: list[MarginSpec], levels: Levels, repeats: np.ndarray
) -> tuple[list[MarginSpec], list[_Type], list[str]]:
    """The spec and type of each column of the copula, and what had to be assumed of categories."""
    present = [spec.column for spec in specs if not spec.bracket]
    chosen = dict(zip(present, pick_columns(frame, present), strict=True))
    found, types, doubts = [], [], []
    for spec in specs:
        for formula in spec.formulas:
            formula.check_nesting(levels)
        series = chosen.get(spec.column)
        if series is not None and (whole := Unordered.of(series, spec, repeats)):
            found += whole.specs(spec)
            types += [_Type(whole.dtype, whole)] * whole.width
            continue
        own = None if series is None else Categories.of(series, spec)
        found.append(spec)
        types.append(_Type(dtype_of(series, own), own))
        if own is not None:
            doubts += categories.doubts(series, spec, own)
        elif series is not None:
            doubts += unordered.numbered_doubts(series, spec)
    if len(found) > _limits.COLUMNS:
        raise InputError(
            f"A model has at most {_limits.COLUMNS} columns, and this one would have {len(found)} "
            "with one for each level of its categories. Choose some with `columns`."
        )
    return found, types, doubts


def _bracket_doubts(specs: list[MarginSpec]) -> list[str]:
    return [
        f"Some brackets of column {spec.column!r} end where others begin, as at "
        f"{spec.open_above[0]:g}. Such a count was taken to belong to the upper one. If it does "
        "not, give brackets that do not touch."
        for spec in specs
        if spec.open_above and spec.is_parametric
    ]


def _check_repeats(repeats: np.ndarray, data: Data) -> None:
    cells = repeats.sum() * data.values.shape[1]
    if cells > max(_limits.CELLS, data.values.size):
        raise InputError(
            f"`frequency_weights` would repeat the table to {cells:.3g} cells, and the most is "
            f"{_limits.CELLS:.0g}. If they are a survey's, give them as `survey_weights`."
        )


def _check_margins(
    specs: list[MarginSpec], types: list[_Type], data: Data, levels: Levels, is_used: np.ndarray
) -> None:
    """Look for faults while the rows still have the user's numbering."""
    if any(spec.is_parametric or spec.is_censored for spec in specs):
        context = {name: np.where(is_used, x, np.nan) for name, x in data.context.items()}
        used = Data(np.where(is_used[:, None], data.values, np.nan), context)
        seen = [column.margin for column in _columns(specs, types, used)]
        trial = Marginals(specs, seen, used, levels, check=True)
        trial.observe(trial.intervals(used), context)


def _sorted_rows(
    data: Data, weights: Float[np.ndarray, " given"], repeats: Float[np.ndarray, " given"]
) -> tuple[Data, Integer[np.ndarray, " row"]]:
    """The repeated rows, with weights that sum to their effective size, and each one's source."""
    rows = np.arange(len(data)).repeat(repeats.astype(int))
    if np.ptp(weights[rows]):
        # Rounding makes the weights the very same numbers at any scale.
        rounded = (weights / weights.max()).astype(np.float32).astype(float)
        data = dataclasses.replace(data, weights=rounded)
    rows = rows[data[rows].order]
    data = data[rows]
    if data.weights is not None:
        scaled = data.weights * data.weights.sum() / (data.weights**2).sum()
        data = dataclasses.replace(data, weights=scaled)
    return data, rows


def _columns(specs: list[MarginSpec], types: list[_Type], data: Data) -> list[Column]:
    return [
        Column.of_cell(spec, own, x, data)
        if isinstance(own, Unordered)
        else Column.of(spec, dtype, own, x, data)
        for spec, (dtype, own), x in zip(specs, types, data.values.T, strict=True)
    ]


def _is_name(frame: pd.DataFrame, given: object) -> bool:
    """Whether weights or labels are given as a column's name, and not one for each row."""
    if isinstance(given, tuple):
        return any(given == name for name in frame.columns)
    return pd.api.types.is_scalar(given)


def _read_codes(frame: pd.DataFrame, missing: object) -> Codes:
    given = by_column(missing)
    pick_columns(frame, [name for name in given if name != "*"])
    split = {str(name): split_missing(own) for name, own in given.items()}
    for marks, _ in split.values():
        if marks:
            raise InputError(f"`missing` lists numbers. Give {marks[0]!r} to jaxcopula.read_table.")
    return {name: list(codes) for name, (_, codes) in split.items() if codes}


def by_row(
    frame: pd.DataFrame, given: object, what: str, entries: str = "labels"
) -> pd.Series | None:
    """A setting that is a column's name, or has an entry for each row."""
    if given is None:
        return None
    if _is_name(frame, given):
        return pick_columns(frame, [given])[0]
    if np.array(given, dtype=object).shape != (len(frame),):
        raise InputError(f"`{what}` must be a column's name, or {len(frame)} {entries}, one a row.")
    if isinstance(given, pd.Series) and not given.index.equals(frame.index):
        if not given.index.is_unique:
            raise InputError(f"`{what}` has another index than the table. Give its values alone.")
        given = given.reindex(frame.index)
    return pick_columns(pd.Series(given).to_frame(what), [what])[0]


def _weights(frame: pd.DataFrame, given: object, what: str, whole: bool = False) -> np.ndarray:
    series = by_row(frame, given, what, "numbers")
    if series is None:
        return np.ones(len(frame))
    weights = to_numbers(series, None)
    wrong = ~(weights >= 0) | (whole & (weights != weights.round()))
    if wrong.any() or not weights.any():
        wanted = "whole numbers" if whole else "numbers"
        raise InputError(
            f"The weight column {series.name!r} holds {weights[wrong.argmax()]:g} in data row "
            f"{wrong.argmax() + 1}. `{what}` are {wanted} from 0, none missing and not all 0."
        )
    return weights
