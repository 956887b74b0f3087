"""The standard normal truncated to an interval: mass, draws and their inverse.

All of it holds in the far tails and for intervals too narrow for their ends to differ.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._numerics import normal
from jaxcopula._numerics.arrays import Leaf, is_single, select
from jaxcopula._numerics.elementary import exp, log

Arguments = tuple[Array, ...]
Drawn = tuple[Array, Array]  # a value, and the log mass of its interval


def far(like: Leaf) -> float:
    """A finite stand-in for an infinite bound, whose square does not overflow."""
    return 1e12 if is_single(like) else 1e100


class Interval(NamedTuple):
    """Bounds, with `far` for an infinite one.

    `gap` is `upper - lower`, carried separately to keep a narrow interval's digits. It is `None`
    when no interval has two finite ends, which halves the work.
    """

    lower: Array
    upper: Array
    gap: Array | None

    def shift(self, by: Array) -> "Interval":
        """The interval of `x - by`."""
        return Interval(self.lower - by, self.upper - by, self.gap)

    def scale(self, by: Array) -> "Interval":
        """The interval of `x * by`, for positive `by`."""
        lower, upper = self.lower * by, self.upper * by
        return Interval(lower, upper, None if self.gap is None else self.gap * by)


class _Pieces(NamedTuple):
    """An interval reflected to lean left. Masses and densities are divided by `exp(offset)`."""

    sign: Array
    lower: Array
    upper: Array
    offset: Array
    at_lower: Array  # exp(-lower**2 / 2)
    at_upper: Array
    below: Array
    above: Array  # meaningful where upper > 0
    mass: Array


def _pieces(lower: Array, upper: Array, two_sided: bool) -> _Pieces:
    flip = lower + upper > 0
    a, b = jnp.where(flip, -upper, lower), jnp.where(flip, -lower, upper)
    inner = jnp.minimum(b, 0.0)
    at_upper = exp(-0.5 * jnp.maximum(b, 0.0) ** 2)
    above = at_upper * normal.scaled_tail(jnp.abs(b))
    at_lower = below = jnp.zeros_like(b)
    if two_sided:
        at_lower = exp(0.5 * (inner - a) * (inner + a))
        below = at_lower * normal.scaled_tail(-a)
    mass = jnp.where(b < 0, above, 1 - above) - below
    sign = jnp.where(flip, -1.0, 1.0)
    return _Pieces(sign, a, b, -0.5 * inner**2, at_lower, at_upper, below, above, mass)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _wide_draw(two_sided: bool, lower: Array, upper: Array, u: Array) -> Drawn:
    p = _pieces(lower, upper, two_sided)
    # Reflecting the uniform too keeps the draw continuous in the bounds.
    left = p.below + jnp.where(p.sign < 0, 1 - u, u) * p.mass
    right = p.above + jnp.where(p.sign < 0, u, 1 - u) * p.mass
    high = (p.upper > 0) & (right < left)
    size = normal.tail_quantile(p.offset + log(jnp.where(high, right, left)))
    x = jnp.clip(jnp.where(high, size, -size), p.lower, p.upper)
    return p.sign * x, p.offset + log(p.mass)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known_draw(_: bool, lower: Array, upper: Array, u: Array, known: Drawn) -> Drawn:
    return known


def _slopes(
    function: Callable[..., Drawn], two_sided: bool, primals: Arguments, tangents: Arguments
) -> tuple[Drawn, Drawn]:
    (a, b, u), (da, db, du) = primals[:3], tangents[:3]
    x, log_p = function(two_sided, *primals)
    dx = (
        (1 - u) * exp(0.5 * (x - a) * (x + a)) * da
        + u * exp(0.5 * (x - b) * (x + b)) * db
        + exp(log_p - normal.log_pdf(x)) * du
    )
    dlog_p = exp(normal.log_pdf(b) - log_p) * db - exp(normal.log_pdf(a) - log_p) * da
    return (x, log_p), (dx, dlog_p)


_wide_draw.defjvp(functools.partial(_slopes, _wide_draw))
_known_draw.defjvp(functools.partial(_slopes, _known_draw))


def _split_narrow(interval: Interval, gap: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Which intervals take a series about their middle, and safe arguments for both routes."""
    middle = (interval.lower + interval.upper) / 2
    narrow = gap < (0.05 if is_single(gap) else 1e-3) / (1 + jnp.abs(middle))
    lower, upper = jnp.where(narrow, -1.0, interval.lower), jnp.where(narrow, 1.0, interval.upper)
    return narrow, lower, upper, jnp.where(narrow, middle, 0.0), jnp.where(narrow, gap, 1.0)


@jax.jit
def draw(interval: Interval, u: Array, known: Drawn | None = None) -> Drawn:
    """The `u`-quantile of the truncated normal, for `0 < u < 1`, and the interval's log mass.

    If that result is `known`, this call only supplies its slopes.
    """
    if interval.gap is None:
        own = False, interval.lower, interval.upper, u
        return _wide_draw(*own) if known is None else _known_draw(*own, known)
    narrow, lower, upper, middle, gap = _split_narrow(interval, interval.gap)
    if known is None:
        x, log_p = _wide_draw(True, lower, upper, u)
    else:
        x, log_p = _known_draw(True, lower, upper, u, select(narrow, (0.0, 0.0), known))
    close = middle + gap * (u - 0.5 - 0.5 * middle * gap * u * (1 - u))
    log_close = log(interval.gap) + normal.log_pdf(middle) + ((gap * middle) ** 2 - gap**2) / 24
    return jnp.where(narrow, close, x), jnp.where(narrow, log_close, log_p)


def log_mass(interval: Interval) -> Array:
    """`log P(lower < Z <= upper)`."""
    return draw(interval, jnp.full((), 0.5, interval.lower.dtype))[1]


def position(interval: Interval, x: Array, log_p: Array) -> Array:
    """The uniform that `draw` maps to `x`, given the interval's log mass."""
    from_top = interval.lower + interval.upper > 0
    lower, upper = jnp.where(from_top, x, interval.lower), jnp.where(from_top, interval.upper, x)
    gap = None if interval.gap is None else jnp.maximum(upper - lower, jnp.finfo(x.dtype).tiny)
    share = exp(log_mass(Interval(lower, upper, gap)) - log_p)
    edge = jnp.finfo(x.dtype).epsneg
    return jnp.clip(jnp.where(from_top, 1 - share, share), edge, 1 - edge)
