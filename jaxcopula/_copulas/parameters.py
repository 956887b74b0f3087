"""A family's parameters: their checks, their maps from free numbers, and their priors."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._errors import InputError
from jaxcopula._numerics.arrays import as_float, is_concrete
from jaxcopula._numerics.logspace import log_cosh

Hyper = Mapping[str, tuple[float, ...]]
"""A component's prior: the hyperparameters of each of its parameters."""

IDLE = -30.0  # the log odds of a regime or a component that is to play no part

_RULES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "finite": np.isfinite,
    "above 0": lambda x: x > 0,
    "between 0 and 1": lambda x: (x > 0) & (x < 1),
    "positive chances that sum to 1": lambda x: (
        (x > 0) & (abs(x.sum(-1, keepdims=True) - 1) < 1e-5)
    ),
}


def array_parameter(
    owner: str, name: str, value: object, shape: tuple[int, ...], rule: str
) -> Array:
    """An array that is checked against one of `_RULES`, if its values can be read."""
    try:
        array = as_float(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{owner}'s {name} must be numbers, but is {value!r}.") from error
    if array.shape != shape:
        raise InputError(f"{owner}'s {name} must have shape {shape}, but has {array.shape}.")
    if is_concrete(value) and not np.all(np.isfinite(x := np.asarray(value)) & _RULES[rule](x)):
        raise InputError(f"{owner}'s {name} must be {rule}, but is {x.tolist()}.")
    return array


def scalar_parameter(
    owner: str, name: str, value: object, least: float, open_end: bool = False
) -> Array:
    """A checked scalar: finite, and at least `least` (or above it), if its value can be read."""
    try:
        array = as_float(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{owner}'s {name} must be a number, but is {value!r}.") from error
    if array.ndim:
        raise InputError(
            f"{owner}'s {name} must be one number, but has shape {array.shape}. "
            "Use jax.vmap for a batch of copulas."
        )
    if is_concrete(value):
        number = float(np.asarray(value))
        if not np.isfinite(number) or number < least or (open_end and number == least):
            rule = (
                f" and {'above' if open_end else 'at least'} {least:g}" if least > -np.inf else ""
            )
            raise InputError(f"{owner}'s {name} must be finite{rule}, but is {number:g}.")
    return array


def log_gamma_prior(value: Array, hyper: tuple[float, ...]) -> Array:
    """Log of a Gamma(shape, rate) density, up to a constant."""
    shape, rate = hyper
    return -rate * value if shape == 1 else (shape - 1) * jnp.log(value) - rate * value


class Range(NamedTuple):
    """A parameter of a user's family, with the range that the family declares for it.

    Its free numbers are logits between two finite ends, logs of the distance from one, or else
    inverse hyperbolic sines. Its prior is a beta, a gamma or a normal in the same three cases.
    """

    name: str
    low: float
    high: float
    value: Array

    @property
    def _ends(self) -> int:
        return math.isfinite(self.low) + math.isfinite(self.high)

    @property
    def _distance(self) -> Array:
        """From the lower end, or from the upper one if only that is finite."""
        return self.value - self.low if math.isfinite(self.low) else self.high - self.value

    @property
    def tabulated(self) -> tuple[float, float]:
        """The free values that a fit may visit."""
        return [(-8.25, 8.25), (-16.5, 7.5), (-12.0, 12.0)][self._ends]

    @property
    def default_prior(self) -> tuple[float, ...]:
        return [(10.0,), (1.0, 0.1), (1.0, 1.0)][self._ends]

    def holds(self) -> Array:
        return (
            jnp.isfinite(self.value) & (self.value >= self.low) & (self.value <= self.high)
        ).all()

    def to_free(self) -> Array:
        if self._ends == 2:
            return jnp.log(self._distance / (self.high - self.value)).ravel()
        return (jnp.log(self._distance) if self._ends else jnp.arcsinh(self.value)).ravel()

    def from_free(self, free: Array) -> tuple[Array, Array]:
        """The value, and the log slope of each of its entries."""
        if self._ends == 2:
            span = self.high - self.low
            log_slope = math.log(span) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
            return self.low + span * jax.nn.sigmoid(free), log_slope
        if math.isfinite(self.low):
            return self.low + jnp.exp(free), free
        if math.isfinite(self.high):
            return self.high - jnp.exp(free), free
        return jnp.sinh(free), log_cosh(free)

    def log_prior(self, hyper: tuple[float, ...]) -> Array:
        if not self._ends:
            return -((self.value / hyper[0]) ** 2).sum() / 2
        tiny = jnp.finfo(self.value.dtype).tiny
        distance = jnp.maximum(jnp.abs(self._distance), tiny)  # a signed Frank's is negative
        if self._ends == 1:
            return log_gamma_prior(distance, hyper).sum()
        rest = jnp.maximum(self.high - self.value, tiny)
        return ((hyper[0] - 1) * jnp.log(distance) + (hyper[1] - 1) * jnp.log(rest)).sum()


def from_free(declared: Sequence[Range], free: Array) -> tuple[dict[str, Array], Array]:
    """The parameters by name, and the log-Jacobian. They lie in `free` one after another."""
    values = {}
    log_jacobian = jnp.zeros(())
    ends = itertools.accumulate(each.value.size for each in declared)
    for each, end in zip(declared, ends, strict=True):
        own = free[end - each.value.size : end].reshape(each.value.shape)
        values[each.name], log_slopes = each.from_free(own)
        log_jacobian += log_slopes.sum()
    return values, log_jacobian
