"""The gamma margin, whose scale is its mean."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxcopula._margins.family import Margin
from jaxcopula._numerics.incomplete import log_gamma_tails
from jaxcopula._numerics.logspace import log_gamma_density


@final
class Gamma(Margin):
    name = "gamma"
    support = "positive"
    shapes = ("shape",)

    def log_tails(self, x: Array, location: Array, *shapes: Array) -> tuple[Array, Array]:
        return log_gamma_tails(shapes[0] * x * jnp.exp(-location), shapes[0])

    def log_density(self, x: Array, location: Array, *shapes: Array) -> Array:
        return log_gamma_density(shapes[0], jnp.log(x) - location) - jnp.log(x)

    def quantile(
        self, below: np.ndarray, above: np.ndarray, location: np.ndarray, *shapes: np.ndarray
    ) -> np.ndarray:
        shape = np.broadcast_to(shapes[0], below.shape)
        low = below < above
        unit = np.empty(below.shape)
        unit[low] = special.gammaincinv(shape[low], below[low])
        unit[~low] = special.gammainccinv(shape[~low], above[~low])
        return unit * np.exp(location) / shape
