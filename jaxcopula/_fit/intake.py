"""A DataFrame and its settings made into a `Sample`."""

import dataclasses
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcopula import _limits
from jaxcopula._errors import InputError, suggest
from jaxcopula._fit import roles
from jaxcopula._fit.columns import Column, as_frame, levels_of, pick_columns, to_numbers
from jaxcopula._fit.long import Long
from jaxcopula._fit.sample import Codes, Levels, Sample, blanked, to_data
from jaxcopula._margins.marginals import Data, Marginals
from jaxcopula._margins.rule import Rule
from jaxcopula._reading.options import split_missing


def read_sample(
    table: Any,
    names: Any = None,
    margins: Any = None,
    survey_weights: Any = None,
    frequency_weights: Any = None,
    *,
    long: tuple[Any, Any, Any] = (None, None, None),
    missing: Any = (),
) -> tuple[Sample, np.ndarray]:
    """The sample, and the row of the wide table from which each of its rows came.

    `long` names a long table's id, time and value.
    """
    frame = as_frame(table)
    codes = _read_codes(frame, missing)
    frame, layout = blanked(frame, codes), Long.of(frame, *long)
    spare = [name for name in (survey_weights, frequency_weights) if np.isscalar(name)]
    if layout is not None:
        if names is not None or any(np.ndim(w) for w in (survey_weights, frequency_weights)):
            raise InputError(
                "For a long table, `value` picks the columns, and weights are given by name."
            )
        names, margins = layout.columns, layout.margins(margins)
        read = [name for column in names for name in margins[column].references]
        frame = layout.widen(frame, read, spare)
    rules, doubts = _rules(frame, names, margins, spare)
    names = [rule.column for rule in rules]
    present = [name for name in names if name in frame.columns]
    chosen = dict(zip(present, pick_columns(frame, present), strict=True))
    levels = _covariate_levels(frame, rules)
    data = to_data(frame, names, rules, [levels_of(chosen.get(name)) for name in names], levels)
    rules = [rule.for_values(x) for rule, x in zip(rules, data.values.T, strict=True)]
    weights = _weights(frame, survey_weights, "survey_weights")
    repeats = _weights(frame, frequency_weights, "frequency_weights", whole=True)
    if (cells := (repeats * (weights > 0)).sum() * len(names)) > max(
        _limits.CELLS, data.values.size
    ):
        raise InputError(
            f"`frequency_weights` would repeat the table to {cells:.3g} cells, and the most is "
            f"{_limits.CELLS:.0g}. If they are a survey's, give them as `survey_weights`."
        )

    def sample_of(data: Data) -> Sample:
        each = zip(rules, data.values.T, strict=True)
        columns = [Column.of(rule, chosen.get(rule.column), x, data) for rule, x in each]
        return Sample(columns, data, levels, long=layout, missing=codes, doubts=doubts)

    if any(rule.is_parametric or rule.is_censored for rule in rules):
        # Faults are looked for while the rows still have the user's numbering.
        unused = (weights * repeats == 0)[:, None]
        blank = Data(
            np.where(unused, np.nan, data.values),
            {k: np.where(unused[:, 0], np.nan, x) for k, x in data.context.items()},
        )
        seen = [column.margin for column in sample_of(blank).columns]
        trial = Marginals(rules, seen, blank, levels, check=True)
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
    return sample_of(data), rows


def _rules(
    frame: pd.DataFrame, names: Any, margins: Any, spare: Sequence[Hashable]
) -> tuple[list[Rule], list[str]]:
    """By default, every column is modelled that serves no other purpose. Also gives warnings."""
    doubts: list[str] = []
    margins = (
        dict(margins)
        if isinstance(margins, Mapping)
        else {"*": "auto" if margins is None else margins}
    )
    default = margins.get("*", "auto")

    def parsed(names: Sequence[Hashable]) -> list[Rule]:
        numbers = [re.findall(r"\d+", str(name)) for name in names]
        periods = [found[-1] if found else str(place + 1) for place, found in enumerate(numbers)]
        return [
            Rule.parse(n, margins.get(n, default), period)
            for n, period in zip(names, periods, strict=True)
        ]

    if names is None:
        made = [
            name
            for name, given in margins.items()
            if name not in frame.columns
            and name != "*"
            and isinstance(given, Mapping)
            and "bracket" in given
        ]
        listed = [*frame.columns, *made]
        used = {*spare, *(name for rule in parsed(listed) for name in rule.references)}
        kept, doubts = roles.sift(frame, [n for n in listed if n not in used and n not in margins])
        used = {*kept, *margins}
        names = [name for name in listed if name in used]
    names = [names] if isinstance(names, str) else list(names)
    if len(names) > _limits.COLUMNS:
        raise InputError(
            f"A model has at most {_limits.COLUMNS} columns, not {len(names)}. Choose some with "
            "`columns`, and check that each row is a unit."
        )
    rules = parsed(names)
    pick_columns(frame, [rule.column for rule in rules if not rule.bracket])
    if not len(frame):
        raise InputError("The table has no rows. It needs one for each unit, below the header.")
    if len(names) < 2 and not any(rule.is_parametric for rule in rules):
        raise InputError(
            "A copula needs at least two columns, but there "
            f"{'is one' if names else 'are none'}{f', {names[0]!r}' if names else ''}. Check the "
            f"file's separator and the choice of columns.{''.join(f' {d}' for d in doubts)}"
        )
    for name in margins:
        if name not in [*names, "*"]:
            raise InputError(
                f"A margin is given for {name!r}, which is not a modelled column. "
                + suggest(name, names)
            )
    for rule in rules:
        for name in set(rule.references) & set(names):
            raise InputError(
                f"The margin of column {rule.column!r} reads {name!r}, which is modelled too. The "
                "copula already links them, so leave it out of `columns` or of that margin."
            )
    return rules, doubts


def _read_codes(frame: pd.DataFrame, missing: Any) -> Codes:
    given = dict(missing) if isinstance(missing, Mapping) else {"*": missing}
    pick_columns(frame, [name for name in given if name != "*"])
    split = {str(name): split_missing(() if own is None else own) for name, own in given.items()}
    for marks in (marks for marks, _ in split.values() if marks):
        raise InputError(f"`missing` lists numbers. Give {marks[0]!r} to jaxcopula.read_table.")
    return {name: list(codes) for name, (_, codes) in split.items() if codes}


def _covariate_levels(frame: pd.DataFrame, rules: Sequence[Rule]) -> Levels:
    declared = {name for rule in rules for formula in rule.formulas for name in formula.categories}
    names, levels = list(dict.fromkeys(name for rule in rules for name in rule.covariates)), {}
    for name, series in zip(names, pick_columns(frame, names), strict=True):
        if isinstance(series.dtype, pd.CategoricalDtype):
            levels[name] = series.cat.remove_unused_categories().cat.categories.tolist()
        elif name in declared or series.dtype.kind not in "biufmM":
            levels[name] = sorted(
                series.dropna().drop_duplicates().tolist(), key=lambda v: (isinstance(v, str), v)
            )
    return levels


def _weights(frame: pd.DataFrame, given: Any, what: str, whole: bool = False) -> np.ndarray:
    if given is None:
        return np.ones(len(frame))
    if np.isscalar(given):
        series = pick_columns(frame, [given])[0]
    elif np.shape(given) == (len(frame),):
        aligned = isinstance(given, pd.Series) and not given.index.equals(frame.index)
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
