"""The negative binomial margin, with variance `mean + mean**2 / size`."""

from typing import final

import jax.numpy as jnp
import numpy as np
import scipy  # which loads the slow `scipy.stats` when it is first used
from jax import Array

from jaxcopula._margins.family import Margin
from jaxcopula._numerics.elementary import softplus
from jaxcopula._numerics.incomplete import beta_tails_of_logs

_MOST_SIZE = 1e9  # past which rounding outweighs what is left of the gap to Poisson's law


@final
class NegativeBinomial(Margin):
    name = "negative_binomial"
    support = "counts"
    shapes = ("size",)

    def log_tails(self, x: Array, location: Array, *shapes: Array) -> tuple[Array, Array]:
        size = jnp.minimum(shapes[0], _MOST_SIZE)
        odds = location - jnp.log(size)
        return beta_tails_of_logs(-softplus(odds), -softplus(-odds), size, x + 1)

    def quantile(
        self, below: np.ndarray, above: np.ndarray, location: np.ndarray, *shapes: np.ndarray
    ) -> np.ndarray:
        size = np.minimum(shapes[0], _MOST_SIZE)
        return scipy.stats.nbinom.ppf(
            below.clip(max=1 - 1e-15), size, size / (size + np.exp(location))
        )
