"""Many small matrices at once, with one for each row in the last axis, where loops vectorise.

Each function works in NumPy if it is given NumPy's arrays, which compiles nothing, and else in JAX.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcopula._numerics import linalg
from jaxcopula._numerics.arrays import Leaf
from jaxcopula._numerics.lookup import gather_once, look_up

State = TypeVar("State")
Kept = TypeVar("Kept")
Matrices = Float[Array, "n n row"]
Vectors = Float[Array, "n row"]


def namespace(array: Leaf) -> ModuleType:
    return np if isinstance(array, np.ndarray) else jnp


def scan(
    xp: ModuleType, step: Callable[[State, Array], tuple[State, Kept]], state: State, steps: Leaf
) -> tuple[State, Kept]:
    """`jax.lax.scan`, or in NumPy the same as a plain loop."""
    if xp is jnp:
        return jax.lax.scan(step, state, jnp.asarray(steps))
    kept = []
    for each in steps:
        state, found = step(state, each)
        kept.append(found)
    return state, jax.tree.map(lambda *parts: np.stack(parts), *kept)


def repeat(
    xp: ModuleType, is_going: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """`jax.lax.while_loop`, or in NumPy the same as a plain loop."""
    if xp is jnp:
        return jax.lax.while_loop(is_going, step, state)
    while is_going(state):
        state = step(state)
    return state


def identity(like: Matrices) -> Float[Array, "n n 1"]:
    return namespace(like).eye(len(like), dtype=like.dtype)[..., None]


def diagonal(matrices: Matrices) -> Vectors:
    size = len(matrices)
    return matrices.reshape(size * size, -1)[:: size + 1]


def transposed(matrices: Matrices) -> Matrices:
    return matrices.swapaxes(0, 1)


def pick(table: Array, index: Array) -> Array:
    """`table[index]`, whose entries may be read many times."""
    return table[index] if namespace(table) is np else look_up(table, index)


def pick_in_rows(vectors: Array, index: Int[Array, "m row"]) -> Array:
    """Some entries of each row's vector, none of them twice."""
    xp, rows = namespace(vectors), vectors.shape[1]
    if xp is np:
        return xp.take_along_axis(vectors, index, 0)
    return gather_once(vectors.ravel(), index * rows + jnp.arange(rows, dtype=index.dtype))


def add_in_rows(vectors: Array, index: Int[Array, "m row"], values: Array) -> Array:
    """`vectors`, with `values` added to some entries of each, none of them twice."""
    rows = namespace(vectors).arange(vectors.shape[1], dtype=index.dtype)
    if namespace(vectors) is jnp:
        return vectors.at[index, rows].add(values, mode="promise_in_bounds", unique_indices=True)
    sums = vectors.copy()
    sums[index, rows] += values
    return sums


def product(matrix: Float[Array, "n n"], vectors: Vectors) -> Vectors:
    """With one matrix for all rows."""
    return matrix @ vectors if namespace(vectors) is np else linalg.product(matrix, vectors)


def apply(matrices: Matrices, vectors: Vectors) -> Vectors:
    return (matrices * vectors).sum(1)


def apply_transposed(matrices: Matrices, vectors: Vectors) -> Vectors:
    return (matrices * vectors[:, None]).sum(0)


def times(first: Matrices, second: Matrices) -> Matrices:
    if namespace(first) is np:
        return (second.T @ first.T).T
    return jnp.einsum("ijr,jkr->ikr", first, second, precision="highest")


def invert(matrices: Matrices) -> Matrices:
    """For matrices whose leading minors are all positive, and which so need no exchange of rows."""
    if (xp := namespace(matrices)) is np:
        return xp.ascontiguousarray(xp.linalg.inv(matrices.T).T)
    places = np.arange(len(matrices))

    def sweep(rest: Array, j: Array) -> tuple[Array, None]:
        own = (places == j)[:, None]
        row = jnp.where(own, 1.0, rest[j]) / rest[j, j]
        column = jnp.where(own, -1.0, rest[:, j])
        return jnp.where(own | own[:, None], 0.0, rest) - column[:, None] * row, None

    return scan(jnp, sweep, matrices, places)[0]


def inverse_factor(matrices: Matrices) -> Matrices:
    """The lower Cholesky factors of the inverses of positive definite matrices."""
    return _by_elimination(matrices) if namespace(matrices) is np else _inverse_factor(matrices)


def _by_elimination(matrices: Matrices) -> Matrices:
    """Eliminate from the last column, and do the same to the identity, which becomes the factor."""
    xp, size = namespace(matrices), len(matrices)
    places = np.arange(size)

    def eliminate(both: Array, j: Array) -> tuple[Array, None]:
        ratios = xp.where(places[:, None] < j, both[j], 0.0) / both[j, j]
        return both - both[:, j, None] * ratios, None

    both = xp.concatenate([matrices, xp.broadcast_to(identity(matrices), matrices.shape)])
    both = scan(xp, eliminate, both, places[::-1])[0]
    return both[size:] / xp.sqrt(diagonal(both[:size]))


@jax.custom_jvp
def _inverse_factor(matrices: Matrices) -> Matrices:
    return _by_elimination(matrices)


@_inverse_factor.defjvp
def _inverse_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = _inverse_factor(*primals)
    size = len(factor)
    half = (np.tri(size) - np.eye(size) / 2).astype(factor.dtype)[..., None]
    return factor, -times(factor, half * times(times(transposed(factor), tangents[0]), factor))
