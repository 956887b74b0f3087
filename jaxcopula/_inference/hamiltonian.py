"""One HMC move on a block of coordinates, and the tuning of its step."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.hmc import HMCState
from jax import Array
from scipy import special

from jaxcopula._numerics.arrays import AnyArray, float_type

_DURATION = 1.9  # a little past a quarter turn, which offsets the pull of the latent values
MOST_STEPS = 24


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
        steps = min(math.ceil(_DURATION / step - 0.25), MOST_STEPS)
        dtype = float_type()
        return cls(np.asarray(root, dtype), np.asarray(step, dtype), np.asarray(steps, np.int32))

    def adapted(
        self, acceptance: float, gain: float, root: np.ndarray | None = None, target: float = 0.8
    ) -> Self:
        step = float(self.step) * step_factor(acceptance, target) ** gain
        return self.of(self.root if root is None else root, step)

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

        step = jittered(self.step, jitter)
        kernel, zeros = blackjax.hmc.build_kernel(), jnp.zeros_like(start)

        def trajectory(state: HMCState, settings: tuple[Array, Array]) -> tuple[HMCState, tuple]:
            new, info = kernel(key, state, target, settings[0], zeros + 1, settings[1])
            return new, (info.acceptance_rate, info.is_divergent, new.logdensity_grad)

        # The first trajectory stands still and is sure to be accepted. It only evaluates the start,
        # so that the gradient is compiled once.
        unseen = HMCState(zeros, jnp.full((), -1e30, zeros.dtype), zeros)
        settings = jnp.stack([0 * step, step]), jnp.stack([1, self.steps])
        new, (rates, divergent, slopes) = jax.lax.scan(trajectory, unseen, settings)
        return moved(new.position), Outcome(rates[1], divergent.any()), slopes[0]


def step_factor(acceptance: float, target: float) -> float:
    """On a normal target the acceptance rate is `2 Phi(-c step**2)`: solve for the step."""
    reached = np.clip(acceptance, 0.01, 0.9 + 0.1 * target)
    return min((special.ndtri(target / 2) / special.ndtri(reached / 2)) ** 0.5, 1.6)


def jittered(step: Array, jitter: Array) -> Array:
    """Varying the step prevents cycles, and one move in twenty is short enough for a chain that has
    strayed where the curvature is much greater."""
    return step * jnp.where(jitter < 0.05, 0.02 + 8 * jitter, 0.8 + 0.4 * jitter)
