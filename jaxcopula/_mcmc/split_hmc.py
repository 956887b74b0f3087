"""HMC that solves the posterior's normal approximation exactly, and steps through only the rest.

This is the rotate-kick-rotate scheme of Casas, Sanz-Serna and Shaw (2022). Leapfrog needs more
steps as the parameters grow in number, even on a normal target. This needs them only for what is
not normal.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcopula._mcmc.hamiltonian import (
    MOST_STEPS,
    Outcome,
    jittered,
    spikes,
    step_count,
    step_factor,
)
from jaxcopula._mcmc.stored import stored_as
from jaxcopula._numerics.arrays import Leaf, float_type
from jaxcopula._posterior.chunks import LogDensity

DURATION = 2.0  # a little past the quarter turn that would give independent draws
_DRAWS_EACH = 2  # of a warm-up, for one that is independent


@stored_as(
    centre="centre",
    root="root",
    whitener="whitener",
    step="step",
    steps="steps",
    duration="duration",
)
class SplitHMC(NamedTuple):
    """The approximation has the mean `centre`, and `root` is a factor of its covariance."""

    centre: Float[Leaf, " free"]
    root: Float[Leaf, "free free"]
    whitener: Float[Leaf, "free free"]
    step: Leaf  # the longest that would do
    steps: Leaf
    duration: Leaf

    @classmethod
    def of(cls, centre: Leaf, root: Leaf, step: float = 0.6, duration: float = DURATION) -> Self:
        step = min(step, duration / 2)
        floats = functools.partial(np.asarray, dtype=float_type())
        normal = floats(centre), floats(root), floats(np.linalg.inv(root))
        return cls(*normal, floats(step), step_count(step, duration), floats(duration))

    def adapted(
        self, acceptance: float, gain: float, positions: np.ndarray | None, target: float
    ) -> Self:
        """The approximation follows the `positions` only where they stand out from noise."""
        step = float(self._length()) * step_factor(acceptance, target) ** gain
        if positions is None:
            return self.of(self.centre, self.root, step, float(self.duration))
        white = (positions - self.centre) @ self.whitener.T
        mean = white.mean(0)
        noise = _DRAWS_EACH * white.shape[1] / len(white)
        values, vectors = np.linalg.eigh((white - mean).T @ (white - mean) / len(white))
        shift = mean * max(0.0, 1 - noise / max(mean @ mean, 1e-12))
        root = self.root @ (vectors * spikes(values, noise) ** 0.5)
        return self.of(self.centre + self.root @ shift, root, step, float(self.duration))

    @property
    def falls_short(self) -> bool:
        """Whether the approximation is so poor that the most steps do not fill the duration."""
        return bool(self.step * MOST_STEPS < self.duration)

    def _length(self) -> Leaf:
        """Whole steps fill the duration, unless that would take too many."""
        even = self.duration / self.steps.astype(self.step.dtype)
        return even + (self.steps == MOST_STEPS) * (self.step - even)

    def move(
        self,
        key: Array,
        log_density: LogDensity,
        slope: Callable[[Array], Array],
        start: Float[Array, " free"],
        jitter: Array,
        height: Array | None = None,
    ) -> tuple[Float[Array, " free"], Outcome]:
        """`slope` is about the gradient of `log_density`, and `height` its value at `start`."""
        momentum_key, choice_key = jax.random.split(key)
        step = jittered(self._length(), jitter)
        unit = jnp.matmul(self.whitener, start - self.centre, precision="highest")
        cos, sin = jnp.cos(step / 2), jnp.sin(step / 2)

        def at(z: Array) -> Array:
            return start + jnp.matmul(self.root, z - unit, precision="highest")

        def rotate(z: Array, p: Array) -> tuple[Array, Array]:
            return cos * z + sin * p, cos * p - sin * z

        def advance(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            z, p = rotate(*state)
            force = jnp.matmul(slope(at(z)), self.root, precision="highest")
            return rotate(z, p + step * (force + z))

        first = unit, jax.random.normal(momentum_key, unit.shape, unit.dtype)
        last = jax.lax.fori_loop(0, self.steps, advance, first)
        if height is None:  # in a loop, so that the density is compiled once
            height, reached = jax.lax.map(log_density, jnp.stack([start, at(last[0])]))
        else:
            reached = log_density(at(last[0]))
        outcome = Outcome.of(reached - height - ((last[1] ** 2).sum() - (first[1] ** 2).sum()) / 2)
        taken = jax.random.bernoulli(choice_key, outcome.acceptance)
        return jnp.where(taken, at(last[0]), start), outcome
