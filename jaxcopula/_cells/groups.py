"""Run a kernel on just the rows that need it, in chunks, with shapes from a short list."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxcopula._numerics.arrays import Leaf, is_concrete, on_cpu
from jaxcopula._numerics.lookup import gather_padded
from jaxcopula._numerics.programs import program
from jaxcopula._numerics.threads import core_count, in_parallel

Shared = TypeVar("Shared")
Rows = TypeVar("Rows")
Values = TypeVar("Values")


def padded_size(count: int, steps: int = 1) -> int:
    """`count` rounded up to one of `steps` sizes in each doubling, so compiled code is reused."""
    unit = max(1, (1 << max(count - 1, 0).bit_length()) // (2 * steps))
    return max(1, -(-count // unit)) * unit


def capacity(counts: Leaf, most: int) -> int:
    """A static bound on `counts`: near their maximum if it can be read, and otherwise `most`."""
    if not is_concrete(counts):
        return most
    return min(most, padded_size(int(np.max(counts, initial=0)), steps=4))


def is_wanted(needed: Leaf) -> bool:
    """False if it is known that no row is needed, so that a kernel need not be compiled."""
    return needed.size > 0 and (not is_concrete(needed) or bool(np.any(np.asarray(needed))))


def fill_rows(
    kernel: Callable[[Shared, Rows], Values],
    shared: Shared,
    rows: Rows,
    needed: Bool[Leaf, " row"],
    values: Values,
    chunk: int,
    costly: bool = False,
) -> Values:
    """`values`, with the `needed` rows replaced by `kernel(shared, those rows)`.

    The needed rows are moved to the front and chunks past them are skipped at run time, so the
    cost follows their number even when `needed` is traced. A chunk is filled up with copies of a
    needed row: the kernel never sees one that it cannot handle. Outside `jit`, `costly` rows are
    shared among a CPU's cores, since a chunk is too small for XLA to do that.
    """
    if not is_wanted(needed):
        return values

    def fill(chosen: Leaf) -> Values:
        return _fill(kernel, shared, rows, chosen, values, min(chunk, len(needed)))

    if not (costly and on_cpu() and is_concrete((shared, rows, needed))):
        return fill(needed)
    needed = np.asarray(needed)
    owner = np.where(needed, (needed.cumsum() - 1) // chunk % core_count(), -1)
    # Under an outer `jit` the result is traced even so, and a trace must stay in its own thread.
    if owner.max() < 1 or not is_concrete(fill(needed & False)):  # this call also compiles
        return fill(needed)
    shares = in_parallel(lambda i: jax.block_until_ready(fill(owner == i)), range(owner.max() + 1))
    places = owner.clip(0), np.arange(len(owner))
    return jax.tree.map(lambda *each: jax.device_put(np.stack(each)[places]), *shares)


@program
def _fill(
    kernel: Callable[[Shared, Rows], Values],
    shared: Shared,
    rows: Rows,
    needed: Bool[Leaf, " row"],
    values: Values,
    chunk: int,
) -> Values:
    count = needed.sum()
    order = jnp.argsort(~needed)
    slots = jnp.arange(-(-len(order) // chunk) * chunk).reshape(-1, chunk)
    live = slots < count
    index = order[jnp.where(live, slots, 0)]
    run = jax.checkpoint(lambda part: kernel(shared, part))
    blank = jax.tree.map(lambda v: jnp.zeros((chunk, *v.shape[1:]), v.dtype), values)
    chunks = live[:, 0], jax.tree.map(lambda leaf: gather_padded(leaf, index, live), rows)
    results = jax.lax.map(lambda each: jax.lax.cond(each[0], run, lambda _: blank, each[1]), chunks)
    places = jnp.where(live, index, len(order))
    return jax.tree.map(
        lambda old, new: old.at[places].set(new, mode="drop", unique_indices=True), values, results
    )
