"""The tests check, at each call, the shapes and dtypes that the package's annotations give."""

import types
import typing

import beartype
import jaxtyping


def shapes_alone(hint):
    """A hint that any kind of array can meet, since a NumPy array may stand for one of JAX's.

    What has no shape becomes `object`, and is left to mypy.
    """
    if isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray):
        return hint.dtype[typing.Any, hint.dim_str]
    origin, given = typing.get_origin(hint), typing.get_args(hint)
    if origin not in (tuple, list, typing.Union, types.UnionType):
        return object
    parts = tuple(shapes_alone(part) for part in given)
    if set(parts) == {object}:
        return object
    if origin in (tuple, list):
        return origin[(parts[0], ...) if ... in given else parts]
    options = zip(given, parts, strict=True)
    return typing.Union[tuple(old if new is object else new for old, new in options)]  # noqa: UP007


def checked(function):
    hints = {name: shapes_alone(hint) for name, hint in function.__annotations__.items()}
    if set(hints.values()) <= {object}:
        return function
    function.__annotations__ = hints
    return beartype.beartype(function)
