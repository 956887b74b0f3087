"""A family's parameters: their checks, their maps from free numbers, and their priors."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._errors import InputError
from jaxcopula._numerics.arrays import as_float, is_concrete

Hyper = Mapping[str, tuple[float, ...]]
_RULES: dict[str, Any] = {
    "finite": np.isfinite,
    "above 0": lambda x: x > 0,
    "between 0 and 1": lambda x: (x > 0) & (x < 1),
    "positive chances that sum to 1": lambda x: (
        (x > 0) & (abs(x.sum(-1, keepdims=True) - 1) < 1e-5)
    ),
}


def array_parameter(owner: str, name: str, value: Any, shape: tuple[int, ...], rule: str) -> Array:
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
    owner: str, name: str, value: Any, least: float, open_end: bool = False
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
            rule = f" and {'above' if open_end else 'at least'} {least:g}" * bool(
                np.isfinite(least)
            )
            raise InputError(f"{owner}'s {name} must be finite{rule}, but is {number:g}.")
    return array


def log_gamma_prior(value: Array, hyper: tuple[float, ...]) -> Array:
    """Log of a Gamma(shape, rate) density, up to a constant."""
    shape, rate = hyper
    return -rate * value if shape == 1 else (shape - 1) * jnp.log(value) - rate * value
