"""The outer product of the rows' scores: an information matrix for the price of one gradient.

Rows are independent, so if each gets its own copy of the precision matrix, one backward pass gives
every row's gradient. A Hessian would take two passes for each correlation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from jaxcopula._numerics.arrays import float_type, replace
from jaxcopula._numerics.programs import program
from jaxcopula._optimise.curvature import Matrix, Vector
from jaxcopula._posterior.chunks import Chunk
from jaxcopula._posterior.objective import fixed_uniforms
from jaxcopula._posterior.posterior import Posterior, mix

_LEAST_CORRELATIONS = 30
_LEAST_ROWS_EACH = 15  # with fewer rows a parameter, the product's inverse is visibly too large
_MOST_BYTES = 1 << 29


def suits(posterior: Posterior) -> bool:
    """Whether the product is both much cheaper than a Hessian and close to it."""
    correlations = sum(posterior.elliptical(i).correlation.size for i in posterior.latent)
    return (
        posterior.margins is None
        and correlations >= _LEAST_CORRELATIONS
        and posterior.rows >= _LEAST_ROWS_EACH * posterior.size
        and 8 * posterior.chunks.weight.shape[1] * (posterior.template.dim or 0) ** 2 < _MOST_BYTES
    )


def outer_product(posterior: Posterior, free: Vector, points: int) -> Matrix:
    """The weighted sum of the scores' outer products, with `points` fixed points a row."""
    chunks = map(posterior.chunk, range(posterior.count))
    return sum((_of_chunk(posterior.bare, chunk, free, points) for chunk in chunks), np.zeros(()))


def _of_chunk(posterior: Posterior, chunk: Chunk, free: Vector, points: int) -> Matrix:
    real = np.asarray(chunk.weight) > 0
    scores = by_row(posterior, chunk, free, points)[real]
    return (scores.T * np.asarray(chunk.weight)[real]) @ scores


def by_row(
    posterior: Posterior, chunk: Chunk, free: Vector, points: int
) -> Float[np.ndarray, "row free"]:
    """Each row's score: those of the components, each times its share of the row's likelihood.

    All but the correlations' and the weights' are found by differences.
    """
    data = jax.device_put((chunk, fixed_uniforms(chunk, points)))
    step = 1e-5 if float_type() == np.float64 else 1e-2

    def at(x: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        return jax.device_get(_terms_and_scores(posterior, x.astype(float_type()), *data))

    terms, of_correlations = at(free)
    shares = special.softmax(terms.astype(float), axis=0)

    def slopes(places: list[int]) -> Float[np.ndarray, "component row"]:
        move = step * np.isin(np.arange(len(free)), places)
        return shares * (at(free + move)[0] - at(free - move)[0]) / (2 * step)

    where = posterior.coordinates
    scores = np.zeros((len(chunk.weight), len(free)))
    scores[:, where.weights] = (shares.T - special.softmax(np.r_[free[where.weights], 0]))[:, :-1]
    left = [range(block.start, block.stop) for block in where.components]
    for index, found in zip(posterior.latent, of_correlations, strict=True):
        scores[:, where.correlation(index)] = found
        left[index] = left[index][found.shape[1] :]
    # A component's parameters move no other's term, so one of each can move at once.
    for turn in range(max(map(len, left))):
        places = {index: own[turn] for index, own in enumerate(left) if turn < len(own)}
        scores[:, [*places.values()]] = slopes([*places.values()])[[*places]].T
    for place in range(where.margins.start, len(free)):
        scores[:, place] = slopes([place]).sum(0)
    return scores


@program
def _terms_and_scores(
    posterior: Posterior, free: Array, chunk: Chunk, uniforms: Array
) -> tuple[Float[Array, "component row"], list[Float[Array, "row _"]]]:
    """The logs of a row's weighted components, and its scores in their correlation coordinates."""

    def total(probes: dict[int, tuple[Array, ...]]) -> tuple[Array, Array]:
        parts = [
            replace(p, probe=probes[i]) if i in probes else p for i, p in enumerate(chunk.parts)
        ]
        estimates = posterior.log_terms(free, replace(chunk, parts=tuple(parts)), uniforms)[0]
        terms = jnp.stack([mix([own]) for own in estimates])
        return jnp.where(chunk.weight > 0, mix([terms]), 0.0).sum(), terms

    def scores(index: int) -> Array:
        proposal = chunk.proposal(index)
        copula = posterior.elliptical(index, free)

        def precision(x: Array) -> Array:
            moved = replace(copula, correlation=copula.correlation.from_free(x)[0])
            found = moved.distribution.precision()
            return jnp.append(found.matrix, found.log_det)

        by_entry = proposal.precision_gradients(proposal.frame(copula), slopes[index])
        chain = jax.jacfwd(precision)(free[posterior.coordinates.correlation(index)])
        return jnp.matmul(by_entry, chain, precision="highest")

    blank = {index: chunk.proposal(index).blank_probe() for index in posterior.latent}
    slopes, terms = jax.grad(total, has_aux=True)(blank)
    return terms, [scores(index) for index in posterior.latent]
