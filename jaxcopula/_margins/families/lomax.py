"""The Lomax (Pareto II) margin: `P(X > x) = (1 + x / scale)**-shape`."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._margins.family import Margin, log_of
from jaxcopula._numerics.elementary import log, softplus
from jaxcopula._numerics.logspace import complement


@final
class Lomax(Margin):
    name = "lomax"
    support = "positive"
    shapes = ("shape",)

    def log_tails(self, x: Array, location: Array, *shapes: Array) -> tuple[Array, Array]:
        above = -shapes[0] * softplus(log(x) - location)
        return complement(above), above

    def log_density(self, x: Array, location: Array, *shapes: Array) -> Array:
        return jnp.log(shapes[0]) - location - (shapes[0] + 1) * softplus(log(x) - location)

    def quantile(
        self, below: np.ndarray, above: np.ndarray, location: np.ndarray, *shapes: np.ndarray
    ) -> np.ndarray:
        return np.exp(location) * np.expm1(-log_of(above, below) / shapes[0])
