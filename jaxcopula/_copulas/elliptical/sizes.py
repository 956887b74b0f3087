"""How many unknown cells each row has, and which rows therefore share compiled code."""

from collections.abc import Iterator
from typing import NamedTuple

from jaxtyping import Bool, Int

from jaxcopula._cells.cells import Kind
from jaxcopula._cells.groups import capacity, is_wanted
from jaxcopula._numerics.arrays import Leaf

CHUNK_ENTRIES = 1 << 19  # of the matrices of the rows that are conditioned at once


class SizeGroup(NamedTuple):
    needed: Bool[Leaf, "*chunk row"]
    size: int  # no row has more unknown cells
    fewest: int  # or fewer discrete ones
    width: int  # or more discrete ones


class Counts(NamedTuple):
    unknown: Int[Leaf, "*chunk row"]
    discrete: Int[Leaf, "*chunk row"]

    @classmethod
    def of(cls, kind: Int[Leaf, "*chunk row column"]) -> "Counts":
        unknown = (kind != Kind.POINT).sum(-1)
        return cls(unknown, unknown - (kind == Kind.MISSING).sum(-1))

    def is_small(self, dim: int) -> bool:
        rows = capacity((self.unknown > 0).sum(-1), self.unknown.shape[-1])
        return rows * dim * capacity(self.unknown, dim) <= CHUNK_ENTRIES

    def groups(self, dim: int) -> Iterator[SizeGroup]:
        """A small table has one. In a large one, short rows are kept from the cost of long ones."""
        unknown, discrete = self
        tops = [] if self.is_small(dim) else [top for top in (2, 8, 32) if 2 * top <= dim]
        for fewest, most in zip([0] + [top + 1 for top in tops], [*tops, dim], strict=True):
            needed = (unknown > 0) & (discrete >= fewest) & (discrete <= most)
            if is_wanted(needed):
                width = max(1, capacity(discrete * needed, most))
                yield SizeGroup(needed, max(width, capacity(unknown * needed, dim)), fewest, width)
