"""Choose a layout that suits the hardware and fits its memory, or say which setting to change."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcopula._devices import memory
from jaxcopula._devices.layout import Layout
from jaxcopula._devices.memory import GIB, Needs
from jaxcopula._errors import InputError
from jaxcopula._numerics.threads import core_count

_LEAST_CHAINS = 4
_MOST_THREADED = 16
_MOST_CHAINS = 1024
_ACCELERATOR_CHAINS = 128  # at least, if they fit
_ROUND_CHAINS = 8  # many chains come in multiples of this, which deals them evenly into groups
_BUSY_CELLS = 1 << 22  # in one step of all its chains, to keep an accelerator busy
_CACHED_CELLS = 1 << 16  # and to stay in a CPU's cache
_LEAST_DRAWS = 4000  # over all chains, for which there must be room
_SHORT_RUN = 100  # draws a chain, for which an accelerator's many chains leave room


class DevicePlan(NamedTuple):
    layout: Layout
    peak: float  # bytes on the host, or on an accelerator if there is one
    most_draws: int  # a chain, that the host has room for


def plan(
    needs: Needs, devices: Sequence[jax.Device], chains: int | None, draws: int | None, shard: str
) -> DevicePlan:
    """`shard` is "chains", "rows", or "auto": chains, and rows where devices would idle or fill."""
    count = len(devices)
    cpu = devices[0].platform == "cpu"
    local = sum(device.process_index == devices[0].process_index for device in devices)
    host = memory.host_capacity() - needs.host
    room = host / local if cpu else _least_capacity(devices)

    divisors = [d for d in range(1, count + 1) if count % d == 0]
    shared_out = [d for d in divisors if count // d <= (chains or count)]
    options = {"chains": [1], "rows": [count]}.get(shard, shared_out)
    fitting = [d for d in options if (needs.data + needs.state) / d + needs.work < room]
    if host < 0 or not fitting:
        wanted = (needs.host if cpu or host < 0 else 0) + needs.data + needs.state + needs.work
        raise InputError(
            f"This fit needs about {wanted / GIB:.1f} GiB of memory even with one chain, which is "
            "more than there is. Use dtype='float32', fewer rows, columns or components, or more "
            "devices with shard='rows'."
        )
    row_shards = fitting[0]
    lines = count // row_shards
    spare = room - needs.data / row_shards
    state = needs.state / row_shards
    most = int((spare - needs.work) // state)  # on one line
    if chains is None:
        wished = _usual_chains(needs, cpu, lines, row_shards)
        if not cpu:
            in_lockstep = lines * int(spare // (state + needs.work))
            on_host = int(host // (needs.state + (draws or _SHORT_RUN) * needs.draw))
            wished = _rounded(min(wished, in_lockstep, on_host))
        chains = lines * min(-(-wished // lines), most)
    each = -(-chains // lines)
    if each > most:
        raise InputError(
            f"{chains} chains need about {each * state / GIB:.1f} GiB of memory on a device, but "
            f"{spare / GIB:.1f} GiB is free for them. Lower `chains` to {most * lines} or fewer."
        )

    workers = core_count() if cpu and count == 1 else 1
    width = min(-(-each // workers), int((spare - each * state) // (needs.work * workers)))
    if cpu:
        width = 1 if each <= _MOST_THREADED else min(width, _CACHED_CELLS // needs.cells)
    width = -(-each // -(-each // max(width, 1)))  # as even as the batches can be
    layout = Layout(tuple(devices), chains, width, row_shards)
    on_device = needs.data / row_shards + each * state + layout.threads * width * needs.work

    for_draws = host - local * on_device if cpu else host
    most_draws = int(min(for_draws / (needs.draw * chains), 2**31))
    least = draws or -(-_LEAST_DRAWS // chains)
    if least > most_draws:
        raise InputError(
            f"{least} draws of {chains} chains need about {least * chains * needs.draw / GIB:.1f} "
            f"GiB of memory, but there is room for {max(most_draws, 0)} a chain. Lower `draws` or "
            "`chains`, or give the correlation a structure, as in gaussian(factors=3)."
        )
    held = needs.host + local * on_device + least * chains * needs.draw
    return DevicePlan(layout, held if cpu else on_device, most_draws)


def with_chains(layout: Layout, chains: int) -> Layout:
    """The same grid, for no more chains than it was planned for."""
    width = min(layout.width, -(-chains // layout.chain_shards))
    return dataclasses.replace(layout, chains=chains, width=width)


def _usual_chains(needs: Needs, cpu: bool, lines: int, row_shards: int) -> int:
    if cpu:
        cores = core_count() if lines * row_shards == 1 else lines
        return max(_LEAST_CHAINS, min(cores, _MOST_THREADED))
    filling = 1 << int(np.log2(max(_BUSY_CELLS * row_shards / needs.cells, 1)))
    return int(np.clip(lines * filling, _ACCELERATOR_CHAINS, _MOST_CHAINS))


def _rounded(chains: int) -> int:
    return chains - chains % _ROUND_CHAINS if chains > _ROUND_CHAINS else max(chains, _LEAST_CHAINS)


def _least_capacity(devices: Sequence[jax.Device]) -> float:
    """Among the devices of this process: the others cannot be asked."""
    own = [device for device in devices if device in device.client.local_devices()]
    return min(map(memory.device_capacity, own))
