"""Student's t margin, with a location and a scale."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxcopula._margins.family import Margin
from jaxcopula._numerics import student


@final
class StudentT(Margin):
    name = "student_t"
    support = "real"
    shapes = ("scale", "df")
    scales = ("scale",)
    _location = "location", np.positive

    def log_tails(self, x: Array, location: Array, *shapes: Array) -> tuple[Array, Array]:
        scale, df = shapes
        return student.cdf((x - location) / scale, df)

    def log_density(self, x: Array, location: Array, *shapes: Array) -> Array:
        scale, df = shapes
        return student.log_pdf((x - location) / scale, df) - jnp.log(scale)

    def quantile(
        self, below: np.ndarray, above: np.ndarray, location: np.ndarray, *shapes: np.ndarray
    ) -> np.ndarray:
        scale, df = shapes
        # SciPy's own t quantile is not reliable far in a tail.
        both_tails = 2 * np.minimum(below, above)
        rest = special.betaincinv(df / 2, 0.5, both_tails)
        share = special.betainccinv(0.5, df / 2, both_tails)
        return location + np.where(below < above, -scale, scale) * np.sqrt(df * share / rest)
