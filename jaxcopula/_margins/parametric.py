"""A parametric column on the host: its rows for the law, its reported numbers and quantiles."""

from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxcopula._cells.cells import Kind, kinds_of
from jaxcopula._cells.groups import padded_size
from jaxcopula._errors import InputError
from jaxcopula._margins import design
from jaxcopula._margins.detect import matches_atom
from jaxcopula._margins.empirical import EmpiricalMargin
from jaxcopula._margins.families import LIMITS
from jaxcopula._margins.family import SUPPORTS, LevelMargin, Margin
from jaxcopula._margins.formula import Context, Design, Levels
from jaxcopula._margins.laws import Bound, ParametricLaw, Rows, Setting
from jaxcopula._margins.spec import MarginSpec
from jaxcopula._numerics.arrays import Leaf, float_type
from jaxcopula._numerics.logspace import LOG_ZERO, Prob
from jaxcopula._numerics.programs import brief_program

_LOCATIONS: dict[str, tuple[str, np.ufunc]] = {
    "real": ("mean", np.positive),
    "positive": ("scale", np.exp),
    "counts": ("mean", np.exp),
}


class Parametric:
    """A column with a parametric margin.

    It is ready once `standardise` has been called on the columns that share its coefficients.
    """

    law: ParametricLaw
    names: list[list[str]]  # of the coefficients of each of its spec's formulas
    changes: list[np.ndarray]  # from standard coefficients to those

    def __init__(
        self, spec: MarginSpec, family: Margin, seen: EmpiricalMargin, levels: Levels
    ) -> None:
        self.spec = spec
        self.family = family
        self.levels = levels
        self.distinct = seen.values
        self.support = SUPPORTS[family.support]
        self.atoms = np.array(spec.atoms or ())
        if isinstance(family, LevelMargin):
            self.support = self.support._replace(highest=len(seen.values) - 1.0)
            try:
                self.family = family.for_levels(len(seen.values))
            except InputError as error:
                raise InputError(f"Column {spec.column!r}: {error}.") from None
        whole = (self.atoms == self.atoms.round()) & (self.atoms >= 0)
        takes_atoms = not self.support.discrete or (family.support != "levels" and whole.all())
        if len(self.atoms) and not takes_atoms:
            raise InputError(
                f"Column {spec.column!r} cannot have the atoms {self.atoms.tolist()} under a "
                f"{family.name} margin. Counts take whole ones, and levels need none."
            )
        self.varying = tuple(name for name, _ in spec.shapes)
        for name, formula in zip(self.varying, spec.formulas[2:], strict=True):
            if not formula.intercept:
                raise InputError(
                    f"The formula for `{name}` of column {spec.column!r} needs its intercept. "
                    "Leave out the `0 +` or `- 1`."
                )

    @staticmethod
    def standardise(
        members: Sequence["Parametric"], values: Sequence[np.ndarray], context: Context, check: bool
    ) -> None:
        """Put the columns' coefficients on one scale. `check` looks for perfect separation."""
        first = members[0]
        owner = first.spec.column
        raw = [m._raw(context, ~np.isnan(x)) for m, x in zip(members, values, strict=True)]
        forms = [
            (m.family, m.varying, len(m.atoms), [len(each.names) for each in own])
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
        seen = ~np.isnan(x)
        off_atoms = seen & (atom == len(first.atoms))
        if len(np.unique(x[off_atoms])) < (1 if first.support.discrete else 2):
            raise InputError(
                f"Column {owner!r} has too few values beside its atoms. Use margin 'discrete'."
            )

        def pooled(k: int, used: np.ndarray) -> tuple[np.ndarray, Design]:
            """For formula `k`: the change from standard coefficients, and the standard design."""
            own = Design(raw[0][k].names, np.vstack([each[k].matrix for each in raw])[used])
            change = design.to_standard(own, first.spec.formulas[k].intercept, owner)
            return change, Design(own.names, own.matrix @ change)

        location_change, location = pooled(0, off_atoms)
        if check and first.family.support == "levels":
            design.check_separation(location, x[off_atoms], owner, "its value")
        odds_change, odds = pooled(1, seen)
        if check:
            for place, value in enumerate(first.atoms):
                design.check_separation(odds, atom[seen] == place, owner, f"its atom at {value:g}")
        of_shapes = [pooled(2 + k, off_atoms) for k in range(len(first.varying))]
        centre, spread = _scale(first.family.support, x[off_atoms])
        if not first.spec.formulas[0].intercept:
            centre = 0.0
        for member in members:
            leaves = (np.asarray(leaf, float_type()) for leaf in (centre, spread, member.atoms))
            fixed_odds = odds.names == ["intercept"]
            member.law = ParametricLaw(first.family, fixed_odds, first.varying, *leaves)
            member.names = [location.names, odds.names, *(own.names for _, own in of_shapes)]
            member.changes = [location_change, odds_change, *(change for change, _ in of_shapes)]

    @property
    def sizes(self) -> tuple[int, int, int]:
        """How many parameters the location, the shapes and the atoms have."""
        shapes = len(self.family.shapes) + sum(len(names) - 1 for names in self.names[2:])
        return len(self.names[0]), shapes, len(self.atoms) * len(self.names[1])

    @property
    def form(self) -> Hashable:
        """Columns of one form share their compiled code."""
        return (
            self.family,
            self.law.fixed_odds,
            self.varying,
            len(self.atoms),
            *map(len, self.names),
        )

    @property
    def alternative(self) -> str:
        """What to use in place of its family, if a shape grows without end."""
        return LIMITS.get(self.family.name, "another family, or an empirical margin")

    def reported(self, free: np.ndarray) -> dict[str, np.ndarray]:
        """Its parameters in the data's units, from its own free values (..., parameter)."""
        standard, logs, odds = np.split(free, np.cumsum(self.sizes[:2]), axis=-1)
        own = str(self.spec.column)
        spread = float(self.law.spread)
        owner = self.spec.shared or own
        raw = spread * standard @ self.changes[0].T
        raw[..., :1] += float(self.law.centre)
        found = {f"{owner}: coef {name}": raw[..., k] for k, name in enumerate(self.names[0])}
        plain = self.family._location or _LOCATIONS.get(self.family.support)
        if self.names[0] == ["intercept"] and plain:
            name, inverse_link = plain
            found = {f"{owner}: {name}": inverse_link(raw[..., 0])}
        found |= {f"{own}: {name}": value for name, value in self._shapes(logs).items()}
        by_atom = odds.reshape(*odds.shape[:-1], len(self.atoms), len(self.names[1]))
        odds = by_atom @ self.changes[1].T
        for k, atom in enumerate(self.atoms):
            if self.law.fixed_odds:
                total = np.logaddexp(0, special.logsumexp(odds[..., 0], axis=-1))
                found[f"{owner}: mass at {atom:.10g}"] = np.exp(odds[..., k, 0] - total)
            else:
                for i, name in enumerate(self.names[1]):
                    found[f"{owner}: odds of {atom:.10g}, coef {name}"] = odds[..., k, i]
        return found

    def _shapes(self, logs: np.ndarray) -> dict[str, np.ndarray]:
        """A shape that has a formula is reported by the coefficients of its log."""
        found = {}
        for name in self.family.shapes:
            unit = float(self.law.spread) if name in self.family.scales else 1.0
            if name not in self.varying:
                own, logs = logs[..., 0], logs[..., 1:]
                found[name] = np.exp(own) * unit + self.family._floors.get(name, 0.0)
                continue
            formula = 2 + self.varying.index(name)
            own, logs = np.split(logs, [len(self.names[formula])], axis=-1)
            raw = own @ self.changes[formula].T
            raw[..., 0] += np.log(unit)
            found |= {f"{name}, coef {x}": raw[..., k] for k, x in enumerate(self.names[formula])}
        return found

    def observe(
        self, low: np.ndarray, high: np.ndarray, context: Context, needed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Rows[Bound]]:
        """The kinds of the cells and of their windows, and the rows that its law reads. A `needed`
        row must have its covariates even if its cell is missing."""
        kind, upper, lower = self._cells(low, high)
        window, most, least = self._cells(*self.spec.limits("truncate", context, len(low)))
        needed = needed | (kind != Kind.MISSING)
        return kind, window, Rows(self._covariates(context, needed), upper, lower, most, least)

    def quantile(
        self, free: np.ndarray, below: np.ndarray, above: np.ndarray, context: Context
    ) -> np.ndarray:
        """Each row's value, from its uniform `below` and that uniform's complement `above`."""
        ends = [self._bound(self.atoms, inclusive) for inclusive in (False, True)]
        covariates = self._covariates(context, np.zeros(len(below), bool))
        found = _at_atoms(self.law, free.astype(float_type()), covariates, ends)
        setting, tails = jax.tree.map(lambda leaf: np.asarray(leaf, float), found)
        masses = np.exp(setting.log_masses)
        reached, passed = (
            np.where(below < above, below > np.exp(u.log), above < np.exp(u.log_c)) for u in tails
        )

        def own_share(share: np.ndarray, atoms: np.ndarray) -> np.ndarray:
            left = (share - (masses[:-1] * atoms).sum(0)) / masses[-1] * (1 - setting.taken.sum(0))
            return (left + (setting.taken * atoms).sum(0)).clip(1e-300, 1)

        with np.errstate(all="ignore"):
            location = np.broadcast_to(setting.location, len(below))
            shares = own_share(below, passed), own_share(above, ~passed)
            x = self.family.quantile(*shares, location, *setting.shapes)
        for atom, chosen in zip(self.atoms, reached & ~passed, strict=True):
            x = np.where(chosen, atom, x)
        return self.distinct[x.astype(int)] if self.family.support == "levels" else x

    def under_draws(
        self, free: np.ndarray, x: np.ndarray, inclusive: np.ndarray | bool, context: Context
    ) -> tuple[Prob, np.ndarray]:
        """The tails at `x` and the log density, as (draw, row), for free values (draw, parameter).

        `x` runs over the rows, or over the draws too.
        """
        rows = x.shape[-1]
        padded = np.resize(np.arange(rows), max(padded_size(rows), 8))
        x, inclusive = (np.broadcast_to(a, (len(free), rows))[:, padded] for a in (x, inclusive))
        flat = x.ravel()
        if self.family.support == "levels":
            through = np.searchsorted(self.distinct, flat, "right") - 1.0
            flat = np.where(inclusive.ravel(), through, np.searchsorted(self.distinct, flat))
        bound = self._bound(flat, inclusive.ravel())
        bound = jax.tree.map(lambda leaf: leaf.reshape(*x.shape, *leaf.shape[1:]), bound)
        covariates = tuple(own[padded] for own in self._covariates(context, np.zeros(rows, bool)))
        found = _under_draws(self.law, free.astype(float_type()), covariates, bound)
        return jax.tree.map(lambda leaf: np.asarray(leaf, float)[:, :rows], found)

    def _raw(self, context: Context, needed: np.ndarray) -> list[Design]:
        return [design.raw_design(f, context, self.levels, needed) for f in self.spec.formulas]

    def _covariates(self, context: Context, needed: np.ndarray) -> tuple[np.ndarray, ...]:
        pairs = zip(self._raw(context, needed), self.changes, strict=True)
        designs = [raw.matrix @ change for raw, change in pairs]
        # Where a covariate is missing, its raw value of 0 could lie very far out.
        absent = np.zeros(len(needed), bool)
        for name in self.spec.covariates:
            absent |= np.isnan(context[name])
        return tuple(np.where(absent[:, None], 0, each).astype(float_type()) for each in designs)

    def _atom_of(self, x: np.ndarray) -> np.ndarray:
        """The place of the atom that each value is, or one past the last."""
        near = matches_atom(x[:, None], self.atoms)
        return np.c_[near, np.ones(len(x), bool)].argmax(1)

    def _cells(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, Bound, Bound]:
        shown = np.where(np.isinf(low), high, low)
        exact = low == high
        atom = self._atom_of(low)
        on_atom = exact & (atom < len(self.atoms))
        low, high = (np.where(on_atom, np.append(self.atoms, 0.0)[atom], x) for x in (low, high))
        if self.family.support == "levels":
            low = np.searchsorted(self.distinct, low) * 1.0
            high = np.searchsorted(self.distinct, high, "right") - 1.0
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
        from_zero = (lower.side < 0) & ~lower.counted.any(1)
        to_one = (upper.side > 0) & upper.counted.all(1)
        return np.asarray(kinds_of(point, from_zero, to_one)), upper, lower

    def _bound(self, x: np.ndarray, inclusive: np.ndarray | bool) -> Bound:
        counted = (self.atoms < x[:, None]) | ((self.atoms == x[:, None]) & np.c_[inclusive])
        lowest, highest, discrete, _ = self.support
        if discrete:
            x = np.where(inclusive, np.floor(x), np.ceil(x) - 1)
        side = np.select([x < lowest if discrete else x <= lowest, x >= highest], [-1, 1], 0)
        if self.family.support == "real":
            inside = self.law.centre
        elif self.family.support == "positive":
            inside = np.exp(self.law.centre)
        else:
            inside = np.where(discrete, 0.0, 0.5)
        x = np.where(side == 0, x, inside)
        return Bound(x.astype(float_type()), side.astype(np.int8), counted)


def _scale(support: str, x: np.ndarray) -> tuple[float, float]:
    """Where the location is likely to lie, and in which unit it varies."""
    if support == "real":
        return x.mean(), x.std()
    if support == "positive" and (x > 0).any():
        return np.log(x[x > 0]).mean(), 1.0
    return np.log(max(x.mean(), 0.01)) if support == "counts" else 0.0, 1.0


@brief_program
def _at_atoms(
    law: ParametricLaw, free: Array, covariates: tuple[Leaf, ...], ends: list[Bound]
) -> tuple[Setting, list[Prob]]:
    """The law's setting, and its tails (atom, row) just below each atom and at it."""
    setting = law.at(free, covariates)
    rows = len(covariates[0])

    def tails(bound: Bound) -> Prob:
        in_each_row = jax.tree.map(lambda a: jnp.broadcast_to(a, (rows, *a.shape)), bound)
        return law.tails(setting, in_each_row)

    return setting, [jax.vmap(tails)(bound) for bound in ends]


@brief_program
def _under_draws(
    law: ParametricLaw, free: Array, covariates: tuple[Leaf, ...], bound: Bound
) -> tuple[Prob, Array]:
    def of_draw(free: Array, bound: Bound) -> tuple[Prob, Array]:
        setting = law.at(free, covariates)
        log_density = jnp.where(bound.side == 0, law.log_density(setting, bound), LOG_ZERO)
        return law.tails(setting, bound), log_density

    return jax.vmap(of_draw)(free, bound)
