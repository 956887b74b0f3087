"""What an Archimedean family needs, from formulas for its generator `phi` and the inverse `psi`."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcopula._cells import corners
from jaxcopula._copulas.archimedean.frailty import Rectangles
from jaxcopula._numerics.quadrature import gauss_legendre

LogDerivative = Callable[[Array, Array], Array]
"""`log |psi^(k)(t)|` from `log t` and `k`, element by element."""

MOST_ORDER = 16  # of an automatic derivative, past which it loses digits and compiles for long
MOST_STEPS = 12  # discrete cells with a lower bound, each of which doubles the work for a row


def automatic_derivative(
    inverse: Callable[[Array], Array], most: int, t: Array, order: Array
) -> Array:
    """`log((-1)**order psi^(order)(t))` for orders up to `most`, by Taylor arithmetic.

    The series is taken in steps of the length over which the slope changes, so that no term
    overflows. A derivative with the wrong sign gives NaN.
    """
    from jax.experimental.jet import jet  # slow to import

    def series(t: Array, step: Array, terms: int) -> Array:
        path = [-step, *(jnp.zeros_like(t) for _ in range(terms - 1))]
        value, later = jet(inverse, (t,), (path,), factorial_scaled=False)
        return jnp.stack([value, *later])

    t, order = jnp.broadcast_arrays(t, order)
    _, first, second = series(t, t, 2)
    step = jax.lax.stop_gradient(jnp.fmin(t * jnp.abs(first / second) / 2, jnp.maximum(t, 1)))
    term = jnp.take_along_axis(series(t, step, max(most, 1)), order[None], axis=0, mode="clip")[0]
    return jnp.log(term) + jax.lax.lgamma(order + jnp.ones_like(t)) - order * jnp.log(step)


def log_rectangle(derivative: LogDerivative, row: Rectangles) -> tuple[Array, Array]:
    """One row's `|psi^(k)|` differenced across its steps, and a bound on the rounding error.

    Across a step so short that the difference would cancel, the next derivative is integrated by
    Gauss's rule instead. Either way a step gives two nodes.
    """
    count = row.live.sum()
    ends = jnp.append(row.log_start, jnp.logaddexp(row.log_start, row.log_steps))
    highest = jax.lax.stop_gradient(derivative(ends, row.order + count))
    is_short = row.live & (highest[0] - highest[1:] < jnp.minimum(2 * 1e-7 ** (1 / count), 0.3))

    log_t = row.log_start[None]
    signs = jnp.ones_like(log_t)
    near, far = np.log(gauss_legendre(2)[0]).tolist()
    for log_step, live, short in zip(row.log_steps, row.live, is_short, strict=True):
        first = jnp.where(short, jnp.logaddexp(log_t, log_step + near), log_t)
        second = jnp.logaddexp(log_t, log_step + jnp.where(short, far, 0.0))
        log_t = jnp.concatenate([first, jnp.where(live, second, log_t)])
        signs = jnp.concatenate([signs, signs * jnp.where(short, 1.0, -1.0) * live])

    logs = derivative(log_t, row.order + is_short.sum())
    value, error = corners.log_signed_sum(signs * jnp.exp(logs - logs[0]))
    return logs[0] + value + jnp.where(is_short, row.log_steps - math.log(2), 0.0).sum(), error
