"""Margins under `jit`: from a column's free parameters to its bounds on the copula scale."""

import abc
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcopula._margins.family import SUPPORTS, Margin
from jaxcopula._numerics import elementary
from jaxcopula._numerics.arrays import Leaf, Pair, select, stored
from jaxcopula._numerics.elimination import total
from jaxcopula._numerics.logspace import LOG_HALF, LOG_ZERO, Prob

BINS = 64
End = TypeVar("End")
State = TypeVar("State")


class Rows(NamedTuple, Generic[End]):
    """A column's cells as its law reads them: each row's covariates, and the ends of its cell.

    An end that no row has is `None`.
    """

    covariates: tuple[Leaf, ...]  # a design for each of its spec's formulas
    upper: End
    lower: End | None
    most: End | None  # the two ends of a truncation
    least: End | None


class AbstractLaw(eqx.Module, Generic[State, End]):
    """A column's distribution as a function of its free parameters."""

    @abc.abstractmethod
    def at(self, free: Array, covariates: tuple[Leaf, ...]) -> State:
        """All that `tails` and `log_density` need of the parameters."""

    @abc.abstractmethod
    def tails(self, state: State, end: End, /) -> Prob: ...

    @abc.abstractmethod
    def log_density(self, state: State, end: End, /) -> Float[Array, " row"]: ...

    def evaluate(self, free: Array, rows: Rows[End]) -> tuple[list[Prob], Float[Array, " row"]]:
        """The distribution function at the four ends of `rows`, and the density at the first."""
        state = self.at(free, rows.covariates)
        half = jnp.full(len(jax.tree.leaves(rows.upper)[0]), LOG_HALF)

        def stored_tails(end: End) -> Prob:
            return Prob(*map(stored, self.tails(state, end)))

        tails = [Prob(half, half) if end is None else stored_tails(end) for end in rows[1:]]
        return tails, stored(self.log_density(state, rows.upper))


class Bound(NamedTuple):
    """One end of each row's cell, in the data's units."""

    x: Leaf  # inside the family's support
    side: Leaf  # -1 or 1 if the bound is really below or above the support, and otherwise 0
    counted: Leaf  # (row, atom): which atoms lie under it


class Setting(NamedTuple):
    """A parametric law at some parameters."""

    location: Array
    shapes: tuple[Array, ...]
    log_masses: Array  # (atom, row), and last what they leave to the family
    taken: Array  # (atom, row): a discrete family's own mass at the atoms, which it gives up


class ParametricLaw(AbstractLaw[Setting, Bound]):
    """Its parameters are the coefficients of the location, the log shapes, and then each atom."""

    family: Margin = eqx.field(static=True)
    fixed_odds: bool = eqx.field(static=True)  # whether the atoms' masses are the same in every row
    varying: tuple[str, ...] = eqx.field(static=True)  # the shapes that have formulas
    centre: Float[Leaf, ""]
    spread: Float[Leaf, ""]
    atoms: Float[Leaf, " atom"]

    def at(self, free: Array, covariates: tuple[Leaf, ...]) -> Setting:
        design, odds_design, *others = covariates
        family = self.family
        designs = dict(zip(self.varying, others, strict=True))
        sizes = [designs[name].shape[1] if name in designs else 1 for name in family.shapes]
        coefficients, *of_shapes, odds = jnp.split(free, np.cumsum([design.shape[1], *sizes]))
        location = jnp.asarray(self.centre + self.spread * (design * coefficients).sum(1))
        shapes = tuple(
            self._shape(name, (designs[name] * own).sum(1) if name in designs else own[0])
            for name, own in zip(family.shapes, of_shapes, strict=True)
        )
        odds_design = jnp.ones((1, 1)) if self.fixed_odds else odds_design
        logits = (odds.reshape(len(self.atoms), 1, odds_design.shape[1]) * odds_design).sum(2)
        masses = jax.nn.log_softmax(jnp.pad(logits, ((0, 1), (0, 0))), axis=0)
        taken = jnp.zeros((len(self.atoms), 1))
        if SUPPORTS[family.support].discrete and len(self.atoms):
            ends = (self.atoms - jnp.arange(2)[:, None])[..., None] + 0 * location
            below = jnp.exp(_completed(*family.log_tails(ends.clip(0), location, *shapes)).log)
            taken = below[0] - jnp.where(ends[1] < 0, 0.0, below[1])
        return Setting(location, shapes, masses, taken)

    def _shape(self, name: str, log: Array) -> Array:
        unit = self.spread if name in self.family.scales else 1.0
        return jnp.exp(log) * unit + self.family._floors.get(name, 0.0)

    def tails(self, setting: Setting, bound: Bound) -> Prob:
        own = Prob(*self.family.log_tails(jnp.asarray(bound.x), setting.location, *setting.shapes))
        end = Prob(*(jnp.where(bound.side == side, 0.0, LOG_ZERO) for side in (1, -1)))
        own = select(bound.side == 0, own, end)
        if not len(self.atoms):
            return _completed(*own)
        if SUPPORTS[self.family.support].discrete:
            own = _completed(*own)
            own = Prob(
                _without_atoms(own.log, bound.counted, setting.taken),
                _without_atoms(own.log_c, ~bound.counted, setting.taken),
            )
        return _with_atoms(own, bound.counted, setting.log_masses)

    def log_density(self, setting: Setting, bound: Bound) -> Array:
        if SUPPORTS[self.family.support].discrete:
            return jnp.zeros_like(bound.x)
        x = jnp.asarray(bound.x)
        log_share = setting.log_masses[-1]
        return log_share + self.family.log_density(x, setting.location, *setting.shapes)


