"""The generalised beta margin of the second kind: `1 / (1 + (x / scale)**-a)` is beta(p, q)."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxcopula._margins.family import Margin
from jaxcopula._numerics.elementary import log, softplus
from jaxcopula._numerics.incomplete import beta_tails_of_logs, log_beta


@final
class GB2(Margin):
    name = "gb2"
    support = "positive"
    shapes = ("a", "p", "q")

    def log_tails(self, x: Array, location: Array, *shapes: Array) -> tuple[Array, Array]:
        a, p, q = shapes
        power = a * (log(x) - location)
        return beta_tails_of_logs(-softplus(-power), -softplus(power), p, q)

    def log_density(self, x: Array, location: Array, *shapes: Array) -> Array:
        a, p, q = shapes
        power = a * (log(x) - location)
        return jnp.log(a) - log(x) - p * softplus(-power) - q * softplus(power) - log_beta(p, q)

    def quantile(
        self, below: np.ndarray, above: np.ndarray, location: np.ndarray, *shapes: np.ndarray
    ) -> np.ndarray:
        a, p, q = shapes
        is_low = below < above
        tail = np.minimum(below, above)
        near, far = np.where(is_low, p, q), np.where(is_low, q, p)
        log_odds = np.log(
            special.betaincinv(near, far, tail) / special.betainccinv(far, near, tail)
        )
        # Where the beta variable would underflow, its tail is a power of it.
        by_power = (np.log(tail * near) + special.betaln(p, q)) / near
        log_odds = np.where(by_power < -100, by_power, log_odds)
        return np.exp(location + np.where(is_low, log_odds, -log_odds) / a)
