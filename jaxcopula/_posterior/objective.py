"""A posterior with its rows and what is known of its modes, as a function for the host to climb."""

import dataclasses
import functools
import hashlib
import operator
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float

from jaxcopula._cells.chunked import ChunkedCells
from jaxcopula._copulas.rows import Demand
from jaxcopula._numerics.arrays import float_type, on_cpu, replace, take
from jaxcopula._numerics.programs import briefly, program
from jaxcopula._numerics.quadrature import sobol
from jaxcopula._numerics.threads import in_parallel
from jaxcopula._posterior.chunks import Chunk
from jaxcopula._posterior.posterior import Posterior

Evaluate = Callable[[np.ndarray], np.ndarray]
"""For free vectors (point, free): each one's value, followed by its gradient."""
EvaluateEach = Callable[[Sequence[int], np.ndarray], np.ndarray]
"""The same, where each point is for an objective of its own, whose place is given first."""
Recall = Callable[[bytes, Callable[[], np.ndarray]], np.ndarray]
"""Gives what was computed under a key before, or computes it now."""

_RESIDENT_CHUNKS = 8  # past these, a CPU keeps no second copy of the chunks
_MOST_AT_ONCE = 16  # points in one call on an accelerator
_BRIEF_NUMBERS = 1 << 15  # up to which a search takes less time than compiling its gradient
_BATCH_NUMBERS = 1 << 29  # that such a call may work on


