"""The forward recursion over a panel's periods, with its gradient by the backward one.

Each cell's chance given its row's past is divided by its chance alone, which takes out the margins.
So an emission is needed only up to a factor for each cell. Automatic differentiation would store
several arrays (period, level, regime, row) and take three times as long; this stores one.

Sums over states are matrix products, even the small ones. Fused into a reshape, they would not be
vectorised on a CPU.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcopula._copulas.hidden_markov.chain import Chain, leaving, over_states, product
from jaxcopula._numerics.arrays import Pair, on_cpu, take

_FEW = 16  # listed cells, up to which a product is quicker than a look-up
_BLOCK_STATES = 32_768  # over a block's rows, so that a period's arrays stay in a CPU's cache
_LEAST_BLOCK = 16


Sums = tuple[Array, Chain, tuple[Array, ...]]
"""Over blocks: the value, and the slopes that all rows share."""


class Period(NamedTuple):
    """One period of all the rows. Stacked, its leaves run over the periods first."""

    y: Float[Array, " row"]  # a point's latent value
    is_point: Bool[Array, " row"]
    slot: Int[Array, " row"]  # any other cell's place in `log_masses`
    log_masses: Float[Array, "level regime listed"]
    chances: Float[Array, "level regime"]
    switch: Float[Array, "level regime regime"]  # that which leads into this period


class Kept(NamedTuple):
    """What the forward recursion keeps of each period."""

    weights: Float[Array, "level regime row"]  # of the states, before the regime switches
    given_past: Float[Array, " row"]  # each cell's chance
    alone: Float[Array, " row"]


def depth(chain: Chain, lower: Array, upper: Array) -> Array:
    """How far, in logs, the nearest state lies from each cell. Adding it prevents underflow."""
    low, high = (chain.offsets[:, None] + chain.levels[end] for end in (0, -1))
    gaps = jnp.maximum(jnp.maximum(low - upper, lower - high), 0.0) / chain.noise[:, None]
    return jax.lax.stop_gradient(gaps.min(0) ** 2 / 2)


def log_densities(chain: Chain, y: Float[Array, " cell"]) -> Float[Array, "level regime cell"]:
    return depth(chain, y, y) - jnp.log(chain.noise)[:, None] - chain.standardised(y) ** 2 / 2


def emitted(chain: Chain, own: Period) -> Float[Array, "level regime row"]:
    count = own.log_masses.shape[2]
    if count > _FEW:
        listed = own.log_masses[..., own.slot]
    else:
        listed = own.log_masses[..., -1:]
        for place in range(count - 1):
            listed = jnp.where(own.slot == place, own.log_masses[..., place, None], listed)
    return jnp.exp(jnp.where(own.is_point, log_densities(chain, own.y), listed))


def _by_level(matrix: Array, weights: Array) -> Array:
    return product(matrix, weights.reshape(len(weights), -1)).reshape(-1, *weights.shape[1:])


def _in_blocks(chain: Chain, periods: Period, *by_row: Array) -> list[Array] | None:
    """The leaves that run over rows, as (block, ..., row), if blocks are quicker than the whole."""
    rows = periods.y.shape[1]
    most = max(_BLOCK_STATES // chain.first.size, _LEAST_BLOCK)
    # Every block has a slope for each listed cell, so a long list would make the cost quadratic.
    if rows <= most or periods.log_masses.shape[3] > most or not on_cpu():
        return None
    count = -(-rows // most)
    size = 8 * -(-rows // (8 * count))
    spare = 0, count * size - rows
    blocks = [jnp.pad(part, ((0, 0), spare), "edge") for part in periods[:3]]
    blocks = [part.reshape(-1, count, size).swapaxes(0, 1) for part in blocks]
    return blocks + [jnp.pad(part, spare).reshape(count, size) for part in by_row]


def log_ratios(chain: Chain, periods: Period) -> Float[Array, " row"]:
    """Each row's log-likelihood over that of independence."""
    blocks = _in_blocks(chain, periods)
    if blocks is None:
        return _log_ratios(chain, periods)

    # To run a block forward again is cheaper than to keep every block's weights.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def of_block(own: list[Array]) -> Array:
        return _log_ratios(chain, Period._make([*own, *periods[3:]]))

    return jax.lax.map(of_block, blocks).ravel()[: periods.y.shape[1]]


