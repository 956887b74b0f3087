"""The two samplers of Gunawan, Khaled and Kohn.

Every unknown cell gets a latent uniform. A sweep draws the indicators given those, the weights,
each parameter by a random walk, and then the uniforms from each row's own component: as a block by
Metropolis-Hastings, or one margin at a time by Gibbs.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax import additive_step_random_walk
from blackjax.mcmc.random_walk import RWState
from jaxtyping import Array, Float, Int

from jaxcopula._cells.cells import Cells, Kind
from jaxcopula._cells.groups import padded_size
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.elliptical.base import AbstractElliptical
from jaxcopula._copulas.elliptical.proposal import Latent, Proposal
from jaxcopula._mcmc.mixture_density import Mixed
from jaxcopula._mcmc.moves import correlation_density, open_uniforms
from jaxcopula._mcmc.sampler import AbstractSampler, Info
from jaxcopula._mcmc.stored import stored_as
from jaxcopula._numerics import normal
from jaxcopula._numerics.arrays import Leaf, float_type, replace, select, take
from jaxcopula._numerics.logspace import LOG_HALF, Prob
from jaxcopula._numerics.threads import stack_results
from jaxcopula._numerics.variates import sample_log_gamma
from jaxcopula._posterior.chunks import Chunk, LogDensity
from jaxcopula._posterior.posterior import Posterior

_TARGET = 0.35


@stored_as(position="position", u="u")
class PaperState(NamedTuple):
    position: Float[Leaf, " free"]
    u: Prob  # (chunk, row, column)


class _Unknown(NamedTuple):
    """A chunk's `extra`."""

    cells: Cells
    rows: Int[Leaf, "column place"]  # those with an unknown cell in the column, then padding


