"""The forward recursion over a panel's periods, with its gradient by the backward one.

Each cell's chance given its row's past is divided by its chance alone, which takes out the margins.
So an emission is needed only up to a factor for each cell. Automatic differentiation would store
several arrays (period, level, regime, row) and take three times as long; this stores one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._copulas.markov_chain import Chain, over_states, product

_FEW = 16  # listed cells, up to which a product is quicker than a look-up


class Period(NamedTuple):
    """Stacked, its leaves run over the periods first."""

    y: Array  # (row,): a point's latent value
    is_point: Array
    slot: Array  # any other cell's place in `masses`
    masses: Array  # (level, regime, listed cell)
    chances: Array  # (level, regime)
    switch: Array  # that which leads into this period


def depth(chain: Chain, lower: Array, upper: Array) -> Array:
    """How far, in logs, the nearest state lies from each cell. Adding it prevents underflow."""
    low, high = (chain.offsets[:, None] + chain.levels[end] for end in (0, -1))
    gaps = jnp.maximum(jnp.maximum(low - upper, lower - high), 0.0) / chain.noise[:, None]
    return jax.lax.stop_gradient(gaps.min(0) ** 2 / 2)


def densities(chain: Chain, y: Array) -> Array:
    height = depth(chain, y, y) - jnp.log(chain.noise)[:, None]
    return jnp.exp(height - chain.standardised(y) ** 2 / 2)


def emitted(chain: Chain, own: Period) -> Array:
    if own.masses.shape[2] > _FEW:
        return jnp.where(own.is_point, densities(chain, own.y), own.masses[..., own.slot])
    found = jnp.where(own.is_point, densities(chain, own.y), own.masses[..., -1:])
    for place in range(own.masses.shape[2] - 1):
        found = jnp.where(own.slot == place, own.masses[..., place, None], found)
    return found


def switched(switch: Array, weights: Array) -> Array:
    """Written out, so that it fuses with the work around it."""
    terms = (switch[:, r, :, None] * weights[:, r, None] for r in range(switch.shape[1]))
    return sum(terms, jnp.zeros(()))


def _by_level(matrix: Array, weights: Array) -> Array:
    return product(matrix, weights.reshape(len(weights), -1)).reshape(-1, *weights.shape[1:])


def run(chain: Chain, periods: Period) -> tuple[Array, tuple[Array, Array, Array]]:
    """Each row's log-likelihood over that of independence. By period also: the states' weights
    before the regime switches, and each cell's chance given the past, and alone."""

    def step(before: Array, own: Period) -> tuple[Array, tuple[Array, Array, Array]]:
        emission, floor = emitted(chain, own), 10 * jnp.finfo(before.dtype).tiny ** 0.8
        joint = switched(own.switch, before) * emission
        total = jnp.maximum(over_states(jnp.ones_like(own.chances), joint), floor)
        alone = jnp.maximum(over_states(own.chances, emission), floor)
        return _by_level(chain.move.T, joint) * (1 / total), (before, total, alone)

    start = jnp.broadcast_to(chain.first[..., None], (*chain.first.shape, periods.y.shape[1]))
    kept = jax.lax.scan(step, start, periods)[1]
    return jnp.log(kept[1] / kept[2]).sum(0), kept


@jax.custom_vjp
def log_ratios(chain: Chain, periods: Period) -> Array:
    return run(chain, periods)[0]


def _forward(chain: Chain, periods: Period) -> tuple[Array, tuple]:
    value, kept = run(chain, periods)
    return value, (chain, periods, kept)


def _backward(saved: tuple, weight: Array) -> tuple[Chain, Period]:
    chain, periods, kept = saved
    levels, powers = len(chain.levels), chain.levels ** jnp.arange(3)[:, None]

    def step(later: tuple[Array, Array], each: tuple) -> tuple[tuple[Array, Array], tuple]:
        own, (before, total, alone) = each
        emission, onward = emitted(chain, own), later[0] * (1 / total)
        joint = switched(own.switch, before) * emission
        of_move = later[1] + product(joint.reshape(levels, -1), onward.reshape(levels, -1).T)
        of_joint = _by_level(chain.move, onward)
        of_state = of_joint * emission
        of_logs = of_joint * joint - own.chances[..., None] * emission * (weight / alone)
        # A point's log density is quadratic in the level, so three moments give all its slopes.
        mass, first, second = _by_level(powers, of_logs) * own.is_point / chain.noise[:, None] ** 2
        gap = own.y - chain.offsets[:, None]
        pull, squares = gap * mass - first, gap * (gap * mass - 2 * first) + second
        slopes = Period(
            -pull.sum(0),
            None,  # type: ignore[arg-type]
            None,  # type: ignore[arg-type]
            _by_slot(own, of_logs) / jnp.maximum(own.masses, jnp.finfo(gap.dtype).tiny ** 0.8),
            -product(emission, weight / alone),
            jnp.einsum("krn,ksn->krs", before, of_state, precision="highest"),
        )
        of_noise = squares.sum(1) / chain.noise - mass.sum(1) * chain.noise
        return (switched(own.switch.mT, of_state), of_move), (slopes, pull.sum(1), of_noise)

    # After the last period every state counts alike. What that adds to the slope of `move` is the
    # same along each of its rows, whose sums are fixed.
    start = jnp.broadcast_to(weight, kept[0].shape[1:]), jnp.zeros_like(chain.move)
    (of_first, of_move), found = jax.lax.scan(step, start, (periods, kept), reverse=True)
    blank = jnp.zeros_like(chain.levels), jnp.zeros_like(chain.switch)
    parts = blank[0], of_first.sum(2), of_move, blank[1], found[1].sum(0), found[2].sum(0)
    return Chain(*parts, chain.times), found[0]


log_ratios.defvjp(_forward, _backward)


def _by_slot(own: Period, values: Array) -> Array:
    count = own.masses.shape[2]
    if count > _FEW:
        return jnp.zeros_like(own.masses).at[..., own.slot].add(values)
    return product(values, jax.nn.one_hot(own.slot, count, dtype=values.dtype))
