"""Compiled programs, loaded from the cache or compiled and stored there."""

import contextlib
import pickle
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jaxcopula._numerics import cache, cache_keys


def obtain(
    folder: Path, name: str, call: object, details: object, lower: Callable[[], Lowered]
) -> Compiled:
    """The program that `lower` would give, compiled.

    `call` is its function and static arguments. `details` are its shapes, devices and options.
    """
    key = cache_keys.by_source(name, (call, repr(details)))
    if key is not None and (found := _load(folder, key)):
        return found
    lowered = lower()
    structure = None
    if key is None:
        text = lowered.as_text()
        if "callback" in text:  # which points into this process
            return lowered.compile()
        key = cache_keys.by_text(name, text, details)
        structure = lowered.in_tree, lowered.out_tree
        if found := _load(folder, key, structure):
            return found
    _thread.met_jax_cache = False
    compiled = lowered.compile()
    if not _thread.met_jax_cache:
        _store(folder, key, compiled, with_structure=structure is None)
    return compiled


def _store(folder: Path, key: str, compiled: Compiled, with_structure: bool) -> None:
    with contextlib.suppress(Exception):  # not every backend can write out every program
        code, *trees = serialize_executable.serialize(compiled)
        # Equinox's tree definitions do not survive pickling, but the trees themselves do.
        samples = [t.unflatten(range(t.num_leaves)) for t in trees] if with_structure else []
        devices = compiled.runtime_executable().local_devices()  # type: ignore[union-attr]
        places = devices[0].platform, [device.id for device in devices]
        cache.write(folder, key, pickle.dumps((code, samples, places)))


def _load(folder: Path, key: str, structure: Sequence[PyTreeDef] | None = None) -> Compiled | None:
    if (content := cache.read(folder, key)) is None:
        return None
    try:
        code, samples, (platform, ids) = pickle.loads(content)
        by_id = {device.id: device for device in jax.devices(platform)}
        inputs, outputs = structure or map(jax.tree.structure, samples)
        devices = [by_id[each] for each in ids]
        return serialize_executable.deserialize_and_load(code, inputs, outputs, platform, devices)
    except Exception:  # whatever is wrong with the entry, compiling replaces it
        return None


def _note(event: str, **_: object) -> None:
    """JAX's cache stays open after its setting is withdrawn. What is read from it lacks its
    kernels when it is written out again, and so must not be stored."""
    if event == "/jax/compilation_cache/cache_hits":
        _thread.met_jax_cache = True


_thread = threading.local()
jax.monitoring.register_event_listener(_note)
