"""The posterior of a mixture's free parameters, given a table's cells."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcopula._cells.chunked import ChunkedCells
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.elliptical.base import AbstractElliptical
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.prior import Prior
from jaxcopula._copulas.rows import AbstractRows, AbstractSimulatedRows, AbstractSummedRows, Demand
from jaxcopula._margins.joint import Margins, Moved
from jaxcopula._numerics import elementary
from jaxcopula._numerics.arrays import float_type, replace, take
from jaxcopula._numerics.logspace import LOG_ZERO, log_sum_exp, log_weights
from jaxcopula._numerics.programs import brief_program
from jaxcopula._numerics.threads import in_parallel, stack_results
from jaxcopula._posterior.chunks import AbstractChunked, Chunk
from jaxcopula._posterior.coordinates import Coordinates
from jaxcopula._posterior.tabulated import Span, Tabulated, whole_span

_WINDOW_POINTS = 256
_BATCH_ENTRIES = 1 << 16
Ranges = Sequence[Span | None]


class Guess(NamedTuple):
    """The margins' free values if the columns were independent, and their precision a row."""

    position: Float[np.ndarray, " margin"]
    precision: Float[np.ndarray, "margin margin"]


class Posterior(AbstractChunked, eqx.Module):
    """A likelihood and a prior. Data are leaves, so tables of like shape share compiled code.

    If there are `margins`, their parameters follow the copula's in the free vector, and a row's
    likelihood is taken against a `measure`. It holds the densities of all margins ("data"), of the
    parametric ones ("joint") or of none ("copula").
    """

    template: Mixture
    chunks: Chunk
    prior: Prior = eqx.field(static=True)
    axis: str | None = eqx.field(static=True, default=None)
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
        fixed = tabulate and margins is None

        def part(index: int) -> AbstractRows:
            copula = template.components[index]
            span = ranges[index] if ranges else whole_span(copula)
            if fixed and span and span.fits(chunked.weights.size):
                return stack_results(lambda c: Tabulated.build(copula, c, span), chunked.chunks)
            earlier = None if like is None else like.chunks.parts[index]
            return copula.pack(chunked.chunks, earlier, fixed)

        parts = tuple(in_parallel(part, range(len(template.components))))
        weights = chunked.weights.astype(float_type())
        observed = stack_results(lambda own: own, chunked.observed) if chunked.observed else None
        chunks = Chunk(parts, weights, np.arange(len(weights), dtype=np.int32), observed)
        return cls(template, chunks, prior, margins=margins, guess=guess)

    def tuned(self, free: np.ndarray, chunked: ChunkedCells) -> Self:
        """With every proposal ordered and tilted for the parameters `free`."""
        if not self.is_simulated:
            return self
        copulas = mixture_at(self.template, free).components

        def tuned(index: int) -> AbstractRows:
            whole = self.chunks.parts[index]
            assert isinstance(whole, AbstractSimulatedRows)
            return stack_results(
                lambda i: take(whole, i).tuned(copulas[index], chunked.chunks[i]), range(self.count)
            )

        return self.with_parts({index: tuned(index) for index in self.simulated})

    def fixed(self, free: np.ndarray, chunked: ChunkedCells, demand: Demand) -> Self:
        """With the simulated rows prepared at `free`, as those of a `Likelihood` are."""
        copulas = enumerate(mixture_at(self.template, free).components)
        chunks = jax.device_get(chunked.chunks)
        return self.with_parts(
            {i: copula.fix(chunks, demand)[0] for i, copula in copulas if copula.traits.has_latents}
        )

    def with_parts(self, new: Mapping[int, AbstractRows]) -> Self:
        """With new parts for some components, by their indices."""
        parts = tuple(new.get(index, part) for index, part in enumerate(self.chunks.parts))
        return replace(self, chunks=replace(self.chunks, parts=parts))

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
    def coordinates(self) -> Coordinates:
        return Coordinates(self.template, 0 if self.margins is None else self.margins.size)

    @property
    def size(self) -> int:
        """The length of the free vector."""
        return self.coordinates.size

    @property
    def components(self) -> tuple[Copula, ...]:
        return self.template.components

    def elliptical(self, index: int, free: Array | None = None) -> AbstractElliptical:
        """A component that has a Gibbs block: at the whole vector `free`, or as in the template."""
        copula = self.components[index] if free is None else self.component(index, free)[0]
        assert isinstance(copula, AbstractElliptical)
        return copula

    @property
    def latent(self) -> list[int]:
        """The components whose latent values a Gibbs sweep draws."""
        return [index for index, part in enumerate(self.components) if part.traits.has_gibbs_block]

    @property
    def simulated(self) -> list[int]:
        """The components whose rows are estimated from uniforms."""
        return [index for index, part in enumerate(self.components) if part.traits.has_latents]

    @property
    def is_simulated(self) -> bool:
        return bool(self.simulated)

    @property
    def suits_gibbs(self) -> bool:
        """Whether each component has a Gibbs block or one parameter, and nothing else moves."""
        simple = all(part.traits.has_gibbs_block or part.size == 1 for part in self.components)
        return simple and self.margins is None and not (self.latent and self.is_weighted)

    def component(self, index: int, free: Array) -> tuple[Copula, Array]:
        """A component at the whole vector `free`, and its log prior on the free scale."""
        copula, log_jacobian = self.components[index].from_free(
            free[self.coordinates.components[index]]
        )
        return copula, copula.log_prior(self.prior.hyper(index)) + log_jacobian

    def log_penalty(self, free: Array) -> Array | int:
        """The part of the log prior that maximum likelihood keeps."""
        kept = [index for index, part in enumerate(self.components) if part.traits.is_penalised]
        return sum(self.component(index, free)[1] for index in kept)

    def weights(self, free: Float[Array, " free"]) -> tuple[Float[Array, " component"], Array]:
        """The log weights, and their log prior on the free scale."""
        logs = log_weights(free[self.coordinates.weights])
        return logs, (jnp.asarray(self.prior.weights) * logs).sum()

    def log_terms(
        self, free: Float[Array, " free"], chunk: Chunk, uniforms: Float[Array, "candidate uniform"]
    ) -> tuple[list[Float[Array, "_ row"]], Array]:
        """Each component's estimates times its weight, and the log prior.

        A component gives a line for each candidate, or just one if its rows are exact.
        """
        logs, log_prior = self.weights(free)
        at = self.coordinates
        parts = chunk.parts
        shared = jnp.zeros(())
        if self.margins is not None:
            assert chunk.observed is not None
            moved = self.margins.at(free[at.margins], chunk.observed)
            parts = tuple(part.moved(moved.cells) for part in parts)
            shared = self._of_margins(free, self.margins, moved)
            log_prior += self.margins.log_prior(free[at.margins])
        terms = []
        for index, (part, own) in enumerate(zip(parts, chunk.split(uniforms), strict=True)):
            copula, own_prior = self.component(index, free)
            estimates = part.estimate(copula, free[at.components[index]], own)
            terms.append(estimates + shared + logs[index] - np.log(len(estimates)).item())
            log_prior += own_prior
        return terms, log_prior

    def _of_margins(self, free: Array, margins: Margins, moved: Moved) -> Float[Array, " row"]:
        """What the margins add to each row's log-likelihood."""
        by_measure = {"data": True, "joint": margins.parametric, "copula": False}
        counted = np.full(len(margins.parametric), by_measure[self.measure])
        seen = 0.0 if moved.window is None else moved.window.log_width
        rows = jnp.where(counted, moved.log_density, seen - moved.cells.log_width).sum(1)
        if moved.window is None:
            return rows
        if margins.truncated == 1:
            return rows - moved.window.log_width.sum(1)
        return rows - self.template.from_free(free)[0].log_rows(moved.window, _WINDOW_POINTS)[0]

    def log_rows(
        self, free: Array, chunk: Chunk, uniforms: Array
    ) -> tuple[Float[Array, " row"], Array]:
        """Each row's log-likelihood, with its indicator summed out and its rectangle estimated
        from fixed uniforms, and the log prior."""
        terms, log_prior = self.log_terms(free, chunk, uniforms)
        return mix(terms), log_prior

    def log_total(self, free: Array, chunk: Chunk, uniforms: Array) -> tuple[Array, Array]:
        """The same, with the rows weighted and summed."""
        part, *others = chunk.parts
        if isinstance(part, AbstractSummedRows) and not others and self.margins is None:
            copula, log_prior = self.component(0, free)
            return part.total(copula, uniforms, jnp.asarray(chunk.weight)), log_prior
        rows, log_prior = self.log_rows(free, chunk, uniforms)
        return chunk.total(rows), log_prior

    def parameters(
        self, free: Float[np.ndarray, "*draw free"]
    ) -> tuple[Float[np.ndarray, "*draw component"], list[dict[str, np.ndarray]]]:
        """The weights and each component's named parameters."""
        flat = free.reshape(math.prod(free.shape[:-1]), free.shape[-1])
        flat = flat[:, : self.template.size].astype(float_type())
        size = int(np.clip(_BATCH_ENTRIES // (self.template.dim or 1) ** 2, 16, 256))
        size = 16 if self.template.traits.work_a_cell else size
        batches = np.resize(flat, (-(-len(flat) // size), size, flat.shape[1]))
        found = jax.device_get([_parameters(self.template, batch) for batch in batches])

        def join(*pieces: np.ndarray) -> np.ndarray:
            whole = np.concatenate(pieces)[: len(flat)]
            return whole.reshape(free.shape[:-1] + whole.shape[1:])

        return jax.tree.map(join, *found)


def mix(terms: list[Float[Array, "_ row"]]) -> Float[Array, " row"]:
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


@brief_program
def _mixture_at(template: Mixture, free: Array) -> Mixture:
    return template.from_free(free)[0]


@brief_program
def _parameters(template: Mixture, free: Array) -> tuple[Array, list[dict[str, Array]]]:
    def named(free: Array) -> tuple[Array, list[dict[str, Array]]]:
        mixture = template.from_free(free)[0]
        return mixture.weights, [part.parameters() for part in mixture.components]

    return jax.vmap(named)(free)
