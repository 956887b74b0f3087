"""The generalised Pareto and extreme value margins, with the signs of Coles (2001).

A positive shape gives a heavy tail, and a negative one an end. Below -1 the likelihood has no
maximum, so that is the shape's floor. A fit starts at the shape 0, where every value is possible.
"""

from typing import ClassVar, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxcopula._margins.family import LOG_BEYOND, Margin, log_of
from jaxcopula._numerics.logspace import LOG_ZERO, complement, exp_neg_exp, log1p_ratio


@final
class GeneralisedPareto(Margin):
    """`P(X > x) = (1 + shape * x / scale)**(-1 / shape)`."""

    name = "gpd"
    support = "positive"
    shapes = ("shape",)
    _floors: ClassVar = {"shape": -1.0}

    def log_tails(self, x: Array, location: Array, *shapes: Array) -> tuple[Array, Array]:
        depth, is_possible = _depth(x * jnp.exp(-location), shapes[0])
        above = jnp.where(is_possible, -depth, LOG_BEYOND)
        return complement(above), above

    def log_density(self, x: Array, location: Array, *shapes: Array) -> Array:
        depth, is_possible = _depth(x * jnp.exp(-location), shapes[0])
        return jnp.where(is_possible, -location - (1 + shapes[0]) * depth, LOG_ZERO)

    def quantile(
        self, below: np.ndarray, above: np.ndarray, location: np.ndarray, *shapes: np.ndarray
    ) -> np.ndarray:
        depth = -log_of(above, below)
        return np.exp(location) * depth * special.exprel(shapes[0] * depth)


@final
class ExtremeValue(Margin):
    """`P(X <= x) = exp(-(1 + shape * (x - location) / scale)**(-1 / shape))`."""

    name = "gev"
    support = "real"
    shapes = ("scale", "shape")
    scales = ("scale",)
    _floors: ClassVar = {"shape": -1.0}
    _location = "location", np.positive

    def log_tails(self, x: Array, location: Array, *shapes: Array) -> tuple[Array, Array]:
        scale, shape = shapes
        depth, is_possible = _depth((x - location) / scale, shape)
        below, above = exp_neg_exp(-depth)
        return (
            jnp.where(is_possible, below, jnp.where(x < location, LOG_BEYOND, 0.0)),
            jnp.where(is_possible, above, jnp.where(x < location, 0.0, LOG_BEYOND)),
        )

    def log_density(self, x: Array, location: Array, *shapes: Array) -> Array:
        scale, shape = shapes
        depth, is_possible = _depth((x - location) / scale, shape)
        inside = exp_neg_exp(-depth).log - (1 + shape) * depth - jnp.log(scale)
        return jnp.where(is_possible, inside, LOG_ZERO)

    def quantile(
        self, below: np.ndarray, above: np.ndarray, location: np.ndarray, *shapes: np.ndarray
    ) -> np.ndarray:
        scale, shape = shapes
        depth = -np.log(-log_of(below, above))
        return location + scale * depth * special.exprel(shape * depth)


def _depth(z: Array, shape: Array) -> tuple[Array, Array]:
    """`log(1 + shape * z) / shape`, and whether `z` lies within the support."""
    is_possible = shape * z > -1
    return z * log1p_ratio(jnp.where(is_possible, shape * z, 0.0)) * is_possible, is_possible
