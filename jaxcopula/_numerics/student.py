"""Student's t distribution, differentiable in the degrees of freedom.

With `x = sqrt(df) sinh(w)` the density of `w` is proportional to `cosh(w)**-df`, whose tail is a
smooth integral for every `df`. A fixed rule for it has derivatives of all orders.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._numerics import elementary, normal
from jaxcopula._numerics.arrays import is_single
from jaxcopula._numerics.chebyshev import Grid
from jaxcopula._numerics.logspace import Prob, log_cosh, log_exprel, log_gamma_ratio
from jaxcopula._numerics.quadrature import half_line
from jaxcopula._numerics.roots import solve_increasing

_NODES, _WEIGHTS = half_line(56, -3.4, 4.3)
_GRID = Grid(0.0, 6.0, pieces=12, order=14)  # in asinh of the normal score, so scores up to 200


def log_pdf(x: Array, df: Array) -> Array:
    constant = log_gamma_ratio(df / 2, 0.5) - 0.5 * jnp.log(math.pi * df)
    return constant - (df + 1) / 2 * jnp.log1p(x * x / df)


def _log_tail(w: Array, df: Array) -> Array:
    slope = jnp.tanh(w)
    reach = jax.lax.stop_gradient(1 / (df * slope + jnp.minimum(df, jnp.sqrt(df))))
    t = reach[..., None] * jnp.asarray(_NODES, w.dtype)
    # log(cosh(w + t) / cosh(w)), with nothing to cancel. Far out it grows as t does.
    near = jnp.minimum(t, 20.0)
    grown = jnp.expm1(near)
    excess = grown * (grown + slope[..., None] * (grown + 2)) / (2 * (grown + 1))
    drop = elementary.log1p(excess) + (t - near)
    area = reach * (jnp.exp(-jnp.expand_dims(df, -1) * drop) * jnp.asarray(_WEIGHTS, w.dtype)).sum(
        -1
    )
    return log_gamma_ratio(df / 2, 0.5) - 0.5 * math.log(math.pi) - df * log_cosh(w) + jnp.log(area)


@jax.jit
def cdf(x: Array, df: Array) -> Prob:
    """Both log tails at a finite `x`."""
    small = _log_tail(jnp.arcsinh(jnp.where(x < 0, -x, x) / jnp.sqrt(df)), df)
    large = jnp.log1p(-jnp.exp(small))
    return Prob(jnp.where(x < 0, small, large), jnp.where(x < 0, large, small))


@jax.jit
def quantile_table(df: Array) -> Array:
    """What `quantile` interpolates: `sqrt(df log(1 + x**2 / df)) / z`, which stays near 1."""
    z = jnp.asarray(np.sinh(_GRID.nodes), df.dtype)
    target = normal.cdf(z).log_c

    def shortfall(w: Array) -> Array:
        return target - _log_tail(w, df)

    guess = z / jnp.sqrt(df) + z * z / (2 * df)
    w = solve_increasing(shortfall, jnp.zeros_like(z), 2 * guess + 1 / df, guess)
    constant = log_gamma_ratio(df / 2, 0.5) - 0.5 * math.log(math.pi)
    for _ in range(2):  # these steps carry the first and second derivatives in df
        log_tail = _log_tail(w, df)
        w = w + (log_tail - target) * jnp.exp(log_tail - constant + df * log_cosh(w))
    return _GRID.fit(jnp.sqrt(2 * df * log_cosh(w)) / z)


@jax.jit
def quantile(z: Array, df: Array, table: Array) -> Array:
    """The t quantile at the probability whose normal score is `z`; NaN where it would overflow."""
    y = z * _GRID.evaluate(table, jnp.arcsinh(jnp.abs(z)))
    growth = log_exprel(y * y / df) / 2
    limit = 22.0 if is_single(z) else 200.0
    return jnp.where(growth < limit, y * jnp.exp(jnp.minimum(growth, limit)), jnp.nan)
