"""Increasing functions, element by element: their roots, and their interpolation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._numerics.arrays import is_single
from jaxcopula._numerics.lookup import look_up


def solve_increasing(
    f: Callable[[Array], Array], low: Array, high: Array, guess: Array, tolerance: float = 0.0
) -> Array:
    """The root of `f` between `low` and `high`, by Newton's method with a bisection safeguard.

    The result carries no gradient. A caller that needs one takes further Newton steps from it.
    """
    tolerance = tolerance or (1e-5 if is_single(guess) else 1e-11)
    State = tuple[Array, Array, Array, Array, int]

    def improve(state: State) -> State:
        x, low, high, moved, count = state
        value, slope = jax.lax.stop_gradient(jax.jvp(f, (x,), (jnp.ones_like(x),)))
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        newton = x - value / slope
        inside = (newton >= low) & (newton <= high) & (jnp.abs(newton - x) <= (high - low) * 0.75)
        new = jnp.where(moved > tolerance, jnp.where(inside, newton, (low + high) / 2), x)
        return new, low, high, jnp.abs(new - x) / (1 + jnp.abs(x)), count + 1

    guess, low, high = jax.lax.stop_gradient(tuple(jnp.broadcast_arrays(guess, low, high)))
    state = (jnp.clip(guess, low, high), low, high, jnp.ones_like(guess), 0)
    return jax.lax.while_loop(lambda s: (s[3] > tolerance).any() & (s[4] < 80), improve, state)[0]


def monotone_cubic(x: Array, nodes: Array, values: Array, slopes: Array) -> Array:
    """Hermite's interpolant of a rising table, with slopes cut down where it would overshoot."""
    place = (jnp.searchsorted(nodes, x) - 1).clip(0, len(nodes) - 2)
    left, right, low, high, first, last = (
        look_up(table, place + side) for table in (nodes, values, slopes) for side in (0, 1)
    )
    run, rise = jnp.maximum(right - left, 1e-12), high - low
    t = ((x - left) / run).clip(0, 1)
    first, last = (jnp.minimum(slope * run, 3 * rise) for slope in (first, last))
    return low + t * (rise + (1 - t) * ((first - rise) * (1 - t) - (last - rise) * t))
