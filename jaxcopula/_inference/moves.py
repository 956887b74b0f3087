"""The default sampler's two moves, as pure functions. Each leaves the posterior unchanged."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcopula._copulas.proposal import Frame, Latent
from jaxcopula._inference.hamiltonian import Hamiltonian, Outcome
from jaxcopula._inference.jumps import Jumps
from jaxcopula._inference.model import Chunk, Model, mix
from jaxcopula._numerics.arrays import AnyArray
from jaxcopula._numerics.logspace import LOG_HALF


class GibbsState(NamedTuple):
    """`latents` has an entry for each component with a proposal, valid for its members only.

    All but `position` run over the chunks first.
    """

    position: AnyArray
    member: AnyArray  # each row's component; -1 before the first sweep
    latents: tuple[Latent, ...]


class CorrelationMove(NamedTuple):
    """Along `root`'s columns the precision is `1 + members * information`."""

    hamiltonian: Hamiltonian
    information: AnyArray

    def move(
        self,
        key: Array,
        density: Callable[[Any], Array],
        like: Any,
        start: Array,
        members: Array,
        jitter: Array,
    ) -> tuple[Array, Outcome]:
        """From the free coordinates `start` of a correlation matrix of the form of `like`."""

        def log_density(free: Array) -> Array:
            correlation, log_jacobian = like.from_free(free)
            return density(correlation) + log_jacobian

        stretch = jax.lax.rsqrt(1 + members * self.information)
        return self.hamiltonian.move(key, log_density, start, jitter, stretch)[:2]


