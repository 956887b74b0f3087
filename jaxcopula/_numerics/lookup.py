"""Gathers whose gradients come out the same, bit for bit, on every run.

The gradient of a gather is a scatter of sums. An accelerator does those with atomic additions,
whose order varies, unless it is told that no two indices are alike.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._numerics.arrays import Leaf, Pair, on_cpu

_SHORT = 64  # entries of a table


def gather(flat: Leaf, index: Leaf | int) -> Array:
    """`flat[index]`, for indices that are in range. Only a CPU should differentiate it."""
    return jnp.asarray(flat).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def gather_once(flat: Array, index: Leaf) -> Array:
    """`flat[index]`, where no entry is read twice. An index past the end reads 0."""
    return flat.at[index].get(
        mode="fill", fill_value=0, unique_indices=True, wrap_negative_indices=False
    )


def gather_padded(flat: Array, index: Array, live: Array) -> Array:
    """`flat[index]`, where no `live` index is repeated. The rest are padding, and have no slope."""
    if not jnp.issubdtype(flat.dtype, jnp.floating):
        return gather(flat, index)
    return _gather_padded(flat, index, live)


@jax.custom_jvp
def _gather_padded(flat: Array, index: Array, live: Array) -> Array:
    return gather(flat, index)


@_gather_padded.defjvp
def _gather_padded_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Pair:
    flat, index, live = primals
    return _gather_padded(*primals), gather_once(tangents[0], jnp.where(live, index, len(flat)))


def look_up(table: Array, index: Leaf | int) -> Array:
    """`table[index]` for up to a few thousand entries, which may be read many times."""
    return gather(table, index) if on_cpu() else _look_up(table, jnp.asarray(index))


@jax.custom_jvp
def _look_up(table: Array, index: Array) -> Array:
    return gather(table, index)


@_look_up.defjvp
def _look_up_jvp(primals: Pair, tangents: Pair) -> Pair:
    table, index = primals
    step = tangents[0]
    if step.ndim > 1 or len(step) <= _SHORT:
        return _look_up(table, index), _by_product(step, index)
    # Folded into a square, a long table needs two short indicators in place of one long one.
    side = math.isqrt(len(step) - 1) + 1
    square = jnp.pad(step, (0, side**2 - len(step))).reshape(side, side)
    line, place = jnp.divmod(index, side)
    chosen = jax.nn.one_hot(place, side, dtype=step.dtype)
    return _look_up(table, index), (_by_product(square, line) * chosen).sum(-1)


def _by_product(table: Array, index: Array) -> Array:
    chosen = jax.nn.one_hot(index, len(table), dtype=table.dtype)
    return jnp.tensordot(chosen, table, 1, precision="highest")
