"""Keep a long-lived process's compiled code within bounds.

JAX keeps the programs of every model and shape of table that it has met. On a CPU each of their
kernels takes a few memory maps, a thousand or more a fit, and Linux allows a process 65,530.
"""

import gc
from pathlib import Path
from typing import NamedTuple

import jax

_MOST_MAPS = 20_000
_MOST_PROGRAMS = 500  # for accelerators, and for systems that do not list the maps


class Held(NamedTuple):
    maps: int
    programs: int


_remaining = Held(0, 0)  # after the last release, and so beyond its reach


def held() -> Held:
    try:
        maps = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        maps = 0
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    if not isinstance(device, jax.Device):
        device = jax.local_devices(backend=device)[0]
    return Held(maps, len(device.client.live_executables()))


def release_if_crowded() -> None:
    """Drop all compiled code if there is much of it. Whatever is needed again is compiled again."""
    global _remaining
    now = held()
    maps = now.maps - _remaining.maps
    if maps > _MOST_MAPS or now.programs - _remaining.programs > _MOST_PROGRAMS:
        jax.clear_caches()
        gc.collect()
        _remaining = held()
