"""Devices, and the little that several processes of one fit tell each other outside a block."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxcopula._errors import InputError, suggest

_EXTRAS = {"cpu": None, "gpu": "cuda", "cuda": "cuda", "tpu": "tpu"}


def find_devices(device: Any) -> tuple[Any, ...]:
    """All devices of a kind, those listed, or JAX's default ones. Never another kind instead."""
    if device is None:
        chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
        return tuple(jax.devices()) if chosen is None else find_devices(chosen)
    if not isinstance(device, str):
        listed = tuple(device) if isinstance(device, Sequence) else (device,)
        if not listed or not all(isinstance(each, jax.Device) for each in listed):
            raise InputError(f"`device` must be cpu, gpu, tpu or JAX devices, not {device!r}.")
        if len({each.platform for each in listed}) > 1 or len(set(listed)) < len(listed):
            raise InputError("The devices in `device` must be distinct and of one kind.")
        return listed
    if device not in _EXTRAS:
        raise InputError(f"Unknown device {device!r}. {suggest(device, _EXTRAS)}")
    try:
        return tuple(jax.devices(device))
    except RuntimeError as error:
        extra = _EXTRAS[device]
        remedy = (
            f"Install jaxcopula[{extra}] and check the driver" if extra else "Unset JAX_PLATFORMS"
        )
        raise InputError(
            f"JAX finds no {device} device, so nothing was run ({str(error).splitlines()[0]}). "
            f"{remedy}, or choose another device."
        ) from error


def local_device(devices: Sequence[Any]) -> Any:
    for device in devices:
        if device.process_index == jax.process_index():
            return device
    raise InputError("`device` lists no device of this process. Give every process at least one.")


def span_processes(devices: Sequence[Any]) -> bool:
    return len({device.process_index for device in devices}) > 1


def join(coordinator: str, processes: int, process: int) -> None:
    """Connect to the other processes. Nothing is detected from the environment."""
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"--coordinator takes HOST:PORT, such as node1:7770, not {coordinator!r}.")
    if not 0 <= process < processes:
        raise InputError(f"--process counts from 0 to {processes - 1}, so it cannot be {process}.")
    # That service takes SIGTERM for a notice, so the signal would no longer end the process.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        coordinator,
        processes,
        process,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
    )


def gather(tree: Any) -> Any:
    """Arrays on the host, whole. Every process must call it, if they span several."""

    def whole(leaf: Any) -> np.ndarray:
        if getattr(leaf, "is_fully_addressable", True):
            return np.asarray(leaf)
        return np.asarray(multihost_utils.process_allgather(leaf, tiled=True))

    return jax.tree.map(whole, tree)


def exchange(numbers: Sequence[int]) -> np.ndarray:
    """Every process's `numbers`, as (process, number)."""
    return np.asarray(multihost_utils.process_allgather(np.array(numbers, np.int32)))
