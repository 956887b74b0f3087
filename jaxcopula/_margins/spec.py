"""What the user says of one column's margin, and what that makes of its recorded values."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping, Sized
from typing import Any, Self, cast

import numpy as np

from jaxcopula._errors import InputError, suggest
from jaxcopula._margins.detect import TREATMENTS, matches_atom
from jaxcopula._margins.families import FAMILIES
from jaxcopula._margins.family import SUPPORTS, Margin
from jaxcopula._margins.formula import Context, Formula

Limit = float | str | None
"""A number, or the name of a column that holds each row's. A missing one is no limit."""

_LIMITS = ("censor_below", "censor_above", "truncate_below", "truncate_above")
_PARAMETRIC = ("location", "atom_odds", "shared", "truncate_below", "truncate_above")
_TRUTHS = dict.fromkeys(("true", "yes", "on", "1"), True)
_TRUTHS |= dict.fromkeys(("false", "no", "off", "none", "0", ""), False)


@dataclasses.dataclass(frozen=True)
class MarginSpec:
    """A covariate `x` is the column `x<suffix>`. From `family` on, the fields are the `KEYS`."""

    column: Hashable
    period: float | None = 0.0  # what that name means in a formula, unless a column has it
    suffix: str = ""
    format: int = 2  # 1 keeps the meaning that formulas and limits had in runs of that format
    open_below: tuple[float, ...] = ()  # the values that a bracket leaves out if it begins at one
    open_above: tuple[float, ...] = ()  # or ends at one
    family: Any = "auto"  # a name, or a user's `Margin`
    atoms: tuple[float, ...] | None = None
    location: str = "1"
    atom_odds: str = "1"
    shared: str | None = None
    censor_below: Limit = None
    censor_above: Limit = None
    censored: str | None = None
    bracket: tuple[str, ...] | None = None
    truncate_below: Limit = None
    truncate_above: Limit = None

    @classmethod
    def parse(cls, column: Hashable, given: Any, period: str) -> Self:
        """`period` is the text that `{period}` stands for in names and formulas."""
        if isinstance(given, cls):
            return given
        given = dict(given) if isinstance(given, Mapping) else {"family": given}
        fields = {}
        for key, value in given.items():
            if key not in KEYS:
                raise InputError(
                    f"The margin of column {column!r} has no setting {key!r}. {suggest(key, KEYS)}"
                )
            if key == "shared" and isinstance(value, str | int | np.bool_):
                value = _TRUTHS.get(str(value).strip().lower(), value)
            if value is not None and value is not False:
                fields[key] = _read(column, key, value, period)
        spec = cls(column, float(period), **fields)
        for key in set(fields) & set(() if spec.is_parametric else _PARAMETRIC):
            raise InputError(
                f"Column {column!r} has `{key}`, which needs a parametric margin. Give it a "
                f"`family`: {', '.join(FAMILIES)}."
            )
        if "atom_odds" in fields and not spec.atoms:
            raise InputError(
                f"Column {column!r} has `atom_odds` but no `atoms`. List them, as in [0]."
            )
        return spec

    def in_period(self, suffix: str) -> Self:
        """Reading the columns whose names end in `suffix`."""
        named = {key: getattr(self, key) for key in (*_LIMITS, "censored")}
        fields: dict[str, Any] = {k: n + suffix for k, n in named.items() if isinstance(n, str)}
        bracket = self.bracket and tuple(name + suffix for name in self.bracket)
        return dataclasses.replace(self, suffix=suffix, bracket=bracket, **fields)

    def for_values(self, x: np.ndarray, context: Context) -> Self:
        """With what the column's own cells say of its atoms and brackets."""
        return self._with_open_ends(context) if self.bracket else self._with_seen_atoms(x)

    def _with_open_ends(self, context: Context) -> Self:
        """Where brackets touch, the shared end belongs to the upper one. And an empirical bracket
        leaves out an end that is the only exact value in it. Either would draw all their mass."""
        continuous = self.is_parametric and not self.is_discrete
        if continuous or self.format == 1:
            return self
        low, high = (context[name] for name in self.bracket or ())
        wide = (low != high) & ~(np.isnan(low) & np.isnan(high))
        exact, low, high = np.unique(low[low == high]), low[wide], high[wide]
        above, below = np.intersect1d(low, high), np.zeros(0)
        if not self.is_parametric:
            first = np.searchsorted(exact, np.nan_to_num(low, nan=-np.inf))
            is_alone = np.searchsorted(exact, high, "right") - first == 1
            below = np.intersect1d(low[is_alone], exact)
            above = np.union1d(above, np.intersect1d(high[is_alone], exact))
        return dataclasses.replace(
            self, open_below=tuple(below.tolist()), open_above=tuple(above.tolist())
        )

    def _with_seen_atoms(self, x: np.ndarray) -> Self:
        """Without a parametric margin's atoms that the column never takes. No cell would hold such
        a mass down, and a copula that misfits could use it to move the other cells."""
        if not (self.is_parametric and self.atoms) or self.shared:
            return self
        atoms = tuple(a for a in self.atoms if matches_atom(x, a).any())
        return dataclasses.replace(self, atoms=atoms, atom_odds=self.atom_odds if atoms else "1")

    def stored(self) -> dict[str, Any]:
        """In plain types, with a user's family as its name."""
        plain = {**vars(self), "family": self.family_name}
        fields = dataclasses.fields(self)[1:]
        return {f.name: plain[f.name] for f in fields if plain[f.name] != f.default}

    @property
    def family_name(self) -> str:
        return self.family if isinstance(self.family, str) else self.family.name

    @property
    def is_parametric(self) -> bool:
        return self.family not in TREATMENTS

    @property
    def support(self) -> str | None:
        """That of its family, if it is parametric and the family is known."""
        family = FAMILIES.get(self.family) if isinstance(self.family, str) else self.family
        return None if family is None else family.support

    @property
    def takes_numbers(self) -> bool:
        """Whether its margin reads the values' sizes, and not only their order."""
        return self.is_parametric and self.support != "levels"

    @property
    def is_discrete(self) -> bool:
        return self.support is not None and SUPPORTS[self.support].discrete

    @property
    def is_truncated(self) -> bool:
        return (self.truncate_below, self.truncate_above) != (None, None)

    @property
    def is_censored(self) -> bool:
        return any(
            each is not None
            for each in (self.censor_below, self.censor_above, self.censored, self.bracket)
        )

    @functools.cached_property
    def formulas(self) -> tuple[Formula, Formula]:
        location, odds = (
            Formula(t, self.column, self.period, self.suffix, self.format)
            for t in (self.location, self.atom_odds)
        )
        return location, odds

    @property
    def covariates(self) -> list[str]:
        return [name for formula in self.formulas for name in formula.names]

    @property
    def references(self) -> list[str]:
        """The other columns that it reads."""
        named = [*(getattr(self, key) for key in _LIMITS), self.censored, *(self.bracket or ())]
        return [*self.covariates, *(name for name in named if isinstance(name, str))]

    def limits(self, what: str, context: Context, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper limits at which to "censor" or "truncate"."""

        def side(limit: Limit, none: float) -> np.ndarray:
            found = context[limit] if isinstance(limit, str) else np.full(rows, limit, float)
            return np.where(np.isnan(found), none, found)

        return side(getattr(self, f"{what}_below"), -np.inf), side(
            getattr(self, f"{what}_above"), np.inf
        )

    def recorded(self, context: Context) -> np.ndarray:
        """A value for each bracket, to show in tables: its middle, or its one end."""
        low, high = (context[name] for name in self.bracket or ())
        return (np.where(np.isnan(low), high, low) + np.where(np.isnan(high), low, high)) / 2

    def intervals(self, x: np.ndarray, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value that each cell could have. Both ends are included."""
        if not (self.is_censored or self.is_truncated):
            return np.where(np.isnan(x), -np.inf, x), np.where(np.isnan(x), np.inf, x)
        low, high = (context[name] for name in self.bracket) if self.bracket else (x, x)
        wide = low != high
        low = np.where(wide & np.isin(low, self.open_below), _next_to(low, 1), low)
        high = np.where(wide & np.isin(high, self.open_above), _next_to(high, -1), high)
        floor, ceiling = self.limits("censor", context, len(x))
        least, most = self.limits("truncate", context, len(x))
        for limit in (floor, ceiling, least, most) if self.format > 1 else ():
            low, high = (_snapped(end, limit) for end in (low, high))
        low, high = (
            np.where(np.isnan(low) | (high <= floor), -np.inf, np.minimum(low, ceiling)),
            np.where(np.isnan(high) | (low >= ceiling), np.inf, np.maximum(high, floor)),
        )
        if self.censored:
            flag = np.nan_to_num(context[self.censored])
            self.refuse(
                ~np.isin(flag, (-1, 0, 1)),
                flag,
                f"its flag {self.censored!r} is",
                "Use 1 for at least the value, -1 for at most, and 0 for exact.",
            )
            if not self.is_parametric:  # Kaplan and Meier's rule for ties
                low, high = (
                    np.nextafter(a, np.where(flag * side > 0, side * np.inf, a))
                    for a, side in ((low, 1), (high, -1))
                )
            low, high = np.where(flag < 0, -np.inf, low), np.where(flag > 0, np.inf, high)
        self.refuse(low > high, low, "its interval runs backwards from", "Swap its ends.")
        self.refuse(
            (high < least) | (low > most),
            x,
            "it lies beyond its truncation limit, at",
            "Such a row cannot be seen: check the limit, or drop the row.",
        )
        return np.maximum(low, least), np.minimum(high, most)

    def refuse(self, wrong: np.ndarray, values: np.ndarray, fault: str, remedy: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(
                f"Column {self.column!r}, data row {row + 1}: {fault} {values[row]:.10g}. {remedy}"
            )


KEYS = [field.name for field in dataclasses.fields(MarginSpec)][6:]


def _next_to(x: np.ndarray, side: int) -> np.ndarray:
    return x + side * np.maximum(np.abs(np.spacing(x)), 1e-300)


def _snapped(x: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """A value that was stored in single precision is at the limit that it was rounded from."""
    with np.errstate(over="ignore"):
        return np.where(x == limit.astype(np.float32), limit, x)


def _read(column: Hashable, key: str, value: Any, period: str) -> Any:
    def refuse(wanted: str) -> InputError:
        return InputError(f"`{key}` of column {column!r} must be {wanted}, but is {value!r}.")

    def text(name: Any) -> str:
        if not isinstance(name, str):
            raise refuse("two columns' names" if key == "bracket" else "text")
        return name.replace("{period}", period)

    if key == "family":
        return _family(column, value)
    if key == "bracket":
        if isinstance(value, str | Mapping) or not isinstance(value, Sized) or len(value) != 2:
            raise refuse("two columns' names")
        return tuple(map(text, cast(Iterable[Any], value)))
    if key == "atoms" or (key in _LIMITS and not isinstance(value, str)):
        try:
            numbers = (
                np.unique(np.asarray(value, float)) if key == "atoms" else np.array([float(value)])
            )
        except (TypeError, ValueError):
            raise refuse(
                "a list of numbers" if key == "atoms" else "a number or a column's name"
            ) from None
        if key == "atoms" and not np.isfinite(numbers).all():
            raise refuse("finite")
        if key != "atoms" and (value is True or np.isnan(numbers).any()):
            raise refuse("a number or a column's name")
        return tuple(numbers.tolist()) if key == "atoms" else numbers.item()
    return "shared" if key == "shared" and value is True else text(value)


def _family(column: Hashable, value: Any) -> Any:
    known = [*TREATMENTS, *FAMILIES]
    if not isinstance(value, Margin):
        if not (isinstance(value, str) and value in known):
            raise InputError(
                f"Unknown margin {value!r} for column {column!r}. {suggest(value, known)}"
            )
        return value
    supports = [name for name in SUPPORTS if name != "levels"]
    if getattr(value, "name", "auto") in known or getattr(value, "support", None) not in supports:
        raise InputError(
            f"The margin of column {column!r} needs a `name` of its own, and a `support` from: "
            f"{', '.join(supports)}."
        )
    return value
