"""Functions that keep their digits, and their gradients, at the ends of their range.

Each branch of a `where` gets a harmless argument outside its own range, since a NaN in the unused
branch would still reach the gradient.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._numerics import elementary
from jaxcopula._numerics.arrays import horner

# Stands for log(0) where an infinity would turn a gradient into NaN.
LOG_ZERO = -1e12
LOG_HALF = math.log(0.5)
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Prob(NamedTuple):
    """A probability `u`, held as `log u` and `log(1 - u)` so that both tails are exact."""

    log: Array
    log_c: Array

    @classmethod
    def of(cls, u: Array) -> "Prob":
        return cls(elementary.log(u), elementary.log1p(-u))

    def flip(self) -> "Prob":
        """`1 - u`."""
        return Prob(self.log_c, self.log)


@jax.jit
def log1mexp(x: Array) -> Array:
    """`log(1 - exp(x))` for `x < 0`."""
    near = x > LOG_HALF
    if_near = jnp.log(-jnp.expm1(jnp.where(near, x, -1.0)))
    return jnp.where(near, if_near, jnp.log1p(-jnp.exp(jnp.where(near, -1.0, x))))


def complement(x: Array) -> Array:
    """A quicker `log1mexp`, whose result has only absolute accuracy where it is near 0."""
    return elementary.log(-elementary.expm1(jnp.minimum(x, -jnp.finfo(x.dtype).tiny)))


@jax.jit
def log_exprel(x: Array) -> Array:
    """`log((exp(x) - 1) / x)`, which is 0 at 0."""
    small = jnp.abs(x) < 0.2
    near = jnp.where(small, x, 0.0)
    size = jnp.where(small, 1.0, jnp.abs(x))
    series = near / 2 + horner([0, 1 / 24, -1 / 2880, 1 / 181440, -1 / 9676800], near * near)
    far = jnp.maximum(x, 0.0) + elementary.log(-elementary.expm1(-size) / size)
    return jnp.where(small, series, far)


@jax.jit
def log1p_ratio(x: Array) -> Array:
    """`log(1 + x) / x`, which is 1 at 0."""
    small = jnp.abs(x) < 0.02
    series = horner([(-1) ** k / (k + 1) for k in range(9)], jnp.where(small, x, 0.0))
    far = jnp.where(small, 1.0, x)
    return jnp.where(small, series, jnp.log1p(far) / far)


@jax.jit
def sinc(x: Array) -> Array:
    """`sin(x) / x`."""
    small = jnp.abs(x) < 0.1
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = horner([(-1) ** k / math.factorial(2 * k + 1) for k in range(5)], near * near)
    return jnp.where(small, series, jnp.sin(far) / far)


def log_cosh(x: Array) -> Array:
    """`log(cosh(x))`, with full relative accuracy near 0."""
    small = jnp.abs(x) < 1
    near = jnp.log1p(2 * jnp.sinh(jnp.where(small, x, 0.0) / 2) ** 2)
    return jnp.where(small, near, jnp.logaddexp(x, -x) + LOG_HALF)


@jax.jit
def log_neg_log(u: Prob) -> Array:
    """`log(-log u)`, also where `u` is so near 1 that `log u` has underflowed."""
    top = u.log_c < -20
    series = u.log_c + elementary.exp(u.log_c) / 2
    return jnp.where(top, series, elementary.log(-jnp.where(top, -1.0, u.log)))


@jax.jit
def exp_neg_exp(x: Array) -> Prob:
    """The probability `exp(-exp(x))`: the inverse of `log_neg_log`."""
    size = jnp.exp(jnp.minimum(x, 40.0))
    small = x < -20
    return Prob(-size, jnp.where(small, x - size / 2, log1mexp(-jnp.where(small, 1.0, size))))


@jax.jit
def stirling_error(a: Array) -> Array:
    """`log Gamma(a)` less Stirling's formula `(a - 1/2) log a - a + log sqrt(2 pi)`."""
    large = a > 15
    inverse = 1 / jnp.where(large, a, 15.0)
    small = jnp.where(large, 1.0, a)
    series = inverse * horner([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], inverse**2)
    direct = jax.lax.lgamma(small) - (small - 0.5) * jnp.log(small) + small - LOG_ROOT_TWO_PI
    return jnp.where(large, series, direct)


def log_gamma_ratio(a: Array, b: Array | float) -> Array:
    """`log(Gamma(a + b) / Gamma(a))`, without the cancellation of two large terms."""
    main = (a - 0.5) * jnp.log1p(b / a) + b * (jnp.log(a + b) - 1)
    return main + stirling_error(a + b) - stirling_error(a)


def log_gamma_density(shape: Array, y: Array) -> Array:
    """Log density at `y` of the logarithm of a gamma variable with mean 1."""
    small = jnp.abs(y) < 0.1
    series = horner([0, 0, *(1 / math.factorial(k) for k in range(2, 11))], jnp.where(small, y, 0))
    excess = jnp.where(small, series, jnp.expm1(jnp.minimum(y, 40.0)) - y)
    return 0.5 * jnp.log(shape) - LOG_ROOT_TWO_PI - stirling_error(shape) - shape * excess


def log_sum_exp(x: Array, axis: int = -1, log: Callable[[Array], Array] = jnp.log) -> Array:
    """`log(sum(exp(x)))` for finite `x`: fewer operations to compile than JAX's own."""
    peak = jax.lax.stop_gradient(x.max(axis, keepdims=True))
    return log(jnp.exp(x - peak).sum(axis)) + peak.squeeze(axis)


def log_weights(logits: Array) -> Array:
    """Log weights from their log ratios to the last."""
    return jax.nn.log_softmax(jnp.append(logits, 0.0))
