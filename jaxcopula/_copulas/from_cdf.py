"""A copula's likelihood and conditional draws, from a formula for its distribution function alone.

A row's likelihood is that function differentiated at each continuous cell and differenced across
each discrete one. Every cell gives two nodes, so a row is a signed sum of `2**columns` terms.
"""

import functools
import itertools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Bool, Float

from jaxcopula._cells.cells import Cells, Kind, finite_bounds
from jaxcopula._cells.corners import log_signed_sum
from jaxcopula._numerics.arrays import is_single
from jaxcopula._numerics.logspace import Prob
from jaxcopula._numerics.quadrature import gauss_legendre
from jaxcopula._numerics.roots import solve_increasing

Family = TypeVar("Family")
Cdf = Callable[[Array], Array]

MOST_COLUMNS = 6  # the work for a row grows fourfold with each
_NARROW = 0.02  # of a cell's distance from 0 and 1, under which its slope is integrated
_BATCH_TERMS = 1 << 16


def plain(u: Prob) -> Array:
    """As a number strictly between 0 and 1, at which a formula and its slopes are finite."""
    limits = jnp.finfo(u.log.dtype)
    return jnp.exp(u.log).clip(limits.tiny**0.25, 1 - limits.epsneg)


def _partial(cdf: Cdf, u: Float[Array, " column"], chosen: Bool[Array, " column"]) -> Array:
    """`cdf` at `u`, differentiated once in each of the `chosen` columns."""

    def along(j: int, inner: Cdf, u: Array) -> Array:
        value, slope = jax.jvp(inner, (u,), (jnp.zeros_like(u).at[j].set(1),))
        return jnp.where(chosen[j], slope, value)

    for j in range(len(u)):
        cdf = functools.partial(along, j, cdf)
    return cdf(u)


@eqx.filter_jit
def log_rows(
    cdf: Callable[[Family, Array], Array], copula: Family, cells: Cells
) -> tuple[Float[Array, " row"], Float[Array, " row"]]:
    """Each row's log-likelihood, and a bound on its rounding error."""
    lower, has_lower, upper, has_upper = finite_bounds(cells)
    low = plain(lower)
    high = plain(cells.upper)
    width = jnp.exp(cells.log_width)

    # Across a narrow cell the difference would cancel, so its slope is integrated instead.
    room = _NARROW * jnp.exp(jnp.minimum(lower.log, upper.log_c))
    is_narrow = has_lower & has_upper & (width < room)
    inside = low + width * jnp.asarray(gauss_legendre(2)[0], low.dtype)[:, None, None]
    nodes = jnp.where(is_narrow, inside, jnp.stack([high, low]))
    signs = jnp.stack([jnp.ones_like(low), jnp.where(has_lower, -1.0, 0.0)])
    weights = jnp.where(is_narrow, width / 2, signs)

    dim = cells.shape[1]
    corners = np.array(list(itertools.product((0, 1), repeat=dim))), np.arange(dim)

    def of_row(row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        nodes, weights, is_slope = row
        values = jax.vmap(lambda u: _partial(lambda u: cdf(copula, u), u, is_slope))(nodes[corners])
        return log_signed_sum(weights[corners].prod(1) * values)

    by_row = nodes.swapaxes(0, 1), weights.swapaxes(0, 1), is_narrow | (cells.kind == Kind.POINT)
    return jax.lax.map(of_row, by_row, batch_size=max(_BATCH_TERMS >> 2 * dim, 1))


def draw_cell(
    cdf: Cdf, u: Prob, known: Array, column: Array, cell: Cells, uniform: Array
) -> tuple[Prob, Array]:
    """`Copula.draw_cell`, by inverting the conditional distribution function in the logit."""
    is_drawn = column[:, None] == jnp.arange(known.shape[1])
    top = 1 - jnp.finfo(uniform.dtype).epsneg
    others = jnp.where(known, plain(u), top)

    def joint(logit: Array) -> Array:
        points = jnp.where(is_drawn, jnp.minimum(jax.nn.sigmoid(logit), top)[:, None], others)
        return jax.vmap(functools.partial(_partial, cdf))(points, known & ~is_drawn)

    reach = 16.0 if is_single(uniform) else 36.0
    low, high = (jnp.clip(end.log - end.log_c, -reach, reach) for end in (cell.lower, cell.upper))
    below, through, whole = jax.lax.map(joint, jnp.stack([low, high, jnp.full_like(low, reach)]))
    tiny = jnp.finfo(below.dtype).tiny

    def excess(logit: Array) -> Array:
        """In log odds, which are nearly linear in the logit."""
        reached = joint(logit)
        odds = jnp.maximum(reached - below, tiny) / jnp.maximum(through - reached, tiny)
        return jnp.log(odds) - special.logit(uniform)

    guess = special.logit(jax.nn.sigmoid(low) * (1 - uniform) + jax.nn.sigmoid(high) * uniform)
    root = solve_increasing(excess, low, high, guess, tolerance=1e-5)
    mass = jnp.maximum(through - below, tiny)
    return Prob(jax.nn.log_sigmoid(root), jax.nn.log_sigmoid(-root)), jnp.log(mass / whole)
