"""Whether a table's columns are periods of one outcome, and at which times.

Every family, measure and check takes its time from the `Timeline` that is found here.
"""

import dataclasses
import re
from collections.abc import Hashable, Sequence
from typing import Self

import numpy as np

from jaxcopula._copulas.options import MOST_STEPS
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._data.dataset import Dataset
from jaxcopula._errors import InputError
from jaxcopula._numerics.steps import from_zero
from jaxcopula._reading.times import read_times


def chosen_columns(columns: object, periods: object) -> object:
    """The user's choice of columns, which `periods` may list in the place of `columns`."""
    if periods is None or isinstance(periods, bool | np.bool_):
        return columns
    if isinstance(periods, str) or not np.iterable(periods):
        raise InputError(f"`periods` must be True, False or a list of columns, not {periods!r}.")
    listed = list(periods)
    agree = np.iterable(columns) and set(map(str, columns)) == set(map(str, listed))
    if columns is not None and not agree:
        raise InputError("`periods` and `columns` list different columns. Give only one of them.")
    return listed


@dataclasses.dataclass(frozen=True)
class Timeline:
    times: list[int] | None = None  # of the columns. Without them, a lag counts columns.
    is_panel: bool = False  # whether the columns are known to be periods
    doubt: str | None = None  # about the times, or about their absence

    @classmethod
    def of(cls, dataset: Dataset, periods: object) -> Self:
        """Names that differ only in a time make a panel. Names that differ only in a number give
        times too, but make a panel only if `periods` says so."""
        names = [column.name for column in dataset.columns]
        long = dataset.long
        is_flag = periods is None or isinstance(periods, bool | np.bool_)
        if (is_flag and periods is not None and not periods) or len(names) < 2:
            return cls()
        if dataset.unordered and periods is None:
            return cls()
        for whole in dataset.unordered.values():
            raise InputError(
                f"The levels of column {whole.name!r} have no order, so it cannot be a period of a "
                "panel. Make it ordered categories, or leave out `periods`."
            )
        if long is not None:
            if len(long.values) > 1:
                return cls(doubt="Lags count columns, through one outcome and on into the next.")
            steps = dict(zip(long.columns, long.steps, strict=True))
            return cls([steps[str(name)] for name in names], True)
        found = read_times(names)
        in_turn = list(range(len(names)))
        if found is None or len(set(found.steps)) < len(names):
            return cls(in_turn, True) if periods is not None else cls(doubt=_unread(names))
        gaps = np.diff(found.steps)
        if not is_flag and (gaps < 0).all():
            return cls([-step for step in found.steps], True)
        if not is_flag and (gaps < 0).any():
            doubt = (
                "`periods` lists the columns in another order than their names give. Its order was "
                "taken, in even steps. To follow the names, give periods=True."
            )
            return cls(in_turn, True, doubt if found.is_time else None)
        is_panel = found.is_time or periods is not None
        if not is_panel and (span := from_zero(np.array(found.steps)).max()) >= MOST_STEPS:
            return cls(
                doubt=f"The numbers in the names from {names[0]!r} to {names[-1]!r} span {span} "
                "steps, too many for times, so lags count columns in their order. If that is "
                "meant, give periods=False."
            )
        guess = found.guess
        if not is_panel and np.ptp(np.diff(sorted(found.steps))):
            guess = guess or "uneven times. To count columns instead, give periods=False"
        doubt = f"The names from {names[0]!r} to {names[-1]!r} were read as {guess}."
        return cls(found.steps, is_panel, doubt if guess else None)

    @property
    def order(self) -> list[int] | None:
        """The columns in the order of time, if they are a panel."""
        return np.argsort(self.times).tolist() if self.times and self.is_panel else None

    def doubts(self, specs: Sequence[CopulaSpec] = ()) -> list[str]:
        """The doubts that matter to the measures or to these models."""
        matters = self.is_panel or any(spec.needs_times for spec in specs)
        return [self.doubt] if self.doubt and matters else []


def _unread(names: Sequence[Hashable]) -> str | None:
    dated = [name for name in names if re.search(r"\d", str(name))]
    if len(dated) < 2:
        return None
    return (
        f"The names, such as {dated[0]!r} and {dated[-1]!r}, do not give every column a time, so "
        "lags count columns in their order. Model the periods alone and name them alike, or give "
        "`periods` if that order is right."
    )
