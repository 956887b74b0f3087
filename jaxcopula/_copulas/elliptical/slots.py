"""Where a table's unknown cells lie, and the moves between that layout and the table's own.

Tables are held as (column, row), and unknown cells as (slot, lane): see `pack_lanes`.
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxcopula._numerics.arrays import on_cpu
from jaxcopula._numerics.elimination import packed_place
from jaxcopula._numerics.lookup import gather, gather_once


class Slots(eqx.Module):
    slot_of: Int[Array, "column row"]  # a flat slot, or one past the last for a point
    row: Int[Array, "slot lane"]  # one past the last row for padding
    column: Int[Array, "slot lane"]
    pair: Int[Array, "entry lane"]  # a place in a flat matrix of columns, or its appended 0 or 1

    @classmethod
    def of(cls, shape: tuple[int, ...], row: np.ndarray, column: np.ndarray) -> Self:
        """For a table of that `shape`, from each slot's row, or -1 for padding, and its column."""
        count, dim = shape
        live = row >= 0
        slot_of = np.full((dim, count), row.size)
        slot_of[column[live], row[live]] = np.flatnonzero(live)
        first, second = np.triu_indices(len(row))
        related = live[first] & (row[first] == row[second])
        unrelated = dim * dim + (first == second)[:, None]
        pair = np.where(related, column[first] * dim + column[second], unrelated)
        fields = slot_of, np.where(live, row, count), column, pair
        return cls(*jax.tree.map(lambda field: field.astype(np.int32), fields))

    @property
    def is_point(self) -> Bool[Array, "*chunk column row"]:
        return self.slot_of == self.row.shape[-2] * self.row.shape[-1]

    def to_table(
        self, values: Float[Array, "slot lane"], points: Array | float
    ) -> Float[Array, "column row"]:
        """Slots' values set among the points."""
        if on_cpu() and values.size < self.slot_of.size / 2:  # few cells are sooner set than sought
            flat = jnp.broadcast_to(jnp.asarray(points, values.dtype), self.slot_of.shape).ravel()
            flat = flat.at[self._places].set(values, mode="drop", wrap_negative_indices=False)
            return flat.reshape(self.slot_of.shape)
        return jnp.where(self.is_point, points, gather_once(values.ravel(), self.slot_of))

    def from_table(self, table: Shaped[Array, "column row"]) -> Shaped[Array, "slot lane"]:
        """The unknown cells' entries, with 0 on the padding."""
        return gather_once(table.ravel(), self._places)

    @property
    def _places(self) -> Array:
        """Each slot's place in the flat table, or one past its end for padding."""
        count = self.slot_of.shape[1]
        return jnp.where(self.row < count, self.column * count + self.row, self.slot_of.size)

    def row_sums(self, by_slot: Float[Array, "slot lane"]) -> Float[Array, " row"]:
        if not on_cpu():
            return self.to_table(by_slot, 0.0).sum(0)
        rows = jnp.zeros(self.slot_of.shape[1], by_slot.dtype)
        return rows.at[self.row].add(by_slot, mode="drop")

    def spread(self, by_row: Shaped[Array, " row"]) -> Shaped[Array, "slot lane"]:
        """Each slot gets its row's entry, and the padding that of the last row."""
        return _spread(self, by_row)

    def blocks(self, matrix: Float[Array, "column column"]) -> Float[Array, "entry lane"]:
        """Each lane's packed triangle: its rows' own parts of `matrix`, along the diagonal."""
        return _blocks(self, matrix)

    def by_entry(self, blocks: Float[Array, "entry lane"]) -> Float[Array, "column column row"]:
        """The lanes' triangles as a matrix for each row, with 0 where `blocks` reads nothing."""
        length, lanes = self.row.shape
        slot, lane = jnp.divmod(self.slot_of, lanes)
        read = (slot[:, None] <= slot) & (slot < length)
        place = packed_place(slot[:, None], slot, length) * lanes + lane
        return jnp.where(read, gather(blocks.ravel(), jnp.where(read, place, 0)), 0.0)


@jax.custom_vjp
def _spread(slots: Slots, by_row: Array) -> Array:
    return jnp.take(by_row, slots.row, mode="clip")


_spread.defvjp(
    lambda slots, by_row: (_spread(slots, by_row), slots),
    lambda slots, bar: (None, slots.row_sums(bar)),
)


@jax.custom_vjp
def _blocks(slots: Slots, matrix: Array) -> Array:
    return gather(jnp.append(matrix, jnp.arange(2, dtype=matrix.dtype)), slots.pair)


def _blocks_backward(slots: Slots, bar: Array) -> tuple[None, Array]:
    if not on_cpu():
        return None, slots.by_entry(bar).sum(2)
    dim = len(slots.slot_of)
    sums = jnp.zeros(dim * dim + 2, bar.dtype).at[slots.pair]
    flat = sums.add(bar, mode="promise_in_bounds", wrap_negative_indices=False)
    return None, flat[:-2].reshape(dim, dim)


_blocks.defvjp(lambda slots, matrix: (_blocks(slots, matrix), slots), _blocks_backward)
