"""Gaussian elimination of many small symmetric systems at once, with the systems in the last axis.

A system's lower triangle is packed column by column. The steps are written out where that repays
the compiler's time, since each then touches only the entries that are left; otherwise they loop.
The gradient is written by hand, because autodiff's sums over a leading axis are slow on a CPU.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcopula._numerics.arrays import Pair, on_cpu, stored

MOST_UNROLLED = 28
_ALWAYS_UNROLLED = 6
_WORTH_UNROLLING = 1e6  # operations, on a CPU
_STREAMS = 16  # columns that one kernel reads, since a CPU can fetch ahead in only so many

# Entries are read only from whole results, behind this barrier. XLA would otherwise recompute all
# earlier steps for each entry that is read.
_stored = jax.lax.optimization_barrier
Triple = tuple[Array, Array, Array]
Index = TypeVar("Index", int, np.ndarray, Array)


class Eliminated(NamedTuple):
    """Equation `j` now reads `sum(columns[j, :-1] * x) = linear[j]`."""

    columns: Float[Array, "j i system"]  # 0 for i < j, the pivot, the couplings, the right side
    pivots: Float[Array, "j system"]
    linear: Float[Array, "j system"]


def packed_place(first: Index, second: Index | int, size: int) -> Index:
    """Where the entry of two indices lies in a packed triangle, if `first <= second`."""
    return first * size - first * (first + 1) // 2 + second


def total(terms: Iterable[Array]) -> Array:
    """A sum written out, which fuses with the work around it."""
    return _lines_total(terms) if isinstance(terms, Array) else functools.reduce(jnp.add, terms)


@jax.custom_jvp
def _lines_total(lines: Array) -> Array:
    """Its gradient is one broadcast, where autodiff would pad each line to the whole."""
    return functools.reduce(jnp.add, lines)


_lines_total.defjvps(lambda step, *_: step.sum(0))


def _is_unrolled(size: int, systems: int) -> bool:
    worth = size <= _ALWAYS_UNROLLED or not on_cpu() or size**3 * systems > _WORTH_UNROLLING
    return worth and size <= MOST_UNROLLED


@jax.custom_vjp
@jax.jit
def eliminate(packed: Float[Array, "entry system"], linear: Float[Array, "j system"]) -> Eliminated:
    """Make positive definite systems triangular, along with their right sides `linear`."""
    size = len(linear)
    steps = _written_out if _is_unrolled(*linear.shape) else _in_a_loop
    columns = _stored(steps(packed, linear))
    pivots = columns.reshape(size * (size + 1), -1)[:: size + 2]
    return Eliminated(columns, pivots, columns[:, size])


def _written_out(packed: Array, linear: Array) -> Array:
    size = len(linear)
    columns: list[Array] = []  # each from its diagonal down, and then the right side
    units: list[Array] = []
    for j in range(size):
        start = packed_place(j, j, size)
        column = jnp.concatenate([packed[start : start + size - j], linear[j : j + 1]])
        for k in range(j):
            # On an accelerator a shared reciprocal would be a kernel of its own.
            coupling = columns[k][j - k]
            ratio = coupling * units[k] if on_cpu() else coupling / columns[k][0]
            column -= columns[k][j - k :] * ratio
        columns.append(column)
        units.append(1 / columns[j][0])
    blank = jnp.zeros_like(linear)
    pieces = [part for j, column in enumerate(columns) for part in (blank[:j], column)]
    return jnp.concatenate(pieces).reshape(size, size + 1, -1)


def _in_a_loop(packed: Array, linear: Array) -> Array:
    size = len(linear)
    places = jnp.arange(size + 1)[:, None]
    put = functools.partial(jax.lax.dynamic_update_index_in_dim, axis=0)

    # A column is stored in the turn after its own. XLA would otherwise copy all the earlier ones,
    # which it cannot read and write in one kernel.
    def next_column(j: Array, state: Triple) -> Triple:
        columns, pivots, last = state
        columns = put(columns, last, j - 1)
        pivots = put(pivots, last[j - 1], j - 1)
        ratios = columns[:, j] / pivots
        own = jax.lax.dynamic_slice_in_dim(packed, packed_place(j, 0, size), size)
        column = jnp.concatenate([own, linear[j][None]])
        for group in np.split(np.arange(size - 1), range(_STREAMS, size - 1, _STREAMS)):
            column = stored(column - total(columns[k] * ratios[k] for k in group.tolist()))
        return columns, pivots, jnp.where(places >= j, column, 0.0)

    first = jnp.concatenate([packed[:size], linear[:1]])
    start = jnp.zeros((size, *first.shape), first.dtype), jnp.ones_like(linear), first
    columns, _, last = jax.lax.fori_loop(1, size, next_column, start)
    return put(columns, last, size - 1)


@jax.jit
def _backward(found: Eliminated, bar: Eliminated) -> tuple[Array, Array]:
    """Only the couplings of `columns` are taken to have been used, and not its other entries."""
    size = len(found.pivots)
    undo = _undo_written_out if _is_unrolled(*found.pivots.shape) else _undo_in_a_loop
    given = jnp.where(jnp.arange(size + 1)[:, None] < size, bar.columns, bar.linear[:, None])
    entries, starts = undo(found.columns, _stored(1 / found.pivots), given, bar.pivots)
    first, second = np.triu_indices(size)
    return _stored(entries)[starts[first] + second], _stored(entries)[starts + size]


def _undo_written_out(
    columns: Array, units: Array, given: Array, pivot_bar: Array
) -> tuple[Array, np.ndarray]:
    """The gradient's columns end to end, and where each one's entry 0 is or would be.

    The steps are undone from the last. `rest` is the symmetric gradient in the equations so far.
    """
    size = len(columns)
    rest = jnp.zeros_like(units[:1, None])
    pieces = []
    for j in reversed(range(size)):
        ratios = columns[j, j + 1 :] * units[j]
        column, corner = _undo(rest, ratios, given[j, j + 1 :], pivot_bar[j])
        first = jnp.concatenate([2 * corner[None], column])
        rest = jnp.concatenate([first[None], jnp.concatenate([column[:, None], rest], axis=1)])
        rest = _stored(rest)
        pieces += [column, corner[None]]
    return jnp.concatenate(pieces[::-1]), packed_place(np.arange(size), 0, size + 1)


def _undo_in_a_loop(
    columns: Array, units: Array, given: Array, pivot_bar: Array
) -> tuple[Array, np.ndarray]:
    size, systems = units.shape
    places = jnp.arange(size + 1)[:, None]
    put = functools.partial(jax.lax.dynamic_update_index_in_dim, axis=0)

    def undo(turn: Array, state: Pair) -> Pair:
        j = size - 1 - turn
        found = put(*state, j + 1)  # as in `_in_a_loop`, a turn after its own
        ratios = stored(jnp.where(places > j, columns[j] * units[j], 0.0))
        pulls = total((found[i] + found[:, i]) * ratios[i] for i in range(1, size + 1))
        column = stored(jnp.where(places > j, given[j] - pulls, 0.0))
        corner = stored(pivot_bar[j] + total((given[j] - column) * ratios) / 2)
        return found, jnp.where(places == j, corner, column)

    blank = jnp.zeros((size + 1, size + 1, systems), units.dtype)
    found = put(*jax.lax.fori_loop(0, size, undo, (blank, blank[0])), 0)
    return found.reshape(-1, systems), np.arange(size) * (size + 1)


def _undo(rest: Array, ratios: Array, given: Array, pivot_bar: Array) -> tuple[Array, Array]:
    """The gradient in one column below the diagonal, and on it."""
    column = _stored(given - total(rest[i] * ratios[i] for i in range(len(rest))))
    return column, _stored(pivot_bar + total((given - column) * ratios) / 2)


eliminate.defvjp(lambda packed, linear: (eliminate(packed, linear),) * 2, _backward)
