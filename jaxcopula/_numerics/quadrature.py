"""Quadrature rules, quasi-random points, and an adaptive trapezoid rule in log space."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcopula._loaded import importing
from jaxcopula._numerics.arrays import is_single
from jaxcopula._numerics.logspace import LOG_ZERO, log_sum_exp

SOBOL_BITS = 23

_NODES = 64
_MOST_PASSES = 32


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def tanh_sinh(count: int, edge: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (edge, 1 - edge), crowded at both ends to resolve boundary layers."""
    t, step = np.linspace(-1, 1, count, retstep=True)
    reach = np.arcsinh(-np.log(edge) / np.pi)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(reach * t)))
    return nodes, step * reach * np.pi * np.cosh(reach * t) * nodes * (1 - nodes)


def half_line(count: int, first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes `exp(t - exp(-t))` and weights on (0, inf), for an integrand that decays at rate 1."""
    t, step = np.linspace(first, last, count, retstep=True)
    nodes = np.exp(t - np.exp(-t))
    return nodes, step * nodes * (1 + np.exp(-t))


@functools.lru_cache(maxsize=16)
def sobol(dim: int, count: int) -> Float[np.ndarray, "dim count"]:
    """The first `count` points of one fixed scrambling of Sobol's sequence.

    A point's leading coordinates do not depend on `dim`, so a row's value does not depend on the
    rows that it is evaluated with. Coordinates are strictly inside (0, 1) in float32 too.
    """
    with importing():
        from scipy.stats import qmc  # slow to import, and most rows never need it

    bits = SOBOL_BITS
    size = 1 << (count - 1).bit_length()
    plain = (qmc.Sobol(dim, scramble=False, bits=bits).random(size)[:count].T * 2**bits).astype(int)
    masks = np.random.default_rng(2017).integers(2**bits, size=(dim, bits + 1, 1))
    scrambled = np.broadcast_to(masks[:, bits], plain.shape).copy()
    for bit in range(bits):  # Matousek's scrambling: each digit perturbs those below it
        scrambled ^= ((plain >> bit) & 1) * ((1 << bit) | (masks[:, bit] & ((1 << bit) - 1)))
    return (scrambled + 0.5) / 2**bits


def _trim(log_f: Callable[[Array], Array], start: Array, stop: Array) -> tuple[Array, Array]:
    """Shrink each range to the part in which its integrand is not negligible."""
    drop = 20.0 if is_single(start) else 32.0
    index = jnp.arange(_NODES, dtype=start.dtype)

    def shrink(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        low, high, _, rounds = state
        step = (high - low) / (_NODES - 1)
        values = jax.lax.stop_gradient(log_f(low[:, None] + step[:, None] * index))
        live = values >= values.max(1, keepdims=True) - drop
        first = jnp.maximum(jnp.where(live, index, _NODES).min(1) - 1, 0)
        last = jnp.minimum(jnp.where(live, index, -1).max(1) + 1, _NODES - 1)
        return low + first * step, low + last * step, (last - first < _NODES / 4).any(), rounds + 1

    state = (start, stop, jnp.asarray(True), 0)
    return jax.lax.while_loop(lambda s: s[2] & (s[3] < 12), shrink, state)[:2]


def log_integral(log_f: Callable[[Array], Array], start: Array, stop: Array, rest: Array) -> Array:
    """`log(exp(rest) + integral of exp(log_f))` for a batch of analytic integrands.

    `log_f` maps nodes (batch, node) to values, and is negligible outside `start` to `stop`. The
    trapezoid rule converges geometrically on such integrands, so the step is halved until that
    changes no result by more than the square root of the accuracy wanted.
    """
    start, stop = _trim(log_f, *jax.lax.stop_gradient((start, stop)))
    step = (stop - start) / _NODES
    tolerance = 3e-4 if is_single(start) else 1e-7
    width = _MOST_PASSES.bit_length() - 1
    offsets = [int(f"{i:0{width}b}"[::-1], 2) / _MOST_PASSES for i in range(_MOST_PASSES)]
    State = tuple[Array, Array, Array]

    @jax.checkpoint
    def add_pass(state: State, count: Array, offset: Array) -> State:
        total, estimate, _ = state
        nodes = start[:, None] + step[:, None] * (jnp.arange(_NODES, dtype=step.dtype) + offset)
        total = jnp.logaddexp(total, log_sum_exp(jnp.maximum(log_f(nodes), LOG_ZERO)))
        halved = (count & (count - 1)) == 0
        new = jnp.logaddexp(rest, total + jnp.log(step / count.astype(step.dtype)))
        moving = (jnp.abs(new - estimate) > tolerance).any()
        return total, jnp.where(halved, new, estimate), halved & ~moving

    def maybe_add(state: State, each: tuple[Array, Array]) -> tuple[State, None]:
        return jax.lax.cond(state[2], lambda s, *_: s, add_pass, state, *each), None

    empty = jnp.full_like(step, LOG_ZERO)
    passes = jnp.arange(1, _MOST_PASSES + 1), jnp.asarray(offsets, step.dtype)
    return jax.lax.scan(maybe_add, (empty, empty, jnp.asarray(False)), passes)[0][1]
