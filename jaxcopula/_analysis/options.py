"""The settings of the measures. All but a window's names can be checked with no table."""

import dataclasses
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, Self, TypeGuard

import numpy as np

from jaxcopula._errors import InputError, suggest
from jaxcopula._validate import check_count

_MOST_CLASSES = 10**9  # each quantile takes over 100 bytes, even if it leaves its class empty


@dataclasses.dataclass(frozen=True)
class MeasureOptions:
    """The keywords of `Fit.measures`, which documents them."""

    classes: int | Sequence[float] = 5
    line: float | None = None
    cutoff: float = 0.5
    alpha: float | Sequence[float] = (0, 1, 2)
    windows: Sequence[tuple[Hashable, Hashable]] | None = None

    def __post_init__(self) -> None:
        if not _is_list(self.classes):
            check_count("classes", self.classes, least=2, most=_MOST_CLASSES)
        elif not self.cuts or (np.diff(self.cuts) <= 0).any():
            raise InputError(
                f"`classes` must be a count, or rising upper limits, not {self.classes!r}."
            )
        _number("cutoff", self.cutoff, 0, 1)
        if self.line is not None:
            _number("line", self.line, 1e-300, 1e300)
        self.alphas  # noqa: B018 - which checks them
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
    def cuts(self) -> list[float]:
        """The classes' upper limits, or none if `classes` is a count."""
        given = self.classes
        return [_number("classes", x, -1e300, 1e300) for x in given] if _is_list(given) else []

    @property
    def alphas(self) -> list[float]:
        given = self.alpha if _is_list(self.alpha) else [self.alpha]
        return [_number("alpha", alpha, 0, 100) for alpha in given]

    def spans(self, periods: list[str]) -> dict[str, slice]:
        """Each window's places among the periods, by its name."""
        found = {}
        for window in [(periods[0], periods[-1])] if self.windows is None else self.windows:
            first, last = map(str, window)
            for name in first, last:
                if name not in periods:
                    raise InputError(
                        f"A window names {name!r}, which is no period. {suggest(name, periods)}"
                    )
            if periods.index(first) > periods.index(last):
                raise InputError(
                    f"The window from {first} to {last} runs backwards. Swap its ends."
                )
            found[f"{first} to {last}"] = slice(periods.index(first), periods.index(last) + 1)
        return found


def _is_list(value: object) -> TypeGuard[Collection[object]]:
    """An array with no axes is a collection by its type, but cannot be iterated over."""
    return isinstance(value, Collection) and np.iterable(value) and not isinstance(value, str)


def _number(name: str, value: object, least: float, most: float) -> float:
    if isinstance(value, bool) or not (
        isinstance(value, int | float | np.number) and least <= value <= most
    ):
        raise InputError(f"`{name}` must be a number from {least:g} to {most:g}, but is {value!r}.")
    return float(value)
