"""A copula asked about only some of its columns, which may be traced."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcopula._cells.cells import Cells, Kind
from jaxcopula._copulas.base import Copula
from jaxcopula._numerics.logspace import Prob


def log_rows_among(
    copula: Copula, columns: Int[Array, " named"], cells: Cells, dim: int, points: int
) -> tuple[Float[Array, " row"], Float[Array, " row"]]:
    """`Copula.log_rows` for cells of just these `columns`, out of `dim`."""
    own = copula._among(columns)
    if own is None:
        own, cells = copula, _widened(cells, columns, dim)
    value, error = own.log_rows(cells, points)
    return value, jnp.asarray(error)


def log_density_among(
    copula: Copula, columns: tuple[int, ...], u: Prob, dim: int
) -> Float[Array, " row"]:
    own = copula._among(jnp.array(columns))
    if own is not None:
        return own.log_density(u)
    points = Cells(u, u, jnp.zeros_like(u.log), jnp.zeros(u.log.shape, jnp.int32))
    cells = _widened(points, jnp.array(columns), dim)
    kinds = np.where(np.isin(np.arange(dim), columns), Kind.POINT, Kind.MISSING).astype(np.int32)
    known = Cells(cells.lower, cells.upper, cells.log_width, np.broadcast_to(kinds, cells.shape))
    return copula.log_rows(known, 8)[0]


def _widened(cells: Cells, columns: Array, dim: int) -> Cells:
    """With all the other columns missing."""
    is_named = columns[:, None] == jnp.arange(dim)

    def spread(own: Array, missing: float) -> Array:
        return jnp.where(is_named.any(0), own[:, is_named.argmax(0)], missing).astype(own.dtype)

    zero = Prob._make([-np.inf, 0.0])
    lower = jax.tree.map(spread, cells.lower, zero)
    upper = jax.tree.map(spread, cells.upper, zero.flip())
    kind = spread(jnp.asarray(cells.kind), Kind.MISSING.value)
    return Cells(lower, upper, spread(cells.log_width, 0.0), kind, cells.steps)
