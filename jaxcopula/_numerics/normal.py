"""The standard normal distribution in log space.

JAX's `ndtr` and `ndtri` evaluate several branches for every element, and some versions lose digits
in the tails. Here each is one polynomial, fitted on first use, that holds over the whole range.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from jaxcopula._numerics.arrays import Pair, horner, is_single, stored
from jaxcopula._numerics.logspace import LOG_HALF, LOG_ROOT_TWO_PI, Prob

_TAIL_CENTRE = 5.0
_ROOT_TOP = (-2 * LOG_HALF) ** -0.125


def _interpolant(f: Callable[[np.ndarray], np.ndarray], degree: int) -> list[float]:
    return np.real(Chebyshev.interpolate(f, degree).convert(kind=Polynomial).coef).tolist()


@functools.cache
def _tail_coefficients(degree: int) -> list[float]:
    def scaled(t: np.ndarray) -> np.ndarray:
        x = _TAIL_CENTRE * (1 + t) / (1 - t)
        return 0.5 * special.erfcx(x / math.sqrt(2)) * (x + _TAIL_CENTRE)

    return _interpolant(scaled, degree)


@functools.cache
def _quantile_coefficients(degree: int) -> list[float]:
    def ratio(t: np.ndarray) -> np.ndarray:
        radius = (_ROOT_TOP * (t + 1) / 2) ** -4
        return -special.ndtri_exp(-0.5 * radius**2) / radius

    return _interpolant(ratio, degree)


def log_pdf(x: Array) -> Array:
    return -0.5 * x * x - LOG_ROOT_TWO_PI


@jax.jit
def scaled_tail(x: Array) -> Array:
    """`P(Z > x) * exp(x**2 / 2)` for `x >= 0`."""
    coefficients = _tail_coefficients(10 if is_single(x) else 22)
    return horner(coefficients, 1 - 2 * _TAIL_CENTRE / (x + _TAIL_CENTRE)) / (x + _TAIL_CENTRE)


@jax.custom_jvp
@jax.jit
def tail_quantile(log_p: Array) -> Array:
    """The `x >= 0` with `log P(Z > x) = log_p`, for `log_p <= log(1/2)`."""
    radius = jnp.sqrt(-2 * log_p)
    # Dividing first avoids a reciprocal square root, which costs six plain ones on a CPU.
    t = (2 / _ROOT_TOP) * jnp.sqrt(jnp.sqrt(radius / (-2 * log_p))) - 1
    return stored(radius * horner(_quantile_coefficients(13 if is_single(log_p) else 30), t))


@tail_quantile.defjvp
def _tail_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x = tail_quantile(*primals)
    return x, -math.sqrt(2 * math.pi) * scaled_tail(x) * tangents[0]


@jax.jit
def quantile(u: Prob) -> Array:
    """The normal score of a probability."""
    low = u.log < u.log_c
    return jnp.where(low, -1.0, 1.0) * tail_quantile(jnp.where(low, u.log, u.log_c))


@jax.custom_jvp
@jax.jit
def cdf(x: Array) -> Prob:
    """Both log tails at a finite `x`."""
    small = jnp.log(scaled_tail(jnp.abs(x))) - 0.5 * x * x
    large = jnp.log1p(-jnp.exp(small))
    return Prob(jnp.where(x < 0, small, large), jnp.where(x < 0, large, small))


@cdf.defjvp
def _cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Prob, Prob]:
    u = cdf(*primals)
    density = log_pdf(*primals)
    (step,) = tangents
    return u, Prob(jnp.exp(density - u.log) * step, -jnp.exp(density - u.log_c) * step)


@jax.custom_jvp
def tails(x: Array) -> tuple[Array, Array]:
    """`P(Z <= x)` and `P(Z > x)`, each with all its digits."""
    small = scaled_tail(jnp.abs(x)) * jnp.exp(-x * x / 2)
    return jnp.where(x < 0, small, 1 - small), jnp.where(x < 0, 1 - small, small)


@tails.defjvp
def _tails_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    change = jnp.exp(log_pdf(*primals)) * tangents[0]
    return tails(*primals), (change, -change)
