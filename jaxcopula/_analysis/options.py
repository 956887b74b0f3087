"""The settings of the measures. All but the names of periods can be checked with no table."""

import dataclasses
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, Self, TypeGuard

import numpy as np
import pandas as pd

from jaxcopula._analysis.panel.calendar import Calendar
from jaxcopula._errors import InputError, suggest
from jaxcopula._validate import check_count, check_flags, check_number

RELATIVE = "relative"
_MOST_CLASSES = 10**9  # each quantile takes over 100 bytes, even if it leaves its class empty

ClassLimits = int | Sequence[float] | Mapping[Hashable, Sequence[float]]
Line = float | str | Mapping[Hashable, float] | None


@dataclasses.dataclass(frozen=True)
class MeasureOptions:
    """The keywords of `Fit.measures`, which documents them."""

    classes: ClassLimits = 5
    line: Line = None
    cutoff: float = 0.5
    alpha: float | Sequence[float] = (0, 1, 2)
    windows: Sequence[tuple[Hashable, Hashable]] | None = None
    lags: int | Sequence[int] | None = None
    zero_class: bool = False
    discount: float = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.line, pd.Series):
            object.__setattr__(self, "line", self.line.to_dict())
        check_flags(zero_class=self.zero_class)
        if isinstance(self.classes, Mapping):
            if len({len(self.cuts(own)) for own in self.classes.values()}) != 1:
                raise InputError("`classes` must give every period the same number of limits.")
        elif _is_list(self.classes):
            self.cuts(self.classes)
        else:
            check_count("classes", self.classes, least=2, most=_MOST_CLASSES)
        check_number("cutoff", self.cutoff, 0, 1)
        check_number("discount", self.discount, 0, 1)
        self._check_line()
        _ = self.alphas, self.listed_lags  # which checks them
        windows = self.windows
        if windows is not None and not (
            _is_list(windows) and all(_is_list(each) and len(each) == 2 for each in windows)
        ):
            raise InputError(f"`windows` must be a list of (first, last) periods, not {windows!r}.")

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        known = [field.name for field in dataclasses.fields(cls)]
        if unknown := [name for name in given if name not in known]:
            raise InputError(f"Unknown setting {unknown[0]!r}. {suggest(unknown[0], known)}")
        return cls(**given)

    @property
    def names_periods(self) -> bool:
        """Whether some setting can be checked only against a table."""
        by_period = isinstance(self.classes, Mapping) or isinstance(self.line, Mapping)
        return by_period or self.windows is not None or self.lags is not None

    def check_against(self, calendar: Calendar) -> None:
        """Refuse a period or a lag that the table does not have."""
        calendar.windows(self.windows)
        calendar.pairs(self.listed_lags)
        for name, given in {"classes": self.classes, "line": self.line}.items():
            if isinstance(given, Mapping):
                calendar.by_column(name, given)

    def cuts(self, given: object) -> list[float]:
        """One list of the classes' upper limits, with that of any class of zeros."""
        listed = given if _is_list(given) else []
        cuts = [check_number("classes", x, -1e300, 1e300) for x in listed]
        if not cuts or (np.diff(cuts) <= 0).any():
            raise InputError(f"`classes` must be a count, or rising upper limits, not {given!r}.")
        if self.zero_class and cuts[0] <= 0:
            raise InputError(
                f"With `zero_class`, the limits in `classes` must be positive, but one is "
                f"{cuts[0]:g}. Leave it out."
            )
        return [0.0, *cuts] if self.zero_class else cuts

    @property
    def alphas(self) -> list[float]:
        given = self.alpha if _is_list(self.alpha) else [self.alpha]
        return [check_number("alpha", alpha, 0, 100) for alpha in given]

    @property
    def listed_lags(self) -> list[int] | None:
        if self.lags is None:
            return None
        given: list[Any] = list(self.lags) if _is_list(self.lags) else [self.lags]
        if not given:
            raise InputError("`lags` is empty. List some, as in (1, 5), or leave it out.")
        for lag in given:
            check_count("lags", lag, least=1)
        return sorted(set(map(int, given)))

    def _check_line(self) -> None:
        line = self.line
        if _is_list(line) and not isinstance(line, Mapping):
            raise InputError(f"`line` must be a number, or a dict by period, but is {line!r}.")
        if isinstance(line, str):
            if line != RELATIVE:
                raise InputError(f"`line` must be a number or {RELATIVE!r}, but is {line!r}.")
        elif line is not None:
            for each in line.values() if isinstance(line, Mapping) else [line]:
                check_number("line", each, 1e-300, 1e300)


def _is_list(value: object) -> TypeGuard[Collection[object]]:
    """An array with no axes is a collection by its type, but cannot be iterated over."""
    return isinstance(value, Collection) and np.iterable(value) and not isinstance(value, str)
