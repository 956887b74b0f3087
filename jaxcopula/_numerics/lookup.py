"""Gathers whose gradients come out the same, bit for bit, on every run.

The gradient of a gather is a scatter of sums. An accelerator does those with atomic additions,
whose order varies, unless it is told that no two indices are alike.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._numerics.arrays import AnyArray, on_cpu


def gather(flat: Array, index: AnyArray) -> Array:
    """`flat[index]`, for indices that are in range. Only a CPU should differentiate it."""
    return jnp.asarray(flat).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def gather_once(flat: Array, index: AnyArray) -> Array:
    """`flat[index]`, where no entry is read twice. An index past the end reads 0."""
    return flat.at[index].get(
        mode="fill", fill_value=0, unique_indices=True, wrap_negative_indices=False
    )


def look_up(table: Array, index: AnyArray) -> Array:
    """`table[index]` for a short table, whose entries may be read many times."""
    return gather(table, index) if on_cpu() else _look_up(table, jnp.asarray(index))


@jax.custom_jvp
def _look_up(table: Array, index: Array) -> Array:
    return gather(table, index)


@_look_up.defjvp
def _look_up_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (table, index), step = primals, tangents[0]
    chosen = (index[..., None] == jnp.arange(len(table))).astype(step.dtype)
    return _look_up(table, index), jnp.tensordot(chosen, step, 1, precision="highest")
