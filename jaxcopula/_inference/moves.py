"""The default sampler's two moves, as pure functions. Each leaves the posterior unchanged."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._copulas.base import replace
from jaxcopula._copulas.proposal import Frame, Latent
from jaxcopula._inference.hamiltonian import Hamiltonian, Outcome
from jaxcopula._inference.jumps import Jumps
from jaxcopula._inference.model import Model, mix
from jaxcopula._numerics.arrays import AnyArray
from jaxcopula._numerics.logspace import LOG_HALF


class GibbsState(NamedTuple):
    """`latents` has an entry for each component with a proposal, valid for its members only."""

    position: AnyArray
    member: AnyArray  # each row's component; -1 before the first sweep
    latents: tuple[Latent, ...]


class CorrelationMove(NamedTuple):
    """Along `root`'s columns the precision is `1 + members * information`."""

    hamiltonian: Hamiltonian
    information: AnyArray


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
    model: Model, index: int, correlation: Any, scatter: Array, members: Array
) -> Array:
    """A correlation matrix's log prior, plus the log density of its members' latent normals."""
    precision = replace(model.template.components[index], correlation=correlation)._precision()
    fit = members * precision.log_det + (precision.matrix * scatter).sum()
    return correlation.log_prior(model.prior.hyper(index)) - fit / 2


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
    position, member, latents = state.position, state.member, list(state.latents)
    rows, count = len(member), len(model.latent)
    noise_key, plain_key, *keys = jax.random.split(key, 2 + 2 * count)
    shapes = [
        (2, model.width * block),
        (count * block + 1, rows),
        (count + 1,),
        (count * single, model.template._dim or 0, rows),
    ]
    fresh, choices, jitters, by_cell = open_uniforms(noise_key, shapes)
    copulas = [model.component(index, position)[0] for index in model.latent]

    # A member keeps its latent values as one of two candidates. Their mean weight then stands for
    # the row's likelihood, and choosing between them by weight is an exact Gibbs step.
    estimates = {}
    for place, index in enumerate(model.latent if block else []):
        proposal, held = model.parts[index], (latents[place], member == index)
        found = proposal.propose(copulas[place], frames[place], model.split(fresh)[index], held)
        both = jnp.logaddexp(*found.log_weight)
        latents[place] = proposal.choose(
            found, choices[place] < jnp.exp(found.log_weight[1] - both)
        )
        estimates[index] = both + LOG_HALF

    def log_terms(position: Array) -> tuple[list[Array], Array]:
        logs, log_prior = model.weights(position)
        terms = []
        for index, part in enumerate(model.parts):
            if index in estimates:
                terms.append(logs[index] + estimates[index])
            else:
                copula, own_prior = model.component(index, position)
                terms.append(
                    logs[index] + part.estimate(copula, position[model.blocks[index]], fresh)[0]
                )
                log_prior += own_prior
        return terms, log_prior

    outcomes, gradient = [], jnp.zeros(0)
    if plain is not None:
        moved, held_position = model.plain_coordinates, position

        def log_density(values: Array) -> Array:
            terms, log_prior = log_terms(held_position.at[moved].set(values))
            return model.total(mix([term[None] for term in terms])) + log_prior

        values, outcome, gradient = plain.move(plain_key, log_density, position[moved], jitters[-1])
        position = position.at[moved].set(values)
        outcomes.append(outcome)
    member = (
        pick(log_terms(position)[0], choices[-1]) if count and plain is not None else 0 * member
    )

    # Moving a correlation matrix makes the candidates' weights stale, so it comes last.
    for place, index in enumerate(model.latent):
        proposal, copula, frame = model.parts[index], copulas[place], frames[place]
        values = latents[place].values
        table = proposal.to_table(values, frame.points)
        scale = proposal.redraw_scale(copula, keys[2 * place], table)
        if single:
            table = proposal.sweep(copula, frame, table, scale, by_cell[place])
            values = proposal.to_slots(table)
        latents[place] = Latent(values, scale)
        position, outcome = _move_correlation(
            keys[2 * place + 1],
            model,
            index,
            position,
            table * scale,
            member == index,
            correlations[place],
            jitters[place],
        )
        outcomes.append(outcome)
    return GibbsState(position, member, tuple(latents)), outcomes, gradient


def _move_correlation(
    key: Array,
    model: Model,
    index: int,
    position: Array,
    normals: Array,
    chosen: Array,
    tuning: CorrelationMove,
    jitter: Array,
) -> tuple[Array, Outcome]:
    scatter, members = model.scatter(normals, chosen), model.total(chosen).astype(normals.dtype)

    def log_density(free: Array) -> Array:
        correlation, log_jacobian = model.template.components[index].correlation.from_free(free)
        return correlation_density(model, index, correlation, scatter, members) + log_jacobian

    block, stretch = model.correlation_block(index), jax.lax.rsqrt(1 + members * tuning.information)
    values, outcome, _ = tuning.hamiltonian.move(key, log_density, position[block], jitter, stretch)
    return position.at[block].set(values), outcome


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
    fresh, choice, jitter = open_uniforms(noise_key, [(1, model.width), state.member.shape, ()])
    shares = model.split(fresh)
    for place, index in enumerate(model.latent):
        copula, held = (
            model.component(index, state.position)[0],
            (state.latents[place], state.member == index),
        )
        shares[index] = (
            model.parts[index].propose(copula, frames[place], shares[index], held).uniforms
        )
    uniforms = jnp.concatenate(shares, axis=1)

    def log_density(free: Array) -> Array:
        return model.log_posterior(free, uniforms)

    position = state.position
    jumped: list[Array] = []
    if jumps is not None:
        position, *jumped = jumps.move(jump_key, log_density, position, model.plain_coordinates)
    position, outcome, _ = tuning.move(move_key, log_density, position, jitter)
    outcome = outcome._replace(acceptance=jnp.stack([outcome.acceptance, *jumped]))

    logs, terms, latents = model.weights(position)[0], [], []
    for index, part in enumerate(model.parts):
        copula = model.component(index, position)[0]
        if part.width:
            found = part.propose(copula, part.frame(copula), shares[index])
            latents.append(Latent(found.values[:, 0], found.scale[0]))
            own = found.log_weight
        else:
            own = part.estimate(copula, position[model.blocks[index]], shares[index])
        terms.append(logs[index] + own[0])
    return GibbsState(position, pick(terms, choice), tuple(latents)), outcome