@dataclasses.dataclass(frozen=True)
class Objective:
    posterior: Posterior
    chunked: ChunkedCells
    recall: Recall = lambda _, compute: compute()
    leads: tuple[
        np.ndarray, ...
    ] = ()  # optima of a subsample or of a search, which replace the usual starts
    pace: float | None = None  # of Gibbs sweeps on that subsample; it hardly depends on the length
    tuned_at: bytes = b""
    start: np.ndarray | None = None  # the copula's free values from the user, to climb from too

    def tuned(self, free: np.ndarray) -> Self:
        posterior = self.posterior.tuned(free, self.chunked)
        return dataclasses.replace(self, posterior=posterior, tuned_at=free.tobytes())

    def fixed(self, free: np.ndarray, tolerance: float, budget: int) -> Self:
        """On points of its own, whatever number an `evaluator` is told of."""
        demand = Demand(tolerance, budget, self.chunked.weights, is_brief=True)
        posterior = self.posterior.fixed(free, self.chunked, demand)
        return dataclasses.replace(self, posterior=posterior, tuned_at=b"fixed" + free.tobytes())

    def evaluator(self, points: int, with_prior: bool) -> Evaluate:
        """The simulated log posterior, or log-likelihood.

        A CPU gives each core one point of one chunk. An accelerator takes the points together.
        """
        posterior = self.posterior
        chunks = map(posterior.chunk, range(posterior.count))
        shares = [Share(posterior, own, fixed_uniforms(own, points), with_prior) for own in chunks]
        name = repr((self.chunked.rows, posterior.count, points, with_prior)).encode()
        most = 1 if on_cpu() else self.most_at_once(points, _MOST_AT_ONCE)
        compiled = set()

        def compute(free: np.ndarray) -> np.ndarray:
            width = most if len(free) > 1 else 1
            batches = np.resize(free, (-(-len(free) // width), width, free.shape[1]))
            calls = [functools.partial(share, batch) for batch in batches for share in shares]
            found = [] if width in compiled else [calls.pop(0)()]  # alone, lest each thread compile
            compiled.add(width)
            found += (in_parallel if on_cpu() else map)(operator.call, calls)
            by_chunk = np.reshape(found, (len(batches), len(shares), width, -1))
            return np.concatenate(by_chunk.sum(1))[: len(free)]

        def evaluate(free: np.ndarray) -> np.ndarray:
            key = hashlib.sha256(name + self.tuned_at + free.tobytes()).digest()
            return self.recall(key, lambda: compute(free))

        return evaluate

    def total(self, free: np.ndarray, points: int) -> float:
        """A simulated log-likelihood by the `evaluator`'s own program, and summed in float64."""
        chunks = map(self.posterior.chunk, range(self.posterior.count))
        shares = (Share(self.posterior, own, fixed_uniforms(own, points), False) for own in chunks)
        return float(np.vdot([share.log_rows(free) for share in shares], self.chunked.weights))

    def evaluated_at(self, free: np.ndarray) -> tuple[Posterior, np.ndarray]:
        """The posterior and the free vector whose rows are evaluated for `free`."""
        return self.posterior, free

    def most_at_once(self, points: int, limit: int) -> int:
        """How many evaluations an accelerator has room for in one call, up to `limit`."""
        posterior = self.posterior
        dim = self.chunked.dim
        cells = posterior.chunks.weight.shape[1] * dim
        numbers = cells * (20 + posterior.template.traits.work_a_cell)
        numbers += posterior.chunk(0).width * (4 * dim + 20 * points) + 8 * posterior.chunk(0).draws
        return min(1 << int(np.log2(max(_BATCH_NUMBERS / numbers, 1))), limit)


def affordable_points(posterior: Posterior, budget: int) -> int:
    """Fixed points a row, for about `budget` uniforms in all."""
    width = posterior.uniforms
    most = 128 * rough_points(posterior)
    return 1 << int(np.log2(np.clip(budget / width, most / 32, most))) if width else 2


def rough_points(posterior: Posterior) -> int:
    """Two points for each row, counted before identical ones collapsed."""
    copies = posterior.rows / np.count_nonzero(posterior.chunks.weight)
    return 2 << int(np.log2(np.clip(copies, 1, 32))) if posterior.is_simulated else 2


def fixed_uniforms(chunk: Chunk, count: int) -> Float[np.ndarray, "{count} uniform"]:
    """`count` candidates a row: antithetic pairs of Sobol points, with their digits flipped anew
    for each cell."""
    turns = chunk.turns()
    half = np.random.default_rng([int(chunk.number), 0]).random((1, len(turns)))
    if count > 2:
        points = sobol(turns.max(initial=0) + 1, count // 2)[turns].T
        half = np.bitwise_xor(*((u * 2.0**32).astype(np.uint32) for u in (points, half))) / 2.0**32
    return np.vstack([half, 1 - half]).clip(1e-7, 1 - 1e-7).astype(float_type())


class Share:
    """One chunk's share of the objective, in each family's rough form."""

    def __init__(
        self, posterior: Posterior, chunk: Chunk, uniforms: np.ndarray, with_prior: bool
    ) -> None:
        data = posterior.bare.rough, chunk, uniforms, np.asarray(with_prior, float_type())
        # Flattened once, since that takes as long as a small gradient.
        self._leaves, self._structure = jax.tree.flatten(data)
        if posterior.count <= _RESIDENT_CHUNKS or not on_cpu():
            self._leaves = jax.device_put(self._leaves)
        traits = posterior.template.traits
        numbers = uniforms.size + chunk.draws // 8  # such draws are far quicker
        numbers += chunk.weight.size * traits.work_a_cell
        self._is_brief = posterior.count == 1 and numbers <= _BRIEF_NUMBERS
        # The rich families' code runs as fast either way, unless it has many cells to draw.
        self._is_brief |= traits.has_rough_form and chunk.width <= _BRIEF_NUMBERS // 2

    def __call__(self, free: Float[np.ndarray, "point free"]) -> Float[np.ndarray, "point free+1"]:
        return np.asarray(self._run(free)[0], float)

    def log_rows(self, free: Float[np.ndarray, " free"]) -> Float[np.ndarray, " row"]:
        """Of a posterior that is simulated. They cost a gradient, but no program of their own."""
        return np.asarray(self._run(free[None])[1], float)[0]

    def _run(self, free: np.ndarray) -> tuple[Array, Array | None]:
        with briefly(self._is_brief):
            return value_and_slope(self._structure, self._leaves, free.astype(float_type()))


@program
def value_and_slope(
    structure: PyTreeDef, leaves: list[Array], free: Float[Array, "point free"]
) -> tuple[Float[Array, "point free+1"], Float[Array, "point row"] | None]:
    """With the rows' log-likelihoods if they are simulated: the slopes in their weights."""
    posterior, chunk, uniforms, power = jax.tree.unflatten(structure, leaves)

    def share(free: Array, weight: Array) -> Array:
        total, log_prior = posterior.log_total(free, replace(chunk, weight=weight), uniforms)
        return total + chunk.once(power * log_prior + (1 - power) * posterior.log_penalty(free))

    def at(free: Array) -> tuple[Array, Array | None]:
        value, (slope, rows) = jax.value_and_grad(share, (0, 1))(free, chunk.weight)
        return jnp.append(value, slope), rows if posterior.is_simulated else None

    return take(at(free[0]), None) if len(free) == 1 else jax.vmap(at)(free)
