"""The hidden Markov copula's latent process: its states, their margins, and simulation.

A state is a level and a regime, and arrays over states are (level, regime, ...).
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcopula._numerics import elementary, normal
from jaxcopula._numerics.arrays import Pair, is_single
from jaxcopula._numerics.logspace import Prob
from jaxcopula._numerics.lookup import gather_once
from jaxcopula._numerics.roots import monotone_cubic


class Chain(eqx.Module):
    """A step leads from a period to the next. If all the steps are alike, just one is held."""

    levels: Float[Array, " level"]
    first: Float[Array, "level regime"]
    move: Float[Array, "step level level"]  # from the first to the second
    switch: Float[Array, "step level regime regime"]  # likewise, at the new level
    offsets: Float[Array, " regime"]
    noise: Float[Array, " regime"]
    times: tuple[int, ...] = eqx.field(static=True)
    is_rough: bool = eqx.field(static=True)  # whether the forward recursion may run in float32

    @property
    def columns(self) -> np.ndarray:
        """Each period's column, or one past the last if it has none."""
        found = np.full(max(self.times) + 1, len(self.times))
        found[list(self.times)] = np.arange(len(self.times))
        return found

    @property
    def periods(self) -> Array:
        return jnp.arange(len(self.columns), dtype=jnp.int32)

    def marginals(self) -> Float[Array, "period level regime"]:
        """The states' chances in every period."""

        def step(chances: Array, period: Array) -> tuple[Array, Array]:
            moved = product(leaving(self.move, period).T, chances)
            return (moved[..., None] * leaving(self.switch, period)).sum(1), chances

        return jax.lax.scan(step, self.first, self.periods)[1]

    def standardised(self, y: Float[Array, " cell"]) -> Float[Array, "level regime cell"]:
        """Latent values in each state's own noise."""
        return (y - self.offsets[:, None] - self.levels[:, None, None]) * (1 / self.noise[:, None])

    def cdf(self, chances: Array, y: Array) -> Prob:
        """The margin whose states have the `chances`, summed afresh at each value."""
        tails = normal.tails(self.standardised(y))
        return Prob(*(floored_log(over_states(chances, tail)) for tail in tails))


class Margins(eqx.Module):
    """Each column's normal score and its slope, at values that resolve the narrowest noise."""

    nodes: Float[Array, " node"]
    scores: Float[Array, "column node"]
    log_slopes: Float[Array, "column node"]

    @classmethod
    def of(cls, chain: Chain, marginals: Array) -> "Margins":
        nodes = jnp.asarray(_nodes(len(chain.levels)), marginals.dtype)
        x = chain.standardised(nodes)
        chances = gather_once(marginals, np.array(chain.times))
        parts = *normal.tails(x), jnp.exp(normal.log_pdf(x)) / chain.noise[:, None]
        below, above, density = (floored_log(over_states(chances, part)) for part in parts)
        scores = normal.quantile(Prob(below, above))
        return cls(nodes, scores, density - normal.log_pdf(scores))

    def latent(self, scores: Float[Array, "column cell"]) -> Float[Array, "column cell"]:
        """The latent values of normal scores."""
        reach = 10.5 if is_single(scores) else 30.0  # past which the table underflows

        def of_column(z: Array, table: Array, log_slopes: Array) -> Array:
            return monotone_cubic(z, table, self.nodes, jnp.exp(jnp.minimum(-log_slopes, 30.0)))

        return jax.vmap(of_column)(scores.clip(-reach, reach), self.scores, self.log_slopes)

    def uniforms(self, y: Float[Array, "column cell"]) -> Float[Array, "column cell"]:
        def of_column(y: Array, table: Array, log_slopes: Array) -> Array:
            return monotone_cubic(y, self.nodes, table, jnp.exp(log_slopes))

        return normal.tails(jax.vmap(of_column)(y, self.scores, self.log_slopes))[0]


def leaving(by_step: Array, period: Array) -> Array:
    """The entry for the step that leaves a period."""
    if len(by_step) == 1:
        return by_step[0]
    return jax.lax.dynamic_index_in_dim(by_step, period, keepdims=False)


def product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def over_states(
    chances: Float[Array, "*batch level regime"], values: Float[Array, "level regime cell"]
) -> Float[Array, "*batch cell"]:
    """The mean of the `values` under the states' `chances`."""
    return product(chances.reshape(*chances.shape[:-2], -1), values.reshape(-1, values.shape[-1]))


def simulate(
    chain: Chain, key: Array, noise: Float[Array, "column row"], start: Pair | None = None
) -> Float[Array, "column row"]:
    """Uniforms, from a standard normal for each. `start` is each row's first level and regime."""
    levels, regimes = chain.first.shape
    rows = noise.shape[1]
    u = jax.random.uniform(key, (len(chain.columns), 2, rows))

    def choose(chances: Array, line: Array | int, u: Array) -> Array:
        """From each row's own line of a table of chances, by bisection."""
        size = chances.shape[-1]
        running = chances.reshape(-1, size).cumsum(1).ravel()
        place = jnp.zeros(rows, jnp.int32)
        for bit in reversed(range((size - 1).bit_length())):
            further = place + (1 << bit)
            passed = running[line * size + jnp.minimum(further, size) - 1] <= u
            place = jnp.where(passed & (further < size), further, place)
        return place

    def step(state: Pair, each: Pair) -> tuple[Pair, Pair]:  # a state is a level and a regime
        period, u = each
        level = choose(leaving(chain.move, period), state[0], u[0])
        regime = choose(leaving(chain.switch, period), level * regimes + state[1], u[1])
        return (level, regime), state

    if start is None:
        start = choose(chain.first.sum(1), 0, u[-1, 0]), choose(chain.first.sum(0), 0, u[-1, 1])
    paths = jax.lax.scan(step, start, (chain.periods, u))[1]
    level, regime = (path[np.array(chain.times)] for path in paths)
    y = chain.levels[level] + chain.offsets[regime] + chain.noise[regime] * noise
    marginals = chain.marginals()
    if y.size > len(_nodes(levels)):
        return Margins.of(chain, marginals).uniforms(y)
    return jnp.exp(jax.vmap(chain.cdf)(marginals[np.array(chain.times)], y).log)


def floored_log(x: Array) -> Array:
    return _log_of_tiny(jnp.maximum(x, 1e3 * jnp.finfo(x.dtype).tiny))


@jax.custom_jvp
def _log_of_tiny(x: Array) -> Array:
    return elementary.log(x)


@_log_of_tiny.defjvp
def _log_of_tiny_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    """Scaled, because the second derivative of a plain logarithm squares `x`, which underflows."""
    (x,), (step,) = primals, tangents
    scale = 1 / jax.lax.stop_gradient(x)
    return _log_of_tiny(x), (step * scale) / (x * scale)


@functools.cache
def _nodes(levels: int) -> np.ndarray:
    """About four to each step of the grid, and ever fewer beyond it."""
    middle = 4 * np.sinh(np.linspace(-1.9, 1.9, max(8 * levels, 256)))
    outer = middle[-1] * 1.06 ** np.arange(1, 49)
    return np.r_[-outer[::-1], middle, outer]
