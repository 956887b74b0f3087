"""The beta margin, with variance `mean * (1 - mean) / (1 + precision)`."""

from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxcopula._margins.family import Margin
from jaxcopula._numerics.incomplete import beta_tails_of_logs, log_beta


@final
class Beta(Margin):
    name = "beta"
    support = "unit"
    shapes = ("precision",)
    _location = "mean", special.expit

    def log_tails(self, x: Array, location: Array, *shapes: Array) -> tuple[Array, Array]:
        a, b = (shapes[0] * jax.nn.sigmoid(side * location) for side in (1, -1))
        return beta_tails_of_logs(jnp.log(x), jnp.log1p(-x), a, b)

    def log_density(self, x: Array, location: Array, *shapes: Array) -> Array:
        a, b = (shapes[0] * jax.nn.sigmoid(side * location) for side in (1, -1))
        return (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x) - log_beta(a, b)

    def quantile(
        self, below: np.ndarray, above: np.ndarray, location: np.ndarray, *shapes: np.ndarray
    ) -> np.ndarray:
        a, b = (shapes[0] * special.expit(side * location) for side in (1, -1))
        from_below = special.betaincinv(a, b, below)
        return np.where(below < above, from_below, special.betainccinv(a, b, above))
