"""The probit margin: the higher of two values has probability `Phi(location)`."""

from typing import final

import numpy as np
from jax import Array

from jaxcopula._errors import InputError
from jaxcopula._margins.family import LevelMargin, Margin, normal_score
from jaxcopula._numerics import normal


@final
class Probit(LevelMargin):
    name = "probit"

    def log_tails(self, x: Array, location: Array, *shapes: Array) -> tuple[Array, Array]:
        return normal.cdf(-location)

    def quantile(
        self, below: np.ndarray, above: np.ndarray, location: np.ndarray, *shapes: np.ndarray
    ) -> np.ndarray:
        return (location + normal_score(below, above) > 0) * 1.0

    def for_levels(self, count: int) -> Margin:
        if count != 2:
            raise InputError(f"probit takes two distinct values, not {count}; try ordered_probit")
        return self
