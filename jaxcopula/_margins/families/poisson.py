"""The Poisson margin."""

from typing import final

import jax.numpy as jnp
import numpy as np
import scipy  # which loads the slow `scipy.stats` when it is first used
from jax import Array

from jaxcopula._margins.family import Margin
from jaxcopula._numerics.incomplete import log_gamma_tails


@final
class Poisson(Margin):
    name = "poisson"
    support = "counts"

    def log_tails(self, x: Array, location: Array, *shapes: Array) -> tuple[Array, Array]:
        above, below = log_gamma_tails(jnp.exp(location), x + 1)
        return below, above

    def quantile(
        self, below: np.ndarray, above: np.ndarray, location: np.ndarray, *shapes: np.ndarray
    ) -> np.ndarray:
        return scipy.stats.poisson.ppf(below.clip(max=1 - 1e-15), np.exp(location))
