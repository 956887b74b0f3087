"""The memory that a fit will need, estimated before it starts, and the memory that there is."""

import contextlib
import dataclasses
import os
from pathlib import Path
from typing import Self

import jax
import numpy as np

from jaxcopula._cells.cells import Cells, Kind
from jaxcopula._cells.chunked import chunk_count
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._numerics.arrays import float_type, on_cpu
from jaxcopula._numerics.threads import core_count
from jaxcopula._posterior.tabulated import ORDER, PILOT_FROM

GIB = 2**30
_PROGRAM = 0.55 * GIB  # the libraries, and the compiler at rest
_COMPILING = 0.06 * GIB  # for each component, once more for unknown cells, and thrice for a sampler
_UNIFORMS = 400_000  # about how many maximum likelihood takes, at 8 to 256 points a row
_USABLE = 0.9


@dataclasses.dataclass(frozen=True)
class Needs:
    """In bytes. The factors were fitted to XLA's own accounts and to the benchmarks' peaks."""

    host: float
    data: float  # on the devices that share the rows
    state: float  # likewise, for each chain
    work: float  # for each chain in progress on a device
    draw: float  # on the host, for each kept draw of each chain
    cells: int

    @classmethod
    def estimate(
        cls, template: Mixture, sample: Cells, rows: int, augmented: bool, sampling: bool = True
    ) -> Self:
        """From a `sample` of the table's rows. `augmented` is for the paper's samplers.

        Without `sampling`, the search for the maximum counts as one chain.
        """
        dim = sample.shape[1]
        unit = float_type().itemsize
        unknown = (np.asarray(sample.kind) != Kind.POINT).sum(1)
        slots = 1.1 * rows * float(unknown.mean())
        length = int(unknown.max())
        latent = sum(part.traits.has_latents for part in template.components)
        exact = len(template.components) - latent
        cells = rows * dim
        copies = 1 if augmented else 0  # of the whole table, that the sampler holds
        whole = cells * (5 * unit + 4)
        proposal = cells * (unit + 5) + slots * (4 * length + 4 * unit + 15)
        tables = rows * ORDER * unit * (2 if rows > PILOT_FROM else 16)
        data = latent * proposal + exact * tables + copies * whole
        state = 3 * (4 * rows + latent * unit * (slots + rows) + copies * 2 * unit * cells)
        state += latent * unit * (cells + 3 * slots + 2 * rows)
        work = unit * (latent * (6 * slots * (length + 8) + 6 * cells) + exact * 24 * rows)
        work += (copies * 12 + template.traits.work_a_cell) * unit * cells
        if not sampling:
            points = 1 << int(np.log2(np.clip(_UNIFORMS / max(slots, 1), 8, 256)))
            state = unit * (rows + 2 * latent * points * slots)
            work += unit * latent * points * slots * (length + 20)
            work *= core_count() if on_cpu() else 1
        work /= chunk_count(rows, dim, work=template.traits.work_a_cell)
        work += 20 * unit * latent * dim**2
        # A draw's matrix, its distinct entries, and those of the last check of convergence.
        draw = 8 * (4 * template.size + 1.8 * latent * dim**2)
        programs = len(template.components) + (3 if sampling else 0) + (1 if length else 0)
        host = _PROGRAM + programs * _COMPILING + 8 * 8 * cells + whole + data
        host += 8 * template.size * (6 * template.size + 4.5 * latent * dim**2)  # preconditioners
        if not sampling and length > 1:  # the last climb's prepared table, and its program
            host += latent * (20 * unit * cells + _COMPILING)
        return cls(host, data, state, work, draw, cells)


def host_capacity() -> float:
    """The machine's memory, or less if a container or a scheduler has set a limit."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            own = Path(line.split(":", 2)[2].lstrip("/"))
            for group in own, *own.parents:
                for name in f"{group}/memory.max", f"memory/{group}/memory.limit_in_bytes":
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return _USABLE * min(limits)


def device_capacity(device: jax.Device) -> float:
    """An accelerator's own memory. A CPU device has none apart from the host's."""
    return _USABLE * (device.memory_stats() or {}).get("bytes_limit", float("inf"))
