"""The Gumbel copula, with generator `(-log u)**theta` and a positive stable frailty."""

import functools
import math
from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxcopula._copulas.archimedean.base import TopCorners
from jaxcopula._copulas.archimedean.built_in import (
    AbstractFrailtyFamily,
    column_max,
    column_sum,
    depths,
    from_logs,
    log_polynomials,
)
from jaxcopula._copulas.archimedean.frailty import AbstractFrailty
from jaxcopula._copulas.archimedean.from_generator import LogDerivative
from jaxcopula._copulas.parameters import scalar_parameter
from jaxcopula._numerics import elementary, stable
from jaxcopula._numerics.arrays import at_least, horner, is_single, stored
from jaxcopula._numerics.linalg import product
from jaxcopula._numerics.logspace import LOG_ZERO, Prob, exp_neg_exp, log_neg_log

_MOST_PLAIN = 5  # columns, up to which float32 holds the polynomial without logarithms
_MOST_COUNTED = 24  # columns, up to which it holds the polynomial's coefficients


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

    @property
    def _tiny_eps(self) -> Array:
        return self._eps(1e-30 if is_single(self.theta) else 1e-150)

    def log_generator(self, u: Prob) -> Array:
        return self.theta * log_neg_log(u)

    def log_slope(self, u: Prob) -> Array:
        return jnp.log(self.theta) + (self.theta - 1) * log_neg_log(u) - u.log

    def log_inverse(self, log_t: Array) -> Prob:
        return exp_neg_exp(log_t / self.theta)

    def _coefficients(self, most: int) -> Float[Array, "order power"]:
        """Of the polynomials in the derivatives of `psi`, each times `theta**power`."""
        powers = self._tiny_eps ** np.arange(most + 1, dtype=self.theta.dtype)
        return product(jnp.asarray(_counts(most), powers.dtype), powers)

    def _log_polynomials(self, most: int) -> LogDerivative:
        if most > _MOST_COUNTED:
            eps = self._tiny_eps
            return log_polynomials(
                lambda k, j: (k - j) + eps * j, lambda k, j: 1 / self.theta, most
            )
        is_zero = ~_counts(most).any(2)
        logs = jnp.log(self._coefficients(most) + is_zero)
        logs -= jnp.log(self.theta) * np.arange(most + 1, dtype=logs.dtype)
        return from_logs(jnp.where(is_zero, LOG_ZERO, logs))

    def log_derivatives(self, most: int) -> LogDerivative:
        polynomial = self._log_polynomials(most)

        def log_derivative(log_t: Array, k: Array) -> Array:
            log_x = log_t / self.theta
            return polynomial(log_x, k) - jnp.exp(log_x) - k * log_t

        return log_derivative

    def _log_norm(self, logs: Float[Array, "column row"]) -> Array:
        """`log(t) / theta` from `log(-log u)`. The generator's terms are scaled by the largest."""
        peak = jax.lax.stop_gradient(column_max(logs))
        scaled_t = column_sum(elementary.exp(self.theta * (logs - peak)))
        return stored(peak + elementary.log(scaled_t) * (1 / self.theta))

    def log_density_at(self, u: Array) -> Array:
        """Plain `u` needs no complement."""
        theta = self.theta
        dim = u.shape[-1]
        depth = depths(u)
        logs = stored(elementary.log(depth))
        log_x = self._log_norm(logs)
        log_theta = jnp.log(theta)
        log_slopes = dim * log_theta + (theta - 1) * column_sum(logs) + column_sum(depth)
        if dim > _MOST_PLAIN:
            return self.log_derivatives(dim)(theta * log_x, jnp.asarray(dim)) + log_slopes
        x = elementary.exp(log_x)
        polynomial = horner(list(self._coefficients(dim)[dim, 1:]), x * (1 / theta))
        return elementary.log(polynomial) - x + (1 - dim * theta) * log_x + log_slopes - log_theta

    def log_corners(self, corners: TopCorners) -> Array:
        upper, has_upper, is_point = corners
        theta, order = self.theta, is_point.sum(0)
        logs = stored(jnp.where(has_upper, log_neg_log(upper), LOG_ZERO))
        log_x = self._log_norm(logs)
        # These two sums hold no `theta`, and so add nothing to the code of its slope.
        of_logs, of_upper = (jnp.where(is_point, each, 0.0).sum(0) for each in (logs, upper.log))
        top = self._log_polynomials(len(logs))(log_x, order) - jnp.exp(log_x)
        return top + order * (jnp.log(theta) - theta * log_x) + (theta - 1) * of_logs - of_upper

    def frailty(self) -> _Stable:
        eps = self._eps(1e-16)
        return _Stable(eps, stable.density_table(eps))

    def sample_log_frailty(self, key: Array, n: int) -> Array:
        angle_key, noise_key = jax.random.split(key)
        eps = self._eps(1e-30)
        angle = jax.random.uniform(angle_key, (n,), minval=1e-7, maxval=1 - 1e-7 * is_single(eps))
        x = stable.zolotarev(math.pi * angle, eps) + jax.random.gumbel(noise_key, (n,))
        return stable.log_value(x, eps)


@functools.cache
def _counts(most: int) -> Float[np.ndarray, "order power degree"]:
    """The coefficients, as polynomials in `eps`. Those have whole coefficients, none negative."""
    counts = np.zeros((most + 1,) * 3)
    counts[0, 0, 0] = 1
    for k in range(most):
        j = np.arange(k + 1)[:, None]
        last = counts[k, : k + 1]
        counts[k + 1, : k + 1] = (k - j) * last
        counts[k + 1, : k + 1, 1:] += j * last[:, :-1]
        counts[k + 1, 1 : k + 2] += last
    return counts
