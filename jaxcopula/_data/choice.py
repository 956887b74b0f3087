"""Which of a table's columns are modelled, and with which margins."""

import dataclasses
import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxcopula import _limits
from jaxcopula._data import roles
from jaxcopula._data.columns import by_column, pick_columns
from jaxcopula._errors import InputError, suggest
from jaxcopula._margins.spec import MarginSpec
from jaxcopula._reading.times import in_proportion, read_times


def choose_specs(
    frame: pd.DataFrame,
    columns: object,
    margins: object,
    spare: Sequence[object],
    has_period: bool,
    format_1: Mapping[str, float] | None,
) -> tuple[list[MarginSpec], list[str]]:
    """The margin of each modelled column, and any doubts about their choice.

    Unless `columns` lists them, every column is modelled that serves no other purpose. The `spare`
    ones hold weights or labels. If the table `has_period`, that name in a formula means its column.
    """
    margins = by_column("auto" if margins is None else margins)
    doubts: list[str] = []
    if columns is None:
        listed = [*frame.columns, *_made_of_brackets(frame, margins)]
        specs = _parsed(listed, margins, has_period, format_1)
        used = {*map(str, spare), *(name for spec in specs for name in spec.references)}
        unclaimed = [name for name in listed if str(name) not in used and name not in margins]
        kept, doubts = roles.sift(frame, unclaimed)
        chosen = {*kept, *margins}
        columns = [name for name in listed if name in chosen]
    names = read_names(columns)
    specs = _in_time(_parsed(names, margins, has_period, format_1))
    if format_1 is not None and set(format_1) == set(map(str, names)):
        named = {str(spec.column): spec for spec in specs}
        specs = [dataclasses.replace(named[n], period=period) for n, period in format_1.items()]
    pick_columns(frame, [spec.column for spec in specs if not spec.bracket])
    if not len(frame):
        raise InputError("The table has no rows. It needs one for each unit, below the header.")
    if len(names) < 2 and not any(spec.is_parametric or spec.tail for spec in specs):
        found = f"is one, {names[0]!r}" if names else "are none"
        fault = f"A copula needs at least two columns, but there {found}."
        remedy = "Check the file's separator and the choice of columns."
        raise InputError(" ".join([fault, remedy, *doubts]))
    _check_references(specs, names, margins)
    return specs, doubts


def _made_of_brackets(frame: pd.DataFrame, margins: Mapping[Hashable, object]) -> list[Hashable]:
    """The modelled columns that the table holds only as the two ends of a bracket."""
    absent = {name: own for name, own in margins.items() if name != "*" and name not in frame}
    return [name for name, own in absent.items() if isinstance(own, Mapping) and "bracket" in own]


def read_names(columns: object) -> list[Hashable]:
    names = list(columns) if np.iterable(columns) and not isinstance(columns, str) else [columns]
    for name in names:
        if not isinstance(name, Hashable):
            raise InputError(f"`columns` must list the names of columns, not {name!r}.")
    if len(names) > _limits.COLUMNS:
        raise InputError(
            f"A model has at most {_limits.COLUMNS} columns, not {len(names)}. Choose some with "
            "`columns`, and check that each row is a unit."
        )
    return names


def _parsed(
    names: Sequence[Hashable],
    margins: Mapping[Hashable, object],
    has_period: bool,
    format_1: Mapping[str, float] | None,
) -> list[MarginSpec]:
    specs = []
    for place, name in enumerate(names, 1):
        numbers = re.findall(r"\d+", str(name))
        period = numbers[-1] if numbers else str(place)
        spec = MarginSpec.parse(name, margins.get(name, margins.get("*", "auto")), period)
        if has_period:
            spec = dataclasses.replace(spec, period=None)
        specs.append(spec if format_1 is None else dataclasses.replace(spec, format=1))
    return specs


def _check_references(
    specs: list[MarginSpec], names: list[Hashable], margins: Mapping[Hashable, object]
) -> None:
    for name in margins:
        if name not in [*names, "*"]:
            raise InputError(
                f"A margin is given for {name!r}, which is not a modelled column. "
                + suggest(name, names)
            )
    modelled = set(map(str, names))
    for spec in specs:
        if both := modelled.intersection(spec.references):
            raise InputError(
                f"The margin of column {spec.column!r} reads {min(both)!r}, which is modelled too. "
                "The copula already links them, so leave it out of `columns` or of that margin."
            )


def _in_time(specs: list[MarginSpec]) -> list[MarginSpec]:
    """`period` is the last number in a column's name, unless that misleads, as in 2014Q4."""
    found = read_times([spec.column for spec in specs])
    numbers = [spec.period for spec in specs if spec.period is not None and not spec.suffix]
    if not (found and found.is_time) or not numbers or in_proportion(numbers, found.steps):
        return specs
    each = zip(specs, found.steps, strict=True)
    return [dataclasses.replace(spec, period=float(step)) for spec, step in each]
