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
from jaxcopula._mcmc.hamiltonian import Hamiltonian, Outcome, Point
from jaxcopula._mcmc.jumps import Jumps
from jaxcopula._mcmc.mixture_density import Estimates, Mixed, MixtureDensity
from jaxcopula._mcmc.stored import stored_as
from jaxcopula._numerics import elementary
from jaxcopula._numerics.arrays import Leaf, Pair, stored, with_entries
from jaxcopula._numerics.linalg import diagonal, invert_lower, product
from jaxcopula._posterior.chunks import Chunk
from jaxcopula._posterior.posterior import Posterior

Latents = tuple[Latent, ...]  # an entry for each component that has a Gibbs block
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
        self, key: Array, uniforms: Array, density: MixtureDensity, start: Array
    ) -> tuple[Array, Outcome, Point]:
        start = self.jumps.move(key, density.height, start, np.arange(len(start)), self.tries)[0]
        return self.hamiltonian.move(uniforms, density.point, start)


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

        def evaluate(free: Array) -> Point:
            return Point(*jax.value_and_grad(log_density)(free))

        stretch = jax.lax.rsqrt(1 + members * self.information)
        return self.hamiltonian.move(uniforms, evaluate, start, stretch)[:2]


def open_uniforms(key: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Arrays of uniforms strictly inside (0, 1), from a single call to the generator."""
    sizes = [math.prod(shape) for shape in shapes]
    flat = jax.random.uniform(key, (sum(sizes),))
    flat = stored(jnp.maximum(flat, jnp.finfo(flat.dtype).epsneg))
    starts = [sum(sizes[:i]) for i in range(len(sizes))]
    return [
        flat[a : a + n].reshape(shape) for a, n, shape in zip(starts, sizes, shapes, strict=True)
    ]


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
        log_prior = correlation.log_prior(posterior.prior.hyper(index))
        return log_prior + _normal_gain(correlation.cholesky(), factor, excess, members)

    return log_density


@jax.custom_vjp
def _normal_gain(moved: Array, factor: Array, excess: Array, members: Array) -> Array:
    """How the members' log density changes when their Cholesky `factor` becomes `moved`.

    `excess` is their scatter, whitened by `factor`, less its mean. Only `moved` has a gradient.
    """
    return _gain_and_slope(moved, factor, excess, members)[0]


def _gain_and_slope(moved: Array, factor: Array, excess: Array, members: Array) -> Pair:
    eye = jnp.eye(len(factor), dtype=factor.dtype)
    root = invert_lower(moved)
    change = product(root, factor - moved)
    pushed = product(change, excess)
    stretch = diagonal(change)
    fit = (members * change**2 + pushed * (change + 2 * eye)).sum()
    fit += 2 * members * (stretch - jnp.log1p(stretch)).sum()
    new_excess = product(excess + pushed + members * change, (change + eye).T) + members * change.T
    # That is symmetric. A product with a transposed factor would be several times slower.
    return -fit / 2, stored(product(new_excess, root)).T


_normal_gain.defvjp(_gain_and_slope, lambda slope, bar: (bar * jnp.tril(slope), None, None, None))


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
            taken = (member != index) | (coins[place] < elementary.exp(after - before))
            latents.append(proposal.choose(taken, found.first(), held[place]))
            estimates[index] = jnp.where(taken, after, before)
        return tuple(latents), estimates, coins[-1]

    latents, estimates, choices = posterior.map(redraw_blocks, frames, state.member, state.latents)

    outcomes = []
    gradient = jnp.zeros(0)
    members = jnp.zeros(choices.shape, jnp.int32)
    if plain is not None:
        moved = coordinates.plain
        mixture = MixtureDensity.at(posterior, position, estimates, choices)
        values, outcome, point = plain.move(jump_key, own_uniforms[-1], mixture, position[moved])
        position = with_entries(position, moved, values)
        _, gradient, members = point
        outcomes.append(outcome)
    if not count:
        return state._replace(position=position), outcomes, gradient

    def settle(
        chunk: Chunk, frames: Sequence[Frame], held: Latents, member: Array
    ) -> tuple[Latents, list[tuple[Array, Array]]]:
        """Sum what the correlation matrices need of their members."""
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
        return tuple(latents), sums

    latents, sums = posterior.over_chunks(settle, frames, latents, members)
    # Moving a correlation matrix makes the candidates' weights stale, so it comes last.
    for place, index in enumerate(posterior.latent):
        start = copulas[place].correlation
        at = coordinates.correlation(index)
        scatter, size = sums[place]
        density = correlation_density(posterior, index, start, scatter, size)
        move = correlations[place].move
        values, outcome = move(own_uniforms[place], density, start, position[at], size)
        position = with_entries(position, np.arange(at.start, at.stop), values)
        outcomes.append(outcome)
    return GibbsState(position, members, latents), outcomes, gradient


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
        evaluate = jax.value_and_grad(with_gradient)
        position, (rate, divergent), _ = tuning.move(
            own_uniforms, lambda free: Point(*evaluate(free)), position
        )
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
        return Mixed.of(terms).pick(choice), tuple(latents)

    return GibbsState(position, *posterior.map(to_latents, uniforms, choices)), outcome
