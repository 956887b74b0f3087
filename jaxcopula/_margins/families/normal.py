"""The normal margin, whose location is its mean."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._margins.family import Margin, normal_score
from jaxcopula._numerics import normal


@final
class Normal(Margin):
    name = "normal"
    support = "real"
    shapes = scales = ("sigma",)

    def log_tails(self, x: Array, location: Array, *shapes: Array) -> tuple[Array, Array]:
        return normal.cdf((x - location) / shapes[0])

    def log_density(self, x: Array, location: Array, *shapes: Array) -> Array:
        return normal.log_pdf((x - location) / shapes[0]) - jnp.log(shapes[0])

    def quantile(
        self, below: np.ndarray, above: np.ndarray, location: np.ndarray, *shapes: np.ndarray
    ) -> np.ndarray:
        return location + shapes[0] * normal_score(below, above)
