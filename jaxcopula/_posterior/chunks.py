"""A table's rows in chunks, and sums over them in compiled code, on one device or several."""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxcopula._copulas.elliptical.proposal import Proposal
from jaxcopula._copulas.rows import AbstractRows, AbstractSimulatedRows
from jaxcopula._margins.joint import Observed
from jaxcopula._numerics.arrays import Leaf, is_single, take

Kept = TypeVar("Kept")
Summed = TypeVar("Summed")
LogDensity = Callable[[Array], Array]


class Chunk(eqx.Module):
    """Some of a table's rows. Each of `parts` holds them in the form that suits one component."""

    parts: tuple[AbstractRows, ...]
    weight: Float[Leaf, "*chunk row"]  # times a row counts; never above 1 if it has latent values
    number: Int[Leaf, "*chunk"]
    observed: Observed | None = None  # if the margins have parameters
    extra: Any = None  # whatever else a sampler keeps for these rows

    def proposal(self, index: int) -> Proposal:
        """The part of a component that has a Gibbs block."""
        part = self.parts[index]
        assert isinstance(part, Proposal)
        return part

    @property
    def width(self) -> int:
        """How many uniforms one estimate of every row takes."""
        return sum(part.width for part in self.parts)

    @property
    def draws(self) -> int:
        return sum(part.draws for part in self.parts)

    @property
    def _simulated(self) -> list[AbstractSimulatedRows]:
        return [part for part in self.parts if isinstance(part, AbstractSimulatedRows)]

    def turns(self) -> Int[np.ndarray, " uniform"]:
        """Each uniform's place in its row's order of drawing."""
        return np.concatenate([np.zeros(0, np.int32), *(part.turns() for part in self._simulated)])

    def owners(self) -> Int[Array, " uniform"]:
        """Each uniform's row, or one past the last for padding."""
        return jnp.concatenate([part.owners() for part in self._simulated])

    def split(self, uniforms: Float[Array, "candidate uniform"]) -> list[Array]:
        """Each part's share of the uniforms."""
        ends = itertools.pairwise(itertools.accumulate((p.width for p in self.parts), initial=0))
        return [uniforms[:, start:stop] for start, stop in ends]

    def total(self, by_row: Shaped[Array, "*batch row"]) -> Float[Array, "*batch"]:
        """The weighted sum over these rows."""
        return (self.weight * jnp.where(self.weight > 0, by_row, 0)).sum(-1)

    def scatter(
        self, values: Float[Array, "column row"], chosen: Bool[Array, " row"]
    ) -> Float[Array, "column column"]:
        """The sum of the chosen rows' outer products."""
        kept = jnp.where((self.weight > 0) & chosen, values, 0.0)
        # A CPU's product is quicker by half when its lines fill whole vectors.
        padded = jnp.pad(kept.T, [(0, 0), (0, -len(values) % 8)])
        return jnp.matmul(values, padded, precision="highest")[:, : len(values)]

    def once(self, value: Array) -> Array:
        """A term that the sum over all chunks should hold just once."""
        return jnp.where(self.number == 0, value, 0.0)

    def share_at_start(self, rows: Float[Array, " row"], log_prior: Array) -> Array:
        """This chunk's share of `AbstractChunked.log_density` at `start`, from the terms there."""
        return self.once(log_prior) + (0.0 if is_single(rows) else self.total(rows))


class AbstractChunked:
    """A base for a module that holds chunks. It runs functions over them wherever they lie."""

    chunks: Chunk  # every leaf runs over the chunks first
    axis: str | None  # of the mesh, if the chunks are sharded

    @property
    def count(self) -> int:
        """The number of chunks; inside sharded code, that on one device."""
        return len(self.chunks.number)

    def chunk(self, number: int) -> Chunk:
        return take(self.chunks, number)

    @property
    def uniforms(self) -> int:
        """How many one estimate of the whole table takes."""
        return self.count * self.chunk(0).width

    @property
    def rows(self) -> float:
        return float(np.asarray(self.chunks.weight, float).sum())

    @property
    def is_weighted(self) -> bool:
        return not np.isin(self.chunks.weight, (0, 1)).all()

    @property
    def _is_one_chunk(self) -> bool:
        return self.count == 1 and self.axis is None

    def chunk_key(self, key: Array, chunk: Chunk) -> Array:
        return key if self._is_one_chunk else jax.random.fold_in(key, chunk.number)

    def over_chunks(
        self, function: Callable[..., tuple[Kept, Summed]], *by_chunk: object
    ) -> tuple[Kept, Summed]:
        """Call `function(chunk, *its own of by_chunk)`, which gives a pair, on every chunk.

        The first results are stacked, and the second summed. Every sum over rows in compiled code
        goes through here, and nothing else crosses between devices.
        """
        if self.count == 1:
            kept, sums = function(*take((self.chunks, *by_chunk), 0))
            kept = take(kept, None)
        else:
            kept, each = jax.lax.map(lambda own: function(*own), (self.chunks, *by_chunk))
            sums = jax.tree.map(lambda part: part.sum(0), each)
        return kept, sums if self.axis is None else jax.lax.psum(sums, self.axis)

    def map(self, function: Callable[..., Kept], *by_chunk: object) -> Kept:
        return self.over_chunks(lambda *own: (function(*own), ()), *by_chunk)[0]

    def sum(self, function: Callable[..., Summed], *by_chunk: object) -> Summed:
        return self.over_chunks(lambda *own: ((), function(*own)), *by_chunk)[1]

    def log_density(
        self, terms: Callable[..., tuple[Array, Array]], start: Array, *by_chunk: object
    ) -> tuple[LogDensity, LogDensity]:
        """A log density, up to a constant, without a gradient and with one.

        `terms(x, chunk, *own)` gives the rows' log-likelihoods and the log prior. In single
        precision a sum of a million of them is good only to about 1, so what is summed is each
        row's change since `start`.
        """
        base = self.map(lambda *own: terms(start, *own)[0], *by_chunk) if is_single(start) else None

        def share(x: Array, chunk: Chunk, base: Array | None, *own: object) -> Array:
            rows, log_prior = terms(x, chunk, *own)
            return chunk.total(rows if base is None else rows - base) + chunk.once(log_prior)

        def value(x: Array) -> Array:
            return self.sum(lambda *own: share(x, *own), base, *by_chunk)

        def with_gradient(x: Array) -> Array:
            # Each chunk's gradient is taken in its turn, so no chunk's workings outlive it.
            held = jax.lax.stop_gradient(x)
            both = jax.value_and_grad(share)
            total, slope = self.sum(lambda *own: both(held, *own), base, *by_chunk)
            return total + (slope * (x - held)).sum()

        return value, value if self._is_one_chunk else with_gradient
