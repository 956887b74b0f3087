"""Preparing one normal or t rectangle for sequential sampling: its order and its tilt.

Cells are drawn one after another from truncated normals, the tightest first (Genz 1992), each with
its mean shifted to the minimax point (Botev 2017). A t rectangle is a normal one whose bounds are
multiplied by a random scale, which is drawn first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcopula._numerics import linalg, truncated
from jaxcopula._numerics.arrays import is_single, take
from jaxcopula._numerics.logspace import log_gamma_density
from jaxcopula._numerics.truncated import Interval


class Ordered(NamedTuple):
    """The event that `(I + loading) x` is in `bounds`, for standard normal `x`."""

    bounds: Interval
    loading: Float[Array, "cell cell"]  # strictly lower triangular
    order: Int[Array, " cell"]  # the original place of each cell


class ScaleTilt(NamedTuple):
    """A t rectangle's log scale is near `centre`, give or take `spread`.

    At another scale, the cells' means move by `(scale - exp(centre)) * slope`.
    """

    slope: Array
    centre: Array
    spread: Array


class Tilt(NamedTuple):
    shift: Array  # the means from which the cells are drawn
    scale: ScaleTilt | None = None  # a normal rectangle has none


_Unordered = tuple[Interval, Array, Array]  # bounds and covariance so far, and the cells used


def order_cells(
    bounds: Interval, cov: Float[Array, "cell cell"], live: Bool[Array, " cell"]
) -> Ordered:
    """Put next, at each step, the cell least likely given the earlier ones at their means."""
    places = jnp.arange(len(cov))

    def pick(state: _Unordered, _: None) -> tuple[_Unordered, Array]:
        left, rest, used = state
        unit = jax.lax.rsqrt(jnp.maximum(jnp.diag(rest), 1e-20))
        standard = left.scale(jnp.where(used, 1.0, unit))
        log_mass = jnp.nan_to_num(truncated.log_mass(standard))
        # Padding keeps its order.
        j = jnp.argmin(jnp.where(used, 2.0, jnp.where(live, log_mass, 1.0)))
        column = rest[j] * unit[j]
        mean = truncated.moments(standard)[0][j]
        left = left.shift(column * mean)
        return (left, rest - jnp.outer(column, column), used | (places == j)), j

    state = (*jax.lax.stop_gradient((bounds, cov)), places < 0)
    order = jax.lax.scan(pick, state, None, length=len(cov))[1]
    factor = linalg.cholesky(cov[order[:, None], order])
    unit = 1 / jnp.diag(factor)
    return Ordered(take(bounds, order).scale(unit), jnp.tril(factor, -1) * unit[:, None], order)


def _newton_step(bounds: Interval, coupling: Array, means: Array) -> Array:
    """The saddle point is where each truncated mean equals `means`, given the shifts they cause."""
    mean, variance = truncated.moments(bounds.shift((coupling * means).sum(1)))
    jacobian = jnp.eye(len(means)) + (1 - variance)[:, None] * coupling
    return (linalg.invert(jacobian)[0] * (mean - means)).sum(1)


def _saddle(bounds: Interval, coupling: Array, means: Array) -> Array:
    lengths = jnp.asarray([1.0, 0.5, 0.2, 0.05, 0.01, 0.0], means.dtype)[:, None]
    tolerance = 1e-3 if is_single(means) else 1e-7

    def improve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        means, _, count = state
        trials = means + lengths * jnp.nan_to_num(_newton_step(bounds, coupling, means))
        reached = truncated.moments(bounds.shift((coupling * trials[:, None]).sum(2)))[0]
        best = trials[jnp.argmin(jnp.nan_to_num(((reached - trials) ** 2).sum(1), nan=jnp.inf))]
        return best, (jnp.abs(best - means) / (1 + jnp.abs(best))).max(), count + 1

    state = (means, jnp.ones((), means.dtype), 0)
    return jax.lax.while_loop(lambda s: (s[1] > tolerance) & (s[2] < 60), improve, state)[0]


def _coupling(loading: Array) -> Array:
    return loading + loading.T + jnp.matmul(loading, loading.T, precision="highest")


def _shift(loading: Array, means: Array) -> Array:
    return (loading * means[:, None]).sum(0)


def normal_tilt(problem: Ordered, differentiable: bool) -> Tilt:
    """The minimax tilt. A last Newton step can carry its gradient, so that the estimate's gradient
    is exactly that of the estimate."""
    coupling = _coupling(problem.loading)
    fixed = jax.lax.stop_gradient((problem.bounds, coupling))
    means = _saddle(*fixed, jnp.zeros_like(coupling[0]))
    if differentiable:
        step = _newton_step(problem.bounds, coupling, means)
        means += step - jax.lax.stop_gradient(step)
    return Tilt(_shift(problem.loading, means))


def student_tilt(problem: Ordered, df: Array) -> tuple[Array, ScaleTilt]:
    """The cells' means where the log scale's conditional law peaks, and their tilt across it."""
    (bounds, loading, _), df = jax.lax.stop_gradient((problem, df))
    coupling = _coupling(loading)

    def examine(state: Sequence[Array], last: Array) -> tuple[Sequence[Array], Sequence[Array]]:
        y, means = state
        means = _saddle(bounds.scale(jnp.exp(y)), coupling, means)
        pull = (coupling * means).sum(1)
        shift = _shift(loading, means)
        log_mass_slope = jax.grad(
            lambda y: truncated.log_mass(bounds.scale(jnp.exp(y)).shift(pull)).sum()
        )(y)
        # Taking log P(s) as c log s - d s**2 / 2, which is exact for narrow cells, gives the peak.
        distance = ((means + shift) ** 2).sum()
        prior = df * jnp.exp(2 * y)
        power = jnp.maximum(df + log_mass_slope + distance, df / 4)
        step = jnp.where(last, jax.lax.rsqrt(2 * power), jnp.log(power / (prior + distance)) / 2)
        found = (y, shift, df - prior + log_mass_slope)
        return (y + step, means * jnp.exp(jnp.minimum(step, 0.0))), found

    # Start from the scale that would suit the farthest bound alone.
    nearest = jnp.clip(0.0, bounds.lower, bounds.upper) ** 2 / (1 + jnp.diag(coupling))
    start: Sequence[Array] = -0.5 * jnp.log1p(nearest.max() / df), jnp.zeros_like(nearest)
    y, shift, slope = jax.lax.scan(examine, start, jnp.arange(7) == 5)[1]
    curvature = (slope[-2] - slope[-1]) / (jnp.expm1(2 * (y[-1] - y[-2])) / 2)
    spread = jax.lax.rsqrt(jnp.maximum(curvature, df))
    at_peak = shift[-2]
    change = (shift[-1] - shift[-2]) / (jnp.exp(y[-1]) - jnp.exp(y[-2]))
    return at_peak, ScaleTilt(change, y[-2], spread)


def log_scale_density(y: Array, df: Array) -> Array:
    """Log density of `log s`, where `s**2` is chi-squared over its degrees of freedom."""
    return log_gamma_density(df / 2, 2 * y) + jnp.log(2.0)


def logistic_width(spread: Array, df: Array) -> Array:
    """The width of a logistic proposal for the log scale, whose left tail falls at rate `df`."""
    return jnp.maximum(0.62 * spread, 0.8 / df)


def log_logistic_density(y: Array, centre: Array, width: Array) -> Array:
    half = (y - centre) / (2 * width)
    return -2 * jnp.logaddexp(half, -half) - jnp.log(width)