@jax.custom_vjp
def total_log_ratio(chain: Chain, periods: Period, weights: Float[Array, " row"]) -> Array:
    """The weighted sum of those, in the weights' precision.

    Its gradient takes each block back straight after running it forward, and skips the padding.
    """
    return _weighted(log_ratios(chain, periods), weights)


def _weighted(rows: Array, weights: Array) -> Array:
    return jnp.where(weights > 0, weights * rows, 0.0).sum()


def _total_and_slopes(
    chain: Chain, periods: Period, weights: Array
) -> tuple[Array, tuple[Chain, Period]]:
    def of_rows(own: Period, weights: Array) -> tuple[Array, tuple[Chain, Period]]:
        rows, kept = run(chain, own)
        return _weighted(rows, weights), _backward((chain, own, kept), weights.astype(rows.dtype))

    blocks = _in_blocks(chain, periods, weights)
    if blocks is None:
        return of_rows(periods, weights)

    def add(number: Array, carry: tuple[Sums, Array]) -> tuple[Sums, Array]:
        *own, weights = take(blocks, number)
        value, (of_chain, slopes) = of_rows(Period._make([*own, *periods[3:]]), weights)
        sums = jax.tree.map(jnp.add, carry[0], (value, of_chain, slopes[3:]))
        return sums, jax.lax.dynamic_update_index_in_dim(carry[1], slopes.y, number, 0)

    is_live = (blocks[3] > 0).any(1)
    live = jnp.where(is_live, jnp.arange(len(is_live)) + 1, 0).max()
    blank = jax.tree.map(jnp.zeros_like, ((weights[0], chain, periods[3:]), blocks[0]))
    (value, of_chain, shared), of_y = jax.lax.fori_loop(0, live, add, blank)
    of_y = of_y.swapaxes(0, 1).reshape(len(periods.y), -1)[:, : len(weights)]
    return value, (of_chain, Period._make([of_y, None, None, *shared]))


def _scaled(slopes: tuple[Chain, Period], by: Array) -> tuple[Chain, Period, None]:
    of_chain, of_periods = jax.tree.map(lambda slope: slope * by.astype(slope.dtype), slopes)
    return of_chain, of_periods, None


total_log_ratio.defvjp(_total_and_slopes, _scaled)


def run(chain: Chain, periods: Period) -> tuple[Float[Array, " row"], Kept]:
    """Each row's log-likelihood over that of independence, and the steps that led to it."""
    onward = chain.move.mT

    def step(before: Array, each: tuple[Array, Period, Array]) -> tuple[Array, Kept]:
        period, own, into = each
        emission = emitted(chain, own)
        floor = 10 * jnp.finfo(before.dtype).tiny ** 0.8
        moved = _by_level(leaving(onward, period), product(into, before) * emission)
        total = jnp.maximum(over_states(jnp.ones_like(own.chances), moved), floor)
        alone = jnp.maximum(over_states(own.chances, emission), floor)
        return moved * (1 / total), Kept(before, total, alone)

    start = jnp.broadcast_to(chain.first[..., None], (*chain.first.shape, periods.y.shape[1]))
    kept = jax.lax.scan(step, start, (chain.periods, periods, periods.switch.mT))[1]
    return jnp.log(kept.given_past / kept.alone).sum(0), kept


