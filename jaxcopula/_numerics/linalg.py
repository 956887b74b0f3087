"""Factors, inverses and solutions of small matrices, as plain array code.

Compiled code never calls LAPACK. Its batched routines share out their work on XLA's thread pool and
wait for it there, so a few calls from different threads can fill the pool and wait for ever. On an
accelerator each of them is a library call that nothing fuses with.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcopula._numerics.arrays import Pair, on_cpu

Square = Float[Array, "n n"]

_MOST_SUMMED = 16  # terms in an entry of a short matrix product
_MOST_MASKED = 16  # rows of a triangle that is inverted without being cut in halves
_MOST_UNROLLED = 3  # steps of an elimination that are written out


def product(a: Array, b: Array) -> Array:
    """A product of matrices or vectors with all its digits, which an accelerator does not give
    unasked. There a short one is a plain sum, which fuses with the work around it."""
    most = _MOST_SUMMED if min(a.ndim, b.ndim) == 2 else _MOST_SUMMED**2
    if on_cpu() or len(b) > most:
        return jnp.matmul(a, b, precision="highest")
    return (a * b).sum(-1) if b.ndim == 1 else (a[..., None] * b).sum(-2)


@jax.custom_jvp
def cholesky(matrix: Square) -> Square:
    """The lower factor. It holds NaN unless `matrix` is positive definite."""
    places = jnp.arange(len(matrix))

    def eliminate(state: Pair, j: Array) -> tuple[Pair, Array]:
        rest = state[0] - jnp.outer(state[1], state[1])
        column = jnp.where(places >= j, rest[j] / jnp.sqrt(rest[j, j]), 0.0)
        return (rest, column), column

    start = (matrix + matrix.T) / 2, jnp.zeros_like(matrix[0])
    return jax.lax.scan(eliminate, start, places, unroll=len(matrix) <= _MOST_UNROLLED)[1].T


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = cholesky(*primals)
    step = (tangents[0] + tangents[0].T) / 2
    root = invert_lower(factor)
    half = (np.tri(len(factor)) - np.eye(len(factor)) / 2).astype(factor.dtype)
    return factor, product(factor, half * product(product(root, step), root.T))


@jax.custom_jvp
def invert_lower(factor: Square) -> Square:
    """The inverse of a lower triangular matrix, in a number of steps that grows as its log."""
    return _by_masks(factor) if len(factor) <= _MOST_MASKED else _by_halves(factor)


@invert_lower.defjvp
def _invert_lower_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = invert_lower(*primals)
    return root, -product(product(root, jnp.tril(tangents[0])), root)


def _by_masks(factor: Square) -> Square:
    """Invert the diagonal blocks of size 2, then from them those of size 4, and so on."""
    row, column = np.indices(factor.shape)
    level = np.where(row > column, np.frexp(row ^ column)[1], 0)  # at which an entry joins a block
    unit = 1 / diagonal(factor)
    root = jnp.where(row == column, unit, jnp.where(level == 1, -unit[:, None] * factor * unit, 0))
    for joining in range(2, level.max() + 1):
        root -= product(product(root, jnp.where(level == joining, factor, 0.0)), root)
    return root


def _by_halves(factor: Square) -> Square:
    size, half = len(factor), -(-len(factor) // 2)
    even = jnp.eye(2 * half, dtype=factor.dtype).at[:size, :size].set(factor)
    first, second = jax.vmap(invert_lower)(jnp.stack([even[:half, :half], even[half:, half:]]))
    corner = -product(product(second, even[half:, :half]), first)
    return jnp.block([[first, jnp.zeros_like(first)], [corner, second]])[:size, :size]


def diagonal(matrix: Square) -> Float[Array, " n"]:
    """The diagonal as a strided slice, whose gradient needs no scatter."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))
