"""One HMC move on a block of coordinates, and the tuning of its step.

The integrator is leapfrog with kicks of `tan(step / 2)` and drifts of `sin(step)`. Those three
shears make an exact rotation on a unit normal, wherever its centre is. So the step is limited only
by how far the whitened target is from normal, and not by the number of parameters.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxcopula._mcmc.stored import stored_as
from jaxcopula._numerics.arrays import AnyArray, float_type, select
from jaxcopula._numerics.linalg import product

DURATION = 1.9  # a little past a quarter turn, which offsets the pull of the latent values
MOST_STEPS = 24
_FIRST_STEP, _LONGEST_STEP = 0.6, 1.0
_DIVERGENT = 1000  # a rise in the energy


class Outcome(NamedTuple):
    acceptance: Array
    divergent: Array  # a NaN energy counts


@stored_as(root="root", step="step", steps="steps", duration="duration")
class Hamiltonian(NamedTuple):
    """`root` maps unit normal coordinates to the block's. All chains share these settings, so that
    they take equally many steps."""

    root: AnyArray
    step: AnyArray
    steps: AnyArray
    duration: AnyArray

    @classmethod
    def of(cls, root: np.ndarray, step: float = _FIRST_STEP, duration: float = DURATION) -> Self:
        step = min(step, _LONGEST_STEP)
        steps = min(math.ceil(duration / step - 0.25), MOST_STEPS)
        root, *numbers = (np.asarray(a, float_type()) for a in (root, step, duration))
        return cls(root, numbers[0], np.asarray(steps, np.int32), numbers[1])

    def adapted(
        self, acceptance: float, gain: float, root: np.ndarray | None = None, target: float = 0.8
    ) -> Self:
        step = float(self.step) * step_factor(acceptance, target) ** gain
        return self.of(self.root if root is None else root, step, float(self.duration))

    @property
    def uniforms(self) -> int:
        """How many a move takes."""
        return len(self.root) + 2

    def move(
        self,
        uniforms: Array,
        log_density: Callable[[Array], Array],
        start: Array,
        stretch: Array | float = 1.0,
    ) -> tuple[Array, Outcome, Array]:
        """The new position, the outcome, and the gradient at `start` in unit coordinates."""
        step = jittered(jnp.minimum(self.step, self.duration / self.steps), uniforms[-1])
        kick, drift = jnp.tan(step / 2), jnp.sin(step)
        first = math.sqrt(2) * jax.lax.erf_inv(2 * uniforms[:-2] - 1)

        # The first turn does not drift. It evaluates the start, so the gradient is compiled once.
        def turn(count: Array, state: tuple) -> tuple:
            position, momentum, _, at_start = state
            position += jnp.where(count > 0, drift, 0.0) * product(self.root, stretch * momentum)
            height, slope = jax.value_and_grad(log_density)(position)
            slope = stretch * product(slope, self.root)
            momentum += jnp.where((count > 0) & (count < self.steps), 2 * kick, kick) * slope
            return position, momentum, height, select(count > 0, at_start, (height, slope))

        zero = jnp.zeros((), start.dtype)
        state = start, first, zero, (zero, jnp.zeros_like(start))
        end, last, reached, (height, slope) = jax.lax.fori_loop(0, self.steps + 1, turn, state)
        gain = reached - height - ((last - first) * (last + first)).sum() / 2
        gain = jnp.where(jnp.isnan(gain), -jnp.inf, gain)
        acceptance = jnp.exp(jnp.minimum(gain, 0.0))
        position = jnp.where(uniforms[-2] < acceptance, end, start)
        return position, Outcome(acceptance, gain < -_DIVERGENT), slope


def step_factor(acceptance: float, target: float) -> float:
    """On a normal target the acceptance rate is `2 Phi(-c step**2)`: solve for the step."""
    reached = np.clip(acceptance, 0.01, 0.9 + 0.1 * target)
    return min((special.ndtri(target / 2) / special.ndtri(reached / 2)) ** 0.5, 1.6)


def jittered(step: Array, jitter: Array) -> Array:
    """Varying the step prevents cycles, and one move in twenty is short enough for a chain that has
    strayed where the curvature is much greater."""
    return step * jnp.where(jitter < 0.05, 0.02 + 8 * jitter, 0.8 + 0.4 * jitter)