@stored_as(scales="scales")
class PaperSampler(AbstractSampler[PaperState]):
    posterior: Posterior
    scales: Leaf  # of the random walk in each component's coordinates
    single: bool = eqx.field(static=True)

    @classmethod
    def build(
        cls, posterior: Posterior, chunks: Sequence[Cells], single: bool, least: int = 0
    ) -> Self:
        """From a posterior whose proposals are untuned, as the paper's are. Each column has room
        for at least `least` unknown cells a chunk."""
        cells = stack_results(lambda cells: cells, chunks)
        unknown = cells.kind.swapaxes(1, 2) != Kind.POINT
        most = min(padded_size(max(int(unknown.sum(2).max()), least), steps=8), unknown.shape[2])
        rows = np.argsort(~unknown, axis=2, kind="stable")[..., :most].astype(np.int32)
        scales = np.full(
            posterior.coordinates.weights.start, 3 / np.sqrt(posterior.rows), float_type()
        )
        extended = replace(posterior.chunks, extra=_Unknown(cells, rows))
        return cls(replace(posterior, chunks=extended), scales, single)

    def init(self, position: Leaf) -> PaperState:
        cells = self.posterior.chunks.extra.cells
        ends = zip(cells.lower, cells.upper, strict=True)
        return PaperState(position, Prob(*(np.logaddexp(*pair) + LOG_HALF for pair in ends)))

    def step(self, key: Array, state: PaperState) -> tuple[PaperState, Info]:
        posterior = self.posterior
        start = jnp.asarray(state.position)
        indices = range(len(posterior.components))
        member_key, weight_key, *keys = jax.random.split(key, 2 + 2 * len(indices))

        def draw_members(chunk: Chunk, u: Prob) -> tuple[Array, tuple[Array, Array]]:
            logs = posterior.weights(start)[0]
            terms = [logs[i] + posterior.component(i, start)[0].log_density(u) for i in indices]
            uniform = jax.random.uniform(posterior.chunk_key(member_key, chunk), chunk.weight.shape)
            member = Mixed.of(terms).pick(uniform)
            counts = chunk.total(member == jnp.arange(len(indices))[:, None])
            return member, (counts, jnp.isnan(jnp.stack(terms)).any().astype(jnp.int32))

        member, sums = posterior.over_chunks(draw_members, state.u)
        counts, broken = sums
        shapes = jnp.asarray(posterior.prior.weights) + counts
        gammas = sample_log_gamma(weight_key, shapes, counts.shape)
        logits = gammas[:-1] - gammas[-1]
        position = start.at[posterior.coordinates.weights].set(logits)

        u = state.u
        walks = []
        rates = []
        taken = jnp.zeros(2)
        for i in indices:
            position, accepted = self._move_parameters(keys[2 * i], i, position, u, member == i)
            redraw = functools.partial(self._redraw, keys[2 * i + 1], i, position)
            u, moved = posterior.over_chunks(redraw, u, member == i)
            rates.append(accepted.mean())
            walks.append(accepted)
            taken += moved
        rates.append(taken[0] / jnp.maximum(taken[1], 1))
        info = Info(jnp.stack(rates), (broken > 0).astype(jnp.int32), jnp.concatenate(walks))
        return PaperState(position, u), info

    def _redraw(
        self, key: Array, index: int, position: Array, chunk: Chunk, u: Prob, chosen: Array
    ) -> tuple[Prob, Array]:
        """The members' latent uniforms, and how many rows moved out of those that could."""
        copula = self.posterior.component(index, position)[0]
        key = self.posterior.chunk_key(key, chunk)
        if isinstance(copula, AbstractElliptical):
            new, moved = self._redraw_elliptical(key, chunk.proposal(index), copula, u)
        else:
            new, moved = self._redraw_by_column(key, chunk.extra, copula, u)
        active = chosen & (chunk.extra.cells.kind != Kind.POINT).any(1)
        u = select((moved & chosen)[:, None], new, u)
        return u, chunk.total(jnp.stack([moved & active, active]))

    def _move_parameters(
        self, key: Array, index: int, position: Array, u: Prob, chosen: Array
    ) -> tuple[Array, Array]:
        """A component's parameters given its `chosen` rows, and each one's acceptance rate."""
        posterior = self.posterior
        walk_key, scale_key, corr_key = jax.random.split(key, 3)
        rest = posterior.coordinates.components[index]
        if index in posterior.latent:
            rest = slice(posterior.coordinates.correlation(index).stop, rest.stop)

        def log_rows(values: Array, _: Chunk, u: Prob, chosen: Array) -> tuple[Array, Array]:
            copula, log_prior = posterior.component(index, position.at[rest].set(values))
            return jnp.where(chosen, copula.log_density(u), 0.0), log_prior

        accepted = []
        if rest.start < rest.stop:
            log_density = posterior.log_density(log_rows, position[rest], u, chosen)[0]
            values, rates = _walk_each(walk_key, log_density, position[rest], self.scales[rest])
            position = position.at[rest].set(values)
            accepted.append(rates)
        if index in posterior.latent:
            copula = posterior.elliptical(index, position)
            matrix = copula.correlation

            def statistics(chunk: Chunk, u: Prob, chosen: Array) -> tuple[Array, Array]:
                table = copula.distribution.quantile()(normal.quantile(u)).T
                key = posterior.chunk_key(scale_key, chunk)
                table *= chunk.proposal(index).redraw_scale(copula, key, table)
                return chunk.scatter(table, chosen), chunk.total(chosen)

            sums = posterior.sum(statistics, u, chosen)
            density = correlation_density(posterior, index, matrix, *sums)

            def of_elements(elements: Array) -> Array:
                correlation, log_jacobian = matrix.from_elements(elements)
                return density(correlation) + log_jacobian

            at = posterior.coordinates.correlation(index)
            moved, rates = _walk_each(corr_key, of_elements, matrix.to_elements(), self.scales[at])
            position = position.at[at].set(matrix.from_elements(moved)[0].to_free())
            accepted.insert(0, rates)
        return position, jnp.concatenate(accepted)

    def _redraw_elliptical(
        self, key: Array, proposal: Proposal, copula: AbstractElliptical, u: Prob
    ) -> tuple[Prob, Array]:
        scale_key, noise_key = jax.random.split(key)
        frame = proposal.frame(copula)
        slots = proposal.slots
        current = jax.tree.map(lambda a: a.T[slots.column, slots.row.clip(max=len(a) - 1)], u)
        values = copula.distribution.quantile()(normal.quantile(current))
        table = slots.to_table(values, frame.points)
        scale = proposal.redraw_scale(copula, scale_key, table)
        if self.single:
            (uniforms,) = open_uniforms(noise_key, [table.shape])
            values = slots.from_table(proposal.sweep(copula, frame, table, scale, uniforms))
            moved = jnp.ones(len(scale), bool)
        else:
            uniforms, coin = open_uniforms(noise_key, [(1, proposal.width), scale.shape])
            given = proposal.condition(copula, frame)
            before = proposal.weigh(given, Latent(values, scale))[0]
            found = proposal.draw(given, uniforms)
            values = found.values[:, 0]
            moved = jnp.log(coin) < found.log_weight[0] - before
        drawn = copula.distribution.margin_cdf(values)
        return jax.tree.map(lambda new, old: slots.to_table(new, old.T).T, drawn, u), moved

    def _redraw_by_column(
        self, key: Array, unknown: _Unknown, copula: Copula, u: Prob
    ) -> tuple[Prob, Array]:
        point = unknown.cells.kind == Kind.POINT
        columns = jnp.arange(u.log.shape[1])
        uniforms, coin = open_uniforms(key, [unknown.rows.shape, (len(point),)])

        def draw_column(carry: tuple[Prob, Array], j: Array) -> tuple[tuple[Prob, Array], None]:
            new, log_ratio = carry
            rows = unknown.rows[j]
            known = (columns != j) & (self.single | point[rows] | (columns < j))
            cell = take(unknown.cells, (rows, j))
            live = ~point[rows, j]

            def draw(u: Prob) -> tuple[Prob, Array]:
                own = take(u, rows)
                return copula.draw_cell(own, known, jnp.full(len(rows), j), cell, uniforms[j])

            def store(old: Array, drawn: Array) -> Array:
                kept = jnp.where(live, drawn, old[rows, j])
                return old.at[rows, j].set(kept, unique_indices=True)

            drawn, log_mass = draw(new)
            if not self.single:
                change = jnp.where(live, log_mass - draw(u)[1], 0.0)
                log_ratio = log_ratio.at[rows].add(change, unique_indices=True)
            return (jax.tree.map(store, new, drawn), log_ratio), None

        new, log_ratio = jax.lax.scan(draw_column, (u, jnp.zeros_like(coin)), columns)[0]
        return new, jnp.log(coin) < log_ratio

    def adapted(self, info: Info, gain: float, positions: np.ndarray | None) -> Self:
        # On a normal target a random walk accepts at the rate (2 / pi) arctan(2 / scale).
        rates = np.asarray(info.tuning).mean(0).clip(0.02, 0.95)
        ratio = np.tan(np.pi / 2 * rates) / np.tan(np.pi / 2 * _TARGET)
        return replace(self, scales=(self.scales * ratio**gain).astype(float_type()))

    def move_names(self, labels: list[str]) -> list[str]:
        return [*labels, "latent"]

    @property
    def default_warmup(self) -> int:
        return 1000

    def warmup_for(self, chains: int) -> int:
        """However many the chains, random walks need every step to forget their starts."""
        return self.default_warmup

    @property
    def description(self) -> str:
        return f"the paper's sweep, with {'one-margin' if self.single else 'block'} updates"


def _walk_each(
    key: Array, log_density: LogDensity, start: Float[Array, " free"], scales: Float[Leaf, " free"]
) -> tuple[Float[Array, " free"], Float[Array, " free"]]:
    """A random-walk Metropolis step in each coordinate in turn, and the acceptance rates."""
    kernel = additive_step_random_walk.build_kernel()
    places = jnp.arange(len(start))

    def walk(state: RWState, each: tuple[Array, Array, Leaf]) -> tuple[RWState, Array]:
        key, place, step = each
        state, info = kernel(
            key, state, log_density, lambda *_: jnp.where(places == place, step, 0.0)
        )
        return state, info.acceptance_rate

    step_key, walk_key = jax.random.split(key)
    keys = jax.random.split(walk_key, len(start))
    each = keys, places, scales * jax.random.normal(step_key, start.shape)
    state, rates = jax.lax.scan(walk, additive_step_random_walk.init(start, log_density), each)
    return state.position, rates
