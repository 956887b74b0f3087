"""The positive stable law with Laplace transform `exp(-t**alpha)`, which is Gumbel's frailty.

As `alpha` nears 1 the law collapses to a spike with a long thin tail. So everything is written in
`eps = 1 - alpha` and in the variable `x` defined by

    log V = (eps / alpha) (x + log eps) + log alpha,

whose density has a limit (Landau's) and derivatives that do not cancel.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._numerics import elementary
from jaxcopula._numerics.chebyshev import Grid
from jaxcopula._numerics.logspace import log1p_ratio, log_exprel, log_sum_exp, sinc
from jaxcopula._numerics.quadrature import gauss_legendre, half_line
from jaxcopula._numerics.roots import solve_increasing

LOWEST = -14.0  # below this x the log density is under -1e6
_GRID = Grid(-1.4, 4.0, pieces=40, order=14)  # in asinh(asinh(x / 2) / 1.5)
_PAST_THE_GRID = 1e18  # in x, and with a square that float32 can hold
_ANGLES = gauss_legendre(64)
_RADII = half_line(96, -3.7, 4.4)


def log_value(x: Array, eps: Array) -> Array:
    """`log V` at `x`."""
    return eps / (1 - eps) * (x + jnp.log(eps)) + jnp.log1p(-eps)


def zolotarev(angle: Array, eps: Array) -> Array:
    """Zolotarev's function on (0, pi), as a log ratio to its value at 0.

    `x` is distributed as this function of a uniform angle, plus a standard Gumbel variable.
    """
    w = angle / jnp.tan(angle) * sinc(eps * angle) + eps / 2 * (angle * sinc(eps * angle / 2)) ** 2
    first = (1 - eps) * (log1p_ratio(-eps) - w * log1p_ratio(-eps * w))
    return jnp.maximum(first + jnp.log(sinc(eps * angle) / sinc(angle)), 0.0)


def _left_density(x: Array, eps: Array) -> Array:
    """`log p(x) + exp(-x)` by Zolotarev's integral, whose integrand peaks sharply as x grows."""
    level = jnp.log1p(45 * jnp.exp(x))
    ends = jnp.full_like(x, 1e-4), jnp.full_like(x, 3.1415)
    last = solve_increasing(lambda angle: zolotarev(angle, eps) - level, *ends, jnp.ones_like(x))
    nodes, weights = (jnp.asarray(part, x.dtype) for part in _ANGLES)
    b = zolotarev(last[..., None] * nodes, eps)
    terms = b - jnp.exp(-x)[..., None] * jnp.expm1(b) + jnp.log(weights)
    return log_sum_exp(terms) - x + jnp.log(last / math.pi)


def _right_density(x: Array, eps: Array) -> Array:
    """`log p(x) + exp(-x)` by inverting the Laplace transform, which oscillates as x falls."""
    beyond = jnp.maximum(x, 0.0)
    reach = jax.lax.stop_gradient(1 / (1 + beyond * jnp.exp(log_exprel(-eps * beyond))))
    nodes, weights = (jnp.asarray(part, x.dtype) for part in _RADII)
    t = reach[..., None] * nodes
    offset = jnp.log(t) - (1 - eps) * log1p_ratio(-eps)
    g = x[..., None] + offset
    turn = math.pi * eps
    rate = g * jnp.exp(log_exprel(-eps * g)) * jnp.cos(turn)
    rate += math.pi * turn / 2 * sinc(turn / 2) ** 2
    phase = t * jnp.exp(-eps * g) * math.pi * sinc(turn)
    exponent = jnp.exp(-x)[..., None] - t * rate - eps * offset
    area = (weights * nodes * jnp.exp(exponent) * sinc(phase)).sum(-1)
    return jnp.log(area * sinc(turn) / (1 - eps)) + 2 * jnp.log(reach) - eps * x


def _trend(x: Array, eps: Array) -> Array:
    """The right tail's shape, which leaves a slowly varying remainder to interpolate."""
    size = 1 + elementary.softplus(x)
    return -eps * size - 2 * (elementary.log(size) + log_exprel(-eps * size))


@jax.jit
def density_table(eps: Array) -> Array:
    """Coefficients for `log_density`; they depend on `eps` alone, so all rows share them."""
    fixed = jax.lax.stop_gradient(eps)
    x = jnp.asarray(2 * np.sinh(1.5 * np.sinh(_GRID.nodes)), eps.dtype)
    x = jnp.minimum(x, 40 / fixed)  # the remainder is constant from here on
    switch = jnp.log1p(-fixed) + 1.2 + 1.3 * (1 - fixed) ** 2
    right = jnp.maximum(x, switch)
    is_left = x < switch
    left = jnp.minimum(x, switch)
    values = jnp.where(is_left, _left_density(left, eps), _right_density(right, eps))
    return _GRID.fit(values - _trend(x, eps))


def _arcsinh(x: Array) -> Array:
    """Quicker than JAX's, for `x` from about -10 to 1e18.

    With `elementary.log`, XLA would work it out anew for each term that the grid looks up.
    """
    return jnp.log(x + jnp.sqrt(1 + x * x))


def log_density(x: Array, eps: Array, table: Array) -> Array:
    """Log density of `x`, for `x >= LOWEST`."""
    within = jnp.clip(x, LOWEST, _PAST_THE_GRID)
    remainder = _GRID.evaluate(table, _arcsinh(_arcsinh(within / 2) / 1.5))
    return remainder + _trend(x, eps) - jnp.exp(-jnp.maximum(x, LOWEST))
