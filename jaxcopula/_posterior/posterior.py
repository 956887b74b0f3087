"""The posterior of a mixture's free parameters, given a table's cells."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._cells.chunked import ChunkedCells
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.prior import Prior
from jaxcopula._margins.joint import Margins, Moved
from jaxcopula._numerics import elementary
from jaxcopula._numerics.arrays import AnyArray, float_type, is_single, replace, take
from jaxcopula._numerics.logspace import LOG_ZERO, log_sum_exp, log_weights
from jaxcopula._numerics.threads import in_parallel, stack_results
from jaxcopula._posterior.tabulated import Tabulated

_WINDOW_POINTS = 256
_BATCH_ENTRIES = 1 << 16
Ranges = Sequence[tuple[float, float] | None]


class Chunk(eqx.Module):
    """Some of a table's rows.

    Each of `parts` estimates one component's rows from `width` uniforms. A width of 0 means that it
    is exact; otherwise it is the family's proposal.
    """

    parts: tuple[Any, ...]
    weight: AnyArray  # how many times each row counts; never above 1 if a row has latent values
    number: AnyArray
    observed: Any = None  # if the margins have parameters
    extra: Any = None  # whatever else a sampler keeps for these rows

    @property
    def width(self) -> int:
        return sum(part.width for part in self.parts)

    def turns(self) -> np.ndarray:
        """Each uniform's place in its row's order of drawing."""
        return np.concatenate([np.zeros(0, np.int32), *(p.turns() for p in self.parts if p.width)])

    def owners(self) -> Array:
        return jnp.concatenate([part.owners() for part in self.parts if part.width])

    def split(self, uniforms: Array) -> list[Array]:
        """Each part's share of uniforms of shape (candidate, width)."""
        ends = itertools.pairwise(itertools.accumulate((p.width for p in self.parts), initial=0))
        return [uniforms[:, start:stop] for start, stop in ends]

    def total(self, by_row: Array) -> Array:
        """The sum over these rows, which run along the last axis."""
        return (self.weight * jnp.where(self.weight > 0, by_row, 0)).sum(-1)

    def scatter(self, chunked: Array, chosen: Array) -> Array:
        """`total` of the chosen rows' outer products, for a table of shape (column, row)."""
        kept = jnp.where((self.weight > 0) & chosen, chunked, 0.0)
        return jnp.matmul(kept, chunked.T, precision="highest")

    def once(self, value: Array) -> Array:
        """A term that the sum over all chunks should hold just once."""
        return jnp.where(self.number == 0, value, 0.0)


class Guess(NamedTuple):
    """The margins' free values if the columns were independent, and their precision a row."""

    position: AnyArray
    precision: AnyArray


