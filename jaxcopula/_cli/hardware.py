"""JAX's global settings, to be made before BlackJAX is imported, which starts the backend."""

import contextlib
import ctypes
import gc
from collections.abc import Iterator

import jax

from jaxcopula._devices import processes
from jaxcopula._errors import InputError


def connect(
    device: str | None,
    cpu_devices: int | None,
    coordinator: str | None,
    count: int | None,
    process: int | None,
) -> None:
    """Also refuses a missing device, before a large table is read."""
    if cpu_devices is not None:
        if not 1 <= cpu_devices <= 1024:
            raise InputError(f"--cpu-devices must be from 1 to 1024, not {cpu_devices}.")
        jax.config.update("jax_num_cpu_devices", cpu_devices)
    if coordinator is not None and count is not None and process is not None:
        processes.join(coordinator, count, process)
    elif (coordinator, count, process) != (None, None, None):
        raise InputError("Give --coordinator, --processes and --process together, or none of them.")
    processes.find_devices(device)


def return_memory() -> None:
    """Hand back what a fit has freed. The C library would keep it for threads that have ended."""
    gc.collect()
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)


@contextlib.contextmanager
def old_objects_unsearched() -> Iterator[None]:
    """Keep the garbage collector from the many objects that imports and a fit have left."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
