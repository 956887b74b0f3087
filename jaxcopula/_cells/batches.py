"""Run a costly kernel on batches of rows, and find each row's gradient along with its value.

A row's value depends on that row alone, so its gradient can be taken while its workings are in the
processor's cache. Nothing else is kept for the reverse pass, and nothing is computed twice.
"""

import abc
import dataclasses
import functools
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jaxtyping import Array, Float, Int

from jaxcopula._numerics.arrays import Pair, on_cpu

# Both are pytrees whose leaves have the rows in their last axis. Only the first has slopes.
Rows = TypeVar("Rows")
Extra = TypeVar("Extra")


@dataclasses.dataclass(frozen=True)
class AbstractKernel(abc.ABC, Generic[Rows, Extra]):
    batch: int  # rows at a time

    @abc.abstractmethod
    def evaluate(self, rows: Rows, extra: Extra, most: Array | None, /) -> Pair:
        """The values and errors of a batch, whose leaves have the rows in their first axis.

        No row has more than `most` cells. If that is not given, the code must allow a reverse pass.
        """

    def differentiate(self, rows: Rows, extra: Extra, most: Array | None, /) -> tuple[Pair, Rows]:
        """The same, and each value's slopes in its own row's leaves."""
        value, back, error = jax.vjp(
            lambda own: self.evaluate(own, extra, most), rows, has_aux=True
        )
        return (value, error), back(jnp.ones_like(value))[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def in_batches(
    kernel: AbstractKernel[Rows, Extra], rows: Rows, cells: Int[Array, " row"], extra: Extra
) -> tuple[Float[Array, " row"], Float[Array, " row"]]:
    """Each row's value and error. A row with no `cells` gets 0.

    A batch costs as much as its longest row, and nothing if all are empty. So like rows should be
    neighbours. The kernel must give finite numbers for the empty rows too.
    """
    return _run(kernel, rows, cells, extra, with_slopes=False)[0]


@in_batches.defjvp
def _in_batches_jvp(
    kernel: AbstractKernel[Rows, Extra],
    primals: tuple[Rows, Array, Extra],
    tangents: tuple[Rows, Array, Extra],
) -> tuple[Pair, Pair]:
    (value, error), slopes = _with_slopes(kernel, *primals)
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(tangents[0]), strict=True)
    change = sum((slope * step).reshape(-1, len(value)).sum(0) for slope, step in pairs)
    return (value, error), (jnp.asarray(change), jnp.zeros_like(error))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slopes(
    kernel: AbstractKernel[Rows, Extra], rows: Rows, cells: Array, extra: Extra
) -> tuple[Pair, Rows | None]:
    return _run(kernel, rows, cells, extra, with_slopes=True)


@_with_slopes.defjvp
def _with_slopes_jvp(
    kernel: AbstractKernel[Rows, Extra],
    primals: tuple[Rows, Array, Extra],
    tangents: tuple[Rows, Array, Extra],
) -> tuple[tuple[Pair, Rows | None], tuple[Pair, Rows | None]]:
    """Higher derivatives take loops of fixed length, which alone can be reversed."""
    rows, cells, extra = primals

    def run(rows: Rows) -> tuple[Pair, Rows | None]:
        return _run(kernel, rows, cells, extra, with_slopes=True, is_reversible=True)

    return jax.jvp(run, (rows,), (tangents[0],))


def _run(
    kernel: AbstractKernel[Rows, Extra],
    rows: Rows,
    cells: Array,
    extra: Extra,
    with_slopes: bool,
    is_reversible: bool = False,
) -> tuple[Pair, Rows | None]:
    size = min(kernel.batch, len(cells))
    count = -(-len(cells) // size)
    zeros = jnp.zeros(size, jax.tree.leaves(rows)[0].dtype)

    def of_batch(own: tuple[Rows, Extra], most: Array) -> tuple[Pair, Rows | None]:
        # An accelerator would wait for the host at each turn of a loop of unknown length.
        known = None if is_reversible or (count == 1 and not on_cpu()) else most
        if with_slopes:
            return kernel.differentiate(*own, known)
        return kernel.evaluate(*own, known), None

    def skipped(own: tuple[Rows, Extra], _: Array) -> tuple[Pair, Rows | None]:
        return (zeros, zeros), jax.tree.map(jnp.zeros_like, own[0]) if with_slopes else None

    def unless_spare(each: tuple[tuple[Rows, Extra], Array]) -> tuple[Pair, Rows | None]:
        most = unvmap_max(each[1].max())  # so that work is skipped under `vmap` too
        work = jax.checkpoint(of_batch) if is_reversible else of_batch
        return jax.lax.cond(most > 0, work, skipped, each[0], most)

    def batched(leaf: Array) -> Array:
        """The last rows are repeated to fill up the last batch."""
        by_row = jnp.moveaxis(leaf, -1, 0)
        spare = by_row[len(cells) - (-len(cells) % size) :]
        return jnp.concatenate([by_row, spare]).reshape(count, size, *by_row.shape[1:])

    def restored(found: Array) -> Array:
        by_row = found.reshape(count * size, *found.shape[2:])[: len(cells)]
        return jnp.where(cells > 0, jnp.moveaxis(by_row, 0, -1), 0.0)

    batches = jax.tree.map(batched, ((rows, extra), cells))
    return jax.tree.map(restored, jax.lax.map(unless_spare, batches))
