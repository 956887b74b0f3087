"""The tests check, at each call, the shapes and dtypes that the package's annotations give."""

import inspect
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


def has_shapes(target):
    return any(
        shapes_alone(hint) is not object for hint in inspect.get_annotations(target).values()
    )


def checked(function):
    hints = function.__annotations__
    function.__annotations__ = {name: shapes_alone(hint) for name, hint in hints.items()}
    return beartype.beartype(function)


def install():
    """The hook would wrap every function, which makes tracing half as slow again."""
    wrap = jaxtyping.jaxtyped

    def where_shaped(**options):
        return lambda target: wrap(target, **options) if has_shapes(target) else target

    jaxtyping.jaxtyped = where_shaped
    jaxtyping.install_import_hook("jaxcopula", f"{__name__}.checked")
