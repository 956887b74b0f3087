"""A column's margin as the user specified it, and what that makes of its recorded values."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping
from typing import Any, Literal, Self

import numpy as np

from jaxcopula._errors import InputError, suggest
from jaxcopula._margins.detect import TREATMENTS, matches_atom
from jaxcopula._margins.families import FAMILIES
from jaxcopula._margins.family import SUPPORTS, Margin
from jaxcopula._margins.formula import Context, Formula
from jaxcopula._margins.parsing import read_setting

Limit = float | str | None
"""A number, or the name of a column that holds each row's. A missing one is no limit."""

KEYS = ["family", "atoms", "location", "atom_odds", "shared", "censor_below", "censor_above"]
KEYS += ["censored", "bracket", "truncate_below", "truncate_above", "tail", "threshold"]
"""The fields of a `MarginSpec` that a user may set. So may the names of its family's shapes."""
_PARAMETRIC = ("location", "atom_odds", "shared", "truncate_below", "truncate_above")


@dataclasses.dataclass(frozen=True)
class MarginSpec:
    """One column's margin: its family, atoms and covariates, and how its values were recorded."""

    column: Hashable
    period: float | None = 0.0  # what that name means in a formula, unless a column has it
    suffix: str = ""  # a covariate `x` is the column `x<suffix>`
    format: int = 2  # 1 keeps the meaning that formulas and limits had in runs of that format
    open_below: tuple[float, ...] = ()  # the values that a bracket leaves out if it begins at one
    open_above: tuple[float, ...] = ()  # or ends at one
    family: str | Margin = "auto"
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
    shapes: tuple[tuple[str, str], ...] = ()  # those that have formulas, each with its own
    tail: str | None = None
    threshold: float | None = None  # above which that tail begins
    lacks_family: bool = False  # `family` names a user's own, which was not given on loading
    asked: tuple[Hashable, ...] = ()  # an unordered column's levels, if their order is settled

    @classmethod
    def parse(cls, column: Hashable, given: object, period: str) -> Self:
        """From a family or a mapping of `KEYS`. `{period}` in a name or formula is `period`."""
        if isinstance(given, cls):
            return given
        settings = given if isinstance(given, Mapping) else {"family": given}
        fields: dict[str, Any] = {}
        family = _known(read_setting(column, "family", settings.get("family"), period))
        shapes = [name for name in (family.shapes if family else ()) if name not in KEYS]
        for key, value in settings.items():
            if key not in [*KEYS, *shapes]:
                raise InputError(
                    f"The margin of column {column!r} has no setting {key!r}. "
                    + suggest(key, [*KEYS, *shapes])
                )
            setting = read_setting(column, key, value, period)
            if setting is not None:
                fields[key] = setting
        formulas = {name: fields.pop(name, "1") for name in shapes}
        fields["shapes"] = tuple((name, text) for name, text in formulas.items() if text != "1")
        spec = cls(column, float(period), **fields)
        spec._check_tail()
        used = [key for key in _PARAMETRIC if key in fields]
        if used and not spec.is_parametric:
            raise InputError(
                f"Column {column!r} has `{used[0]}`, which needs a parametric margin. Give it a "
                f"`family`: {', '.join(FAMILIES)}."
            )
        if "atom_odds" in fields and not spec.atoms:
            raise InputError(
                f"Column {column!r} has `atom_odds` but no `atoms`. List them, as in [0]."
            )
        return spec

    def _check_tail(self) -> None:
        if self.tail and self.is_parametric:
            raise InputError(
                f"Column {self.column!r} has a `tail`, which is for an empirical margin, and a "
                f"{self.family_name} margin has a tail of its own. Leave one of them out."
            )
        if self.threshold is not None and not self.tail:
            raise InputError(
                f"Column {self.column!r} has a `threshold` but no `tail`. Give it "
                f"{{'tail': 'pareto', 'threshold': {self.threshold:.10g}}}, with no `family`."
            )

    def in_period(self, suffix: str) -> Self:
        """This spec for one period of a long table, whose columns' names end in `suffix`."""

        def renamed(limit: Limit) -> Limit:
            return limit + suffix if isinstance(limit, str) else limit

        return dataclasses.replace(
            self,
            suffix=suffix,
            censor_below=renamed(self.censor_below),
            censor_above=renamed(self.censor_above),
            censored=None if self.censored is None else self.censored + suffix,
            bracket=tuple(name + suffix for name in self.bracket) if self.bracket else None,
            truncate_below=renamed(self.truncate_below),
            truncate_above=renamed(self.truncate_above),
        )

    def for_values(self, x: np.ndarray, context: Context) -> Self:
        """This spec, with what the column's own cells say of its atoms and brackets."""
        return self._with_open_ends(context) if self.bracket else self._with_seen_atoms(x)

    def _with_open_ends(self, context: Context) -> Self:
        """Where brackets touch, the shared end belongs to the upper one. And an empirical bracket
        leaves out an end that is the only exact value in it. Either would draw all their mass."""
        continuous = self.is_parametric and not self.is_discrete
        if continuous or self.format == 1:
            return self
        low, high = (context[name] for name in self.bracket or ())
        wide = (low != high) & ~(np.isnan(low) & np.isnan(high))
        exact = np.unique(low[low == high])
        low, high = low[wide], high[wide]
        above = np.intersect1d(low, high)
        below = np.zeros(0)
        if not self.is_parametric:
            first = np.searchsorted(exact, np.nan_to_num(low, nan=-np.inf))
            is_alone = np.searchsorted(exact, high, "right") - first == 1
            below = np.intersect1d(low[is_alone], exact)
            above = np.union1d(above, np.intersect1d(high[is_alone], exact))
        open_below, open_above = tuple(below.tolist()), tuple(above.tolist())
        return dataclasses.replace(self, open_below=open_below, open_above=open_above)

    def _with_seen_atoms(self, x: np.ndarray) -> Self:
        """Without a parametric margin's atoms that the column never takes. No cell would hold such
        a mass down, and a copula that misfits could use it to move the other cells."""
        if not (self.is_parametric and self.atoms) or self.shared:
            return self
        atoms = tuple(a for a in self.atoms if matches_atom(x, a).any())
        return dataclasses.replace(self, atoms=atoms, atom_odds=self.atom_odds if atoms else "1")

    @property
    def family_name(self) -> str:
        return self.family if isinstance(self.family, str) else self.family.name

    @property
    def is_parametric(self) -> bool:
        return self.family not in TREATMENTS

    @property
    def known_family(self) -> Margin | None:
        return None if self.lacks_family else _known(self.family)

    @property
    def support(self) -> str | None:
        """Its family's support, if it is parametric and the family is known."""
        family = self.known_family
        return None if family is None else family.support

    @property
    def takes_numbers(self) -> bool:
        """Whether its margin reads the values' sizes, and not only their order."""
        return bool(self.tail) or (self.is_parametric and self.support != "levels")

    @property
    def is_discrete(self) -> bool:
        return self.support is not None and SUPPORTS[self.support].discrete

    @property
    def is_truncated(self) -> bool:
        return (self.truncate_below, self.truncate_above) != (None, None)

    @property
    def is_censored(self) -> bool:
        settings = self.censor_below, self.censor_above, self.censored, self.bracket
        return any(each is not None for each in settings)

    @functools.cached_property
    def formulas(self) -> tuple[Formula, ...]:
        """The formulas of the location, of the atoms' odds, and then of the `shapes`."""
        setting = self.column, self.period, self.suffix, self.format
        texts = self.location, self.atom_odds, *(text for _, text in self.shapes)
        return tuple(Formula(text, *setting) for text in texts)

    @property
    def covariates(self) -> list[str]:
        return [name for formula in self.formulas for name in formula.names]

    @property
    def references(self) -> list[str]:
        """The other columns that it reads."""
        limits = self.censor_below, self.censor_above, self.truncate_below, self.truncate_above
        named = [*limits, self.censored, *(self.bracket or ())]
        return [*self.covariates, *(name for name in named if isinstance(name, str))]

    def limits(
        self, what: Literal["censor", "truncate"], context: Context, rows: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper limits at which to "censor" or "truncate"."""

        def side(limit: Limit, none: float) -> np.ndarray:
            found = context[limit] if isinstance(limit, str) else np.full(rows, limit, float)
            return np.where(np.isnan(found), none, found)

        if what == "censor":
            return side(self.censor_below, -np.inf), side(self.censor_above, np.inf)
        return side(self.truncate_below, -np.inf), side(self.truncate_above, np.inf)

    def caps(self, context: Context, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """The limits at which the model's own values stop. A Pareto tail goes on past its code."""
        floor, ceiling = self.limits("censor", context, rows)
        return floor, np.full(rows, np.inf) if self.tail else ceiling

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
        low = np.where(wide & np.isin(low, self.open_below), next_to(low, 1), low)
        high = np.where(wide & np.isin(high, self.open_above), next_to(high, -1), high)
        floor, ceiling = self.limits("censor", context, len(x))
        least, most = self.limits("truncate", context, len(x))
        if self.format > 1:
            for limit in (floor, ceiling, least, most):
                low, high = _snapped(low, limit), _snapped(high, limit)
        low, high = (
            np.where(np.isnan(low) | (high <= floor), -np.inf, np.minimum(low, ceiling)),
            np.where(np.isnan(high) | (low >= ceiling), np.inf, np.maximum(high, floor)),
        )
        if self.censored:
            flag = np.nan_to_num(context[self.censored])
            remedy = "Use 1 for at least the value, -1 for at most, and 0 for exact."
            self.refuse(~np.isin(flag, (-1, 0, 1)), flag, f"its flag {self.censored!r} is", remedy)
            if not self.is_parametric:  # Kaplan and Meier's rule for ties
                low = np.nextafter(low, np.where(flag > 0, np.inf, low))
                high = np.nextafter(high, np.where(flag < 0, -np.inf, high))
            low, high = np.where(flag < 0, -np.inf, low), np.where(flag > 0, np.inf, high)
        self.refuse(low > high, low, "its interval runs backwards from", "Swap its ends.")
        beyond = (high < least) | (low > most)
        remedy = "Such a row cannot be seen: check the limit, or drop the row."
        self.refuse(beyond, x, "it lies beyond its truncation limit, at", remedy)
        return np.maximum(low, least), np.minimum(high, most)

    def refuse(self, wrong: np.ndarray, values: np.ndarray, fault: str, remedy: str) -> None:
        """Raise an error that names the first `wrong` row, if there is one, and its value."""
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(
                f"Column {self.column!r}, data row {row + 1}: {fault} {values[row]:.10g}. {remedy}"
            )


def _known(family: object) -> Margin | None:
    """The parametric family that a setting gives or names."""
    return family if isinstance(family, Margin) else FAMILIES.get(str(family))


def next_to(x: np.ndarray, side: int) -> np.ndarray:
    return x + side * np.maximum(np.abs(np.spacing(x)), 1e-300)


def _snapped(x: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """A value that was stored in single precision is at the limit that it was rounded from."""
    with np.errstate(over="ignore"):
        return np.where(x == limit.astype(np.float32), limit, x)
