"""Small helpers for code that runs on both concrete and traced arrays."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Shaped

Tree = TypeVar("Tree")
Module = TypeVar("Module", bound=eqx.Module)
Leaf: TypeAlias = Array | np.ndarray
"""A leaf that is built in NumPy, which compiles nothing, and later put on the device."""
Pair: TypeAlias = tuple[Array, Array]


def is_concrete(tree: object) -> bool:
    """Whether every leaf's value can be read on the host."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def float_type() -> np.dtype:
    """JAX's current floating-point type."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def on_cpu() -> bool:
    """Whether code is being prepared for a CPU. It may decide speed, and never a result."""
    return _platform() == "cpu"


def _platform() -> str:
    device = jax.default_device.value or jax.default_backend()
    return device if isinstance(device, str) else device.platform


def as_float(value: object) -> Array:
    """`value` as a JAX array of the current precision; concrete input stays concrete under jit."""
    if not is_concrete(value):
        return jnp.asarray(value, float_type())
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(value, float_type()))


def held(tree: Tree) -> Tree:
    """`stop_gradient`, which leaves NumPy's arrays as they are."""
    return jax.tree.map(lambda a: a if is_concrete(a) else jax.lax.stop_gradient(a), tree)


def in_single(tree: Tree) -> Tree:
    return jax.tree.map(lambda a: a.astype(np.float32) if a.dtype == np.float64 else a, tree)


def is_single(value: Leaf) -> bool:
    """Whether `value` is held in less than double precision."""
    return jnp.finfo(value.dtype).bits < 64


def select(condition: ArrayLike, chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` over the leaves of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def take(tree: Tree, index: object) -> Tree:
    """Index every leaf of a pytree."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def with_entries(vector: Leaf, places: np.ndarray, values: Array) -> Array:
    """`vector.at[places].set(values)` for rising places, as slices that fuse with other work."""
    pieces = []
    done = 0
    for run in np.split(np.arange(len(places)), np.flatnonzero(np.diff(places) > 1) + 1):
        if len(run):
            pieces += [vector[done : places[run[0]]], values[run[0] : run[-1] + 1]]
            done = places[run[-1]] + 1
    return jnp.concatenate([*pieces, vector[done:]])


def at_least(value: Array, floor: float) -> Array:
    """`max(value, floor)` with slope one everywhere, so a boundary keeps its one-sided gradient."""
    held = jax.lax.stop_gradient(value)
    return jnp.maximum(held, floor) + (value - held)


def stored(value: Array) -> Array:
    """`value`, computed once.

    On a CPU, XLA repeats sums and products in every kernel that uses them, even across a barrier,
    but it stores a quotient. So this divides by a 1 that XLA cannot see through.
    """
    return value / jnp.where(jnp.isnan(value), 2, 1).astype(value.dtype) if on_cpu() else value


def row_sum(table: Shaped[Array, "*batch column"]) -> Shaped[Array, "*batch"]:
    """The sum over the last axis. Written out for a short one, it fuses with the work around it."""
    return functools.reduce(jnp.add, _columns(table)) if table.shape[-1] <= 4 else table.sum(-1)


def _columns(table: Array) -> list[Array]:
    return [table[..., j] for j in range(table.shape[-1])]


def horner(coefficients: Sequence[float | Array], x: Array) -> Array:
    """A polynomial, constant term first, unrolled so that it fuses into one loop.

    A long one is split into even and odd terms, whose steps a processor can overlap.
    """
    if len(coefficients) > 8:
        square = x * x
        return horner(coefficients[::2], square) + x * horner(coefficients[1::2], square)
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def replace(module: Module, **fields: object) -> Module:
    """A copy of a module with new fields, skipping the checks of its constructor."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):
        object.__setattr__(copy, field.name, fields.get(field.name, getattr(module, field.name)))
    return copy
