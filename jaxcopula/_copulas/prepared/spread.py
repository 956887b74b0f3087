"""A table's rows spread over devices, and over chunks on each."""

import dataclasses
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from jaxcopula._cells.cells import Cells
from jaxcopula._cells.chunked import chunk_count
from jaxcopula._numerics.arrays import take

Tree = TypeVar("Tree")


@dataclasses.dataclass(frozen=True)
class Spread:
    """Each device has a block of consecutive rows, and deals them in turn to its chunks."""

    sharding: NamedSharding | None  # of a first axis
    block: int
    chunks: int  # on each device
    devices: int

    @classmethod
    def of(cls, cells: Cells, work: int) -> Self:
        """Over the devices among which the rows of `cells` are sharded."""
        rows, dim = cells.shape
        given, sharding, block = getattr(cells.log_width, "sharding", None), None, rows
        if isinstance(given, NamedSharding) and given.shard_shape(cells.shape)[0] < rows:
            sharding = NamedSharding(given.mesh, PartitionSpec(given.spec[0]))
            block = given.shard_shape(cells.shape)[0]
        return cls(sharding, block, chunk_count(block, dim, work=work), rows // block)

    def _dealt(self) -> np.ndarray:
        """A block's rows as (chunk, row). The last fills up the chunks."""
        size = -(-self.block // self.chunks)
        return np.arange(size * self.chunks).clip(max=self.block - 1).reshape(size, -1).T

    def deal(self, cells: Cells) -> list[Cells]:
        """Every device's chunks, on the host."""
        host = jax.device_get(cells)
        starts = self.block * np.arange(self.devices)
        return [take(host, start + rows) for start in starts for rows in self._dealt()]

    def place(self, tree: Tree) -> Tree:
        """Put leaves that run over all chunks on the devices."""
        return jax.device_put(tree, self.sharding)

    def map(
        self,
        function: Callable[..., Float[Array, " row"]],
        shared: object,
        by_chunk: object,
        cells: Cells | None,
    ) -> Float[Array, " row"]:
        """`function(shared, a chunk's part of by_chunk, its cells)`, in the order of the table."""

        def on_device(shared: object, by_chunk: object, cells: Cells | None) -> Array:
            if self.chunks == 1:
                return function(shared, take(by_chunk, 0), cells)
            # A chunk's workings are found again for the gradient, lest all be held at once.
            of_chunk = jax.checkpoint(lambda own: function(shared, *own))
            found = jax.lax.map(of_chunk, (by_chunk, jax.tree.map(self._in_chunks, cells)))
            return found.T.ravel()[: self.block]

        if self.sharding is None:
            return on_device(shared, by_chunk, cells)
        mesh, rows = self.sharding.mesh, self.sharding.spec
        specs = PartitionSpec(), rows, rows
        if mesh.explicit_axes:
            cells = jax.sharding.reshard(cells, self.sharding)
        run = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)
        return run(shared, by_chunk, cells)

    def _in_chunks(self, table: Array) -> Array:
        padded = jnp.pad(table, ((0, self._dealt().size - self.block), (0, 0)), mode="edge")
        return padded.reshape(-1, self.chunks, table.shape[1]).swapaxes(0, 1)
