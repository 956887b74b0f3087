"""Count what a program would launch on an NVIDIA H100, by compiling it for one. Nothing runs.

It needs JAX's CUDA plug-in, but no card or driver, and was written against JAX 0.11.2.
"""

import collections
import dataclasses
import re
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies

_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    **{f"thread_dim_limit_{axis}": n for axis, n in zip("xyz", (1024, 1024, 64), strict=True)},
    **{f"block_dim_limit_{axis}": 2**16 - 1 for axis in "yz"},
    "block_dim_limit_x": 2**31 - 1,
}
# Autotuning needs a card, and without it Triton cannot tile every product.
_WITHOUT_A_CARD = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
_NO_KERNEL = re.compile(r"parameter|constant|(get-)?tuple.*|bitcast|after-all|copy.*|.*-done")
_INSTRUCTION = re.compile(r" = (?P<shape>.*?) (?P<code>[a-z][a-z0-9-]*)\(")


@dataclasses.dataclass(frozen=True)
class Counts:
    launches: int
    atomic_float_scatters: int
    host_callbacks: int


def compile_for_h100(function: Callable[..., Any], *args: Any) -> str:
    """The optimised HLO, with the code that jaxcopula chooses on an accelerator."""
    facts = " ".join(f"{key}: {value}" for key, value in _DEVICE.items())
    config = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {facts} }}"
    )
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=config)
    there = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), args)
    jax.clear_caches()
    try:
        with mock.patch.object(jax, "default_backend", return_value="gpu"):
            lowered = jax.jit(function, out_shardings=there).lower(*shapes)
    finally:
        jax.clear_caches()
    return lowered.compile(_WITHOUT_A_CARD).as_text()


def count(hlo: str, trips: int) -> Counts:
    """For one call, if every loop whose length the compiler does not know makes `trips` turns."""
    launches = sum(times for _, times in kernels(hlo, trips))
    scatters = re.findall(r"= \(?b?f\d+\[.* scatter\(.*", hlo)
    atomic = [line for line in scatters if "unique_indices=true" not in line]
    return Counts(launches, len(atomic), len(re.findall(r'custom_call_target="\w*callback', hlo)))


def kernels(hlo: str, trips: int) -> list[tuple[str, int]]:
    """Each launching instruction, and how often it runs. A conditional takes its longest branch."""
    computations = collections.defaultdict(list)
    for line in hlo.splitlines():
        if line.endswith("{") and not line.startswith(" "):
            name = line.split()[0]
        elif _INSTRUCTION.search(line) and line.startswith(" "):
            computations[name].append(line)

    def inside(name: str, times: int) -> Iterator[tuple[str, int]]:
        for line in computations[name]:
            code, called = _INSTRUCTION.search(line)["code"], re.findall(r"(\w+)=(%[\w.-]+)", line)
            if code == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                yield from inside(dict(called)["body"], times * (int(known[1]) if known else trips))
                if not known:
                    yield from inside(dict(called)["condition"], times * (trips + 1))
            elif code == "conditional":
                names = re.findall(r"%[\w.-]+", line.partition("_computation")[2])
                branches = [list(inside(branch, times)) for branch in names]
                yield from max(branches, key=lambda branch: sum(n for _, n in branch))
            elif code == "call" or code in ("async-start", "fusion-start"):
                yield from inside(called[0][1], times)
            elif not _NO_KERNEL.fullmatch(code):
                yield line, times

    return list(inside("ENTRY", 1))
