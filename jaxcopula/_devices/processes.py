"""Devices, and the little that several processes of one fit tell each other outside a block."""

import pickle
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxcopula._errors import InputError, suggest
from jaxcopula._numerics.arrays import Leaf, Tree
from jaxcopula._numerics.threads import in_background

Result = TypeVar("Result")

_HEARTBEAT_SECONDS = 1.0
_PIECE_BYTES = 1 << 20
_EXTRAS = {"cpu": None, "gpu": "cuda", "cuda": "cuda", "tpu": "tpu"}


def find_devices(device: object) -> tuple[jax.Device, ...]:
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
        remedy = "Unset JAX_PLATFORMS"
        if extra:
            remedy = f"Install jaxcopula[{extra}] and check the driver"
        raise InputError(
            f"JAX finds no {device} device, so nothing was run ({str(error).splitlines()[0]}). "
            f"{remedy}, or choose another device."
        ) from error


def local_device(devices: Sequence[jax.Device]) -> jax.Device:
    for device in devices:
        if device.process_index == jax.process_index():
            return device
    raise InputError("`device` lists no device of this process. Give every process at least one.")


def span_processes(devices: Sequence[jax.Device]) -> bool:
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


def gather(tree: Tree) -> Tree:
    """Arrays on the host, whole. Every process must call it, if they span several."""

    def whole(leaf: Leaf) -> np.ndarray:
        if not isinstance(leaf, jax.Array) or leaf.is_fully_addressable:
            return np.asarray(leaf)
        return np.asarray(multihost_utils.process_allgather(leaf, tiled=True))

    return jax.tree.map(whole, tree)


def exchange(numbers: Sequence[int]) -> np.ndarray:
    """Every process's `numbers`, as (process, number)."""
    return np.asarray(multihost_utils.process_allgather(np.array(numbers, np.int32)))


def from_leader(devices: Sequence[jax.Device], compute: Callable[[], Result]) -> Result:
    """What the first of the devices' processes computes, or the error that it meets, in them all.

    Whatever steers the chains is decided this way, so that rounding cannot set the processes apart.
    `compute` must not itself talk to the other processes.
    """
    if not span_processes(devices):
        return compute()
    leads = devices[0].process_index == jax.process_index()
    work = in_background(compute) if leads else None
    message = b""
    pieces = 0
    while not pieces:  # the others hear often that it is still at work, lest they time out
        if work is not None and futures.wait([work], _HEARTBEAT_SECONDS).done:
            error = work.exception()
            message = pickle.dumps((None, error) if error else (work.result(), None))
        pieces = int(exchange([-(-len(message) // _PIECE_BYTES)]).max())
    # Pieces of one size share their compiled code. Unpickling stops where the message does.
    padded = np.frombuffer(message.ljust(pieces * _PIECE_BYTES, b"\0"), np.int32)
    heard = [multihost_utils.broadcast_one_to_all(p, leads) for p in np.split(padded, pieces)]
    result, error = pickle.loads(np.concatenate(heard, dtype=np.int32).tobytes())
    if error is not None:
        raise error
    return result
