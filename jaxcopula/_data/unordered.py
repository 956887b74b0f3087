"""Columns of unordered categories, as yes-or-no cells and back.

Each cell asks whether the row has one level, the rarest first. Those after the first yes are
missing, and a row that says no to all has the commonest level. Asking in that order leaves each
cell's margin to be estimated from as many rows as possible.
"""

import dataclasses
import re
from collections.abc import Hashable
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Real

from jaxcopula import _limits
from jaxcopula._data.categories import places_among
from jaxcopula._errors import InputError, suggest
from jaxcopula._margins.detect import UNORDERED
from jaxcopula._margins.spec import MarginSpec
from jaxcopula._reading.codes import categories_of, codes_of, levels_of

_FAMILIES = ("auto", "discrete", UNORDERED)
_OPEN_ENDED = re.compile(r"\d+ ?(\+|(or )?more)")  # a last level, as in 0, 1, 2, 3+
_FEW_LEVELS = 5  # up to which text is taken for ids only if none repeats
_SENTENCE = 4  # words
_LOOKED_AT = 200


@dataclasses.dataclass(frozen=True)
class Unordered:
    name: Hashable
    levels: list[Hashable]  # as they were declared, or else in alphabetical order
    asked: list[int]  # the places of those that the table holds, from the rarest to the commonest
    dtype: str

    @classmethod
    def of(
        cls, series: pd.Series, spec: MarginSpec, repeats: Float[np.ndarray, " row"]
    ) -> Self | None:
        """If the column is one, by its cells or by the user's word."""
        is_told = spec.family == UNORDERED or bool(spec.asked)
        if not is_told:
            if spec.format == 1 or not holds_words(series):
                return None
            if why := why_too_varied(series):
                raise InputError(f"{why.fault}. Leave it out with `columns`. {why.remedy}.")
            _check_spellings(series)
        _check_margin(spec)
        found = spec.asked or series.dropna().drop_duplicates().tolist()
        levels = categories_of(series) or _sorted(found)
        if spec.asked:
            asked = [levels.index(level) for level in spec.asked]
        else:
            counts = np.bincount(places_among(levels, series) + 1, repeats, len(levels) + 1)[1:]
            asked = [int(k) for k in np.argsort(counts, kind="stable") if counts[k]]
        if not 2 <= len(asked) <= _limits.COLUMNS:
            raise InputError(
                f"Column {spec.column!r} has {len(asked)} levels, but an unordered one has from 2 "
                f"to {_limits.COLUMNS}. Leave it out with `columns`."
            )
        dtype = "category" if categories_of(series) else str(series.dtype)
        return cls(spec.column, levels, asked, dtype)

    @property
    def width(self) -> int:
        """The number of its cells."""
        return len(self.asked) - 1

    def label(self, place: int) -> str:
        return f"{self.name}={self.levels[place]}"

    def specs(self, spec: MarginSpec) -> list[MarginSpec]:
        """Those of its cells, from that of the column."""
        return [
            dataclasses.replace(spec, column=self.label(place), family="binary", asked=())
            for place in self.asked[:-1]
        ]

    def read(self, series: pd.Series) -> Float[np.ndarray, "cell row"]:
        """1 for yes, 0 for no, and NaN for missing."""
        turns = places_among([self.levels[place] for place in self.asked], series)
        if (is_new := (turns < 0) & series.notna().to_numpy()).any():
            row = int(is_new.argmax())
            level = str(series.iloc[row])
            known = [str(self.levels[place]) for place in sorted(self.asked)]
            raise InputError(
                f"Column {self.name!r} holds an unknown level, which was not seen in the table "
                f"that was fitted: {level[:40]!r} in data row {row + 1}. {suggest(level, known)} "
                "Or make the cell missing, or fit again with such rows."
            )
        cell = np.arange(self.width)[:, None]
        return np.where(cell <= turns, cell == turns, np.nan)

    def places(self, cells: Real[np.ndarray, "cell row"]) -> Float[np.ndarray, " row"]:
        """Each row's place among the levels, or NaN. The cells after a yes are not read."""
        answers = np.vstack([cells, np.ones(cells.shape[1])])
        turns = (answers != 0).argmax(0)
        is_missing = np.isnan(answers[turns, np.arange(len(turns))])
        return np.where(is_missing, np.nan, np.take(self.asked, turns))


