"""Modelled columns of categories or text, as numbers and back."""

import dataclasses
from collections.abc import Hashable
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Integer

from jaxcopula._margins.spec import MarginSpec
from jaxcopula._reading.codes import codes_of, levels_of
from jaxcopula._reading.numbers import TRUTHS

_ANSWERS = TRUTHS | {"y": True, "n": False}


@dataclasses.dataclass(frozen=True)
class Categories:
    """A level's number is its code, or if there are none, its place."""

    levels: list[Hashable]
    codes: list[float] | None = None

    @classmethod
    def of(cls, series: pd.Series, spec: MarginSpec) -> Self | None:
        """Those of ordered categories, or of text that takes two values."""
        levels = levels_of(series)
        codes = codes_of(series) if spec.format > 1 else None
        if codes is not None and levels is not None:
            numbers = [codes[level] for level in levels]
            # Unless the family needs the numbers themselves, the declared order comes first.
            if spec.takes_numbers or numbers == sorted(numbers):
                return cls(levels, numbers)
        if codes is None and levels is None:
            levels = _two_words(series)
        return None if levels is None else cls(levels)

    @property
    def numbers(self) -> Float[np.ndarray, " level"]:
        return np.array(range(len(self.levels)) if self.codes is None else self.codes, float)

    def read(self, series: pd.Series) -> Float[np.ndarray, " row"]:
        """Each cell's number; NaN if it is missing or no level."""
        places = places_among(self.levels, series)
        return np.where(places < 0, np.nan, np.append(self.numbers, np.nan)[places])

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The place of the level nearest to each number, or -1 for NaN."""
        order = np.argsort(self.numbers)
        borders = (self.numbers[order][1:] + self.numbers[order][:-1]) / 2
        return np.where(np.isnan(x), -1, order[np.searchsorted(borders, x)])


def places_among(levels: list[Hashable], series: pd.Series) -> Integer[np.ndarray, " row"]:
    """Each cell's place, or -1. A cell may also be spelt like its level, as it is in a file."""
    which, found = pd.factorize(series.astype(object))
    known = {level: place for place, level in enumerate(levels)}
    spelt = {_spelling(level): place for place, level in enumerate(levels)}
    if len(spelt) < len(levels):
        spelt = {}
    places = [known.get(cell, spelt.get(_spelling(cell), -1)) for cell in found]
    return np.array([*places, -1])[which]


def _spelling(cell: object) -> str | bool:
    """The same for all the ways in which a file may hold one value."""
    text = str(cell).removesuffix(".0").removesuffix(" 00:00:00")
    return _ANSWERS.get(text.lower(), text)


def _two_words(series: pd.Series) -> list[Hashable] | None:
    """A text column's values if it has two, in alphabetical order, which puts no below yes."""
    if series.dtype.kind not in "OU":
        return None
    words = series.dropna().astype(object)
    if not all(isinstance(cell, str) for cell in words) or words.nunique() != 2:
        return None
    found = sorted(words.unique(), key=lambda word: word.strip().casefold())
    alike = found[0].strip().casefold() == found[1].strip().casefold()
    is_number = pd.to_numeric(pd.Series(found), errors="coerce").notna().any()
    return None if alike or is_number or not found[0].strip() else found


def doubts(series: pd.Series, spec: MarginSpec, categories: Categories) -> list[str]:
    """What had to be assumed to give the levels numbers."""
    if levels_of(series) is None:
        low, high = categories.levels
        if (_spelling(low), _spelling(high)) == (False, True):
            return []
        return [
            f"Column {spec.column!r} is text, and was taken as binary with {high!r} above {low!r}. "
            "That sets the sign of its dependence. For the other order, give ordered categories."
        ]
    if categories.codes is None and spec.takes_numbers:
        return [
            f"Column {spec.column!r} holds labels, but a {spec.family_name} margin needs numbers, "
            "so their places were taken: 0, 1, 2 and so on. Recode it if they stand for others."
        ]
    return []
