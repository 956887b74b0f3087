"""The Joe copula, with generator `-log(1 - (1 - u)**theta)` and a Sibuya frailty."""

from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcopula._copulas.archimedean.built_in import AbstractFrailtyFamily, log_polynomials
from jaxcopula._copulas.archimedean.frailty import AbstractCountFrailty, log_geometric
from jaxcopula._copulas.archimedean.from_generator import LogDerivative
from jaxcopula._copulas.parameters import scalar_parameter
from jaxcopula._numerics.arrays import at_least, is_single
from jaxcopula._numerics.logspace import Prob, exp_neg_exp, log_gamma_ratio, log_neg_log
from jaxcopula._numerics.variates import sample_log_gamma


def _power_of_complement(u: Prob, power: Array) -> Prob:
    """`1 - (1 - u)**power`."""
    return exp_neg_exp(jnp.log(power) + log_neg_log(u.flip())).flip()


@final
class _Sibuya(AbstractCountFrailty):
    """`P(V = v) = alpha Gamma(v - alpha) / (Gamma(1 - alpha) v!)`, with `eps = 1 - alpha`."""

    alpha: Array
    eps: Array

    def log_mass(self, log_v: Array) -> Array:
        held = jnp.clip(log_v, 0.6, 36.0)  # beyond this the mass is a power of v
        ratio = log_gamma_ratio(jnp.exp(held) - self.alpha, 1 + self.alpha)
        later = jnp.log(self.eps) - jax.lax.lgamma(1 + self.eps) - ratio
        later -= (1 + self.alpha) * (log_v - held)
        return jnp.log(self.alpha) + jnp.where(log_v > 0.6, later, 0.0)

    def smooth_range(self) -> tuple[float, float]:
        return 5.0, jnp.inf


@final
class Joe(AbstractFrailtyFamily):
    """The Joe copula: strong dependence in the upper tail.

    Parameters
    ----------
    theta
        At least 1, which is independence.

    Examples
    --------
    >>> round(float(jc.Joe(2.0).cdf([0.5, 0.5])), 3)
    0.339
    """

    theta: Array
    ranges: ClassVar = {"theta": (1.0, np.inf)}
    start_thetas: ClassVar[tuple[float, float]] = (1.25, 6.5)

    def __init__(self, theta: ArrayLike) -> None:
        self.theta = scalar_parameter("Joe", "theta", theta, least=1.0)

    @property
    def _eps(self) -> Array:
        """`1 - 1 / theta`, kept off 0 so that its log carries the gradient at independence."""
        return at_least((self.theta - 1) / self.theta, 1e-30 if is_single(self.theta) else 1e-150)

    def log_generator(self, u: Prob) -> Array:
        return log_neg_log(_power_of_complement(u, self.theta))

    def log_slope(self, u: Prob) -> Array:
        inner = _power_of_complement(u, self.theta)
        return jnp.log(self.theta) + (self.theta - 1) * u.log_c - inner.log

    def log_inverse(self, log_t: Array) -> Prob:
        return _power_of_complement(exp_neg_exp(log_t), 1 / self.theta)

    def log_derivatives(self, most: int) -> LogDerivative:
        # For k >= 1 the derivative is alpha (1 - e)**alpha x P_(k-1)(x), where e = exp(-t) and
        # x = e / (1 - e).
        polynomial = log_polynomials(lambda k, j: j + 1, lambda k, j: (j - 1) + self._eps, most)

        def log_derivative(log_t: Array, k: Array) -> Array:
            e = exp_neg_exp(jnp.where(k > 0, log_t, 0.0))
            log_x = e.log - e.log_c
            higher = e.log_c / self.theta + log_x + polynomial(log_x, jnp.maximum(k - 1, 0))
            return jnp.where(k > 0, higher - jnp.log(self.theta), self.log_inverse(log_t).log)

        return log_derivative

    def frailty(self) -> _Sibuya:
        return _Sibuya(1 / self.theta, self._eps)

    def sample_log_frailty(self, key: Array, n: int) -> Array:
        # A geometric count whose success probability is Beta(alpha, 1 - alpha).
        beta_key, count_key = jax.random.split(key)
        shapes = jnp.stack([1 / self.theta, jnp.maximum(self._eps, 1e-12)])
        logs = jax.nn.log_softmax(sample_log_gamma(beta_key, shapes, (n, 2)))
        return log_geometric(count_key, Prob(logs[:, 0], logs[:, 1]))
