"""Which of a table's columns are modelled, and by which rules."""

import dataclasses
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcopula import _limits
from jaxcopula._data import roles
from jaxcopula._data.columns import pick_columns
from jaxcopula._errors import InputError, suggest
from jaxcopula._margins.spec import MarginSpec
from jaxcopula._reading.times import in_proportion, read_times


def choose_specs(
    frame: pd.DataFrame,
    names: Any,
    margins: Any,
    spare: Sequence[Hashable],
    has_period: bool,
    format_1: Mapping[str, float] | None,
) -> tuple[list[MarginSpec], list[str]]:
    """By default, every column is modelled that serves no other purpose. Also gives warnings."""
    doubts: list[str] = []
    margins = (
        dict(margins)
        if isinstance(margins, Mapping)
        else {"*": "auto" if margins is None else margins}
    )
    default = margins.get("*", "auto")

    def parsed(names: Sequence[Hashable]) -> list[MarginSpec]:
        numbers = [re.findall(r"\d+", str(name)) for name in names]
        periods = [found[-1] if found else str(place + 1) for place, found in enumerate(numbers)]
        specs = [
            MarginSpec.parse(n, margins.get(n, default), period)
            for n, period in zip(names, periods, strict=True)
        ]
        changes: dict[str, Any] = {"period": None} if has_period else {}
        changes |= {} if format_1 is None else {"format": 1}
        return [dataclasses.replace(spec, **changes) for spec in specs]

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
        used = {*map(str, spare), *(name for spec in parsed(listed) for name in spec.references)}
        kept, doubts = roles.sift(
            frame, [n for n in listed if str(n) not in used and n not in margins]
        )
        chosen = {*kept, *margins}
        names = [name for name in listed if name in chosen]
    names = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    for name in (name for name in names if not isinstance(name, Hashable)):
        raise InputError(f"`columns` must list the names of columns, not {name!r}.")
    if len(names) > _limits.COLUMNS:
        raise InputError(
            f"A model has at most {_limits.COLUMNS} columns, not {len(names)}. Choose some with "
            "`columns`, and check that each row is a unit."
        )
    specs = _in_time(parsed(names))
    if format_1 is not None and set(format_1) == set(map(str, names)):
        named = {str(spec.column): spec for spec in specs}
        specs = [dataclasses.replace(named[n], period=period) for n, period in format_1.items()]
    pick_columns(frame, [spec.column for spec in specs if not spec.bracket])
    if not len(frame):
        raise InputError("The table has no rows. It needs one for each unit, below the header.")
    if len(names) < 2 and not any(spec.is_parametric for spec in specs):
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
    for spec in specs:
        for name in set(spec.references) & set(map(str, names)):
            raise InputError(
                f"The margin of column {spec.column!r} reads {name!r}, which is modelled too. The "
                "copula already links them, so leave it out of `columns` or of that margin."
            )
    return specs, doubts


def _in_time(specs: list[MarginSpec]) -> list[MarginSpec]:
    """`period` is the last number in a column's name, unless that misleads, as in 2014Q4."""
    found = read_times([spec.column for spec in specs])
    numbers = [spec.period for spec in specs if spec.period is not None and not spec.suffix]
    if not (found and found.is_time) or not numbers or in_proportion(numbers, found.steps):
        return specs
    each = zip(specs, found.steps, strict=True)
    return [dataclasses.replace(spec, period=float(step)) for spec, step in each]
