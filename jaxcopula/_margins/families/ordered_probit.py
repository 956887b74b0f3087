"""The ordered probit margin. The first cut is at 0, and `gap_k` lies between cuts k and k + 1."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._errors import InputError
from jaxcopula._margins.family import LevelMargin, Margin, normal_score
from jaxcopula._numerics import normal


@final
class OrderedProbit(LevelMargin):
    name = "ordered_probit"

    def __init__(self, levels: int = 2) -> None:
        self.shapes = tuple(f"gap_{k}" for k in range(1, levels - 1))

    def log_tails(self, x: Array, location: Array, *shapes: Array) -> tuple[Array, Array]:
        cut = sum((jnp.where(x > k, gap, 0.0) for k, gap in enumerate(shapes)), 0 * x)
        return normal.cdf(cut - location)

    def quantile(
        self, below: np.ndarray, above: np.ndarray, location: np.ndarray, *shapes: np.ndarray
    ) -> np.ndarray:
        cuts = np.cumsum(np.array([0, *shapes]))
        return np.searchsorted(cuts, location + normal_score(below, above)).astype(float)

    def for_levels(self, count: int) -> Margin:
        if count > 50:
            raise InputError(f"ordered_probit takes up to 50 distinct values, not {count}")
        return OrderedProbit(count)
