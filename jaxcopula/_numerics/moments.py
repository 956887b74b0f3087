"""The moments of a truncated standard normal, in NumPy or JAX. They steer samplers' proposals."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import special

from jaxcopula._numerics import normal
from jaxcopula._numerics.arrays import is_single
from jaxcopula._numerics.stacks import namespace
from jaxcopula._numerics.truncated import Interval

_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Moments(NamedTuple):
    log_mass: Array
    mean: Array
    by_lower: Array  # the slope of the mean in that bound
    by_upper: Array

    @property
    def variance(self) -> Array:
        """It has only absolute accuracy."""
        return (1 - self.by_lower - self.by_upper).clip(0.0, 1.0)


def moments(interval: Interval) -> Moments:
    lower, upper, gap = interval
    if gap is None:
        return _of_wide(lower, upper, two_sided=False)
    xp = namespace(lower)
    middle = (lower + upper) / 2
    narrow = gap < (0.05 if is_single(gap) else 1e-3) / (1 + abs(middle))
    wide = _of_wide(xp.where(narrow, -1.0, lower), xp.where(narrow, 1.0, upper), two_sided=True)
    close = xp.log(gap) + normal.log_pdf(middle), middle * (1 - gap * gap / 12), 0.5, 0.5
    return Moments._make(xp.where(narrow, *pair) for pair in zip(close, wide, strict=True))


def _of_wide(lower: Array, upper: Array, two_sided: bool) -> Moments:
    """The interval is reflected to lean left, and its densities divided by the largest."""
    xp = namespace(lower)
    flip = lower + upper > 0
    a, b = xp.where(flip, -upper, lower), xp.where(flip, -lower, upper)
    inner = xp.minimum(b, 0.0)
    at_b = xp.exp(-0.5 * xp.maximum(b, 0.0) ** 2)
    above = at_b * _scaled_tail(abs(b))
    mass = xp.where(b < 0, above, 1 - above)
    at_a = 0.0
    if two_sided:
        at_a = xp.exp(0.5 * (inner - a) * (inner + a))
        mass -= at_a * _scaled_tail(-a)
    at_a, at_b = at_a / (_ROOT_TWO_PI * mass), at_b / (_ROOT_TWO_PI * mass)
    mean = at_a - at_b
    by_a, by_b = (mean - a) * at_a, (b - mean) * at_b
    return Moments(
        xp.log(mass) - 0.5 * inner**2,
        xp.where(flip, -mean, mean),
        xp.where(flip, by_b, by_a),
        xp.where(flip, by_a, by_b),
    )


def _scaled_tail(x: Array) -> Array:
    if namespace(x) is np:
        return 0.5 * special.erfcx(x / math.sqrt(2))
    return normal.scaled_tail(x)
