"""The log probabilities of normal or t rectangles of one or two cells, by quadrature."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcopula._cells.batches import AbstractKernel, in_batches
from jaxcopula._copulas.elliptical import tilting
from jaxcopula._copulas.elliptical.conditioning import Rectangles
from jaxcopula._copulas.elliptical.tilting import ScaleTilt, Tilt
from jaxcopula._numerics import normal, truncated
from jaxcopula._numerics.arrays import Pair, held, is_single, on_cpu, take
from jaxcopula._numerics.logspace import LOG_ZERO, log_sum_exp
from jaxcopula._numerics.quadrature import tanh_sinh
from jaxcopula._numerics.truncated import Interval

_Row = tuple[Rectangles, Array | None]


def log_singles(rectangles: Rectangles, tilt: Tilt, df: Array | None) -> Float[Array, " row"]:
    """Of each row's first cell alone."""
    bounds = take(rectangles.bounds, 0)
    if df is None or tilt.scale is None:
        return truncated.log_mass(bounds)
    of_row = jax.vmap(_over_scales, (None, 0, -1, 0))
    return of_row(truncated.log_mass, bounds, tilt.scale, df)


def log_pairs(
    rectangles: Rectangles, tilt: Tilt, df: Array | None, needed: Bool[Array, " row"]
) -> Float[Array, " row"]:
    """Of the first two cells of the rows that are `needed`, and 0 for the rest."""
    pairs = Rectangles(take(rectangles.bounds, slice(2)), rectangles.loading[:2, :2])
    batch = (32 if df is None else 4) * (1 if on_cpu() else 64)
    return in_batches(_Pairs(batch), (pairs, df), 2 * needed, held(tilt))[0]


@dataclasses.dataclass(frozen=True)
class _Pairs(AbstractKernel[_Row, Tilt]):
    def evaluate(self, rows: _Row, tilts: Tilt, most: Array | None) -> Pair:
        return jax.vmap(self._of_row)(rows, tilts)

    def differentiate(self, rows: _Row, tilts: Tilt, most: Array | None) -> tuple[Pair, _Row]:
        rectangles, df = rows
        if df is not None or rectangles.bounds.gap is not None:
            return super().differentiate(rows, tilts, most)
        found = self.evaluate(rows, tilts, most)
        return found, (jax.vmap(_quadrant_slopes)(rectangles, found[0]), None)

    def _of_row(self, row: _Row, tilt: Tilt) -> Pair:
        (bounds, loading), df = row

        def at_scale(bounds: Interval) -> Array:
            alone = take(held(Rectangles(bounds, loading)), (..., None))
            return _normal_pair(bounds, loading[1, 0], tilting.normal_tilt(alone).shift[0, 0])

        if df is None or tilt.scale is None:
            value = _normal_pair(bounds, loading[1, 0], tilt.shift[0])
        else:
            value = _over_scales(at_scale, bounds, tilt.scale, df)
        return value, jnp.zeros_like(value)


def _over_scales(
    log_mass: Callable[[Interval], Array], bounds: Interval, scale: ScaleTilt, df: Array
) -> Array:
    """The trapezoid rule in a t's log scale, stretched along the slow left tail."""
    _, centre, spread = scale
    index = np.arange(-30.0, 18.0)
    tail = 4 * np.exp(-(index + 12) / 4.5)
    step = jnp.minimum(0.6 * spread, 0.18)
    y = centre + step * jnp.asarray(index - tail, step.dtype)
    logs = jax.vmap(lambda y: log_mass(bounds.scale(jnp.exp(jnp.maximum(y, centre - 30)))))(y)
    widths = step * jnp.asarray(1 + tail / 4.5, step.dtype)
    return log_sum_exp(logs + tilting.log_scale_density(y, df) + jnp.log(widths))


def _normal_pair(bounds: Interval, loading: Array, shift: Array) -> Array:
    """Quadrature over the first cell, cut where the second's bounds pass its conditional mean.

    Under strong dependence the integrand is nearly a step there, and tanh-sinh nodes crowd to it.
    """
    first, second = take(bounds, 0), take(bounds, 1)
    edges = held(jnp.stack([second.lower, second.upper]) / jnp.where(loading == 0, 1.0, loading))
    edges = jnp.where(loading < 0, edges[::-1], edges)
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
    nodes, weights = (part.astype(loading.dtype) for part in rule)
    pieces = Interval(starts[:, None], stops[:, None], gaps[:, None])
    noise, logs = truncated.draw(pieces.shift(shift), nodes)
    logs += np.log(weights) - shift * (noise + shift / 2)
    logs += truncated.log_mass(second.shift(loading * (noise + shift)))
    return log_sum_exp(jnp.where(live[:, None], logs, -jnp.inf).ravel())


def _quadrant_slopes(pair: Rectangles, log_mass: Array) -> Rectangles:
    """Of a normal pair whose cells have one bound each: far less code than a reverse pass.

    The slope in a bound is the density there, times the other cell's probability given that.
    """
    (lower, upper, _), loading = pair[0], pair[1][1, 0]
    is_lower = lower + upper > 0
    sign = jnp.where(is_lower, -1.0, 1.0)
    ends = jnp.where(is_lower, lower, upper)
    is_open = abs(ends) > truncated.far(ends) ** 0.5
    near = jnp.where(is_open, 0.0, ends)
    spread = jnp.sqrt(1 + loading**2)  # of the second cell
    scores = jnp.stack([near[0], near[1] / spread])
    other = jnp.stack([ends[1] - loading * near[0], ends[0] * spread - loading * scores[1]])
    other = (sign[::-1] * other).clip(max=40.0)
    log_density = jnp.where(is_open, LOG_ZERO, normal.log_pdf(scores) - log_mass)
    on_edges = jnp.exp(log_density + normal.cdf(other).log) / jnp.stack([1.0, spread])
    at_corner = jnp.exp(log_density[1] + normal.log_pdf(other[1]))
    of_ends = sign * on_edges
    of_loading = (sign.prod() * at_corner - loading * near[1] * of_ends[1]) / spread**2
    bounds = Interval(jnp.where(is_lower, of_ends, 0.0), jnp.where(is_lower, 0.0, of_ends), None)
    return Rectangles(bounds, of_loading * np.tri(2, k=-1, dtype=ends.dtype))
