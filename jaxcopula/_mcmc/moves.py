"""The Gibbs sweep and the joint move, as pure functions. Each leaves the posterior unchanged."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcopula._copulas.elliptical.correlation import AbstractCorrelation
from jaxcopula._copulas.elliptical.proposal import Frame, Latent, Proposal
from jaxcopula._mcmc.hamiltonian import Hamiltonian, Outcome
from jaxcopula._mcmc.jumps import Jumps
from jaxcopula._mcmc.stored import stored_as
from jaxcopula._numerics.arrays import Leaf
from jaxcopula._numerics.linalg import diagonal, invert_lower, product
from jaxcopula._posterior.chunks import Chunk, LogDensity
from jaxcopula._posterior.posterior import Posterior, mix

Latents = tuple[Latent, ...]  # an entry for each component that has a Gibbs block
Estimates = dict[int, Array]  # the rows' log-likelihoods under those components, by their indices
CorrelationDensity = Callable[[AbstractCorrelation], Array]


@stored_as(position="position", member="member", latents="latents")
class GibbsState(NamedTuple):
    position: Float[Leaf, " free"]
    member: Int[Leaf, "chunk row"]  # each row's component; -1 before the first sweep
    latents: Latents  # each is valid for its component's members only


@stored_as(hamiltonian="hamiltonian", jumps="jumps", tries="tries")
class PlainMove(NamedTuple):
    """Moves the thetas and weights with the indicators summed out: `tries` jumps, and then HMC.

    The jumps cross the funnel of a nearly empty component, and cost little beside a sweep.
    """

    hamiltonian: Hamiltonian
    jumps: Jumps  # of these coordinates alone
    tries: Leaf

    def move(
        self, key: Array, uniforms: Array, densities: tuple[LogDensity, LogDensity], start: Array
    ) -> tuple[Array, Outcome, Array]:
        log_density, with_gradient = densities
        start = self.jumps.move(key, log_density, start, np.arange(len(start)), self.tries)[0]
        return self.hamiltonian.move(uniforms, with_gradient, start)


@stored_as(hamiltonian="hamiltonian", information="information")
class CorrelationMove(NamedTuple):
    """Along `root`'s columns the precision is `1 + members * information`."""

    hamiltonian: Hamiltonian
    information: Float[Leaf, " free"]

    def move(
        self,
        uniforms: Array,
        density: CorrelationDensity,
        like: AbstractCorrelation,
        start: Float[Array, " free"],
        members: Float[Array, ""],
    ) -> tuple[Float[Array, " free"], Outcome]:
        """From the free coordinates `start` of a correlation matrix of the form of `like`."""

        def log_density(free: Array) -> Array:
            correlation, log_jacobian = like.from_free(free)
            return density(correlation) + log_jacobian

        stretch = jax.lax.rsqrt(1 + members * self.information)
        return self.hamiltonian.move(uniforms, log_density, start, stretch)[:2]