def open_uniforms(key: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Arrays of uniforms strictly inside (0, 1), from a single call to the generator."""
    sizes = [math.prod(shape) for shape in shapes]
    flat = jax.random.uniform(key, (sum(sizes),))
    flat = jnp.maximum(flat, jnp.finfo(flat.dtype).epsneg)
    starts = [sum(sizes[:i]) for i in range(len(sizes))]
    return [
        flat[a : a + n].reshape(shape) for a, n, shape in zip(starts, sizes, shapes, strict=True)
    ]


def pick(terms: Sequence[Array], uniform: Array) -> Array:
    """For each row, an index drawn with probabilities proportional to `exp(terms)`."""
    peak, running, sums = jnp.stack(terms).max(0), jnp.zeros_like(uniform), []
    for term in terms:
        running = running + jnp.exp(term - peak)
        sums.append(running)
    return sum((s < uniform * running for s in sums[:-1]), jnp.zeros(uniform.shape, jnp.int32))


def correlation_density(
    model: Model, index: int, start: Any, scatter: Array, members: Array
) -> Callable[[Any], Array]:
    """A correlation matrix's log prior, plus the log density of its members' latent normals.

    It is written in the change from the matrix `start`, so that no large terms cancel however many
    the members.
    """
    factor = start.cholesky()
    eye = jnp.eye(len(factor), dtype=factor.dtype)
    root = solve_triangular(factor, eye, lower=True)
    excess = _product(_product(root, scatter), root.T) - members * eye

    def log_density(correlation: Any) -> Array:
        moved = correlation.cholesky()
        change = solve_triangular(moved, factor - moved, lower=True)
        stretch = jnp.diag(change)
        fit = members * ((change**2).sum() + 2 * (stretch - jnp.log1p(stretch)).sum())
        fit += (_product(change, excess) * (change + 2 * eye)).sum()
        return correlation.log_prior(model.prior.hyper(index)) - fit / 2

    return log_density


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def gibbs_sweep(
    key: Array,
    model: Model,
    frames: Sequence[Frame],
    state: GibbsState,
    plain: Hamiltonian | None,
    correlations: Sequence[CorrelationMove],
    *,
    block: bool,
    single: bool,
) -> tuple[GibbsState, list[Outcome], Array]:
    """One sweep, with the outcomes of its HMC moves and the gradient that the first one met.

    `block` redraws each row's latent values together; a mixture needs it. `single` then redraws
    them one column at a time, which mixes better where rows have many unknown cells.
    """
    position, count = state.position, len(model.latent)
    noise_key, cell_key, plain_key, *keys = jax.random.split(key, 3 + 2 * count)
    copulas = [model.component(index, position)[0] for index in model.latent]

    def redraw_blocks(chunk: Chunk, frames: Any, member: Array, held: Any) -> tuple[Any, Array]:
        shapes = [(2, chunk.width * block), (count * block + 1, len(member)), (count + 1,)]
        fresh, choices, jitters = open_uniforms(model.chunk_key(noise_key, chunk), shapes)
        latents, estimates = list(held), {}
        # A member keeps its latent values as one of two candidates. Their mean weight then stands
        # for the row's likelihood, and choosing between them by weight is an exact Gibbs step.
        for place, index in enumerate(model.latent if block else []):
            proposal, own = chunk.parts[index], (held[place], member == index)
            found = proposal.propose(copulas[place], frames[place], chunk.split(fresh)[index], own)
            both = jnp.logaddexp(*found.log_weight)
            second = choices[place] < jnp.exp(found.log_weight[1] - both)
            latents[place], estimates[index] = proposal.choose(found, second), both + LOG_HALF
        return (latents, estimates, choices[-1]), chunk.once(jitters)

    (latents, estimates, choices), jitters = model.over_chunks(
        redraw_blocks, frames, state.member, state.latents
    )

    def log_terms(position: Array, chunk: Chunk, estimates: Any) -> tuple[list[Array], Array]:
        logs, log_prior = model.weights(position)
        terms = []
        for index, part in enumerate(chunk.parts):
            if index in estimates:
                terms.append(logs[index] + estimates[index])
            else:
                copula, own_prior = model.component(index, position)
                own = part.estimate(copula, position[model.blocks[index]], None)[0]
                terms.append(logs[index] + own)
                log_prior += own_prior
        return terms, log_prior

    outcomes, gradient = [], jnp.zeros(0)
    if plain is not None:
        moved = model.plain_coordinates

        def log_rows(values: Array, chunk: Chunk, estimates: Any) -> tuple[Array, Array]:
            terms, log_prior = log_terms(state.position.at[moved].set(values), chunk, estimates)
            return mix([term[None] for term in terms]), log_prior

        log_density = model.log_density(log_rows, position[moved], estimates)[1]
        values, outcome, gradient = plain.move(plain_key, log_density, position[moved], jitters[-1])
        position = position.at[moved].set(values)
        outcomes.append(outcome)
    if not count:
        return state._replace(position=position), outcomes, gradient

    def settle(chunk: Chunk, frames: Any, held: Any, estimates: Any, choice: Array) -> Any:
        """Draw the indicators, and sum what the correlation matrices need of their members."""
        member = jnp.zeros(choice.shape, jnp.int32)
        if plain is not None:
            member = pick(log_terms(position, chunk, estimates)[0], choice)
        latents, sums = [], []
        for place, index in enumerate(model.latent):
            proposal, copula, frame = chunk.parts[index], copulas[place], frames[place]
            values = held[place].values
            table = proposal.to_table(values, frame.points)
            scale = proposal.redraw_scale(copula, model.chunk_key(keys[2 * place], chunk), table)
            if single:
                own_key = jax.random.fold_in(cell_key, count * chunk.number + place)
                (by_cell,) = open_uniforms(own_key, [table.shape])
                table = proposal.sweep(copula, frame, table, scale, by_cell)
                values = proposal.to_slots(table)
            latents.append(Latent(values, scale))
            sums.append(
                (chunk.scatter(table * scale, member == index), chunk.total(member == index))
            )
        return (member, tuple(latents)), sums

    (member, latents), sums = model.over_chunks(settle, frames, latents, estimates, choices)
    # Moving a correlation matrix makes the candidates' weights stale, so it comes last.
    for place, index in enumerate(model.latent):
        start, coordinates = copulas[place].correlation, model.correlation_block(index)
        density = correlation_density(model, index, start, *sums[place])
        values, outcome = correlations[place].move(
            keys[2 * place + 1],
            density,
            start,
            position[coordinates],
            sums[place][1],
            jitters[place],
        )
        position = position.at[coordinates].set(values)
        outcomes.append(outcome)
    return GibbsState(position, member, latents), outcomes, gradient


def joint_move(
    key: Array,
    model: Model,
    frames: Sequence[Frame],
    state: GibbsState,
    tuning: Hamiltonian,
    jumps: Jumps | None,
) -> tuple[GibbsState, Outcome]:
    """HMC on all parameters, holding the uniforms behind the latent values in place of the values.

    The latent values then follow the parameters, so they cannot hold them back, and the indicators
    are summed out. Members' uniforms are recovered from their values; all others are fresh. Any
    `jumps` come first, on the same density. The outcome has an acceptance rate for each kind.
    """
    noise_key, jump_key, move_key = jax.random.split(key, 3)

    def to_uniforms(chunk: Chunk, frames: Any, member: Array, latents: Any) -> Any:
        shapes = [(1, chunk.width), member.shape, ()]
        fresh, choice, jitter = open_uniforms(model.chunk_key(noise_key, chunk), shapes)
        shares = chunk.split(fresh)
        for place, index in enumerate(model.latent):
            copula, held = (
                model.component(index, state.position)[0],
                (latents[place], member == index),
            )
            found = chunk.parts[index].propose(copula, frames[place], shares[index], held)
            shares[index] = found.uniforms
        return (jnp.concatenate(shares, axis=1), choice), chunk.once(jitter)

    (uniforms, choices), jitter = model.over_chunks(
        to_uniforms, frames, state.member, state.latents
    )
    position = state.position
    log_density, with_gradient = model.log_density(model.log_rows, position, uniforms)
    jumped: list[Array] = []
    if jumps is not None:
        position, *jumped = jumps.move(jump_key, log_density, position, model.plain_coordinates)
    position, outcome, _ = tuning.move(move_key, with_gradient, position, jitter)
    outcome = outcome._replace(acceptance=jnp.stack([outcome.acceptance, *jumped]))

    def to_latents(chunk: Chunk, uniforms: Array, choice: Array) -> Any:
        logs, terms, latents = model.weights(position)[0], [], []
        for index, (part, own) in enumerate(zip(chunk.parts, chunk.split(uniforms), strict=True)):
            copula = model.component(index, position)[0]
            if part.width:
                found = part.propose(copula, part.frame(copula), own)
                latents.append(Latent(found.values[:, 0], found.scale[0]))
                estimate = found.log_weight
            else:
                estimate = part.estimate(copula, position[model.blocks[index]], own)
            terms.append(logs[index] + estimate[0])
        return pick(terms, choice), tuple(latents)

    return GibbsState(position, *model.map(to_latents, uniforms, choices)), outcome
