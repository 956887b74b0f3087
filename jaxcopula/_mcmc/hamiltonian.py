"""One HMC move on a block of coordinates, and the tuning of its step.

The integrator is leapfrog with kicks of `tan(step / 2)` and drifts of `sin(step)`. Those three
shears make an exact rotation on a unit normal, wherever its centre is. So the step is limited only
by how far the whitened target is from normal, and not by the number of parameters.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from jaxcopula._mcmc.stored import stored_as
from jaxcopula._numerics.arrays import Leaf, float_type, select
from jaxcopula._numerics.linalg import product

DURATION = 1.9  # a little past a quarter turn, which offsets the pull of the latent values
MOST_STEPS = 24
_FIRST_STEP = 0.6
_LONGEST_STEP = 1.1
_EASY_STEP = 0.55  # which only a nearly normal target allows
_DIVERGENT = 1000  # a rise in the energy


class Point(NamedTuple):
    """A log density and its gradient at one position, and whatever else was found with them."""

    height: Float[Array, ""]
    slope: Float[Array, " free"]
    found: Any = None


_Path = tuple[Array, Array, Point, Point]  # a position, a momentum, the point there and the first


class Outcome(NamedTuple):
    acceptance: Array
    divergent: Array  # a NaN energy counts

    @classmethod
    def of(cls, gain: Float[Array, ""]) -> Self:
        """Of a trajectory along which the energy fell by `gain`."""
        gain = jnp.where(jnp.isnan(gain), -jnp.inf, gain)
        return cls(jnp.exp(jnp.minimum(gain, 0.0)), gain < -_DIVERGENT)


@stored_as(root="root", step="step", steps="steps", duration="duration")
class Hamiltonian(NamedTuple):
    """`root` maps unit normal coordinates to the block's. All chains share these settings, so that
    they take equally many steps."""

    root: Float[Leaf, "free free"]
    step: Leaf
    steps: Leaf
    duration: Leaf

    @classmethod
    def of(
        cls, root: Float[Leaf, "free free"], step: float = _FIRST_STEP, duration: float = DURATION
    ) -> Self:
        step = min(step, _LONGEST_STEP)
        floats = functools.partial(np.asarray, dtype=float_type())
        return cls(floats(root), floats(step), step_count(step, duration), floats(duration))

    def adapted(
        self, acceptance: float, gain: float, root: Leaf | None = None, target: float = 0.8
    ) -> Self:
        taken = float(min(self.step, self.duration / self.steps))
        step = taken * step_factor(acceptance, target) ** gain
        return self.of(self.root if root is None else root, step, float(self.duration))

    @property
    def uniforms(self) -> int:
        """How many a move takes."""
        return len(self.root) + 2

    def move(
        self,
        uniforms: Float[Array, " uniform"],
        evaluate: Callable[[Array], Point],
        start: Float[Array, " free"],
        stretch: Array | float = 1.0,
    ) -> tuple[Float[Array, " free"], Outcome, Point]:
        """The new position, the outcome, and a `Point` that has what was found at that position.

        Its slope is the one at `start`, in unit coordinates.
        """
        step = jittered(jnp.minimum(self.step, self.duration / self.steps), uniforms[-1])
        evaluate = jax.jit(evaluate)  # traced once, for both its shapes and its code
        root = jnp.asarray(self.root)
        kick = jnp.tan(step / 2)
        drift = jnp.sin(step)
        first = math.sqrt(2) * jax.lax.erf_inv(2 * uniforms[:-2] - 1)

        # The first turn does not drift. It evaluates the start, so the gradient is compiled once.
        def turn(count: Array, state: _Path) -> _Path:
            position, momentum, _, at_start = state
            position += jnp.where(count > 0, drift, 0.0) * product(root, stretch * momentum)
            point = evaluate(position)
            point = point._replace(slope=stretch * product(point.slope, root))
            momentum += jnp.where((count > 0) & (count < self.steps), 2 * kick, kick) * point.slope
            return position, momentum, point, select(count > 0, at_start, point)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, start))
        state = start, first, blank, blank
        end, last, at_end, at_start = jax.lax.fori_loop(0, self.steps + 1, turn, state)
        kinetic = ((last - first) * (last + first)).sum() / 2
        outcome = Outcome.of(at_end.height - at_start.height - kinetic)
        taken = uniforms[-2] < outcome.acceptance
        position, point = select(taken, (end, at_end), (start, at_start))
        return position, outcome, point._replace(slope=at_start.slope)


def step_count(step: float, duration: float) -> Int[np.ndarray, ""]:
    """How many steps of about that length fill the duration, up to `MOST_STEPS`."""
    return np.asarray(min(math.ceil(duration / step - 0.25), MOST_STEPS), np.int32)


def step_factor(acceptance: float, target: float) -> float:
    """On a normal target the acceptance rate is `2 Phi(-c step**2)`: solve for the step."""
    reached = np.clip(acceptance, 0.01, 0.9 + 0.1 * target)
    return min((special.ndtri(target / 2) / special.ndtri(reached / 2)) ** 0.5, 1.6)


def jittered(step: Leaf, jitter: Array) -> Leaf:
    """Varying the step prevents cycles, and a few moves are short enough for a chain that has
    strayed where the curvature is much greater. There are more of those if the step has had to
    shrink, as it does where chains get stuck."""
    share = jnp.where(step < _EASY_STEP, 0.05, 0.01)
    return step * jnp.where(jitter < share, 0.02 + 0.4 * jitter / share, 0.8 + 0.4 * jitter)


def spikes(values: np.ndarray, ratio: float) -> np.ndarray:
    """A sample covariance's eigenvalues, with 1 for each that a white sample could have given.

    `ratio` is the dimension over the sample's size. The others are shrunk by the rule of Donoho,
    Gavish and Johnstone (2018).
    """
    middle = (values - 1 - ratio) / 2
    outside = (middle**2 > ratio) & ((middle > 0) | (ratio < 1))
    excess = middle + np.sign(middle) * np.sqrt(np.abs(middle**2 - ratio))
    excess = np.where(outside, excess, 1.0)
    return np.where(outside, 1 + (excess**2 - ratio) / (excess + ratio), 1.0).clip(0.1)
