"""A DataFrame and its settings made into a `Dataset`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcopula import _limits
from jaxcopula._data import categories, covariates
from jaxcopula._data.categories import Categories
from jaxcopula._data.choice import choose_specs
from jaxcopula._data.columns import Column, as_frame, dtype_of, pick_columns, to_numbers
from jaxcopula._data.dataset import Codes, Dataset, blanked, to_data
from jaxcopula._data.long import Long
from jaxcopula._errors import InputError
from jaxcopula._margins.marginals import Data, Marginals
from jaxcopula._reading.options import split_missing


def read_dataset(
    table: Any,
    names: Any = None,
    margins: Any = None,
    survey_weights: Any = None,
    frequency_weights: Any = None,
    *,
    long: tuple[Any, Any, Any] = (None, None, None),
    missing: Any = (),
    format_1: Mapping[str, float] | None = None,
) -> tuple[Dataset, np.ndarray]:
    """The sample, and the row of the wide table from which each of its rows came.

    `long` names a long table's id, time and value. To resume a fit that began in format 1,
    `format_1` has the names of its columns, in order, each with its `period`.
    """
    frame = as_frame(table)
    codes = _read_codes(frame, missing)
    layout = Long.of(frame, *long)
    spare = [name for name in (survey_weights, frequency_weights) if _is_name(frame, name)]
    frame = blanked(frame, codes, [*spare, *long[:2]] if layout else spare)
    # A column's own name comes before ours, unless it is the time itself.
    has_period = "period" in frame.columns and not (layout and layout.time == "period")
    has_period &= format_1 is None
    if layout is not None:
        weightings = [w for w in (survey_weights, frequency_weights) if w is not None]
        if names is not None or len(spare) < len(weightings):
            raise InputError(
                "For a long table, `value` picks the columns, and weights are given by name."
            )
        names, margins = layout.columns, layout.margins(margins)
        for column in names if has_period else ():
            margins[column] = dataclasses.replace(margins[column], period=None)
        read = [name for column in names for name in margins[column].references]
        frame = layout.widen(frame, read, spare)
    specs, doubts = choose_specs(frame, names, margins, spare, has_period, format_1)
    doubts += layout.doubts if layout else []
    names = [spec.column for spec in specs]
    present = [spec.column for spec in specs if not spec.bracket]
    chosen = dict(zip(present, pick_columns(frame, present), strict=True))
    levels, kinds = covariates.levels_of(frame, specs), []
    doubts += covariates.doubts(frame, specs, levels)
    for spec in specs:
        series = None if spec.bracket else chosen[spec.column]
        own = None if series is None else Categories.of(series, spec)
        kinds.append((dtype_of(series, own), own))
        doubts += categories.doubts(series, spec, own) if own else []
        for formula in spec.formulas:
            formula.check_nesting(levels)
    data = to_data(frame, names, specs, [own for _, own in kinds], levels)
    specs = [spec.for_values(x, data.context) for spec, x in zip(specs, data.values.T, strict=True)]
    doubts += [
        f"Some brackets of column {spec.column!r} end where others begin, as at "
        f"{spec.open_above[0]:g}. Such a count was taken to belong to the upper one. If it does "
        "not, give brackets that do not touch."
        for spec in specs
        if spec.open_above and spec.is_parametric
    ]
    weights = _weights(frame, survey_weights, "survey_weights")
    repeats = _weights(frame, frequency_weights, "frequency_weights", whole=True)
    if (cells := (repeats * (weights > 0)).sum() * len(names)) > max(
        _limits.CELLS, data.values.size
    ):
        raise InputError(
            f"`frequency_weights` would repeat the table to {cells:.3g} cells, and the most is "
            f"{_limits.CELLS:.0g}. If they are a survey's, give them as `survey_weights`."
        )

    def dataset_of(data: Data) -> Dataset:
        each = zip(specs, kinds, data.values.T, strict=True)
        columns = [Column.of(spec, *kind, x, data) for spec, kind, x in each]
        return Dataset(columns, data, levels, long=layout, missing=codes, doubts=doubts)

    if any(spec.is_parametric or spec.is_censored for spec in specs):
        # Faults are looked for while the rows still have the user's numbering.
        unused = (weights * repeats == 0)[:, None]
        blank = Data(
            np.where(unused, np.nan, data.values),
            {k: np.where(unused[:, 0], np.nan, x) for k, x in data.context.items()},
        )
        seen = [column.margin for column in dataset_of(blank).columns]
        trial = Marginals(specs, seen, blank, levels, check=True)
        trial.observe(trial.intervals(blank), blank.context)
    rows = np.arange(len(data)).repeat((repeats * (weights > 0)).astype(int))
    if np.ptp(weights[rows]):
        # Rounding makes the weights the very same numbers at any scale.
        data = dataclasses.replace(
            data, weights=(weights / weights.max()).astype(np.float32).astype(float)
        )
    rows = rows[data[rows].order]
    data = data[rows]
    if data.weights is not None:
        data = dataclasses.replace(
            data, weights=data.weights * data.weights.sum() / (data.weights**2).sum()
        )
    return dataset_of(data), rows


def _is_name(frame: pd.DataFrame, given: Any) -> bool:
    """Whether weights are given as a column's name, and not as numbers."""
    if isinstance(given, tuple):
        return any(given == name for name in frame.columns)
    return given is not None and pd.api.types.is_scalar(given)


def _read_codes(frame: pd.DataFrame, missing: Any) -> Codes:
    given = dict(missing) if isinstance(missing, Mapping) else {"*": missing}
    pick_columns(frame, [name for name in given if name != "*"])
    split = {str(name): split_missing(() if own is None else own) for name, own in given.items()}
    for marks in (marks for marks, _ in split.values() if marks):
        raise InputError(f"`missing` lists numbers. Give {marks[0]!r} to jaxcopula.read_table.")
    return {name: list(codes) for name, (_, codes) in split.items() if codes}


def _weights(frame: pd.DataFrame, given: Any, what: str, whole: bool = False) -> np.ndarray:
    if given is None:
        return np.ones(len(frame))
    if _is_name(frame, given):
        series = pick_columns(frame, [given])[0]
    elif np.array(given, dtype=object).shape == (len(frame),):
        aligned = isinstance(given, pd.Series) and not given.index.equals(frame.index)
        if aligned and not given.index.is_unique:
            raise InputError(f"`{what}` has another index than the table. Give its values alone.")
        series = pd.Series(given.reindex(frame.index) if aligned else given, name=what)
    else:
        raise InputError(f"`{what}` must be a column's name, or {len(frame)} numbers, one a row.")
    weights = to_numbers(series, None)
    wrong = ~(weights >= 0) | (whole & (weights != weights.round()))
    if wrong.any() or not weights.any():
        raise InputError(
            f"The weight column {series.name!r} holds {weights[wrong.argmax()]:g} in data row "
            f"{wrong.argmax() + 1}. `{what}` are {'whole ' * whole}numbers from 0, none missing "
            "and not all 0."
        )
    return weights
