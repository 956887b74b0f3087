"""Logarithms that vectorise on a CPU.

Some versions of XLA call the C library for each float64 logarithm, which also keeps the whole loop
around it from being vectorised. These are within two units in the last place.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._numerics.arrays import horner, on_cpu

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_ATANH = [2 / (2 * k + 1) for k in range(11)]


def _is_slow(x: Array) -> bool:
    return jnp.result_type(x) == jnp.float64 and on_cpu()


def _log_sum(x: Array, excess: Array | None) -> Array:
    """`log x`, from `x = m 2**k` with `m` near 1. `excess` is `x - 1` with all its digits."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    k = jnp.minimum((bits - _ROOT_HALF_BITS) >> 52, 1023)
    # JAX drops a custom rule from the second derivative of a loop, so `f` must have a true slope.
    f = x * jax.lax.bitcast_convert_type((1024 - k) << 52, jnp.float64) / 2 - 1
    if excess is not None:
        f = jnp.where(k == 0, excess, f)
    s = f / (f + 2)
    value = k.astype(jnp.int32) * math.log(2) + s * horner(_ATANH, s * s)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    return _log_sum(x, None) if _is_slow(x) else jnp.log(x)


@jax.custom_jvp
@jax.jit
def log1p(x: Array) -> Array:
    return _log_sum(1 + x, x) if _is_slow(x) else jnp.log1p(x)


log.defjvps(lambda step, _, x: step / x)
log1p.defjvps(lambda step, _, x: step / (1 + x))


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """`log(1 + exp(x))`."""
    return jnp.maximum(x, 0.0) + log1p(jnp.exp(-jnp.abs(x)))


softplus.defjvps(lambda step, _, x: step * jax.nn.sigmoid(x))
