"""Margins under `jit`: from a column's free parameters to its bounds on the copula scale."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._margins.family import SUPPORTS, Margin
from jaxcopula._numerics import elementary
from jaxcopula._numerics.arrays import AnyArray, select
from jaxcopula._numerics.logspace import LOG_ZERO, Prob

BINS = 64


class Rows(NamedTuple):
    """What a law needs of each row. A bound that no row has is `None`."""

    covariates: Any
    upper: Any
    lower: Any = None
    most: Any = None  # the two ends of a truncation
    least: Any = None


class Bound(NamedTuple):
    x: AnyArray  # inside the family's support
    side: AnyArray  # -1 or 1 if the bound is really below or above the support, and otherwise 0
    counted: AnyArray  # (row, atom): which atoms lie under it


class Setting(NamedTuple):
    """A parametric law at some parameters."""

    location: Array
    shapes: tuple[Array, ...]
    log_masses: Array  # (atom, row), and last what they leave to the family
    taken: Array  # (atom, row): a discrete family's own mass at the atoms, which it gives up


class ParametricLaw(eqx.Module):
    """Its parameters are the location's coefficients, the log shapes, and then each atom's."""

    family: Margin = eqx.field(static=True)
    fixed_odds: bool = eqx.field(static=True)  # whether the atoms' masses are the same in every row
    centre: AnyArray
    spread: AnyArray
    atoms: AnyArray

    def at(self, free: Array, covariates: tuple[Array, Array]) -> Setting:
        (design, odds_design), family = covariates, self.family
        coefficients, logs, odds = jnp.split(free, np.cumsum([design.shape[1], len(family.shapes)]))
        location = self.centre + self.spread * (design * coefficients).sum(1)
        units = [self.spread if name in family.scales else 1.0 for name in family.shapes]
        shapes = tuple(jnp.exp(log) * unit for log, unit in zip(logs, units, strict=True))
        odds_design = jnp.ones((1, 1)) if self.fixed_odds else odds_design
        logits = (odds.reshape(len(self.atoms), 1, odds_design.shape[1]) * odds_design).sum(2)
        masses = jax.nn.log_softmax(jnp.pad(logits, ((0, 1), (0, 0))), axis=0)
        taken = jnp.zeros((len(self.atoms), 1))
        if SUPPORTS[family.support].discrete and len(self.atoms):
            ends = (self.atoms - jnp.arange(2)[:, None])[..., None] + 0 * location
            below = jnp.exp(_completed(*family.log_tails(ends.clip(0), location, *shapes)).log)
            taken = below[0] - jnp.where(ends[1] < 0, 0.0, below[1])
        return Setting(location, shapes, masses, taken)

    def tails(self, setting: Setting, bound: Bound) -> Prob:
        own = Prob(*self.family.log_tails(bound.x, setting.location, *setting.shapes))
        end = Prob(*(jnp.where(bound.side == side, 0.0, LOG_ZERO) for side in (1, -1)))
        own = select(bound.side == 0, own, end)
        if not len(self.atoms):
            return _completed(*own)

        def with_atoms(log_tail: Array, counted: Array) -> Array:
            if SUPPORTS[self.family.support].discrete:
                taken = jnp.where(counted.T, setting.taken, 0.0).sum(0)
                left = 1 - taken * jnp.exp(jnp.minimum(-log_tail, 80.0))
                log_tail += jnp.where(left > 0, jnp.log(jnp.where(left > 0, left, 1.0)), LOG_ZERO)
                log_tail -= jnp.log1p(-setting.taken.sum(0))
            total = setting.log_masses[-1] + log_tail
            for log_mass, held in zip(setting.log_masses, counted.T, strict=False):
                gap = log_mass - total
                added = jnp.where(gap > 0, log_mass, total) + elementary.softplus(
                    jnp.where(gap > 0, -gap, gap)
                )
                total = jnp.where(held, added, total)
            return total

        if SUPPORTS[self.family.support].discrete:
            own = _completed(*own)
        return _completed(with_atoms(own.log, bound.counted), with_atoms(own.log_c, ~bound.counted))

    def log_density(self, setting: Setting, bound: Bound) -> Array:
        if SUPPORTS[self.family.support].discrete:
            return jnp.zeros_like(bound.x)
        return setting.log_masses[-1] + self.family.log_density(
            bound.x, setting.location, *setting.shapes
        )


class TiltedLaw(eqx.Module):
    """An empirical margin, reweighted by a smooth function of rank.

    The log weights are a cosine series, constant on each of `BINS` bins. With no terms it is fixed.
    """

    def at(self, free: Array, covariates: None) -> Array | None:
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
        return (
            jnp.zeros_like(bound.log)
            if masses is None
            else jnp.log(BINS * masses)[_bin(bound.log)[0]]
        )


def tilt_basis(terms: int) -> np.ndarray:
    return np.cos(np.pi * np.outer((np.arange(BINS) + 0.5) / BINS, np.arange(1, terms + 1)))


def _bin(log_share: Array) -> tuple[Array, Array]:
    position = BINS * jnp.exp(log_share)
    place = jnp.minimum(position.astype(jnp.int32), BINS - 1)
    return place, position - place


def _completed(log: Array, log_c: Array) -> Prob:
    """With the larger tail worked out from the smaller."""
    low = log < log_c
    rest = elementary.log1p(-jnp.exp(jnp.where(low, log, log_c)))
    return Prob(jnp.where(low, log, rest), jnp.where(low, rest, log_c))