def holds_words(series: pd.Series) -> bool:
    """Whether it has over two values and no order, and is not numbers with some stray words."""
    if series.dtype.kind not in "OU" or levels_of(series) is not None or codes_of(series):
        return False
    counts = series.dropna().astype(object).value_counts()
    if categories_of(series) is None and not all(isinstance(x, str) for x in counts.index):
        return False
    if len(counts) <= _limits.LEVELS and any(_OPEN_ENDED.fullmatch(str(x)) for x in counts.index):
        return len(counts) > 2
    is_number = pd.to_numeric(pd.Series(map(str, counts.index)), errors="coerce").notna().to_numpy()
    mostly_numbers = is_number.sum() * 2 >= len(counts) or counts @ is_number * 2 > counts.sum()
    return len(counts) > 2 and not mostly_numbers


class Why(NamedTuple):
    fault: str
    remedy: str


def why_too_varied(series: pd.Series) -> Why | None:
    """If a column that `holds_words` is free text, an id, or a category of too many levels."""
    seen = series.dropna().astype(object)
    texts = [str(level) for level in seen.unique()]
    seldom_repeats = len(texts) > max(len(seen) / 2, _FEW_LEVELS) or len(texts) == len(seen)
    if not seldom_repeats and len(texts) <= _limits.LEVELS:
        return None
    start = f"Column {series.name!r} holds text"
    count = f"{len(texts)} different values in {len(seen)} cells, such as {texts[0][:40]!r}"
    if np.mean([len(text.split()) for text in texts[:_LOOKED_AT]]) >= _SENTENCE:
        fault = f"{start} that looks like free text: {count}"
        return Why(fault, "To model it, code it as a few levels")
    if seldom_repeats:
        fault = f"{start} that seldom repeats, like an id: {count}"
        return Why(fault, "If it stands for numbers, recode it")
    return Why(
        f"{start} with too many levels for a category, which may have {_limits.LEVELS}: {count}",
        f"To model it, merge the rare ones, or give it the margin {UNORDERED!r} for a slow fit",
    )


def _check_spellings(series: pd.Series) -> None:
    texts = pd.Series([str(level) for level in series.dropna().astype(object).unique()])
    plain = texts.str.normalize("NFKC").str.split().str.join(" ").str.casefold()
    start = f"Column {series.name!r} holds text"
    if (plain == "").any():
        row = np.flatnonzero(series.astype(str).str.strip() == "")[0]
        raise InputError(f"{start} that is blank in data row {row + 1}. Make such cells missing.")
    plain = plain.str.removesuffix(".")
    if plain.duplicated().any():
        first, second, *_ = texts[plain == plain[plain.duplicated()].iloc[0]]
        raise InputError(
            f"{start} in which {first[:40]!r} and {second[:40]!r} differ only in case, spaces, "
            "encoding or a full stop. Spell them alike, or to keep both give it the margin "
            f"{UNORDERED!r}."
        )


def numbered_doubts(series: pd.Series, spec: MarginSpec) -> list[str]:
    """Of categories without an order whose levels are numbers, which are read as numbers."""
    is_numbered = levels_of(series) is None and len(codes_of(series) or ()) > 2
    if not is_numbered or spec.family != "auto":
        return []
    return [
        f"The categories of column {spec.column!r} are numbers, and were taken in their order. If "
        f"they are only codes, give it the margin {UNORDERED!r}."
    ]


def _check_margin(spec: MarginSpec) -> None:
    if spec.family not in _FAMILIES or spec.is_censored or spec.atoms or spec.tail:
        raise InputError(
            f"Column {spec.column!r} holds text or categories that have no order, so it takes no "
            f"other margin than {UNORDERED!r}. Give it that in `margins`, or recode it as numbers "
            "or ordered categories."
        )


def _sorted(levels: list[Hashable] | tuple[Hashable, ...]) -> list[Hashable]:
    """Numbers first, and then all else by its text."""
    return sorted(
        levels, key=lambda x: (0, x, "") if isinstance(x, int | float) else (1, 0, str(x))
    )
