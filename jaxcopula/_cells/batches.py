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
from jaxcopula._numerics.lookup import gather, gather_once, gather_padded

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
    """Each row's value and error. A row with no `cells` is skipped, and gets 0."""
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
    """Rows go longest first, so that a batch's are alike. Copies of its first fill up the last."""
    size = min(kernel.batch, len(cells))
    order = jnp.argsort(-cells)
    slots = jnp.arange(-(-len(cells) // size) * size).reshape(-1, size)
    live = slots < (cells > 0).sum()
    zeros = jnp.zeros(size, jax.tree.leaves(rows)[0].dtype)

    def of_batch(own: tuple[Rows, Extra], most: Array) -> tuple[Pair, Rows | None]:
        # An accelerator would wait for the host at each turn of a loop of unknown length.
        known = None if is_reversible or (len(slots) == 1 and not on_cpu()) else most
        if with_slopes:
            return kernel.differentiate(*own, known)
        return kernel.evaluate(*own, known), None

    def skipped(own: tuple[Rows, Extra], _: Array) -> tuple[Pair, Rows | None]:
        return (zeros, zeros), jax.tree.map(jnp.zeros_like, own[0]) if with_slopes else None

    def unless_spare(each: tuple[tuple[Rows, Extra], Array]) -> tuple[Pair, Rows | None]:
        most = unvmap_max(each[1][0])  # so that work is skipped under `vmap` too
        work = jax.checkpoint(of_batch) if is_reversible else of_batch
        return jax.lax.cond(most > 0, work, skipped, each[0], most)

    index = gather(order, jnp.where(live, slots, slots[:, :1]))
    given = (rows, extra), cells
    batches = jax.tree.map(
        lambda leaf: gather_padded(jnp.moveaxis(leaf, -1, 0), index, live), given
    )
    # A skipped row reads past the end, which gives 0.
    place = jnp.where(cells > 0, jnp.argsort(order), slots.size)

    def restored(found: Array) -> Array:
        return jnp.moveaxis(gather_once(found.reshape(slots.size, *found.shape[2:]), place), 0, -1)

    return jax.tree.map(restored, jax.lax.map(unless_spare, batches))
