"""Both log tails of the gamma and beta distributions, with gradients in every argument.

The smaller tail comes from a series or a continued fraction, and its slopes from the same loop.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxcopula._numerics.arrays import as_float
from jaxcopula._numerics.logspace import log1mexp, log_gamma_density, log_gamma_ratio

_MOST_TERMS = 20_000
State = tuple[Array, ...]
Recurrence = tuple[Callable[..., State], Callable[..., State]]
"""A first state from the arguments, and the next from a count, a state and the arguments. The last
entry of a state converges."""
Carry = tuple[Array, State, list[State], Array]  # the count, the state, its slopes, and if it moved


def _run(recurrence: Recurrence, arguments: State, moving: list[int]) -> tuple[Array, list[Array]]:
    """The limit and its slopes in the `moving` arguments. A fraction that ends early, as at a whole
    shape, has slopes that do not, so the loop waits for those too."""
    first, step = recurrence
    units = [tuple(jnp.full_like(a, k == i) for k, a in enumerate(arguments)) for i in moving]
    # Under a huge shape each level of a fraction cancels as the first does, and never settles to
    # the last digit.
    tolerance = jnp.maximum(2 * abs(first(*arguments)[-1]), 8) * jnp.finfo(arguments[0].dtype).eps

    def advance(carry: Carry) -> Carry:
        count, state, slopes, _ = carry
        new, linear = jax.linearize(lambda s, a: step(count, s, *a), state, arguments)
        changed = [linear(*pair) for pair in zip(slopes, units, strict=True)]
        pairs = zip([new, *changed], [state, *slopes], strict=True)
        moved = [(abs(a[-1] - b[-1]) > tolerance * (abs(a[-1]) + new[-1])).any() for a, b in pairs]
        return count + 1, new, changed, jnp.stack(moved).any()

    slopes = [jax.jvp(first, arguments, unit)[1] for unit in units]
    start = jnp.ones((), arguments[0].dtype), first(*arguments), slopes, jnp.asarray(True)
    _, state, slopes, going = jax.lax.while_loop(
        lambda carry: carry[3] & (carry[0] < _MOST_TERMS), advance, start
    )
    return jnp.where(going, jnp.nan, state[-1]), [slope[-1] for slope in slopes]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _limit(recurrence: Recurrence, *arguments: Array) -> Array:
    return _run(recurrence, arguments, [])[0]


def _limit_jvp(recurrence: Recurrence, primals: State, tangents: State) -> tuple[Array, Array]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
    value, slopes = _run(recurrence, primals, moving)
    changes = (slope * tangents[i] for slope, i in zip(slopes, moving, strict=True))
    return value, jnp.asarray(sum(changes))


_limit.defjvp(_limit_jvp, symbolic_zeros=True)


def _lentz(state: State, numerator: Array, denominator: Array | float) -> State:
    """One more level of a continued fraction."""
    c, d, value = state
    c, d = denominator + numerator / c, 1 / (denominator + numerator * d)
    return c, d, value * c * d


def _gamma_term(k: Array, state: State, x: Array, a: Array) -> State:
    term = state[0] * x / (a + k)
    return term, state[1] + term


def _beta_levels(k: Array, state: State, x: Array, a: Array, b: Array) -> State:
    state = _lentz(state, k * (b - k) * x / ((a + 2 * k - 1) * (a + 2 * k)), 1.0)
    return _lentz(state, -(a + k) * (a + b + k) * x / ((a + 2 * k) * (a + 2 * k + 1)), 1.0)


def _beta_first(x: Array, a: Array, b: Array) -> State:
    d = 1 / (1 - (a + b) * x / (a + 1))
    return jnp.ones_like(d), d, d


_GAMMA_SERIES: Recurrence = (lambda x, a: (jnp.ones_like(x),) * 2, _gamma_term)
_GAMMA_FRACTION: Recurrence = (
    lambda x, a: (jnp.full_like(x, 1e18), 1 / (x + 1 - a), 1 / (x + 1 - a)),
    lambda k, state, x, a: _lentz(state, k * (a - k), x + 2 * k + 1 - a),
)


def _both(log_tail: Array, is_lower: Array) -> tuple[Array, Array]:
    other = log1mexp(jnp.minimum(log_tail, -jnp.finfo(log_tail.dtype).epsneg))
    return jnp.where(is_lower, log_tail, other), jnp.where(is_lower, other, log_tail)


def log_gamma_tails(x: ArrayLike, shape: ArrayLike) -> tuple[Array, Array]:
    """Both log tails of a gamma distribution of scale 1, differentiable in `x` and in `shape`.

    Parameters
    ----------
    x : array_like
        Values above 0. For another scale, divide them by it.
    shape : array_like
        The distribution's shape, above 0. It is broadcast against `x`.

    Returns
    -------
    tuple of jax.Array
        `log P(X <= x)` and `log P(X > x)`, the pair that `Margin.log_tails` returns.

    Examples
    --------
    >>> below, above = jc.log_gamma_tails(800.0, 1.0)
    >>> round(float(above), 6)
    -800.0
    """
    x, a = jnp.broadcast_arrays(as_float(x), as_float(shape))
    lower = x < a + 1
    series = _limit(_GAMMA_SERIES, jnp.where(lower, x, 0.0), a) / a
    fraction = _limit(_GAMMA_FRACTION, jnp.where(lower, 1e6, x), jnp.where(lower, 1.0, a))
    factor = log_gamma_density(a, jnp.log(x / a))
    return _both(factor + jnp.log(jnp.where(lower, series, fraction)), lower)


def log_beta_tails(x: ArrayLike, a: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
    """Both log tails of a beta distribution, differentiable in `x`, `a` and `b`.

    Parameters
    ----------
    x : array_like
        Values strictly between 0 and 1.
    a, b : array_like
        The distribution's shapes, above 0. They are broadcast against `x`.

    Returns
    -------
    tuple of jax.Array
        `log P(X <= x)` and `log P(X > x)`, the pair that `Margin.log_tails` returns.

    Examples
    --------
    >>> np.exp(jc.log_beta_tails(0.5, 2.0, 1.0)).round(6).tolist()
    [0.25, 0.75]
    """
    x = as_float(x)
    return beta_tails_of_logs(jnp.log(x), jnp.log1p(-x), as_float(a), as_float(b))


def log_beta(a: Array, b: Array) -> Array:
    """The log of the beta function, which keeps its digits where one argument is huge."""
    small, large = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    return jax.lax.lgamma(small) - log_gamma_ratio(large, small)


def beta_tails_of_logs(log_x: Array, log_rest: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """`log_beta_tails` from `log x` and `log(1 - x)`, for an `x` that would round to 0 or 1."""
    log_x, log_rest, a, b = jnp.broadcast_arrays(log_x, log_rest, a, b)
    lower = log_x < jnp.log((a + 1) / (a + b + 2))
    small = jnp.where(a < b, a, b)
    factor = a * log_x + b * log_rest + log_gamma_ratio(jnp.where(a < b, b, a), small)
    x, a, b = (jnp.where(lower, *pair) for pair in ((log_x, log_rest), (a, b), (b, a)))
    fraction = _limit((_beta_first, _beta_levels), jnp.exp(x), a, b) / a
    return _both(factor - jax.lax.lgamma(small) + jnp.log(fraction), lower)
