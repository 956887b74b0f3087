"""Cells with columns added or replaced, at places that may be traced."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxcopula._cells.cells import Cells, Kind
from jaxcopula._numerics.logspace import Prob


def widened(cells: Cells, columns: Int[Array, " named"], dim: int) -> Cells:
    """The cells as these `columns` out of `dim`, with all the others missing."""
    is_named = columns[:, None] == jnp.arange(dim)

    def spread(own: Array, missing: float) -> Array:
        return jnp.where(is_named.any(0), own[:, is_named.argmax(0)], missing).astype(own.dtype)

    zero = Prob._make([-np.inf, 0.0])
    lower = jax.tree.map(spread, cells.lower, zero)
    upper = jax.tree.map(spread, cells.upper, zero.flip())
    kind = spread(jnp.asarray(cells.kind), Kind.MISSING.value)
    return Cells(lower, upper, spread(cells.log_width, 0.0), kind, cells.steps)


def cut_at(cells: Cells, column: Int[Array, ""], bound: Prob) -> Cells:
    """With a missing `column` now known to lie under each row's `bound`."""

    def put(table: Array, own: Array) -> Array:
        return jnp.where(jnp.arange(table.shape[1]) == column, own[:, None], table)

    kind = put(jnp.asarray(cells.kind), jnp.full(cells.shape[0], Kind.LEFT.value, jnp.int32))
    steps = cells.steps and cells.steps._replace(upper=cells.steps.upper + 1)
    upper = jax.tree.map(put, cells.upper, bound)
    return Cells(cells.lower, upper, put(cells.log_width, bound.log), kind, steps)
