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

from jaxcopula._numerics.arrays import Pair, take

Rows = TypeVar("Rows")  # a pytree whose leaves have the rows in their last axis


@dataclasses.dataclass(frozen=True)
class AbstractKernel(abc.ABC, Generic[Rows]):
    batch: int  # rows at a time

    @abc.abstractmethod
    def evaluate(self, row: Rows, most: Array | None) -> Pair:
        """One row's value and error. It has no more than `most` cells, if that is given.

        Without `most`, the code must allow a reverse pass.
        """

    def differentiate(self, row: Rows, most: Array | None) -> tuple[Pair, Rows]:
        """The same, and the value's slopes in the row's leaves."""
        return jax.value_and_grad(self.evaluate, has_aux=True)(row, most)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def in_batches(
    kernel: AbstractKernel[Rows], rows: Rows, cells: Int[Array, " row"]
) -> tuple[Float[Array, " row"], Float[Array, " row"]]:
    """Each row's value and error. A row with no `cells` is skipped, and gets 0."""
    return _run(kernel, rows, cells, with_slopes=False)[0]


@in_batches.defjvp
def _in_batches_jvp(
    kernel: AbstractKernel[Rows], primals: tuple[Rows, Array], tangents: tuple[Rows, Array]
) -> tuple[Pair, Pair]:
    (value, error), slopes = _with_slopes(kernel, *primals)
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(tangents[0]), strict=True)
    change = sum((slope * step).reshape(-1, len(value)).sum(0) for slope, step in pairs)
    return (value, error), (jnp.asarray(change), jnp.zeros_like(error))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slopes(kernel: AbstractKernel[Rows], rows: Rows, cells: Array) -> tuple[Pair, Rows]:
    return _run(kernel, rows, cells, with_slopes=True)


@_with_slopes.defjvp
def _with_slopes_jvp(
    kernel: AbstractKernel[Rows], primals: tuple[Rows, Array], tangents: tuple[Rows, Array]
) -> tuple[tuple[Pair, Rows], tuple[Pair, Rows]]:
    """Higher derivatives take loops of fixed length, which alone can be reversed."""
    rows, cells = primals
    run = functools.partial(_run, kernel, cells=cells, with_slopes=True, is_reversible=True)
    return jax.jvp(run, (rows,), (tangents[0],))


def _run(
    kernel: AbstractKernel[Rows],
    rows: Rows,
    cells: Array,
    with_slopes: bool,
    is_reversible: bool = False,
) -> tuple[Pair, Rows]:
    """Rows go longest first, so that a batch's are alike. Copies of the first fill up the last."""
    size = min(kernel.batch, len(cells))
    order = jnp.argsort(-cells)
    slots = jnp.arange(-(-len(cells) // size) * size).reshape(-1, size)
    live = slots < (cells > 0).sum()
    zeros = jnp.zeros(size, jax.tree.leaves(rows)[0].dtype)

    def of_row(row: Rows, most: Array | None) -> tuple[Pair, Rows | None]:
        return (
            kernel.differentiate(row, most) if with_slopes else (kernel.evaluate(row, most), None)
        )

    def of_batch(own: Rows, most: Array) -> tuple[Pair, Rows | None]:
        known = None if is_reversible else most
        if size == 1:  # which compiles to faster loops than a batch of one
            return take(of_row(take(own, (..., 0)), known), (..., None))
        return jax.vmap(of_row, (-1, None), -1)(own, known)

    def skipped(own: Rows, _: Array) -> tuple[Pair, Rows | None]:
        return (zeros, zeros), jax.tree.map(jnp.zeros_like, own) if with_slopes else None

    def maybe(index: Array) -> tuple[Pair, Rows | None]:
        work = jax.checkpoint(of_batch) if is_reversible else of_batch
        most = unvmap_max(cells[index[0]])  # so that work is skipped under `vmap` too
        return jax.lax.cond(most > 0, work, skipped, take(rows, (..., index)), most)

    index = order[jnp.where(live, slots, slots[:, :1])]
    batch, place = jnp.divmod(jnp.argsort(order), size)

    def restored(found: Array) -> Array:
        return jnp.where(cells > 0, jnp.moveaxis(found, 0, -2)[..., batch, place], 0.0)

    return jax.tree.map(restored, jax.lax.map(maybe, index))
