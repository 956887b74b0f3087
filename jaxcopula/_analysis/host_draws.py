"""Draws in NumPy from the default model's families.

XLA takes longer to compile their random numbers than a report takes to use them. A draw is a map
from a variate of `traits.noise` for each cell, and a few uniforms for each row, to the copula's
uniforms. Nearby parameters give nearby draws.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float
from scipy import special

from jaxcopula._copulas.archimedean.clayton import Clayton
from jaxcopula._copulas.archimedean.gumbel import Gumbel
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.elliptical.gaussian import Gaussian
from jaxcopula._copulas.survival import Survival
from jaxcopula._numerics.programs import brief_program

Table = Float[np.ndarray, "column row"]
Shared = Float[np.ndarray, "4 row"]

_WEAK = 0.1  # the theta under which a difference of logarithms would lose digits
_TINY = 1e-30  # in place of an exponential variate of 0, which float32 gives now and then
_REACH = 8
_NODES_A_UNIT = 256
_CDF = special.ndtr(np.arange(-_REACH, _REACH, 1 / _NODES_A_UNIT, dtype=np.float32))
_RISE = np.diff(_CDF, append=_CDF[-1])


def serves(copula: Copula) -> bool:
    if isinstance(copula, Survival):
        return serves(copula.base)
    return isinstance(copula, Gaussian | Clayton | Gumbel)


def shared_uniforms(rng: np.random.Generator, rows: int) -> Shared:
    return np.maximum(rng.random((4, rows)), _TINY)


def at(like: Copula, free: np.ndarray) -> Callable[[Table, Shared], Table]:
    """The draw of a family that this module `serves`, at a free vector."""
    if isinstance(like, Survival):
        base = at(like.base, free)
        return lambda noise, shared: 1 - base(noise, shared)
    if isinstance(like, Gaussian):
        factor = np.asarray(_factor(like, free))
        return lambda noise, _: _normal_cdf(factor @ noise)
    return functools.partial(_clayton if isinstance(like, Clayton) else _gumbel, float(free[0]))


@brief_program
def _factor(like: Gaussian, free: Array) -> Array:
    return like.from_free(free)[0].correlation.cholesky()


def _normal_cdf(z: Table) -> Table:
    """In float32 by interpolation, which is four times as fast and within 1e-6."""
    if z.dtype != np.float32:
        return special.ndtr(z)
    position = z * _NODES_A_UNIT
    node = np.floor(position)
    index = (node + _REACH * _NODES_A_UNIT).astype(np.intp)
    return _CDF.take(index, mode="clip") + (position - node) * _RISE.take(index, mode="clip")


def _clayton(free: float, noise: Table, shared: Shared) -> Table:
    """`(1 + E / V)**(-1 / theta)`, for a gamma frailty `V`."""
    theta = max(float(np.exp(free)), 1e-12)
    log_frailty = _log_gamma(1 / theta, shared).astype(noise.dtype)
    if theta < _WEAK:
        return np.exp(np.log1p(noise * np.exp(-log_frailty)) / -theta)
    return np.exp((np.log(noise + (np.exp(log_frailty) + _TINY)) - log_frailty) / -theta)


def _log_gamma(shape: float, shared: Shared) -> np.ndarray:
    """One try of Marsaglia and Tsang's method. The few that it refuses are drawn by inversion."""
    d = shape + 2 / 3
    x = special.ndtri(shared[0])
    root = np.maximum(1 + x / np.sqrt(9 * d), 1e-30)
    log_cube = 3 * np.log(root)
    is_refused = np.log(shared[1]) > x * x / 2 + d * (1 - root * root * root + log_cube)
    raised = np.log(d) + log_cube
    raised[is_refused] = np.log(special.gammaincinv(shape + 1, shared[2, is_refused]))
    # A Gamma(a + 1) times U**(1 / a) is a Gamma(a), and its log cannot underflow.
    return raised + np.log(shared[3]) / shape


def _gumbel(free: float, noise: Table, shared: Shared) -> Table:
    """`exp(-(E / V)**alpha)`, for a positive stable frailty `V`, by Kanter's formula."""
    alpha = float(special.expit(-free))
    rest = max(float(special.expit(free)), 1e-30)
    angle = np.pi * shared[0]
    log_power = alpha * np.log(np.sin(alpha * angle)) - np.log(np.sin(angle))
    log_power += rest * np.log(np.sin(rest * angle) / -np.log(shared[1]))
    return np.exp(-np.exp(alpha * np.log(noise + _TINY) - log_power.astype(noise.dtype)))
