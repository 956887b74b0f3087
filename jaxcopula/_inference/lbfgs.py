"""L-BFGS with Optax's directions and a line search on the host.

The objective then compiles once, and serves every start and the Hessian too. Inside Optax's own
loop it would compile three times.
"""

from typing import NamedTuple

import jax
import numpy as np
import optax

from jaxcopula._inference.target import Gradient
from jaxcopula._numerics.arrays import float_type

_METHOD = optax.scale_by_lbfgs(memory_size=20)
_begin, _direction = jax.jit(_METHOD.init), jax.jit(_METHOD.update)


class Optimum(NamedTuple):
    position: np.ndarray
    value: float
    converged: bool


def maximise(
    gradient: Gradient, start: np.ndarray, root: np.ndarray, tolerance: float, most: int
) -> Optimum:
    """Climb from `start`, in coordinates whitened by `root`, until steps gain under `tolerance`."""

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = gradient(start + root @ point)
        return (-value, -root.T @ slope) if np.isfinite(value + slope.sum()) else (np.inf, slope)

    dtype, point = float_type(), np.zeros(root.shape[1])
    value, slope = loss(point)
    state, history = _begin(point.astype(dtype)), [value]
    for _ in range(most if np.isfinite(value) else 0):
        scaled, state = _direction(slope.astype(dtype), state, point.astype(dtype))
        direction = -np.asarray(scaled, float)
        # A step of over 2 in a log or a logit could land on a plateau that has no way back.
        direction *= min(1.0, 2 / max(np.abs(root @ direction).max(), 1e-300))
        promise = -slope @ direction
        stalled = len(history) > 4 and history[-5] - value < tolerance
        if stalled or (len(history) > 2 and 0 <= promise < tolerance / 100):
            return Optimum(start + root @ point, -value, True)
        found = _line_search(loss, point, value, direction, promise)
        if found is None:
            rounding = 1e3 * np.finfo(dtype).eps * abs(value)
            return Optimum(start + root @ point, -value, abs(promise) < max(tolerance, rounding))
        point, value, slope = found
        history.append(value)
    return Optimum(start + root @ point, -value, False)


def _line_search(
    loss: Gradient, point: np.ndarray, value: float, direction: np.ndarray, promise: float
) -> tuple[np.ndarray, float, np.ndarray] | None:
    """A point that meets Wolfe's conditions, by doubling and halving; failing that, a lower one."""
    low, high, length, best = 0.0, np.inf, 1.0, None
    for _ in range(12 if promise > 0 else 0):
        trial = point + length * direction
        new_value, new_slope = loss(trial)
        if new_value > value - 1e-4 * length * promise:
            high = length
        else:
            best, low = (trial, new_value, new_slope), length
            if -new_slope @ direction < 0.9 * promise:
                break
        length = 3 * low if np.isinf(high) else low + (high - low) * (0.5 if low else 0.3)
    return best
