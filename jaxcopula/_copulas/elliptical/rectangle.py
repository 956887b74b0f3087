"""The log probability of one normal or t rectangle, ordered and tilted.

One or two cells are integrated to rounding error; more take quasi-Monte Carlo.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcopula._copulas.elliptical import tilting
from jaxcopula._copulas.elliptical.tilting import Ordered, Tilt
from jaxcopula._numerics import truncated
from jaxcopula._numerics.arrays import is_single, take
from jaxcopula._numerics.logspace import log_sum_exp
from jaxcopula._numerics.quadrature import tanh_sinh
from jaxcopula._numerics.truncated import Interval

_BATCHES = 8  # of consecutive points, whose spread gives the error
_Cell = tuple[
    Array, Interval, Array, Array, Array
]  # its place, bounds, loading, shift and uniforms


def tilted_draw(bounds: Interval, shift: Array, u: Array) -> tuple[Array, Array]:
    """A draw from `N(shift, 1)` within `bounds`, and its log weight against `N(0, 1)`."""
    noise, log_mass = truncated.draw(bounds.shift(shift), u)
    return noise + shift, log_mass - shift * (noise + shift / 2)


def _normal_pair(problem: Ordered) -> Array:
    """Quadrature over the first cell, cut where the second's bounds pass its conditional mean.

    Under strong dependence the integrand is nearly a step there, and tanh-sinh nodes crowd to it.
    """
    first, second = take(problem.bounds, 0), take(problem.bounds, 1)
    loading = problem.loading[1, 0]
    shift = jax.lax.stop_gradient(tilting.normal_tilt(problem, differentiable=False).shift[0])
    edges = jnp.sort(
        jnp.stack([second.lower, second.upper]) / jnp.where(loading == 0, 1.0, loading)
    )
    edges = jax.lax.stop_gradient(edges)
    centre = jnp.clip(shift, first.lower, first.upper)
    margin = 1e-3 / (1 + jnp.abs(loading))  # a cut that near an end would gain nothing
    inside = (edges > first.lower + margin) & (edges < first.upper - margin)
    inside &= (jnp.abs(edges - centre) < 10) & (jnp.abs(loading) > 0.5)
    inside &= jnp.array([True, False]) | (edges[1] - edges[0] > margin) | ~inside[0]
    starts = jnp.append(first.lower, edges)
    last = jnp.where(inside[1], edges[1], first.upper)
    stops = jnp.stack([jnp.where(inside[0], edges[0], last), last, first.upper])
    live = jnp.append(True, inside)
    starts, stops = jnp.where(live, starts, 0.0), jnp.where(live, stops, 1.0)
    whole = live & ~inside.any() & (first.gap is not None)
    gaps = jnp.where(whole, 1.0 if first.gap is None else first.gap, stops - starts)

    single = is_single(loading)
    rule = tanh_sinh(40 if single else 96, 2e-7 if single else 1e-14)
    nodes, weights = (jnp.asarray(part, loading.dtype) for part in rule)
    x, logs = tilted_draw(Interval(starts[:, None], stops[:, None], gaps[:, None]), shift, nodes)
    logs += truncated.log_mass(second.shift(loading * x)) + jnp.log(weights)
    return log_sum_exp(jnp.where(live[:, None], logs, -jnp.inf).ravel())


def by_quadrature(problem: Ordered, df: Array | None) -> Array:
    """A rectangle of one or two cells."""

    def at_scale(bounds: Interval) -> Array:
        if len(problem.order) == 1:
            return truncated.log_mass(bounds)[0]
        return _normal_pair(problem._replace(bounds=bounds))

    bounds = problem.bounds
    if df is None:
        return at_scale(bounds)
    # The trapezoid rule in the log scale, stretched along the slow left tail.
    _, centre, spread = tilting.student_tilt(problem, df)[1]
    index = np.arange(-30.0, 18.0)
    tail = 4 * np.exp(-(index + 12) / 4.5)
    step = jnp.minimum(0.6 * spread, 0.18)
    y = centre + step * jnp.asarray(index - tail, step.dtype)
    logs = jax.vmap(lambda y: at_scale(bounds.scale(jnp.exp(jnp.maximum(y, centre - 30)))))(y)
    widths = step * jnp.asarray(1 + tail / 4.5, step.dtype)
    return log_sum_exp(logs + tilting.log_scale_density(y, df) + jnp.log(widths))


def by_sampling(
    uniforms: Float[Array, "cell point"],
    problem: Ordered,
    tilt: Tilt,
    df: Array | None,
    count: Array,
) -> tuple[Array, Array]:
    """A rectangle whose first `count` cells are real. A t's scale takes the first `uniforms`.

    Also returns the standard error that independent batches would have. The batches of one Sobol
    sequence offset each other's errors, so this overstates it.
    """
    scale = jnp.ones((), uniforms.dtype)
    logs = jnp.zeros_like(uniforms[0])
    shifts = tilt.shift
    if df is not None and tilt.scale is not None:
        slope, centre, spread = tilt.scale
        width = tilting.logistic_width(spread, jax.lax.stop_gradient(df))
        y = centre + width * jnp.log(uniforms[0] / (1 - uniforms[0]))
        logs = tilting.log_scale_density(y, df) - tilting.log_logistic_density(y, centre, width)
        scale = jnp.exp(jnp.clip(y, centre - 30, centre + 6))
        shifts = shifts[:, None] + (scale - jnp.exp(centre)) * slope[:, None]
        uniforms = uniforms[1:]

    def draw_cell(state: tuple[Array, Array], cell: _Cell) -> tuple[tuple[Array, Array], None]:
        x, logs = state
        j, bounds, loading, shift, u = cell
        mean = jnp.matmul(loading, x, precision="highest")
        new, log_weight = tilted_draw(bounds.scale(scale).shift(mean), shift, u)
        return (x.at[j].set(new), logs + jnp.where(j < count, log_weight, 0.0)), None

    cells = jnp.arange(len(uniforms)), problem.bounds, problem.loading, shifts, uniforms
    x, logs = jax.lax.scan(draw_cell, (jnp.zeros_like(uniforms), logs), take(cells, slice(-1)))[0]
    # The last cell needs only its mass.
    mean = jnp.matmul(problem.loading[-1], x, precision="highest")
    last = truncated.log_mass(take(problem.bounds, -1).scale(scale).shift(mean))
    logs += jnp.where(count == len(uniforms), last, 0.0)
    value = log_sum_exp(logs) - jnp.log(len(logs))
    ratios = jnp.exp(jax.lax.stop_gradient(logs - value))[: len(logs) // _BATCHES * _BATCHES]
    return value, ratios.reshape(_BATCHES, -1).mean(1).std(ddof=1) / _BATCHES**0.5