def open_uniforms(key: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Arrays of uniforms strictly inside (0, 1), from a single call to the generator."""
    sizes = [math.prod(shape) for shape in shapes]
    flat = jax.random.uniform(key, (sum(sizes),))
    flat = jnp.maximum(flat, jnp.finfo(flat.dtype).epsneg)
    starts = [sum(sizes[:i]) for i in range(len(sizes))]
    return [
        flat[a : a + n].reshape(shape) for a, n, shape in zip(starts, sizes, shapes, strict=True)
    ]


def pick(terms: Sequence[Array], uniform: Float[Array, " row"]) -> Int[Array, " row"]:
    """For each row, an index drawn with probabilities proportional to `exp(terms)`."""
    peak = jnp.stack(terms).max(0)
    running = jnp.zeros_like(uniform)
    sums = []
    for term in terms:
        running = running + jnp.exp(term - peak)
        sums.append(running)
    return sum((s < uniform * running for s in sums[:-1]), jnp.zeros(uniform.shape, jnp.int32))


def correlation_density(
    posterior: Posterior, index: int, start: AbstractCorrelation, scatter: Array, members: Array
) -> CorrelationDensity:
    """A correlation matrix's log prior, plus the log density of its members' latent normals.

    It is written in the change from the matrix `start`, so that no large terms cancel however many
    the members.
    """
    factor = start.cholesky()
    eye = jnp.eye(len(factor), dtype=factor.dtype)
    root = invert_lower(factor)
    excess = product(product(root, scatter), root.T) - members * eye

    def log_density(correlation: AbstractCorrelation) -> Array:
        moved = correlation.cholesky()
        change = product(invert_lower(moved), factor - moved)
        stretch = diagonal(change)
        fit = (members * change**2 + product(change, excess) * (change + 2 * eye)).sum()
        fit += 2 * members * (stretch - jnp.log1p(stretch)).sum()
        return correlation.log_prior(posterior.prior.hyper(index)) - fit / 2

    return log_density


def gibbs_sweep(
    key: Array,
    posterior: Posterior,
    frames: Sequence[Frame],
    state: GibbsState,
    plain: PlainMove | None,
    correlations: Sequence[CorrelationMove],
    *,
    block: bool,
    single: bool,
) -> tuple[GibbsState, list[Outcome], Array]:
    """One sweep, with the outcomes of its HMC moves and the gradient that the first one met.

    `block` redraws each row's latent values together; a mixture needs it. `single` then redraws
    them one column at a time, which mixes better where rows have many unknown cells.
    """
    position = jnp.asarray(state.position)
    count = len(posterior.latent)
    coordinates = posterior.coordinates
    noise_key, move_key, jump_key, *keys = jax.random.split(key, 3 + 2 * count)
    copulas = [posterior.elliptical(index, position) for index in posterior.latent]
    hamiltonians = [move.hamiltonian for move in [*correlations, plain] if move is not None]
    own_uniforms = open_uniforms(move_key, [(each.uniforms,) for each in hamiltonians])

    def redraw_blocks(
        chunk: Chunk, frames: Sequence[Frame], member: Array, held: Latents
    ) -> tuple[Latents, Estimates, Array]:
        key = posterior.chunk_key(noise_key, chunk)
        if not block:
            return held, {}, open_uniforms(key, [member.shape])[0]
        fresh, coins = open_uniforms(key, [(1, chunk.width), (count + 1, len(member))])
        latents = []
        estimates = {}
        # A member's values are replaced by Metropolis-Hastings, and all others are drawn afresh.
        # Their weight then stands for the row's likelihood.
        for place, index in enumerate(posterior.latent):
            proposal = chunk.proposal(index)
            given = proposal.condition(copulas[place], frames[place])
            found = proposal.draw(given, chunk.split(fresh)[index])
            before = proposal.weigh(given, held[place])[0]
            after = found.log_weight[0]
            taken = (member != index) | (coins[place] < jnp.exp(after - before))
            latents.append(proposal.choose(taken, found.first(), held[place]))
            estimates[index] = jnp.where(taken, after, before)
        return tuple(latents), estimates, coins[-1]

    latents, estimates, choices = posterior.map(redraw_blocks, frames, state.member, state.latents)

    def log_terms(free: Array, chunk: Chunk, estimates: Estimates) -> tuple[list[Array], Array]:
        logs, log_prior = posterior.weights(free)
        terms = []
        for index, (part, at) in enumerate(zip(chunk.parts, coordinates.components, strict=True)):
            if index in estimates:
                terms.append(logs[index] + estimates[index])
            else:
                copula, own_prior = posterior.component(index, free)
                own = part.estimate(copula, free[at], jnp.zeros((1, 0)))[0]
                terms.append(logs[index] + own)
                log_prior += own_prior
        return terms, log_prior

    outcomes = []
    gradient = jnp.zeros(0)
    if plain is not None:
        moved = coordinates.plain

        def log_rows(values: Array, chunk: Chunk, estimates: Estimates) -> tuple[Array, Array]:
            terms, log_prior = log_terms(_set(state.position, moved, values), chunk, estimates)
            return mix([term[None] for term in terms]), log_prior

        densities = posterior.log_density(log_rows, position[moved], estimates)
        values, outcome, gradient = plain.move(
            jump_key, own_uniforms[-1], densities, position[moved]
        )
        position = _set(position, moved, values)
        outcomes.append(outcome)
    if not count:
        return state._replace(position=position), outcomes, gradient

    def settle(
        chunk: Chunk, frames: Sequence[Frame], held: Latents, estimates: Estimates, choice: Array
    ) -> tuple[tuple[Array, Latents], list[tuple[Array, Array]]]:
        """Draw the indicators, and sum what the correlation matrices need of their members."""
        member = jnp.zeros(choice.shape, jnp.int32)
        if plain is not None:
            member = pick(log_terms(position, chunk, estimates)[0], choice)
        latents = []
        sums = []
        for place, index in enumerate(posterior.latent):
            proposal = chunk.proposal(index)
            values = held[place].values
            table = proposal.slots.to_table(values, frames[place].points)
            scale_key = posterior.chunk_key(keys[2 * place], chunk)
            scale = proposal.redraw_scale(copulas[place], scale_key, table)
            if single:
                cell_key = posterior.chunk_key(keys[2 * place + 1], chunk)
                (by_cell,) = open_uniforms(cell_key, [table.shape])
                table = proposal.sweep(copulas[place], frames[place], table, scale, by_cell)
                values = proposal.slots.from_table(table)
            latents.append(Latent(values, scale))
            scatter = chunk.scatter(table * scale, member == index)
            sums.append((scatter, chunk.total(member == index)))
        return (member, tuple(latents)), sums

    drawn, sums = posterior.over_chunks(settle, frames, latents, estimates, choices)
    # Moving a correlation matrix makes the candidates' weights stale, so it comes last.
    for place, index in enumerate(posterior.latent):
        start = copulas[place].correlation
        at = coordinates.correlation(index)
        scatter, members = sums[place]
        density = correlation_density(posterior, index, start, scatter, members)
        move = correlations[place].move
        values, outcome = move(own_uniforms[place], density, start, position[at], members)
        position = _set(position, np.arange(at.start, at.stop), values)
        outcomes.append(outcome)
    return GibbsState(position, *drawn), outcomes, gradient


def _set(vector: Leaf, places: np.ndarray, values: Array) -> Array:
    """`vector.at[places].set(values)` as slices, which fuse with the work around them."""
    pieces = []
    done = 0
    for run in np.split(np.arange(len(places)), np.flatnonzero(np.diff(places) > 1) + 1):
        if len(run):
            pieces += [vector[done : places[run[0]]], values[run[0] : run[-1] + 1]]
            done = places[run[-1]] + 1
    return jnp.concatenate([*pieces, vector[done:]])


def joint_move(
    key: Array,
    posterior: Posterior,
    frames: Sequence[Frame],
    state: GibbsState,
    tuning: Hamiltonian | None,
    jumps: Jumps | None,
) -> tuple[GibbsState, Outcome]:
    """HMC on all parameters, holding the uniforms behind the latent values in place of the values.

    The latent values then follow the parameters, so they cannot hold them back, and the indicators
    are summed out. Members' uniforms are recovered from their values; all others are fresh. Any
    `jumps` come first, on the same density. The outcome has an acceptance rate for each kind.
    """
    noise_key, jump_key, move_key = jax.random.split(key, 3)
    start = jnp.asarray(state.position)

    def to_uniforms(
        chunk: Chunk, frames: Sequence[Frame], member: Array, latents: Latents
    ) -> tuple[Array, Array]:
        shapes = [(1, chunk.width), member.shape]
        fresh, choice = open_uniforms(posterior.chunk_key(noise_key, chunk), shapes)
        shares = chunk.split(fresh)
        for place, index in enumerate(posterior.latent):
            proposal = chunk.proposal(index)
            copula = posterior.elliptical(index, start)
            held = proposal.weigh(proposal.condition(copula, frames[place]), latents[place])[1]
            own = jnp.append(member == index, False)[proposal.owners()]
            shares[index] = jnp.where(own, held, shares[index])
        return jnp.concatenate(shares, axis=1), choice

    uniforms, choices = posterior.map(to_uniforms, frames, state.member, state.latents)
    log_density, with_gradient = posterior.log_density(posterior.log_rows, start, uniforms)
    position = start
    rates = []
    divergent = jnp.zeros((), bool)
    if jumps is not None:
        position, rate = jumps.move(jump_key, log_density, position, posterior.coordinates.plain)
        rates.append(rate)
    if tuning is not None:
        (own_uniforms,) = open_uniforms(move_key, [(tuning.uniforms,)])
        position, (rate, divergent), _ = tuning.move(own_uniforms, with_gradient, position)
        rates.insert(0, rate)
    outcome = Outcome(jnp.stack(rates), divergent)

    def to_latents(chunk: Chunk, uniforms: Array, choice: Array) -> tuple[Array, Latents]:
        logs = posterior.weights(position)[0]
        terms = []
        latents = []
        for index, (part, own) in enumerate(zip(chunk.parts, chunk.split(uniforms), strict=True)):
            if isinstance(part, Proposal):
                elliptical = posterior.elliptical(index, position)
                found = part.propose(elliptical, part.frame(elliptical), own)
                latents.append(found.first())
                estimate = found.log_weight
            else:
                copula = posterior.component(index, position)[0]
                estimate = part.estimate(
                    copula, position[posterior.coordinates.components[index]], own
                )
            terms.append(logs[index] + estimate[0])
        return pick(terms, choice), tuple(latents)

    return GibbsState(position, *posterior.map(to_latents, uniforms, choices)), outcome