class TiltedLaw(AbstractLaw[Array | None, Prob]):
    """An empirical margin, reweighted by a smooth function of rank.

    The log weights are a cosine series, constant on each of `BINS` bins. With no terms it is fixed.
    """

    def at(self, free: Array, covariates: tuple[Leaf, ...]) -> Array | None:
        if not len(free):
            return None
        return jax.nn.softmax((jnp.asarray(tilt_basis(len(free)), free.dtype) * free).sum(1))

    def tails(self, masses: Array | None, bound: Prob) -> Prob:
        if masses is None:
            return bound

        def tail(masses: Array, log_share: Array) -> Array:
            place, within = _bin(log_share)
            share = (jnp.cumsum(masses) - masses)[place] + within * masses[place]
            return elementary.log(jnp.maximum(share, 1e-30))

        return _completed(tail(masses, bound.log), tail(masses[::-1], bound.log_c))

    def log_density(self, masses: Array | None, bound: Prob) -> Array:
        if masses is None:
            return jnp.zeros_like(bound.log)
        return jnp.log(BINS * masses)[_bin(bound.log)[0]]


def tilt_basis(terms: int) -> Float[np.ndarray, "bin term"]:
    return np.cos(np.pi * np.outer((np.arange(BINS) + 0.5) / BINS, np.arange(1, terms + 1)))


def _bin(log_share: Array) -> Pair:
    position = BINS * jnp.exp(log_share)
    place = jnp.minimum(position.astype(jnp.int32), BINS - 1)
    return place, position - place


def _without_atoms(log_tail: Array, counted: Leaf, taken: Array) -> Array:
    """A discrete family's tail, once it has given up its mass at the atoms."""
    held = jnp.where(counted.T, taken, 0.0).sum(0)
    left = 1 - held * jnp.exp(jnp.minimum(-log_tail, 80.0))
    log_tail += jnp.where(left > 0, jnp.log(jnp.where(left > 0, left, 1.0)), LOG_ZERO)
    return log_tail - jnp.log1p(-taken.sum(0))


def _with_atoms(own: Prob, counted: Leaf, log_masses: Array) -> Prob:
    """The whole law's tails, from the smaller of its family's and the atoms `counted` below."""
    masses = jnp.exp(log_masses)
    is_own_low = own.log < own.log_c
    log_small = stored(log_masses[-1] + jnp.where(is_own_low, own.log, own.log_c))
    small = elementary.exp(log_small)
    atoms_below = total(jnp.where(counted.T, masses[:-1], 0.0))
    atoms_above = total(jnp.where(counted.T, 0.0, masses[:-1]))
    below = atoms_below + jnp.where(is_own_low, small, masses[-1] - small)
    above = atoms_above + jnp.where(is_own_low, masses[-1] - small, small)
    is_low = below < above
    less = stored(jnp.where(is_low, below, above))
    # A tail that holds no atom is known in logs, where it cannot underflow.
    is_bare = (is_low == is_own_low) & (jnp.where(is_low, atoms_below, atoms_above) == 0)
    log_less = jnp.where(is_bare, log_small, elementary.log(jnp.where(is_bare, 1.0, less)))
    log_more = elementary.log1p(-less)
    return Prob(jnp.where(is_low, log_less, log_more), jnp.where(is_low, log_more, log_less))


def _completed(log: Array, log_c: Array) -> Prob:
    """A probability whose larger tail is worked out from its smaller."""
    low = log < log_c
    rest = elementary.log1p(-elementary.exp(jnp.where(low, log, log_c)))
    return Prob(jnp.where(low, log, rest), jnp.where(low, rest, log_c))
