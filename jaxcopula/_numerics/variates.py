"""Gamma variates. JAX's own run a loop for each element, which is slow to compile and to run."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import stats


def sample_log_gamma(key: Array, shape: Array, size: tuple[int, ...]) -> Array:
    """Logs of Gamma(`shape`) draws, by Marsaglia and Tsang's method on whole arrays."""
    shape = jnp.broadcast_to(shape, size)
    d = jax.lax.stop_gradient(shape) + 2 / 3
    edge = jnp.finfo(d.dtype).epsneg

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        turn, done, kept = state
        u = jax.random.uniform(jax.random.fold_in(key, turn), (3, *size), d.dtype, minval=edge)
        x = 2**0.5 * jax.lax.erf_inv(2 * u[0] - 1)
        v = (1 + x / jnp.sqrt(9 * d)) ** 3
        refused = (v <= 0) | (jnp.log(u[1]) > x * x / 2 + d * (1 - v + jnp.log(v)))
        return turn + 1, done | ~refused, jnp.where(done, kept, jnp.stack([d * v, u[2]]))

    empty = jnp.zeros((2, *size), d.dtype)
    start: tuple[Array, ...] = jnp.zeros((), jnp.uint32), jnp.zeros(size, bool), empty
    raised, u = jax.lax.while_loop(lambda state: ~state[1].all(), attempt, start)[2]
    # A Gamma(a + 1) times U**(1 / a) is a Gamma(a), and its log cannot underflow.
    return jnp.log(_at_its_quantile(shape + 1, raised)) + jnp.log(u) / shape


@jax.custom_jvp
def _at_its_quantile(shape: Array, draw: Array) -> Array:
    """`draw`, which moves with `shape` so as to keep its quantile."""
    return draw


@_at_its_quantile.defjvp
def _quantile_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    shape, draw = primals
    slope = jax.lax.igamma_grad_a(shape, draw) / stats.gamma.pdf(draw, shape)
    return draw, -slope * tangents[0]
