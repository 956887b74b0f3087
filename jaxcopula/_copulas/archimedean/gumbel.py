"""The Gumbel copula, with generator `(-log u)**theta` and a positive stable frailty."""

import functools
import math
from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcopula._copulas.archimedean.built_in import (
    AbstractFrailtyFamily,
    column_max,
    column_sum,
    depths,
    log_polynomials,
)
from jaxcopula._copulas.archimedean.frailty import AbstractFrailty
from jaxcopula._copulas.archimedean.from_generator import LogDerivative
from jaxcopula._copulas.parameters import scalar_parameter
from jaxcopula._numerics import elementary, stable
from jaxcopula._numerics.arrays import at_least, is_single, stored
from jaxcopula._numerics.logspace import Prob, exp_neg_exp, log_neg_log

_MOST_PLAIN = 5  # columns, up to which float32 holds the polynomial without logarithms


@final
class _Stable(AbstractFrailty):
    """The coordinate takes steps of `eps` in `log V` across the spike, and of 1 along the tail."""

    eps: Array
    table: Array

    def at(self, t: Array) -> tuple[Array, Array]:
        eps = jax.lax.stop_gradient(self.eps)  # any map will do, and a fixed one cancels least
        alpha = 1 - eps
        bend = t + jnp.log(eps) - 1
        x = alpha * (t + alpha / eps * elementary.softplus(bend))
        slope = alpha * (1 + alpha / eps * jax.nn.sigmoid(bend))
        log_density = stable.log_density(x, self.eps, self.table) + elementary.log(slope)
        return stable.log_value(x, self.eps), log_density

    def coordinate(self, log_v: Array) -> Array:
        alpha = 1 - self.eps
        beyond = log_v - stable.log_value(jnp.zeros(()), self.eps)
        along = jnp.maximum(beyond, 0.0) + alpha * (1 - jnp.log(self.eps))
        return jnp.maximum(jnp.minimum(beyond / self.eps, along), stable.LOWEST / alpha)

    def smooth_range(self) -> tuple[Array, float]:
        return jnp.where(self.eps < 0.8, 2.0, -jnp.inf), jnp.inf


@final
class Gumbel(AbstractFrailtyFamily):
    """The Gumbel copula: dependence in the upper tail.

    Parameters
    ----------
    theta
        At least 1, which is independence.

    Examples
    --------
    >>> round(float(jc.Gumbel(2.0).cdf([0.5, 0.5])), 3)
    0.375
    """

    theta: Array
    ranges: ClassVar = {"theta": (1.0, np.inf)}
    start_thetas: ClassVar[tuple[float, float]] = (1.15, 4.0)

    def __init__(self, theta: ArrayLike) -> None:
        self.theta = scalar_parameter("Gumbel", "theta", theta, least=1.0)

    def _eps(self, floor: float) -> Array:
        """`1 - 1 / theta`, kept off 0 so that its log carries the gradient at independence."""
        return at_least((self.theta - 1) / self.theta, floor)

    def log_generator(self, u: Prob) -> Array:
        return self.theta * log_neg_log(u)

    def log_slope(self, u: Prob) -> Array:
        return jnp.log(self.theta) + (self.theta - 1) * log_neg_log(u) - u.log

    def log_inverse(self, log_t: Array) -> Prob:
        return exp_neg_exp(log_t / self.theta)

    def log_derivatives(self, most: int) -> LogDerivative:
        eps = self._eps(1e-30 if is_single(self.theta) else 1e-150)
        polynomial = log_polynomials(
            lambda k, j: (k - j) + eps * j, lambda k, j: 1 / self.theta, most
        )

        def log_derivative(log_t: Array, k: Array) -> Array:
            log_x = log_t / self.theta
            return polynomial(log_x, k) - jnp.exp(log_x) - k * log_t

        return log_derivative

    def log_density_at(self, u: Array) -> Array:
        """Plain `u` needs no complement. The generator's terms are scaled by the largest."""
        theta = self.theta
        dim = u.shape[-1]
        depth = depths(u)
        logs = stored(elementary.log(depth))
        peak = jax.lax.stop_gradient(column_max(logs))
        scaled_t = column_sum(elementary.exp(theta * (logs - peak)))
        log_x = stored(peak + elementary.log(scaled_t) * (1 / theta))
        log_slopes = (theta - 1) * column_sum(logs) + column_sum(depth)
        if dim > _MOST_PLAIN:
            top = self.log_derivatives(dim)(theta * log_x, jnp.asarray(dim))
            return top + dim * jnp.log(theta) + log_slopes
        x = elementary.exp(log_x)
        log_polynomial = log_x + elementary.log(_plain_polynomial(theta, dim, x))
        return log_polynomial - x - dim * theta * log_x + log_slopes

    def frailty(self) -> _Stable:
        eps = self._eps(1e-16)
        return _Stable(eps, stable.density_table(eps))

    def sample_log_frailty(self, key: Array, n: int) -> Array:
        angle_key, noise_key = jax.random.split(key)
        eps = self._eps(1e-30)
        angle = jax.random.uniform(angle_key, (n,), minval=1e-7, maxval=1 - 1e-7 * is_single(eps))
        x = stable.zolotarev(math.pi * angle, eps) + jax.random.gumbel(noise_key, (n,))
        return stable.log_value(x, eps)


def _plain_polynomial(theta: Array, order: int, x: Array) -> Array:
    """The polynomial of `log_derivatives`, times `theta**order / x`."""
    coefficients = [jnp.ones_like(theta)]
    for k in range(1, order):
        stayed = [c * (theta * (k - j) + (theta - 1) * j) for j, c in enumerate(coefficients, 1)]
        coefficients = [stayed[0], *map(jnp.add, stayed[1:], coefficients), coefficients[-1]]
    return functools.reduce(lambda total, c: total * x + c, reversed(coefficients))
