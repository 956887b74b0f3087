"""Run a kernel on just the rows that need it, in chunks, with shapes from a short list."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Bool, Int

from jaxcopula._numerics.arrays import Leaf, is_concrete, on_cpu, take
from jaxcopula._numerics.lookup import gather, gather_padded
from jaxcopula._numerics.programs import program
from jaxcopula._numerics.threads import core_count, in_parallel

Shared = TypeVar("Shared")
Rows = TypeVar("Rows")
Values = TypeVar("Values")
Ranks = Bool[Leaf, " row"] | Int[Leaf, " row"]  # 0 for a row that is not needed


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
    needed: Ranks,
    values: Values,
    chunk: int,
    most: int | None = None,
    costly: bool = False,
) -> Values:
    """`values`, with the `needed` rows replaced by `kernel(shared, those rows)`.

    The needed rows are moved to the front, highest rank first, and chunks past them are skipped at
    run time. So the cost follows their number even when `needed` is traced. A chunk is filled up
    with copies of the last needed row: the kernel never sees one that it cannot handle.

    A kernel that can handle any row may be told the `most` that are needed. If they fit in one
    chunk, no loop is compiled. Outside `jit`, `costly` rows are shared among a CPU's cores.
    """
    if not is_wanted(needed):
        return values

    def fill(chosen: Leaf, most: int | None) -> Values:
        return _fill(kernel, shared, rows, chosen, values, chunk, most)

    cores = core_count() if costly and on_cpu() and is_concrete((shared, rows, needed)) else 1
    share = most and -(-most // cores)
    # Under an outer `jit` the result is traced even so, and a trace must stay in its own thread.
    if cores == 1 or not is_concrete(fill(np.zeros_like(needed), share)):  # this call also compiles
        return fill(needed, most)
    owner = (np.cumsum(needed > 0) - 1).clip(0) % cores
    shares = in_parallel(
        lambda core: jax.block_until_ready(fill(needed * (owner == core), share)), range(cores)
    )
    places = owner, np.arange(len(owner))
    return jax.tree.map(lambda *each: jax.device_put(np.stack(each)[places]), *shares)


@program
def _fill(
    kernel: Callable[[Shared, Rows], Values],
    shared: Shared,
    rows: Rows,
    needed: Ranks,
    values: Values,
    chunk: int,
    most: int | None,
) -> Values:
    room = most or len(needed)
    chunks = -(-room // chunk)
    slots = jnp.arange(chunks * -(-room // chunks)).reshape(chunks, -1)
    count = jnp.count_nonzero(needed)
    live = slots < count
    index = gather(jnp.argsort(-needed.astype(jnp.int32)), slots.clip(0, jnp.maximum(count - 1, 0)))
    parts = jax.tree.map(lambda leaf: gather_padded(leaf, index, live), rows)
    if most and chunks == 1:
        results = take(kernel(shared, take(parts, 0)), None)
    else:
        run = jax.checkpoint(lambda part: kernel(shared, part))
        blank = jax.tree.map(lambda v: jnp.zeros((slots.shape[1], *v.shape[1:]), v.dtype), values)

        def unless_spare(each: tuple[Leaf, Rows]) -> Values:
            # Under `vmap`, too, a chunk that no table needs is skipped and not masked.
            return jax.lax.cond(unvmap_any(each[0]), run, lambda _: blank, each[1])

        results = jax.lax.map(unless_spare, (live[:, 0], parts))
    places = jnp.where(live, index, len(needed))
    return jax.tree.map(
        lambda old, new: old.at[places].set(new, mode="drop", unique_indices=True), values, results
    )
