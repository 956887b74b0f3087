"""Checks of a family that a user has defined. Each error names the class and what to change."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._cells.cells import Cells
from jaxcopula._errors import InputError
from jaxcopula._numerics.arrays import Leaf, as_float, is_concrete

_OPTIONAL = ("name", "ranges", "log_derivative")
_MOST_ERROR = 1e-4  # in one row's log-likelihood


class _IncompleteError(InputError, TypeError):
    """A TypeError too, as Python raises for a class that lacks an abstract method."""


def missing(copula: object, method: str) -> InputError:
    return _IncompleteError(f"{type(copula).__name__} must define the method `{method}`.")


def check_members(copula: eqx.Module, formulas: Sequence[str]) -> None:
    """The class must define the `formulas`, and replace nothing else that the engine calls."""
    own = {field.name for field in dataclasses.fields(copula)}
    inherited: set[str] = set()
    for base in type(copula).__mro__:
        names = inherited if base.__module__.startswith("jaxcopula.") else own
        names.update(name for name in vars(base) if not name.startswith("_"))
    for formula in formulas:
        if formula not in own:
            raise missing(copula, formula)
    if taken := (own & inherited) - {*formulas, *_OPTIONAL}:
        raise _name_taken(type(copula), min(taken))


def check_fields(family: type) -> None:
    """A field that hides a property could not even be set, so it is refused with its class."""
    for name in inspect.get_annotations(family):
        if any(isinstance(vars(base).get(name), property) for base in family.__mro__[1:]):
            raise _name_taken(family, name)


def _name_taken(family: type, name: str) -> InputError:
    return InputError(
        f"{family.__name__} defines `{name}`, but every copula has its own use for that name. "
        "Rename it."
    )


def check_ranges(copula: eqx.Module, ranges: object) -> None:
    owner = type(copula).__name__
    fields = {field.name: field for field in dataclasses.fields(copula)}
    if not isinstance(ranges, Mapping):
        raise InputError(f"{owner}'s `ranges` must be a dict such as {{'theta': (0, 1)}}.")
    for name, ends in ranges.items():
        if name not in fields:
            raise InputError(
                f"{owner}'s `ranges` names {name!r}, which is no field. Add `{name}: jax.Array`."
            )
        is_pair = isinstance(ends, tuple | list) and len(ends) == 2
        if not (is_pair and all(isinstance(end, Real) for end in ends) and ends[0] < ends[1]):
            raise InputError(
                f"{owner}'s range for {name} must be (lowest, highest), with math.inf for no "
                f"limit, but is {ends!r}."
            )
    for name, field in fields.items():
        if (name in ranges) == bool(field.metadata.get("static")):
            raise InputError(
                f"{owner}'s field {name!r} must be either a parameter, listed in `ranges`, or a "
                "constant, declared as equinox.field(static=True)."
            )


def as_parameter(copula: object, name: str, value: object, low: float, high: float) -> Array:
    """A number or a vector, checked against its range if its values can be read."""
    what = f"{type(copula).__name__}'s {name}"
    try:
        array = as_float(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a number, but is {value!r}.") from error
    if array.ndim > 1:
        raise InputError(f"{what} must be a number or a vector, but has shape {array.shape}.")
    if is_concrete(array):
        x = np.asarray(value, float)
        if not (np.isfinite(x) & (x >= low) & (x <= high)).all():
            raise InputError(f"{what} must be finite and from {low:g} to {high:g}, but is {x}.")
    return array


def result(
    copula: object, method: str, shape: tuple[int, ...], call: Callable[..., Array], *given: Array
) -> Array:
    """What one of the user's methods gives, which must have this `shape`."""
    what = f"{type(copula).__name__}.{method}"
    shapes = " and ".join(str(each.shape) for each in given)
    try:
        found = jnp.asarray(call(*given))
    except InputError:
        raise
    except Exception as error:  # the method is the user's, and may fail in any way
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(
            f"{what} fails on traced input of shape {shapes}, with {type(error).__name__}: "
            f"{cause}. Write it in jax.numpy, with jnp.where for `if`."
        ) from error
    if found.shape != shape:
        raise InputError(
            f"{what} must give the shape {shape} for input of shape {shapes}, not {found.shape}."
        )
    return found


def agree(found: Array, wanted: Array | float) -> Array:
    return jnp.isclose(found, wanted, rtol=1e-3, atol=1e-6).all()


def check_laws(copula: object, dim: int, laws: Mapping[str, Array]) -> None:
    """`laws` say in words what must hold of the formulas, and whether it does."""
    for law, holds in laws.items():
        if is_concrete(holds) and not np.all(holds):
            raise InputError(
                f"{type(copula).__name__} is no copula of {dim} columns at these parameters: "
                f"{law}. Check the formula and `ranges`, or start from other values."
            )


def rounding_doubts(name: str, cells: Cells, value: Array, error: Leaf) -> list[str]:
    """Whether plain arithmetic lost the rows' log-likelihoods, `value`, under a fitted family."""
    gaps = np.stack([cells.lower.log_c, cells.upper.log_c])
    least = math.log(np.finfo(gaps.dtype).eps / _MOST_ERROR)
    is_near_one = (np.isfinite(gaps) & (gaps < least)).any((0, 2))
    count = (is_near_one | ~np.isfinite(value) | (np.asarray(error) > _MOST_ERROR)).sum()
    if not count:
        return []
    return [
        f"Rounding in the formulas of {name} leaves the log-likelihood of {count} of {len(value)} "
        f"rows in doubt by over {_MOST_ERROR:g}. They lie far in a tail, or have many narrow "
        "cells. Check those rows and their margins, or use a built-in family."
    ]
