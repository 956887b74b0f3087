"""Whole programs: functions that the host calls, compiled with settings that suit their use."""

import contextlib
import contextvars
import functools
import operator
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.backend import register_backend_cache
from jax.extend.core import get_opaque_trace_state
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from jaxcopula._numerics import cache, executables
from jaxcopula._numerics.arrays import Leaf, on_cpu

Result = TypeVar("Result")
Options = tuple[tuple[str, bool | int | str], ...]

# XLA's preset for fast compiling is left out: it saves no time, and leaves some loops scalar.
_BRIEF: Options = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_backend_optimization_level", 1),
)
_HASTY: Options = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_parallel_codegen_split_count", 1),
)
_ARRAYS = (jax.Array, np.ndarray, np.generic)
_debugging = operator.attrgetter("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
_context = operator.attrgetter(
    "jax_enable_x64",
    "jax_default_device",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)
_is_brief = contextvars.ContextVar("is_brief", default=False)
_is_hasty = contextvars.ContextVar("is_hasty", default=False)


def program(function: Callable[..., Result]) -> Callable[..., Result]:
    """Like `eqx.filter_jit`: arrays are traced and other leaves are static. It returns arrays.

    Within a fit it is kept in the cache, and a later process loads it without tracing it.
    """
    return _program(function, is_brief=False)


def brief_program(function: Callable[..., Result]) -> Callable[..., Result]:
    """A `program` that takes longer to compile than it will ever run, so a CPU optimises less.

    Inside a caller's `jit`, `grad` or `vmap` it is compiled as the caller's code is.
    """
    return _program(function, is_brief=True)


def briefly(is_brief: bool) -> contextlib.AbstractContextManager[None]:
    """If `is_brief`, the programs that are called here are compiled as a `brief_program` is."""
    return _raised(_is_brief, is_brief)


def hastily(is_hasty: bool) -> contextlib.AbstractContextManager[None]:
    """If `is_hasty`, they compile in a third of a brief one's time, and run a quarter as fast."""
    return _raised(_is_hasty, is_hasty)


@contextlib.contextmanager
def _raised(flag: contextvars.ContextVar[bool], is_raised: bool) -> Iterator[None]:
    token = flag.set(is_raised or flag.get())
    try:
        yield
    finally:
        flag.reset(token)


def _options(is_brief: bool) -> Options:
    if not on_cpu():
        return ()
    if _is_hasty.get():
        return _HASTY
    return _BRIEF if is_brief or _is_brief.get() else ()


class _Form(NamedTuple):
    """A call's arguments, but for their arrays."""

    structure: PyTreeDef
    statics: tuple[Hashable, ...]  # None for an array


class _Slot:
    """For one compiled program. Of the threads that want it, one compiles and the rest wait."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.compiled: Compiled | None = None


@functools.cache
def _slot(*identity: Hashable) -> _Slot:
    return _Slot()


register_backend_cache(_slot, "jaxcopula's programs")  # for `jax.clear_caches`


def _program(function: Callable[..., Result], is_brief: bool) -> Callable[..., Result]:
    def flat(form: _Form, arrays: list[Leaf]) -> Result:
        given = iter(arrays)
        leaves = [next(given) if static is None else static for static in form.statics]
        args, kwargs = jax.tree.unflatten(form.structure, leaves)
        return function(*args, **kwargs)

    name = flat.__name__ = flat.__qualname__ = function.__name__

    @functools.cache
    def jitted(options: Options) -> Any:
        return jax.jit(flat, static_argnums=0, compiler_options=dict(_known(options)))

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> Result:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]
        form = _Form(structure, tuple(None if isinstance(x, _ARRAYS) else x for x in leaves))
        if not _is_outermost():
            return jitted(())(form, arrays)
        options = _options(is_brief)
        folder = cache.open_folder()
        if folder is None or any(_debugging(jax.config)):
            return jitted(options)(form, arrays)
        details = options, tuple(map(_kind, arrays)), _context(jax.config)
        slot = _slot(flat, form, details)
        with slot.lock:
            if slot.compiled is None:
                slot.compiled = executables.obtain(
                    folder, name, (call, form), details, lambda: jitted(options).lower(form, arrays)
                )
        return slot.compiled(arrays)

    return call


def _kind(array: Leaf | np.generic) -> Hashable:
    """What a compiled program may assume of an argument."""
    if not isinstance(array, jax.Array):
        return array.shape, array.dtype, False, None
    place = (array.sharding, *array.sharding.device_set) if array.committed else None
    return array.shape, array.dtype, array.weak_type, place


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
