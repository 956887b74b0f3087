"""Logarithms and exponentials that are quick on a CPU.

Some versions of XLA call the C library for each float64 logarithm, which also keeps the whole loop
around it from being vectorised, and its exponential takes nearly twice as long as this one.
These are within two units in the last place, but for the rough ones.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._numerics.arrays import horner, on_cpu

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_ATANH = [2 / (2 * k + 1) for k in range(11)]
# An even and an odd polynomial, whose sum over their difference is `exp` near 0 (as in Cephes).
_EXP_EVEN = [
    1.0,
    2.27265548208155028766e-1 / 2,
    2.52448340349684104192e-3 / 2,
    3.00198505138664455042e-6 / 2,
]
_EXP_ODD = [0.5, 3.02994407707441961300e-2 / 2, 1.26177193074810590878e-4 / 2]
_LOG_TWO = 0.6931471803691238, 1.9082149292705877e-10  # the first's multiples are exact
_BIAS = 1023  # of a float64's exponent
_WHOLE = 2.0**52  # a float64 this large holds a whole number in its last bits


def _is_slow(x: Array) -> bool:
    return jnp.result_type(x) == jnp.float64 and on_cpu()


def _bits(x: Array) -> Array:
    return jax.lax.bitcast_convert_type(x, jnp.uint64)


def _from_bits(bits: Array) -> Array:
    return jax.lax.bitcast_convert_type(bits, jnp.float64)


def _exponent(x: Array) -> tuple[Array, Array]:
    """The `k` for which `x / 2**k` is nearest 1, and `2**(1 - k)`."""
    # Shifts of signed integers and conversions from them have no vector instructions in AVX2.
    biased = (_bits(x) + np.uint64((_BIAS << 52) - _ROOT_HALF_BITS)) >> 52
    k = _from_bits(biased | np.float64(_WHOLE).view(np.uint64)) - (_WHOLE + _BIAS)
    return k, _from_bits((2 * _BIAS + 1 - biased) << 52)


def _log_sum(x: Array, excess: Array | None) -> Array:
    """`log x`, from `x = m 2**k` with `m` near 1. `excess` is `x - 1` with all its digits."""
    k, unit = _exponent(jnp.where(x < 2.0**_BIAS, x, 2.0**_BIAS))
    # JAX drops a custom rule from the second derivative of a loop, so `f` must have a true slope.
    f = x * unit / 2 - 1
    if excess is not None:
        f = jnp.where(k == 0, excess, f)
    s = f / (f + 2)
    value = k * math.log(2) + s * horner(_ATANH, s * s)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)


def _exp_parts(x: Array) -> tuple[Array, Array, Array]:
    """A power of 2, and the two polynomials at what that leaves of `x`."""
    x = jnp.where(x < -709, -709.0, jnp.where(x > 710, 710.0, x))
    k = jnp.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - k * _LOG_TWO[0] - k * _LOG_TWO[1]
    power = _from_bits(_bits(k + (_WHOLE + _BIAS)) << 52)
    return power, horner(_EXP_EVEN, rest * rest), rest * horner(_EXP_ODD, rest * rest)


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    return _log_sum(x, None) if _is_slow(x) else jnp.log(x)


@jax.custom_jvp
@jax.jit
def log1p(x: Array) -> Array:
    return _log_sum(1 + x, x) if _is_slow(x) else jnp.log1p(x)


@jax.custom_jvp
@jax.jit
def exp(x: Array) -> Array:
    """It overflows from 709.4, where `jnp.exp` lasts until 709.8."""
    if not _is_slow(x):
        return jnp.exp(x)
    power, even, odd = _exp_parts(x)
    # The division comes last, because XLA stores a quotient where it would recompute a product.
    return (even + odd) * power / (even - odd)


@jax.custom_jvp
@jax.jit
def expm1(x: Array) -> Array:
    """For `x` under 709."""
    if not _is_slow(x):
        return jnp.expm1(x)
    power, even, odd = _exp_parts(x)
    return (even * (power - 1) + odd * (power + 1)) / (even - odd)


expm1.defjvps(lambda step, _, x: step * exp(x))
exp.defjvps(lambda step, value, _: step * value)
log.defjvps(lambda step, _, x: step / x)
log1p.defjvps(lambda step, _, x: step / (1 + x))


def rough_log(x: Array) -> Array:
    """To within 3e-11, for a finite `x` above 0."""
    if not _is_slow(x):
        return jnp.log(x)
    k, unit = _exponent(x)
    s = (x * unit - 2) / (x * unit + 2)
    return k * math.log(2) + s * horner(_ATANH[:6], s * s)


def rough_exp(x: Array) -> tuple[Array, Array | float]:
    """A numerator and a denominator, right to 11 digits for `x` from -700 to 0."""
    if not _is_slow(x):
        return jnp.exp(x), 1.0
    x = jnp.where(x < -700, -700.0, x)
    k = jnp.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - k * math.log(2)
    even = horner([1, 3 / 28, 1 / 1680], rest * rest)
    odd = rest * horner([1 / 2, 1 / 84], rest * rest)
    return (even + odd) * _from_bits(_bits(k + (_WHOLE + _BIAS)) << 52), even - odd


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """`log(1 + exp(x))`."""
    return jnp.maximum(x, 0.0) + log1p(exp(-jnp.abs(x)))


@softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (step,) = primals, tangents
    small = exp(-jnp.abs(x))  # which the value has computed too
    return softplus(x), step * (jnp.where(x >= 0, 1.0, small) / (1 + small))
