"""Whole programs: functions that the host calls, compiled with settings that suit their use."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import PyTreeDef

from jaxcopula._numerics.arrays import on_cpu

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Options = tuple[tuple[str, bool | int], ...]

_BRIEF: Options = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1))


def program(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Like `eqx.filter_jit`: arrays are traced and other leaves are static. It returns arrays."""
    return _program(function, ())


def brief_program(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A `program` that takes longer to compile than it will ever run, so a CPU optimises less.

    Inside a caller's `jit`, `grad` or `vmap` it is compiled as the caller's code is.
    """
    return _program(function, _BRIEF)


class _Form(NamedTuple):
    """A call's arguments, but for their arrays."""

    structure: PyTreeDef
    statics: tuple[Hashable, ...]  # None for an array


def _program(
    function: Callable[Arguments, Result], options: Options
) -> Callable[Arguments, Result]:
    def flat(form: _Form, arrays: list[jax.Array]) -> Result:
        given = iter(arrays)
        leaves = [next(given) if static is None else static for static in form.statics]
        args, kwargs = jax.tree.unflatten(form.structure, leaves)
        return function(*args, **kwargs)

    flat.__name__ = flat.__qualname__ = function.__name__

    @functools.cache
    def jitted(options: Options) -> Any:
        return jax.jit(flat, static_argnums=0, compiler_options=dict(options))

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        form = _Form(structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves))
        may_choose = _is_outermost() and on_cpu()
        return jitted(_known(options) if may_choose else ())(form, arrays)

    return call


def _is_outermost() -> bool:
    """Whether no transformation is in progress. Only such a call can choose its settings."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now == get_opaque_trace_state()


@functools.cache
def _known(options: Options) -> Options:
    """Those that this version of XLA has. It refuses to compile with any other."""
    known = []
    for name, value in options:
        try:
            jax.jit(lambda x: x, compiler_options={name: value}).lower(np.int32(0)).compile()
        except jax.errors.JaxRuntimeError:
            continue
        known.append((name, value))
    return tuple(known)
