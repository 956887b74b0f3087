"""The Weibull margin: `P(X > x) = exp(-(x / scale)**shape)`."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._margins.family import Margin, log_of
from jaxcopula._numerics.elementary import log
from jaxcopula._numerics.logspace import exp_neg_exp


@final
class Weibull(Margin):
    name = "weibull"
    support = "positive"
    shapes = ("shape",)

    def log_tails(self, x: Array, location: Array, *shapes: Array) -> tuple[Array, Array]:
        return exp_neg_exp(shapes[0] * (log(x) - location)).flip()

    def log_density(self, x: Array, location: Array, *shapes: Array) -> Array:
        power = shapes[0] * (log(x) - location)
        return jnp.log(shapes[0]) - log(x) + power + exp_neg_exp(power).log

    def quantile(
        self, below: np.ndarray, above: np.ndarray, location: np.ndarray, *shapes: np.ndarray
    ) -> np.ndarray:
        return np.exp(location + np.log(-log_of(above, below)) / shapes[0])
