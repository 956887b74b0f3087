"""What the optimiser and the samplers work on, and its objective as a function for the host."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._cells.table import Table
from jaxcopula._inference.model import Chunk, Model
from jaxcopula._numerics.arrays import float_type
from jaxcopula._numerics.quadrature import sobol
from jaxcopula._numerics.threads import in_parallel

Gradient = Callable[[np.ndarray], tuple[float, np.ndarray]]
Recall = Callable[[bytes, Callable[[], np.ndarray]], np.ndarray]
"""Gives what was computed under a key before, or computes it now."""

_RESIDENT_CHUNKS = 8  # past these, chunks go to the device one at a time


@dataclasses.dataclass(frozen=True)
class Target:
    model: Model
    table: Table
    recall: Recall = lambda _, compute: compute()
    leads: tuple[np.ndarray, ...] = ()  # optima of a subsample, which replace the usual starts
    tuned_at: bytes = b""

    def tuned(self, free: np.ndarray) -> Self:
        model = self.model.tuned(free, self.table)
        return dataclasses.replace(self, model=model, tuned_at=free.tobytes())

    def objective(self, points: int, with_prior: bool) -> Gradient:
        """The simulated log posterior, or log-likelihood, and its gradient."""
        model = self.model
        chunks = map(model.chunk, range(model.count))
        shares = [chunk_objective(model, chunk, points, with_prior) for chunk in chunks]
        name = repr((self.table.rows, model.count, points, with_prior)).encode() + self.tuned_at

        def compute(free: np.ndarray) -> np.ndarray:
            first = shares[0](free)  # which compiles, before the threads ask
            return sum(in_parallel(lambda share: share(free), shares[1:]), first)

        def gradient(free: np.ndarray) -> tuple[float, np.ndarray]:
            key = hashlib.sha256(name + free.tobytes()).digest()
            packed = self.recall(key, lambda: compute(free))
            return packed[0], packed[1:]

        return gradient


def affordable_points(model: Model, budget: int) -> int:
    """Fixed points a row, for about `budget` uniforms in all."""
    width = model.count * model.chunk(0).width
    most = 128 * rough_points(model)
    return 1 << int(np.log2(np.clip(budget / width, most / 32, most))) if width else 2


def rough_points(model: Model) -> int:
    """Two points for each row, counted before identical ones collapsed."""
    copies = model.rows / np.count_nonzero(model.chunks.weight)
    return 2 << int(np.log2(np.clip(copies, 1, 32))) if model.is_simulated else 2


def fixed_uniforms(chunk: Chunk, count: int) -> np.ndarray:
    """`count` candidates a row: antithetic pairs of Sobol points, with their digits flipped anew
    for each cell."""
    turns = chunk.turns()
    half = np.random.default_rng(int(chunk.number)).random((1, len(turns)))
    if count > 2:
        points = sobol(turns.max(initial=0) + 1, count // 2)[turns].T
        half = np.bitwise_xor(*((u * 2.0**32).astype(np.uint32) for u in (points, half))) / 2.0**32
    return np.vstack([half, 1 - half]).clip(1e-7, 1 - 1e-7).astype(float_type())


def chunk_objective(
    model: Model, chunk: Chunk, points: int, with_prior: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """One chunk's share of the objective, followed by that of its gradient."""
    dtype = float_type()
    data = model.bare, chunk, fixed_uniforms(chunk, points), np.asarray(with_prior, dtype)
    leaves, structure = jax.tree.flatten(data)  # once, since it takes as long as a small gradient
    leaves = jax.device_put(leaves) if model.count <= _RESIDENT_CHUNKS else leaves
    return lambda free: np.asarray(_value_and_slope(structure, leaves, free.astype(dtype)), float)


@jax.jit(static_argnums=0)
def _value_and_slope(structure: object, leaves: list[Array], free: Array) -> Array:
    model, chunk, uniforms, power = jax.tree.unflatten(structure, leaves)  # type: ignore[arg-type]

    def share(free: Array) -> Array:
        rows, log_prior = model.log_rows(free, chunk, uniforms)
        return chunk.total(rows) + chunk.once(
            power * log_prior + (1 - power) * model.log_penalty(free)
        )

    return jnp.append(*jax.value_and_grad(share)(free))
