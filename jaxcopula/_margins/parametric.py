"""A parametric column on the host: its rows for the law, its reported numbers and quantiles."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxcopula._cells.cells import Kind, kinds_of
from jaxcopula._errors import InputError
from jaxcopula._margins import design
from jaxcopula._margins.detect import matches_atom
from jaxcopula._margins.empirical import EmpiricalMargin
from jaxcopula._margins.family import SUPPORTS, Margin
from jaxcopula._margins.formula import Context
from jaxcopula._margins.laws import Bound, ParametricLaw, Rows
from jaxcopula._margins.spec import MarginSpec
from jaxcopula._numerics.arrays import float_type

_LOCATIONS: dict[str, tuple[str, Any]] = {
    "real": ("mean", np.positive),
    "positive": ("scale", np.exp),
    "counts": ("mean", np.exp),
}
_INSIDE = {"real": 0.0, "positive": 1.0, "unit": 0.5, "counts": 0.0, "levels": 0.0}


class Parametric:
    """`standardise` must be called on the columns that share coefficients, or on one alone."""

    law: ParametricLaw
    names: list[list[str]]  # of the location's coefficients, and of an atom's
    changes: list[np.ndarray]  # from standard coefficients to those

    def __init__(
        self,
        spec: MarginSpec,
        family: Margin,
        seen: EmpiricalMargin,
        levels: Mapping[str, Sequence[Any]],
    ) -> None:
        self.spec, self.levels, self.distinct = spec, levels, seen.values
        self.support, self.atoms = SUPPORTS[family.support], np.array(spec.atoms or ())
        try:
            self.family = family._for_levels(len(seen.values))
        except InputError as error:
            raise InputError(f"Column {spec.column!r}: {error}.") from None
        if family.support == "levels":
            self.support = self.support._replace(highest=len(seen.values) - 1.0)
        whole = (self.atoms == self.atoms.round()) & (self.atoms >= 0)
        if (
            self.support.discrete
            and len(self.atoms)
            and (family.support == "levels" or not whole.all())
        ):
            raise InputError(
                f"Column {spec.column!r} cannot have the atoms {self.atoms.tolist()} under a "
                f"{family.name} margin. Counts take whole ones, and levels need none."
            )

    @staticmethod
    def standardise(
        members: Sequence["Parametric"], values: Sequence[np.ndarray], context: Context, check: bool
    ) -> None:
        first, owner = members[0], members[0].spec.column
        raw = [m._raw(context, ~np.isnan(x)) for m, x in zip(members, values, strict=True)]
        forms = [
            (m.family, len(m.atoms), [d.shape[1] for _, d in own])
            for m, own in zip(members, raw, strict=True)
        ]
        for member, form in zip(members, forms, strict=True):
            if form != forms[0]:
                raise InputError(
                    f"Columns {owner!r} and {member.spec.column!r} share coefficients, so they "
                    "need one family, and as many levels, atoms and terms as each other."
                )
        atom = np.concatenate([m._atom_of(x) for m, x in zip(members, values, strict=True)])
        x = np.concatenate(values)
        own, seen = ~np.isnan(x) & (atom == len(first.atoms)), ~np.isnan(x)
        if len(np.unique(x[own])) < 2 - first.support.discrete:
            raise InputError(
                f"Column {owner!r} has too few values beside its atoms. Use margin 'discrete'."
            )
        names, changes = [names for names, _ in raw[0]], []
        for k, used in enumerate((own, seen)):
            matrix = np.vstack([each[k][1] for each in raw])[used]
            changes.append(
                design.to_standard(names[k], matrix, first.spec.formulas[k].intercept, owner)
            )
            if k == 0 and check and first.family.support == "levels":
                design.check_separation(names[k], matrix @ changes[k], x[used], owner, "its value")
            for place, value in enumerate(first.atoms if k and check else ()):
                design.check_separation(
                    names[k],
                    matrix @ changes[k],
                    atom[used] == place,
                    owner,
                    f"its atom at {value:g}",
                )
        centre, spread = _scale(first.family.support, x[own])
        centre *= first.spec.formulas[0].intercept
        for member in members:
            leaves = (np.asarray(leaf, float_type()) for leaf in (centre, spread, member.atoms))
            member.law, member.names, member.changes = (
                ParametricLaw(first.family, names[1] == ["intercept"], *leaves),
                names,
                changes,
            )

    @property
    def sizes(self) -> tuple[int, int, int]:
        """How many parameters the location, the shapes and the atoms have."""
        return len(self.names[0]), len(self.family.shapes), len(self.atoms) * len(self.names[1])

    @property
    def form(self) -> Any:
        return self.family, self.law.fixed_odds, len(self.atoms), *map(len, self.names)

    def reported(self, free: np.ndarray) -> dict[str, np.ndarray]:
        """Its parameters in the data's units, from its own free values (..., parameter)."""
        standard, logs, odds = np.split(free, np.cumsum(self.sizes[:2]), axis=-1)
        own, spread = str(self.spec.column), float(self.law.spread)
        owner, raw = self.spec.shared or own, spread * standard @ self.changes[0].T
        raw[..., :1] += float(self.law.centre)
        found = {f"{owner}: coef {name}": raw[..., k] for k, name in enumerate(self.names[0])}
        if self.names[0] == ["intercept"] and self.family.support in _LOCATIONS:
            name, inverse_link = _LOCATIONS[self.family.support]
            found = {f"{owner}: {name}": inverse_link(raw[..., 0])}
        for k, name in enumerate(self.family.shapes):
            found[f"{own}: {name}"] = np.exp(logs[..., k]) * (
                spread if name in self.family.scales else 1
            )
        odds = (
            odds.reshape(*odds.shape[:-1], len(self.atoms), len(self.names[1])) @ self.changes[1].T
        )
        for k, atom in enumerate(self.atoms):
            if self.names[1] == ["intercept"]:
                total = np.logaddexp(0, special.logsumexp(odds[..., 0], axis=-1))
                found[f"{owner}: mass at {atom:.10g}"] = np.exp(odds[..., k, 0] - total)
            else:
                found |= {
                    f"{owner}: odds of {atom:.10g}, coef {n}": odds[..., k, i]
                    for i, n in enumerate(self.names[1])
                }
        return found

    def observe(
        self, low: np.ndarray, high: np.ndarray, context: Context, needed: np.ndarray
    ) -> tuple[Any, Any, Rows]:
        """The kinds of the cells and of their windows, and the rows. A `needed` row must have its
        covariates."""
        kind, upper, lower = self._cells(low, high)
        window, most, least = self._cells(*self.spec.limits("truncate", context, len(low)))
        needed = needed | (kind != Kind.MISSING)
        return kind, window, Rows(self._covariates(context, needed), upper, lower, most, least)

    def quantile(
        self, free: np.ndarray, below: np.ndarray, above: np.ndarray, context: Context
    ) -> np.ndarray:
        ends = [self._bound(self.atoms, inclusive) for inclusive in (False, True)]
        covariates = self._covariates(context, np.zeros(len(below), bool))
        setting, ends = jax.tree.map(
            lambda leaf: np.asarray(leaf, float),
            _at_atoms(self.law, free.astype(float_type()), covariates, ends),
        )
        masses, x = np.exp(setting.log_masses), np.full(len(below), np.nan)
        passed = np.where(below < above, below > np.exp(ends[1].log), above < np.exp(ends[1].log_c))
        reached = np.where(
            below < above, below > np.exp(ends[0].log), above < np.exp(ends[0].log_c)
        )

        def own_share(share: np.ndarray, atoms: np.ndarray) -> np.ndarray:
            left = (share - (masses[:-1] * atoms).sum(0)) / masses[-1] * (1 - setting.taken.sum(0))
            return (left + (setting.taken * atoms).sum(0)).clip(1e-300, 1)

        with np.errstate(all="ignore"):
            location = np.broadcast_to(setting.location, x.shape)
            x = self.family.quantile(
                own_share(below, passed), own_share(above, ~passed), location, *setting.shapes
            )
        for atom, chosen in zip(self.atoms, reached & ~passed, strict=True):
            x = np.where(chosen, atom, x)
        return self.distinct[x.astype(int)] if self.family.support == "levels" else x

    def _raw(self, context: Context, needed: np.ndarray) -> list[tuple[list[str], np.ndarray]]:
        return [
            design.raw_design(each, context, self.levels, needed) for each in self.spec.formulas
        ]

    def _covariates(self, context: Context, needed: np.ndarray) -> tuple[np.ndarray, ...]:
        pairs = zip(self._raw(context, needed), self.changes, strict=True)
        # Where a covariate is missing, its raw value of 0 could lie very far out.
        absent = sum((np.isnan(context[name]) for name in self.spec.covariates), 0 * needed) > 0
        return tuple(
            np.where(absent[:, None], 0, raw @ change).astype(float_type())
            for (_, raw), change in pairs
        )

    def _atom_of(self, x: np.ndarray) -> np.ndarray:
        """The place of the atom that each value is, or one past the last."""
        near = matches_atom(x[:, None], self.atoms)
        return np.c_[near, np.ones(len(x), bool)].argmax(1)

    def _cells(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, Bound, Bound]:
        shown, exact, atom = np.where(np.isinf(low), high, low), low == high, self._atom_of(low)
        on_atom = exact & (atom < len(self.atoms))
        low, high = (np.where(on_atom, np.append(self.atoms, 0.0)[atom], x) for x in (low, high))
        if self.family.support == "levels":
            low, high = (
                np.searchsorted(self.distinct, *each) * 1.0 for each in ((low,), (high, "right"))
            )
            high -= 1
        lower, upper = self._bound(low, inclusive=False), self._bound(high, inclusive=True)
        point = exact & ~on_atom & (upper.side == 0) & (not self.support.discrete)
        holds = (upper.side > lower.side) | ((upper.side == 0) & (upper.x > lower.x))
        self.spec.refuse(
            ~(point | holds | (upper.counted & ~lower.counted).any(1)),
            shown,
            f"a {self.family.name} margin takes {self.support.description}, but the value is",
            "If it is a point mass, declare it as an atom, as in {'atoms': [0]}; otherwise choose "
            "another family.",
        )
        from_zero, to_one = (
            (lower.side < 0) & ~lower.counted.any(1),
            (upper.side > 0) & upper.counted.all(1),
        )
        return kinds_of(point, from_zero, to_one), upper, lower

    def _bound(self, x: np.ndarray, inclusive: bool) -> Bound:
        counted = self.atoms <= x[:, None] if inclusive else self.atoms < x[:, None]
        lowest, highest, discrete, _ = self.support
        if discrete:
            x = np.floor(x) if inclusive else np.ceil(x) - 1
        side = np.select([x < lowest if discrete else x <= lowest, x >= highest], [-1, 1], 0)
        usual = self.law.centre if self.family.support == "real" else _INSIDE[self.family.support]
        usual = np.exp(self.law.centre) if self.family.support == "positive" else usual
        return Bound(
            np.where(side == 0, x, usual).astype(float_type()), side.astype(np.int8), counted
        )


def _scale(support: str, x: np.ndarray) -> tuple[float, float]:
    """Where the location is likely to lie, and in which unit it varies."""
    if support == "real":
        return x.mean(), x.std()
    if support == "positive" and (x > 0).any():
        return np.log(x[x > 0]).mean(), 1.0
    return np.log(max(x.mean(), 0.01)) if support == "counts" else 0.0, 1.0


@jax.jit
def _at_atoms(law: ParametricLaw, free: Array, covariates: Any, ends: list[Bound]) -> Any:
    """The law's setting, and its tails (atom, row) just below each atom and at it."""
    setting, rows = law.at(free, covariates), len(covariates[0])

    def tails(bound: Bound) -> Any:
        return law.tails(
            setting, jax.tree.map(lambda a: jnp.broadcast_to(a, (rows, *a.shape)), bound)
        )

    return setting, [jax.vmap(tails)(bound) for bound in ends]
