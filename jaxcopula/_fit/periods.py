"""Whether a table's columns are periods of one outcome, and in which order."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

from jaxcopula._errors import InputError

_TIME_WORDS = {"t", "w", "wave", "period", "round", "year", "yr", "quarter", "month", "week", "day"}


def chosen_columns(columns: Any, periods: Any) -> Any:
    """`periods` may list the columns itself."""
    if periods is None or isinstance(periods, bool):
        return columns
    if isinstance(periods, str) or not hasattr(periods, "__iter__"):
        raise InputError(f"`periods` must be True, False or a list of columns, not {periods!r}.")
    if columns is not None and set(columns) != set(periods):
        raise InputError("`periods` and `columns` list different columns. Give only one of them.")
    return list(periods)


def time_order(names: Sequence[Hashable], periods: Any) -> list[int] | None:
    """The columns' places in order of time, or `None` if they are not periods.

    Unless declared, they are periods if their names differ only in a year (y1980, re74) or in a
    number after a word for time (wave3).
    """
    if periods is not None:
        return None if periods is False or len(names) < 2 else list(range(len(names)))
    matches = [re.fullmatch(r"(.*?)(\d{1,4})(\D*)", str(name)) for name in names]
    parts = [match.groups() for match in matches if match]
    if len(parts) < max(len(names), 2) or len({(before, after) for before, _, after in parts}) > 1:
        return None
    numbers = [int(number) for _, number, _ in parts]
    years = all(1800 <= n < 2200 for n in numbers) or all(60 <= n < 100 for n in numbers)
    word = re.split(r"[\W_]+", parts[0][0].lower().strip(" _-."))[-1]
    return (
        sorted(range(len(names)), key=numbers.__getitem__) if years or word in _TIME_WORDS else None
    )