def smoothed(
    chain: Chain, periods: Period, kept: Kept, wanted: Array
) -> Float[Array, "level regime row"]:
    """The states' chances in the `wanted` period, given each row's cells before and after it."""

    def step(turn: Array, later: Array) -> Array:
        period = len(periods.y) - 1 - turn
        own = take(periods, period)
        of_state = _by_level(leaving(chain.move, period), later) * emitted(chain, own)
        return product(own.switch, of_state) / kept.given_past[period]

    later = jax.lax.fori_loop(0, len(periods.y) - 1 - wanted, step, jnp.ones_like(kept.weights[0]))
    own = take(periods, wanted)
    joint = product(own.switch.mT, kept.weights[wanted]) * emitted(chain, own)
    joint *= _by_level(leaving(chain.move, wanted), later)
    return joint / joint.sum((0, 1))


@jax.custom_vjp
def _log_ratios(chain: Chain, periods: Period) -> Array:
    return run(chain, periods)[0]


def _forward(chain: Chain, periods: Period) -> tuple[Array, tuple[Chain, Period, Kept]]:
    value, kept = run(chain, periods)
    return value, (chain, periods, kept)


def _backward(saved: tuple[Chain, Period, Kept], weight: Array) -> tuple[Chain, Period]:
    chain, periods, kept = saved
    levels, regimes = chain.first.shape
    powers = chain.levels ** jnp.arange(3)[:, None]
    moments = powers[:, None, :, None] * jnp.eye(regimes, dtype=powers.dtype)[:, None]

    def step(
        later: Pair, each: tuple[Array, Period, Array, Kept]
    ) -> tuple[Pair, tuple[Period, Pair]]:
        period, own, into, (before, total, alone) = each
        emission = emitted(chain, own)
        onward = later[0] * (1 / total)
        switched = product(into, before)
        joint = (switched * emission).reshape(levels, -1)
        of_move = _added(later[1], period, product(joint, onward.reshape(levels, -1).T))
        of_state = _by_level(leaving(chain.move, period), onward) * emission
        of_logs = of_state * switched - own.chances[..., None] * emission * (weight / alone)
        # A point's log density is quadratic in the level, so three moments give all its slopes.
        sums = over_states(moments, of_logs) * own.is_point
        mass, first, second = sums / chain.noise[:, None] ** 2
        gap = own.y - chain.offsets[:, None]
        pull = gap * mass - first
        squares = gap * (gap * mass - 2 * first) + second
        of_y = -pull.sum(0)
        of_masses = _by_slot(own, of_logs)
        of_chances = -product(emission, weight / alone)
        of_switch = product(before, of_state.mT)
        slopes = Period._make([of_y, None, None, of_masses, of_chances, of_switch])
        of_noise = squares.sum(1) / chain.noise - mass.sum(1) * chain.noise
        return (product(own.switch, of_state), of_move), (slopes, (pull.sum(1), of_noise))

    # After the last period every state counts alike. What that adds to the slope of `move` is the
    # same along each of its rows, whose sums are fixed.
    start = jnp.broadcast_to(weight, kept.weights.shape[1:]), jnp.zeros_like(chain.move)
    each = chain.periods, periods, periods.switch.mT, kept
    (of_first, of_move), (of_periods, by_period) = jax.lax.scan(step, start, each, reverse=True)
    blank = jnp.zeros_like(chain.levels), jnp.zeros_like(chain.switch)
    parts = blank[0], of_first.sum(2), of_move, blank[1], by_period[0].sum(0), by_period[1].sum(0)
    return Chain(*parts, chain.times, chain.is_rough), of_periods


_log_ratios.defvjp(_forward, _backward)


def _added(by_step: Array, period: Array, slope: Array) -> Array:
    """With `slope` added to the entry for the step that leaves a period."""
    if len(by_step) == 1:
        return by_step + slope
    return jax.lax.dynamic_update_index_in_dim(by_step, slope, period, 0)


def _by_slot(own: Period, values: Array) -> Array:
    count = own.log_masses.shape[2]
    if count > _FEW and on_cpu():  # elsewhere this sum's order, and so its last digit, would vary
        return jnp.zeros_like(own.log_masses).at[..., own.slot].add(values)
    return product(values, jax.nn.one_hot(own.slot, count, dtype=values.dtype))
