"""How chains and rows are laid out on the devices."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import Mesh

from jaxcopula._numerics.threads import core_count

CHAINS = "chains"
ROWS = "rows"


@dataclasses.dataclass(frozen=True)
class Layout:
    """The devices form a grid. Each of its lines runs its own chains, and shares out the rows.

    `width` chains move in lockstep on a line. If there are more, they take turns in batches.
    """

    devices: Sequence[jax.Device]
    chains: int
    width: int = 1
    row_shards: int = 1

    @property
    def chain_shards(self) -> int:
        return len(self.devices) // self.row_shards

    @property
    def batch(self) -> int:
        return self.chain_shards * self.width

    @property
    def batches(self) -> int:
        return -(-self.chains // self.batch)

    @property
    def is_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def threads(self) -> int:
        """How many batches run at once: on a lone CPU device, one for each core."""
        return min(core_count(), self.batches) if self.is_cpu and self.mesh is None else 1

    @functools.cached_property
    def mesh(self) -> Mesh | None:
        grid = np.array(self.devices).reshape(self.chain_shards, self.row_shards)
        return Mesh(grid, (CHAINS, ROWS)) if grid.size > 1 else None

    def __str__(self) -> str:
        chains = _counted(self.chains, "chain")
        devices = _counted(len(self.devices), f"{self.devices[0].device_kind} device")
        counts = {
            " in {} processes": len({device.process_index for device in self.devices}),
            ", {} threads": self.threads,
            ", chains split {} ways": self.chain_shards,
            ", rows split {} ways": self.row_shards,
            ", {} in lockstep": self.width,
        }
        details = "".join(words.format(count) for words, count in counts.items() if count > 1)
        return f"{chains} on {devices}{details}"


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"