class Posterior(eqx.Module):
    """Data are leaves, so tables of like shape share compiled code.

    If there are `margins`, their parameters follow the copula's in the free vector, and a row's
    likelihood is taken against a `measure`. It holds the densities of all margins ("data"), of the
    parametric ones ("joint") or of none ("copula").
    """

    template: Mixture
    chunks: Chunk  # every leaf runs over the chunks first
    prior: Prior = eqx.field(static=True)
    axis: str | None = eqx.field(static=True, default=None)  # of the mesh, if chunks are sharded
    margins: Margins | None = None
    guess: Guess | None = None
    measure: str = eqx.field(static=True, default="data")

    @classmethod
    def build(
        cls,
        template: Mixture,
        chunked: ChunkedCells,
        prior: Prior,
        ranges: Ranges | None = None,
        like: Self | None = None,
        tabulate: bool = True,
        margins: Margins | None = None,
        guess: Guess | None = None,
    ) -> Self:
        """`ranges` narrows what the look-up tables must cover, and the shapes are those of `like`
        where they can be."""
        count = len(chunked.chunks)

        def part(index: int) -> Any:
            copula = template.components[index]
            fixed = tabulate and margins is None
            span = (ranges and ranges[index]) or copula.traits.free_range
            if fixed and span and Tabulated.fits(chunked.weights.size, *span):
                return stack_results(lambda c: Tabulated.build(copula, c, *span), chunked.chunks)
            return copula.pack(chunked.chunks, like and like.chunks.parts[index], fixed)

        parts = tuple(in_parallel(part, range(len(template.components))))
        weights = chunked.weights.astype(float_type())
        observed = chunked.observed and stack_results(lambda own: own, chunked.observed)
        chunks = Chunk(parts, weights, np.arange(count, dtype=np.int32), observed)
        return cls(template, chunks, prior, margins=margins, guess=guess)

    def tuned(self, free: np.ndarray, chunked: ChunkedCells) -> Self:
        """With every proposal ordered and tilted for the parameters `free`."""
        copulas = mixture_at(self.template, free).components

        def part(index: int) -> Any:
            whole = self.chunks.parts[index]
            if index not in self.latent:
                return whole
            return stack_results(
                lambda i: take(whole, i).tuned(copulas[index], chunked.chunks[i]), range(self.count)
            )

        parts = tuple(map(part, range(len(copulas))))
        return replace(self, chunks=replace(self.chunks, parts=parts))

    @property
    def count(self) -> int:
        """The number of chunks; inside sharded code, that on one device."""
        return len(self.chunks.number)

    def chunk(self, number: int) -> Chunk:
        return take(self.chunks, number)

    @property
    def bare(self) -> Self:
        """Without the data, for compiled code that is handed one chunk at a time."""
        return replace(self, chunks=None)

    @property
    def rough(self) -> Self:
        """With each family's quicker and less precise form, where it has one."""
        parts = tuple(part.rough for part in self.components)
        return replace(self, template=replace(self.template, components=parts))

    @property
    def rows(self) -> float:
        return float(np.asarray(self.chunks.weight, float).sum())

    def over_chunks(self, function: Callable[..., tuple[Any, Any]], *by_chunk: Any) -> Any:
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

    def map(self, function: Callable[..., Any], *by_chunk: Any) -> Any:
        return self.over_chunks(lambda *own: (function(*own), ()), *by_chunk)[0]

    def sum(self, function: Callable[..., Any], *by_chunk: Any) -> Any:
        return self.over_chunks(lambda *own: ((), function(*own)), *by_chunk)[1]

    @property
    def is_whole(self) -> bool:
        return self.count == 1 and self.axis is None

    def chunk_key(self, key: Array, chunk: Chunk) -> Array:
        return key if self.is_whole else jax.random.fold_in(key, chunk.number)

    def log_density(
        self, terms: Callable[..., tuple[Array, Array]], start: Array, *by_chunk: Any
    ) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """A log density, up to a constant, without a gradient and with one.

        `terms(x, chunk, *own)` gives the rows' log-likelihoods and the log prior. In single
        precision a sum of a million of them is good only to about 1, so what is summed is each
        row's change since `start`.
        """
        base = self.map(lambda *own: terms(start, *own)[0], *by_chunk) if is_single(start) else None

        def share(x: Array, chunk: Chunk, base: Array | None, *own: Any) -> Array:
            rows, log_prior = terms(x, chunk, *own)
            return chunk.total(rows if base is None else rows - base) + chunk.once(log_prior)

        def value(x: Array) -> Array:
            return self.sum(lambda *own: share(x, *own), base, *by_chunk)

        def with_gradient(x: Array) -> Array:
            # Each chunk's gradient is taken in its turn, so no chunk's workings outlive it.
            held = jax.lax.stop_gradient(x)
            total, slope = self.sum(
                lambda *own: jax.value_and_grad(share)(held, *own), base, *by_chunk
            )
            return total + (slope * (x - held)).sum()

        return value, value if self.is_whole else with_gradient

    @staticmethod
    def at_start(chunk: Chunk, rows: Array, log_prior: Array) -> Array:
        """A chunk's share of that density at its `start`, from the terms there."""
        return chunk.once(log_prior) + (0.0 if is_single(rows) else chunk.total(rows))

    @property
    def blocks(self) -> list[slice]:
        """Where each component, and last the weights, lie in the free vector."""
        return self.template.blocks

    @property
    def size(self) -> int:
        """The length of the free vector."""
        return self.blocks[-1].stop + (0 if self.margins is None else self.margins.size)

    @property
    def margin_block(self) -> slice:
        return slice(self.blocks[-1].stop, self.size)

    @property
    def is_weighted(self) -> bool:
        return not np.isin(self.chunks.weight, (0, 1)).all()

    @property
    def components(self) -> tuple[Any, ...]:
        return self.template.components

    @property
    def latent(self) -> list[int]:
        """The components whose latent values a Gibbs sweep draws."""
        return [index for index, part in enumerate(self.components) if part.traits.has_gibbs_block]

    @property
    def is_simulated(self) -> bool:
        """Whether any component's rows are estimated from uniforms."""
        return any(part.traits.has_latents for part in self.components)

    @property
    def suits_gibbs(self) -> bool:
        """Whether each component has a Gibbs block or one parameter, and nothing else moves."""
        simple = all(part.traits.has_gibbs_block or part.size == 1 for part in self.components)
        return simple and self.margins is None and not (self.latent and self.is_weighted)

    @property
    def plain_coordinates(self) -> np.ndarray:
        """Those of the one-parameter components that have exact rows, and the weights'."""
        parts = zip(self.components, self.blocks, strict=False)
        chosen = [block for part, block in parts if part.size == 1 and not part.traits.has_latents]
        chosen.append(self.blocks[-1])
        return np.concatenate([np.arange(block.start, block.stop) for block in chosen])

    def correlation_block(self, index: int) -> slice:
        start = self.blocks[index].start
        return slice(start, start + self.components[index].correlation.size)

    def component(self, index: int, free: Array) -> tuple[Any, Array]:
        """A component at the whole vector `free`, and its log prior on the free scale."""
        copula, log_jacobian = self.components[index].from_free(free[self.blocks[index]])
        return copula, copula.log_prior(self.prior.hyper(index)) + log_jacobian

    def log_penalty(self, free: Array) -> Any:
        """The part of the log prior that maximum likelihood keeps."""
        kept = [index for index, part in enumerate(self.components) if part.traits.is_penalised]
        return sum(self.component(index, free)[1] for index in kept)

    def weights(self, free: Array) -> tuple[Array, Array]:
        """The log weights, and their log prior on the free scale."""
        logs = log_weights(free[self.blocks[-1]])
        return logs, (jnp.asarray(self.prior.weights) * logs).sum()

    def log_terms(self, free: Array, chunk: Chunk, uniforms: Array) -> tuple[list[Array], Array]:
        """Each component's estimates (candidate, row) times its weight, and the log prior."""
        logs, log_prior = self.weights(free)
        terms, parts, shared = [], chunk.parts, jnp.zeros(())
        if self.margins is not None:
            moved = self.margins.at(free[self.margin_block], chunk.observed)
            parts, shared = (
                tuple(part.moved(moved.cells) for part in parts),
                self._of_margins(free, moved),
            )
            log_prior += self.margins.log_prior(free[self.margin_block])
        for index, (part, own) in enumerate(zip(parts, chunk.split(uniforms), strict=True)):
            copula, own_prior = self.component(index, free)
            estimates = part.estimate(copula, free[self.blocks[index]], own)
            terms.append(estimates + shared + logs[index] - np.log(len(estimates)).item())
            log_prior += own_prior
        return terms, log_prior

    def _of_margins(self, free: Array, moved: Moved) -> Any:
        """What the margins add to each row's log-likelihood."""
        assert self.margins is not None
        counted = (np.array(self.margins.parametric) & (self.measure == "joint")) | (
            self.measure == "data"
        )
        seen = 0.0 if moved.window is None else moved.window.log_width
        rows = jnp.where(counted, moved.log_density, seen - moved.cells.log_width).sum(1)
        if moved.window is None:
            return rows
        if self.margins.truncated == 1:
            return rows - moved.window.log_width.sum(1)
        return rows - self.template.from_free(free)[0].log_rows(moved.window, _WINDOW_POINTS)[0]

    def log_rows(self, free: Array, chunk: Chunk, uniforms: Array) -> tuple[Array, Array]:
        """Each row's log-likelihood, with its indicator summed out and its rectangle estimated
        from fixed uniforms, and the log prior."""
        terms, log_prior = self.log_terms(free, chunk, uniforms)
        return mix(terms), log_prior

    def sort_twins(self, free: np.ndarray, twins: Sequence[Sequence[int]]) -> np.ndarray:
        """The same mixture, with each group of identical components in falling order of weight."""
        *blocks, logits = (free[block] for block in self.blocks)
        logits, order = np.append(logits, 0.0), np.arange(len(blocks))
        for group in map(np.asarray, twins):
            order[group] = group[np.argsort(-logits[group], kind="stable")]
        logits = logits[order[:-1]] - logits[order[-1]]
        return np.concatenate([*(blocks[i] for i in order), logits, free[self.margin_block]])

    def parameters(self, free: np.ndarray) -> tuple[np.ndarray, list[dict[str, np.ndarray]]]:
        """The weights and each component's named parameters, for vectors (..., free)."""
        flat = free.reshape(math.prod(free.shape[:-1]), free.shape[-1])
        flat = flat[:, : self.template.size].astype(float_type())
        size = int(np.clip(_BATCH_ENTRIES // (self.template.dim or 1) ** 2, 16, 256))
        size = 16 if self.template.traits.work_a_cell else size
        batches = np.resize(flat, (-(-len(flat) // size), size, flat.shape[1]))
        found = jax.device_get([_parameters(self.template, batch) for batch in batches])

        def join(*pieces: np.ndarray) -> np.ndarray:
            return np.concatenate(pieces)[: len(flat)].reshape(
                free.shape[:-1] + pieces[0].shape[1:]
            )

        return jax.tree.map(join, *found)


def mix(terms: Sequence[Array]) -> Array:
    """Each row's log-likelihood from the output of `Posterior.log_terms`."""
    logs = jnp.concatenate(terms)
    if len(logs) == 1:
        return _floored(logs[0])
    return log_sum_exp(jnp.maximum(logs, LOG_ZERO), axis=0, log=elementary.log)


@jax.custom_jvp
def _floored(logs: Array) -> Array:
    """Its slope is one everywhere, so that a gradient need not wait for the rows' values."""
    return jnp.maximum(logs, LOG_ZERO)


_floored.defjvps(lambda slope, *_: slope)


def mixture_at(template: Mixture, free: np.ndarray) -> Mixture:
    return _mixture_at(template, free[: template.size].astype(float_type()))


@jax.jit
def _mixture_at(template: Mixture, free: Array) -> Mixture:
    return template.from_free(free)[0]


@jax.jit
def _parameters(template: Mixture, free: Array) -> tuple[Array, list[dict[str, Array]]]:
    def named(free: Array) -> tuple[Array, list[dict[str, Array]]]:
        mixture = template.from_free(free)[0]
        return mixture.weights, [part.parameters() for part in mixture.components]

    return jax.vmap(named)(free)
