"""The tilts of normal or t rectangles, for sequential sampling.

Cells are drawn one after another from truncated normals, each with its mean shifted to the minimax
point (Botev 2017). A t rectangle is a normal one whose bounds are multiplied by a random scale,
which is drawn first. Rows are in the last axis, in NumPy or in JAX.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcopula._copulas.elliptical.conditioning import Rectangles
from jaxcopula._numerics import stacks
from jaxcopula._numerics.arrays import Pair, held, is_single
from jaxcopula._numerics.logspace import log_gamma_density
from jaxcopula._numerics.moments import Moments, moments
from jaxcopula._numerics.truncated import Interval

_MOST_TRIALS = 100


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


class _Search(NamedTuple):
    """Newton's method for the means that equal the truncated means under the shifts they cause."""

    means: Float[Array, "cell row"]
    misfit: Float[Array, " row"]
    step: Float[Array, "cell row"]  # to try next
    trials: Array | int
    found: Moments  # at the last trial


def tilt_of(rectangles: Rectangles, df: Array | None) -> Tilt:
    return normal_tilt(rectangles) if df is None else _student_tilt(*held((rectangles, df)))


def normal_tilt(rectangles: Rectangles) -> Tilt:
    bounds, loading = rectangles
    return Tilt(stacks.apply_transposed(loading, saddle_means(bounds, coupling_of(loading))))


def saddle_means(bounds: Interval, coupling: Array) -> Float[Array, "cell row"]:
    """They carry their derivatives, so that an estimate's are exactly those of the estimate."""
    return (_saddle_means if stacks.namespace(coupling) is jnp else _from_zero)(bounds, coupling)


def _from_zero(bounds: Interval, coupling: Array) -> Array:
    start = stacks.namespace(coupling).zeros_like(coupling[0])
    return _saddle(*held((bounds, coupling)), start)[0]


_saddle_means = jax.custom_jvp(_from_zero)


@_saddle_means.defjvp
def _saddle_means_jvp(primals: tuple[Interval, Array], tangents: tuple[Interval, Array]) -> Pair:
    """By the implicit function theorem."""
    bounds, coupling = primals
    means = _saddle_means(bounds, coupling)
    found = moments(bounds.shift(stacks.apply(coupling, means)))
    lower, upper, _ = tangents[0].shift(stacks.apply(tangents[1], means))
    moved = found.by_lower * lower + found.by_upper * upper
    return means, stacks.apply(_inverse_jacobian(found, coupling), moved)


def _inverse_jacobian(found: Moments, coupling: Array) -> Array:
    return stacks.invert(stacks.identity(coupling) + (1 - found.variance)[:, None] * coupling)


def _saddle(bounds: Interval, coupling: Array, means: Array) -> tuple[Array, Moments]:
    """The means, and the moments near them."""
    xp = stacks.namespace(means)
    tolerance = 1e-3 if is_single(means) else 1e-5

    def is_moving(search: _Search) -> Array:
        return (abs(search.step) > tolerance * (1 + abs(search.means))).any(0)

    def is_going(search: _Search) -> Array:
        return (search.trials == 0) | (is_moving(search).any() & (search.trials < _MOST_TRIALS))

    def improve(search: _Search) -> _Search:
        trial = search.means + search.step
        found = moments(bounds.shift(stacks.apply(coupling, trial)))
        misfit = ((found.mean - trial) ** 2).sum(0)
        step = stacks.apply(_inverse_jacobian(found, coupling), found.mean - trial)
        better = misfit < search.misfit
        return _Search(
            xp.where(better, trial, search.means),
            xp.where(better, misfit, search.misfit),
            xp.where(better, step, search.step / 3),
            search.trials + 1,
            found,
        )

    blank = xp.zeros_like(means)
    start = _Search(means, blank[0] + xp.inf, blank, 0, Moments(*[blank] * 4))
    last = stacks.repeat(xp, is_going, improve, start)
    return last.means + xp.where(is_moving(last), 0.0, last.step), last.found


def coupling_of(loading: Array) -> Array:
    """The cells' covariance, less the identity."""
    upper = stacks.transposed(loading)
    return loading + upper + stacks.times(loading, upper)


def _student_tilt(rectangles: Rectangles, df: Float[Array, " row"]) -> Tilt:
    """The cells' means where the log scale's conditional law peaks, and their tilt across it."""
    bounds, loading = rectangles
    xp = stacks.namespace(loading)
    coupling = coupling_of(loading)

    def examine(state: Pair, last: Array) -> tuple[Pair, tuple[Array, Array, Array]]:
        y, means = state
        means, found = _saddle(bounds.scale(xp.exp(y)), coupling, means)
        pull = stacks.apply(coupling, means)
        shift = stacks.apply_transposed(loading, means)
        log_mass_slope = (1 - found.variance - means * (means + pull)).sum(0)
        # Taking log P(s) as c log s - d s**2 / 2, which is exact for narrow cells, gives the peak.
        distance = ((means + shift) ** 2).sum(0)
        prior = df * xp.exp(2 * y)
        power = xp.maximum(df + log_mass_slope + distance, df / 4)
        step = xp.where(last, (2 * power) ** -0.5, xp.log(power / (prior + distance)) / 2)
        state = y + step, means * xp.exp(xp.minimum(step, 0.0))
        return state, (y, shift, df - prior + log_mass_slope)

    # Start from the scale that would suit the farthest bound alone.
    nearest = xp.clip(0.0, bounds.lower, bounds.upper) ** 2 / (1 + stacks.diagonal(coupling))
    start = -0.5 * xp.log1p(nearest.max(0) / df), xp.zeros_like(nearest)
    y, shift, slope = stacks.scan(xp, examine, start, xp.arange(7) == 5)[1]
    curvature = (slope[-2] - slope[-1]) / (xp.expm1(2 * (y[-1] - y[-2])) / 2)
    spread = xp.maximum(curvature, df) ** -0.5
    change = (shift[-1] - shift[-2]) / (xp.exp(y[-1]) - xp.exp(y[-2]))
    return Tilt(shift[-2], ScaleTilt(change, y[-2], spread))


def log_scale_density(y: Array, df: Array) -> Array:
    """Log density of `log s`, where `s**2` is chi-squared over its degrees of freedom."""
    return log_gamma_density(df / 2, 2 * y) + jnp.log(2.0)


def logistic_width(spread: Array, df: Array) -> Array:
    """The width of a logistic proposal for the log scale, whose left tail falls at rate `df`."""
    return jnp.maximum(0.62 * spread, 0.8 / df)


def log_logistic_density(y: Array, centre: Array, width: Array) -> Array:
    half = (y - centre) / (2 * width)
    return -2 * jnp.logaddexp(half, -half) - jnp.log(width)
