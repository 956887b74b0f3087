"""The Clayton copula, with generator `(u**-theta - 1) / theta` and a gamma frailty."""

import math
from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcopula._copulas.archimedean.base import TopCorners
from jaxcopula._copulas.archimedean.built_in import (
    AbstractFrailtyFamily,
    column_max,
    column_sum,
    depths,
)
from jaxcopula._copulas.archimedean.frailty import AbstractFrailty
from jaxcopula._copulas.archimedean.from_generator import LogDerivative
from jaxcopula._copulas.parameters import scalar_parameter
from jaxcopula._numerics import elementary
from jaxcopula._numerics.arrays import at_least, horner, stored
from jaxcopula._numerics.linalg import product
from jaxcopula._numerics.logspace import (
    Prob,
    exp_neg_exp,
    log1p_ratio,
    log_exprel,
    log_gamma_density,
    log_neg_log,
)
from jaxcopula._numerics.lookup import look_up
from jaxcopula._numerics.variates import sample_log_gamma

_EXPREL = [1 / math.factorial(k + 1) for k in range(10)]
_LOG1P_RATIO = [(-1) ** k / (k + 1) for k in range(9)]


@final
class _Gamma(AbstractFrailty):
    """Mean 1 and variance `theta`."""

    theta: Array

    @property
    def _unit(self) -> Array:
        return jnp.sqrt(self.theta / (1 + self.theta))

    def at(self, t: Array) -> tuple[Array, Array]:
        log_v = t * self._unit
        return log_v, log_gamma_density(1 / self.theta, log_v) + jnp.log(self._unit)

    def coordinate(self, log_v: Array) -> Array:
        return log_v / self._unit

    def smooth_range(self) -> tuple[float, Array]:
        return -jnp.inf, jnp.log(self.theta)


@final
class Clayton(AbstractFrailtyFamily):
    """The Clayton copula: dependence in the lower tail.

    Parameters
    ----------
    theta
        At least 0, which is independence.

    Examples
    --------
    >>> round(float(jc.Clayton(2.0).cdf([0.5, 0.5])), 3)
    0.378
    """

    theta: Array
    ranges: ClassVar = {"theta": (0.0, np.inf)}
    start_thetas: ClassVar[tuple[float, float]] = (0.3, 6.0)

    def __init__(self, theta: ArrayLike) -> None:
        self.theta = scalar_parameter("Clayton", "theta", theta, least=0.0)

    @property
    def _theta(self) -> Array:
        return at_least(self.theta, 1e-14 if self.theta.dtype == jnp.float64 else 1e-8)

    def log_generator(self, u: Prob) -> Array:
        return log_neg_log(u) + log_exprel(-self._theta * u.log)

    def log_slope(self, u: Prob) -> Array:
        return -(1 + self._theta) * u.log

    def _neg_log_inverse(self, log_t: Array) -> Array:
        """`log(1 + theta t) / theta`, whose gradient must not cancel as theta nears 0."""
        log_size = jnp.log(self._theta) + log_t
        small = log_size < 0
        t = jnp.exp(jnp.where(small, log_t, 0.0))
        far = jax.nn.softplus(jnp.where(small, 0.0, log_size)) / self._theta
        return jnp.where(small, t * log1p_ratio(self._theta * t), far)

    def log_inverse(self, log_t: Array) -> Prob:
        tiny = log_t < -60  # then -log psi is t itself, which may underflow
        size = self._neg_log_inverse(jnp.where(tiny, 0.0, log_t))
        return exp_neg_exp(jnp.where(tiny, log_t, jnp.log(size)))

    def _log_rising(self, most: int) -> Array:
        """The sums of `log(1 + i theta)` over `i < k`, for each `k` up to `most`."""
        logs = jnp.log1p(self._theta * np.arange(most, dtype=self.theta.dtype))
        return product(jnp.asarray(np.tri(most + 1, most, -1), logs.dtype), logs)

    def log_derivatives(self, most: int) -> LogDerivative:
        rising = self._log_rising(most)

        def log_derivative(log_t: Array, k: Array) -> Array:
            return look_up(rising, k) - (1 + k * self._theta) * self._neg_log_inverse(log_t)

        return log_derivative

    def log_density_at(self, u: Array) -> Array:
        depth = depths(u)
        return self._from_depths(depth, column_sum(depth), len(depth))

    def log_corners(self, corners: TopCorners) -> Array:
        upper, has_upper, is_point = corners
        depth = jnp.where(has_upper, -upper.log, 0.0)
        return self._from_depths(depth, jnp.where(is_point, depth, 0.0).sum(0), is_point.sum(0))

    def _from_depths(self, depth: Array, of_points: Array, order: Array | int) -> Array:
        """From `-log u`, and its sum over the points, which number `order`.

        The generator's terms are summed as they are, scaled by the largest power of `u`.
        """
        theta = self._theta
        shift = jax.lax.stop_gradient(theta * column_max(depth))
        floor = elementary.exp(-shift)
        power = theta * depth
        # Near independence the gradients of the differences would cancel, so series stand in.
        is_small = power < 0.1
        series = depth * horner(_EXPREL, jnp.where(is_small, power, 0.0)) * floor
        direct = (elementary.exp(power - shift) - floor) * (1 / theta)
        scaled_t = column_sum(stored(jnp.where(is_small, series, direct)))
        is_near = theta * scaled_t < 0.02 * floor
        t = jnp.where(is_near, scaled_t, 0.0) / jnp.where(is_near, floor, 1.0)
        far = (shift + elementary.log1p(elementary.expm1(-shift) + theta * scaled_t)) * (1 / theta)
        neg_log_inverse = jnp.where(is_near, t * horner(_LOG1P_RATIO, theta * t), far)
        rising = look_up(self._log_rising(len(depth)), order)
        return rising + (1 + theta) * of_points - (1 + order * theta) * neg_log_inverse

    def frailty(self) -> _Gamma:
        return _Gamma(self._theta)

    def sample_log_frailty(self, key: Array, n: int) -> Array:
        theta = jnp.maximum(self.theta, 100 * jnp.finfo(self.theta.dtype).eps)
        return sample_log_gamma(key, 1 / theta, (n,)) + jnp.log(theta)
