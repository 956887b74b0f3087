"""A rectangle's probability as a signed sum over its corners, with a bound on the rounding."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcopula._numerics.arrays import is_single
from jaxcopula._numerics.logspace import LOG_ZERO

MOST_CELLS = 6  # past 2**6 corners, quadrature is as fast and never cancels


class CornerSum(NamedTuple):
    """The sum and a bound on its rounding error, both as multiples of the largest term."""

    log_largest: Array
    total: Array
    bound: Array

    def checked(self) -> tuple[Array, Array]:
        """The log of the sum, and whether the bound vouches for it."""
        sound = self.bound < (3e-4 if is_single(self.total) else 1e-9) * self.total
        return self.log_largest + jnp.log(jnp.where(sound, self.total, 1.0)), sound


def corner_sum(
    log_f: Callable[[Array], Array],
    log_start: Float[Array, ""],
    log_steps: Float[Array, " step"],
    live: Bool[Array, " step"],
    order: Array,
) -> CornerSum:
    """`sum((-1)**len(S) f(start + sum(steps in S)))` over the subsets `S` of the live steps.

    `log_f` is decreasing and takes log arguments. It is a derivative of the given `order`, which
    sets how far it magnifies the rounding in them.
    """
    log_t, sign = _corners(log_start, log_steps, live)
    logs = log_f(log_t)
    return _summed(log_t, sign, logs, logs[0], order)


def rising_sum(
    log_rest: Callable[[Array], Array],
    log_start: Float[Array, ""],
    log_steps: Float[Array, " step"],
    live: Bool[Array, " step"],
) -> CornerSum:
    """The same sum, given `log(1 - f)`. At least one step must be live."""
    log_t, sign = _corners(log_start, log_steps, live)
    logs = jnp.where(sign == 0, LOG_ZERO, log_rest(log_t))
    return _summed(log_t, -sign, logs, logs.max(), jnp.zeros((), int))


def _corners(log_start: Array, log_steps: Array, live: Array) -> tuple[Array, Array]:
    """Each one's log argument, and its sign."""
    log_t = log_start[None]
    sign = jnp.ones(1, log_start.dtype)
    for log_step, on in zip(log_steps, live, strict=True):
        log_t = jnp.concatenate([log_t, jnp.logaddexp(log_t, log_step)])
        sign = jnp.concatenate([sign, jnp.where(on, -sign, 0.0)])
    return log_t, sign


def _summed(log_t: Array, sign: Array, logs: Array, log_largest: Array, order: Array) -> CornerSum:
    terms = sign * jnp.exp(logs - log_largest)
    total = terms.sum()

    argument = jnp.where(log_t > -1e9, jnp.abs(log_t), 0.0)  # an argument of 0 is exact
    rounding = np.finfo(total.dtype).eps * (2 + argument) * (1 + order + jnp.abs(logs))
    bound = jax.lax.stop_gradient((jnp.abs(terms) * rounding).sum())
    return CornerSum(log_largest, total, bound)


def log_signed_sum(terms: Array) -> tuple[Array, Array]:
    """The log of a sum that should be positive, and a bound on the error that rounding leaves.

    A sum that is lost in its rounding has an error of 1. One that is plainly negative is NaN.
    """
    limits = jnp.finfo(terms.dtype)
    total = terms.sum()
    bound = jax.lax.stop_gradient(8 * limits.eps * jnp.abs(terms).sum()) + limits.tiny
    held = jnp.where(total < -100 * bound, jnp.nan, jnp.maximum(total, bound))
    return jnp.log(held), jax.lax.stop_gradient(bound / held)
