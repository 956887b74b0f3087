"""One HMC move on a block of coordinates, and the tuning of its step."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import blackjax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxcopula._numerics.arrays import AnyArray, float_type

_TARGET = 0.8
_DURATION = 1.9  # a little past a quarter turn, which offsets the pull of the latent values
_MOST_STEPS = 24


class Outcome(NamedTuple):
    acceptance: Array
    divergent: Array  # a NaN energy counts


class Hamiltonian(NamedTuple):
    """`root` maps unit normal coordinates to the block's. All chains share these settings, so that
    they take equally many steps."""

    root: AnyArray
    step: AnyArray
    steps: AnyArray

    @classmethod
    def of(cls, root: np.ndarray, step: float | None = None) -> Self:
        step = min(1.1 * len(root) ** -0.25 if step is None else step, _DURATION / 2)
        steps = min(math.ceil(_DURATION / step - 0.25), _MOST_STEPS)
        dtype = float_type()
        return cls(np.asarray(root, dtype), np.asarray(step, dtype), np.asarray(steps, np.int32))

    def adapted(self, acceptance: float, gain: float, root: np.ndarray | None = None) -> Self:
        """On a normal target the acceptance rate is `2 Phi(-c step**2)`: solve for the step."""
        ratio = special.ndtri(_TARGET / 2) / special.ndtri(np.clip(acceptance, 0.01, 0.98) / 2)
        return self.of(
            self.root if root is None else root, float(self.step) * min(ratio**0.5, 1.6) ** gain
        )

    def move(
        self,
        key: Array,
        log_density: Callable[[Array], Array],
        start: Array,
        jitter: Array,
        stretch: Array | float = 1.0,
    ) -> tuple[Array, Outcome, Array]:
        """The new position, the outcome, and the gradient at `start` in unit coordinates."""

        def moved(unit: Array) -> Array:
            return start + jnp.matmul(self.root, stretch * unit, precision="highest")

        def target(unit: Array) -> Array:
            return log_density(moved(unit))

        # Varying the step prevents cycles, and one move in twenty is short enough for a chain that
        # has strayed where the curvature is much greater.
        step = self.step * jnp.where(jitter < 0.05, 0.02 + 8 * jitter, 0.8 + 0.4 * jitter)
        state = blackjax.hmc.init(jnp.zeros_like(start), target)
        new, info = blackjax.hmc.build_kernel()(
            key, state, target, step, jnp.ones_like(start), self.steps
        )
        outcome = Outcome(info.acceptance_rate, info.is_divergent)
        return moved(new.position), outcome, state.logdensity_grad
