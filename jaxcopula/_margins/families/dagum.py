"""The Dagum margin: `P(X <= x) = (1 + (x / scale)**-a)**-p`."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._margins.family import Margin, log_of
from jaxcopula._numerics.elementary import log, softplus
from jaxcopula._numerics.logspace import complement


@final
class Dagum(Margin):
    name = "dagum"
    support = "positive"
    shapes = ("a", "p")

    def log_tails(self, x: Array, location: Array, *shapes: Array) -> tuple[Array, Array]:
        a, p = shapes
        below = -p * softplus(a * (location - log(x)))
        return below, complement(below)

    def log_density(self, x: Array, location: Array, *shapes: Array) -> Array:
        a, p = shapes
        power = a * (location - log(x))
        return jnp.log(a * p) - log(x) + power - (p + 1) * softplus(power)

    def quantile(
        self, below: np.ndarray, above: np.ndarray, location: np.ndarray, *shapes: np.ndarray
    ) -> np.ndarray:
        a, p = shapes
        depth = -log_of(below, above) / p
        return np.exp(location - (depth + np.log(-np.expm1(-depth))) / a)
