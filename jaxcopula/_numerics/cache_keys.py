"""Names for compiled programs that differ whenever the programs could.

A program made of this package's code alone is named by the package's source and the call's
arguments, which needs no tracing. A user's class can change unseen, so any other program is named
by its traced text.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import sys
import types
from pathlib import Path
from typing import Any

import jax
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

from jaxcopula._loaded import LOADED_AT
from jaxcopula._numerics.threads import core_count

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("blackjax", "equinox", "jax", "jaxlib", "numpy", "scipy")  # that are traced
_FIXED_CODE = {"builtins", "collections", "copyreg", "functools", "jaxcopula", *_LIBRARIES}
_IDLE_SETTINGS = ("cache", "log_compiles", "logging")  # words in those that change no program


def by_source(name: str, call: object) -> str | None:
    """For a `call` that holds no arrays. None if the package's source cannot vouch for it."""
    if not _is_source_as_loaded():
        return None
    written = io.BytesIO()
    try:
        _OwnCode(written).dump(call)
    except (pickle.PicklingError, AttributeError, TypeError, RecursionError):
        return None
    return _key(name, _source_digest(), written.getvalue())


def by_text(name: str, text: str, details: object) -> str:
    """`details` are all else that decides the program, and `repr` must show them in full."""
    return _key(name, repr(details).encode(), text.encode())


class _OwnCode(pickle.Pickler):
    """Writes out every static value in full, and refuses classes and functions from elsewhere."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # so that equal values give equal bytes, whether or not they are shared

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, PyTreeDef):
            return list, ([jax.tree.unflatten(value, range(value.num_leaves))],)
        if isinstance(value, Mesh):
            return str, (f"{value!r} {value.device_ids.tolist()}",)
        is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        if is_code and str(value.__module__).partition(".")[0] not in _FIXED_CODE:
            raise pickle.PicklingError(f"{value!r} is a user's")
        return NotImplemented


def _key(name: str, *parts: bytes) -> str:
    settings = jax.config.values.items()
    context = (
        _installation(),
        os.environ.get("XLA_FLAGS"),
        os.environ.get("LIBTPU_INIT_ARGS"),
        [(each.id, each.device_kind, each.client.platform_version) for each in jax.devices()],
        core_count(),
        sorted((key, repr(value)) for key, value in settings if _is_telling(key, value)),
        [hashlib.sha256(part).hexdigest() for part in parts],
    )
    return f"{name.strip('_<>')}-{hashlib.sha256(repr(context).encode()).hexdigest()}"


def _is_telling(setting: str, value: object) -> bool:
    """JAX adds settings as its modules load, so one that is unset must equal one that is absent."""
    return bool(value) and not any(part in setting for part in _IDLE_SETTINGS)


@functools.cache
def _installation() -> list[str]:
    """The versions, and the processor: machines that share a home folder need not share that."""
    found = [sys.version, platform.system(), platform.machine(), _processor()]
    for library in _LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found.append(f"{library} {importlib.metadata.version(library)}")
    return [*found, jax.__version__]


def _processor() -> str:
    try:
        with open("/proc/cpuinfo") as lines:
            for line in lines:
                if line.startswith(("flags", "Features")):
                    return line
    except OSError:
        pass
    return platform.node()


@functools.cache
def _sources() -> list[Path]:
    return sorted(_PACKAGE.rglob("*.py"))


def _is_source_as_loaded() -> bool:
    """False after an edit or an upgrade under a running process, whose code is then another."""
    try:
        changes = [path.stat().st_ctime for path in _sources()]
    except OSError:
        return False
    return bool(changes) and max(changes) < LOADED_AT


@functools.cache
def _source_digest() -> bytes:
    return b"".join(hashlib.sha256(path.read_bytes()).digest() for path in _sources())
