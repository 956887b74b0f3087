"""Truncated normal draws to eight digits, for quasi-Monte Carlo, whose own error is far larger.

They take a third of the time of those in `truncated`. An interval must not be very narrow.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcopula._numerics.arrays import horner, stored
from jaxcopula._numerics.elementary import rough_exp, rough_log

Ends = Float[Array, "end *batch"]  # the lower and the upper bound, or the upper one alone

# Numerators and denominators, constant term first, fitted by least squares.
_TAIL = (
    [
        0.5000000000131581,
        0.6181973394003509,
        0.37095828997397023,
        0.13431339049758073,
        0.0307693181371763,
        0.004262487958513288,
        0.00028760328285939275,
    ],
    [
        1.0,
        2.034279242381856,
        1.8650365328975131,
        1.0055328429915618,
        0.34735843108448183,
        0.07784815397750304,
        0.01068447285723476,
        0.0007209145206730406,
    ],
)
_QUANTILE = (
    [
        3.2769796940238995,
        11.979221019015643,
        7.149337617030407,
        1.2042627917058546,
        0.055495428069000305,
        6.320547011477585e-4,
        1.41091374004548e-6,
        3.460981325150827e-10,
    ],
    [
        1.0,
        6.612484768817925,
        7.848182991588388,
        2.8303206768275184,
        0.3280655606160296,
        0.011225336592944299,
        9.870721511298538e-5,
        1.7123274747730676e-7,
        3.102321914884048e-11,
    ],
)
_FARTHEST = 1e5  # at which those are evaluated, lest a power overflow
_LEAST_MASS = 1e-20
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Truncated(NamedTuple):
    """A standard normal within `ends`. All else is divided by the greatest density there."""

    ends: Ends
    offset: Array  # the log of that density, less its constant
    heights: Ends  # the density at each end, less its constant
    tails: Ends  # the mass beyond each end, on the side away from 0
    mass: Array

    @classmethod
    def within(cls, ends: Ends) -> "Truncated":
        upper = ends[-1]
        nearest = jnp.where(upper < 0, upper, 0.0)
        if len(ends) == 2:
            nearest = jnp.where(ends[0] > 0, ends[0], nearest)
        top, bottom = rough_exp(0.5 * (nearest - ends) * (nearest + ends))
        heights = top / bottom
        above, below = _rational(_TAIL, abs(ends))
        tails = heights * above / below
        mass = jnp.where(upper < 0, tails[-1], 1 - tails[-1])
        if len(ends) == 2:
            mass = jnp.where(ends[0] > 0, tails[0] - tails[1], mass - tails[0])
            mass = jnp.where(mass < _LEAST_MASS, _LEAST_MASS, mass)
        return cls(ends, -0.5 * nearest * nearest, heights, tails, mass)

    def log_mass(self) -> Array:
        return self.offset + rough_log(self.mass)

    def log_mass_slopes(self) -> Ends:
        """Their signs are left out: the slope in a lower bound is negative."""
        return self.heights / (_ROOT_TWO_PI * self.mass)

    def draw(self, u: Array) -> tuple[Array, Array]:
        """The `u`-quantile, and its slope in `u`."""
        left = u * self.mass
        right = self.tails[-1] + (1 - u) * self.mass
        if len(self.ends) == 2:
            left = jnp.where(self.ends[0] > 0, 1e30, left + self.tails[0])
        is_high = (self.ends[-1] > 0) & (right < left)
        beyond = jnp.where(is_high, right, left)
        radius = stored(jnp.sqrt(-2 * (self.offset + rough_log(beyond))))
        above, below = _rational(_QUANTILE, radius)
        x = jnp.where(is_high, 1.0, -1.0) * (radius * below - above) / below
        above, below = _rational(_TAIL, abs(x))
        return x, _ROOT_TWO_PI * self.mass * above / (below * beyond)


def _rational(parts: tuple[list[float], list[float]], x: Array) -> tuple[Array, Array]:
    x = jnp.where(x > _FARTHEST, _FARTHEST, x)
    return horner(parts[0], x), horner(parts[1], x)
