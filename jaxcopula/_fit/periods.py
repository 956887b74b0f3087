"""Whether a table's columns are periods of one outcome, and in which order."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

from jaxcopula._errors import InputError
from jaxcopula._fit.sample import Sample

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


def column_times(sample: Sample, periods: Any) -> list[int] | None:
    """Each column's time, or `None` if the columns are not periods.

    Unless declared, they are periods if their names differ only in a year (y1980, re74) or in a
    number after a word for time (wave3). Declared ones are evenly spaced unless such numbers rise.
    """
    names = [column.name for column in sample.columns]
    if periods is False or len(names) < 2:
        return None
    if sample.long is not None:
        return sample.long.steps if len(sample.long.values) == 1 else None
    numbers = _numbers_in(names)
    if periods is not None and (numbers is None or numbers != sorted(numbers)):
        return list(range(len(names)))
    return numbers


def time_order(times: Sequence[int] | None) -> list[int] | None:
    return None if times is None else sorted(range(len(times)), key=times.__getitem__)


def _numbers_in(names: Sequence[Hashable]) -> list[int] | None:
    matches = [re.fullmatch(r"(.*?)(\d{1,4})(\D*)", str(name)) for name in names]
    parts = [match.groups() for match in matches if match]
    numbers = [int(number) for _, number, _ in parts]
    if len(set(numbers)) < len(names) or len({(before, after) for before, _, after in parts}) > 1:
        return None
    years = all(1800 <= n < 2200 for n in numbers) or all(60 <= n < 100 for n in numbers)
    word = re.split(r"[\W_]+", parts[0][0].lower().strip(" _-."))[-1]
    return numbers if years or word in _TIME_WORDS else None
