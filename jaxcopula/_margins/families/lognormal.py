"""The log-normal margin, whose scale is its median."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._margins.family import Margin, normal_score
from jaxcopula._numerics import normal
from jaxcopula._numerics.elementary import log


@final
class LogNormal(Margin):
    name = "lognormal"
    support = "positive"
    shapes = ("sigma",)

    def log_tails(self, x: Array, location: Array, *shapes: Array) -> tuple[Array, Array]:
        return normal.cdf((log(x) - location) / shapes[0])

    def log_density(self, x: Array, location: Array, *shapes: Array) -> Array:
        return normal.log_pdf((log(x) - location) / shapes[0]) - jnp.log(shapes[0]) - log(x)

    def quantile(
        self, below: np.ndarray, above: np.ndarray, location: np.ndarray, *shapes: np.ndarray
    ) -> np.ndarray:
        return np.exp(location + shapes[0] * normal_score(below, above))
