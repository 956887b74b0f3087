"""The Singh-Maddala (Burr XII) margin: `P(X > x) = (1 + (x / scale)**a)**-q`."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._margins.family import Margin, log_of
from jaxcopula._numerics.elementary import log, softplus
from jaxcopula._numerics.logspace import complement


@final
class SinghMaddala(Margin):
    name = "singh_maddala"
    support = "positive"
    shapes = ("a", "q")

    def log_tails(self, x: Array, location: Array, *shapes: Array) -> tuple[Array, Array]:
        a, q = shapes
        above = -q * softplus(a * (log(x) - location))
        return complement(above), above

    def log_density(self, x: Array, location: Array, *shapes: Array) -> Array:
        a, q = shapes
        power = a * (log(x) - location)
        return jnp.log(a * q) - log(x) + power - (q + 1) * softplus(power)

    def quantile(
        self, below: np.ndarray, above: np.ndarray, location: np.ndarray, *shapes: np.ndarray
    ) -> np.ndarray:
        a, q = shapes
        depth = -log_of(above, below) / q
        return np.exp(location + (depth + np.log(-np.expm1(-depth))) / a)
