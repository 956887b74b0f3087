"""Finite mixtures of univariate normals, one for each column of a table."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcopula._numerics import elementary, normal
from jaxcopula._numerics.arrays import Pair, is_single
from jaxcopula._numerics.logspace import LOG_ROOT_TWO_PI, Prob, log_sum_exp
from jaxcopula._numerics.roots import solve_increasing

_NODES, _REACH = 512, 5.0
_ROOT_TWO_PI = math.exp(LOG_ROOT_TWO_PI)


class MixedNormal(NamedTuple):
    """The columns' mixtures, which share their weights. Values have the axes (column, row)."""

    weights: Float[Array, " component"]
    means: Float[Array, "component column 1"]
    scales: Float[Array, "component column 1"]

    def standardised(self, y: Array) -> Array:
        return (y - self.means) * (1 / self.scales)

    def log_pdf(self, y: Array) -> Array:
        heights = jnp.log(self.weights[:, None, None] / self.scales) - LOG_ROOT_TWO_PI
        logs = heights - self.standardised(y) ** 2 / 2
        peak = jax.lax.stop_gradient(logs.max(0))
        return peak + elementary.log(jnp.exp(logs - peak).sum(0))

    def share_below(self, y: Array) -> Array:
        return (self.weights[:, None, None] * normal.tails(self.standardised(y))[0]).sum(0)

    def cdf(self, y: Array) -> Prob:
        shares = jnp.log(self.weights)[:, None, None]
        tails = normal.cdf(self.standardised(y))
        return Prob(*(log_sum_exp(shares + log, axis=0) for log in tails))

    def quantile(self, z: Array) -> Array:
        """The values whose normal scores are `z`."""
        return _quantile(self, z)


def _terms(law: MixedNormal, y: Array, z: Array) -> tuple[Array, Array]:
    """Each component's mass beyond `y` on the side of `z`, and its standard density there.

    Both are multiplied by `exp(z**2 / 2)`, so that they do not underflow in a far tail.
    """
    x = law.standardised(y) * jnp.where(z < 0, -1.0, 1.0)
    lift = z * z / 2
    height = jnp.exp(jnp.minimum(lift - x * x / 2, 60.0))
    tail = normal.scaled_tail(jnp.abs(x)) * height
    return jnp.where(x > 0, tail, jnp.exp(jnp.minimum(lift, 61.0)) - tail), height / _ROOT_TWO_PI


def _solve(law: MixedNormal, z: Array, guess: Array) -> Array:
    weights = law.weights[:, None, None]
    target = normal.scaled_tail(jnp.abs(z))

    @jax.custom_jvp
    def excess(y: Array) -> Array:
        return with_slope(y)[0]

    def with_slope(y: Array) -> tuple[Array, Array]:
        masses, heights = _terms(law, y, z)
        mass = jnp.maximum((weights * masses).sum(0), 1e-30)
        slope = (weights / law.scales * heights).sum(0) / mass
        return jnp.where(z < 0, 1.0, -1.0) * elementary.log(mass / target), slope

    excess.defjvps(lambda step, _, y: step * with_slope(y)[1])
    ends = law.means + law.scales * z
    return solve_increasing(excess, ends.min(0), ends.max(0), guess, 1e-3 if is_single(z) else 1e-7)


@jax.custom_jvp
def _quantile(law: MixedNormal, z: Float[Array, "#column row"]) -> Float[Array, "column row"]:
    """Newton's method, which for many rows starts from the quantiles at evenly spaced scores."""
    guess = (law.weights[:, None, None] * (law.means + law.scales * z)).sum(0)
    if z.shape[1] > 2 * _NODES:
        nodes = jnp.broadcast_to(jnp.linspace(-_REACH, _REACH, _NODES), (len(z), _NODES))
        table = _quantile(law, nodes)
        position = (z + _REACH) * ((_NODES - 1) / (2 * _REACH))
        place = position.astype(jnp.int32).clip(0, _NODES - 2)
        below, above = (jnp.take_along_axis(table, place + k, 1, mode="clip") for k in (0, 1))
        guess = below + (above - below) * (position - place)
    return _solve(law, z, guess)


@_quantile.defjvp
def _quantile_jvp(primals: tuple[MixedNormal, Array], tangents: tuple[MixedNormal, Array]) -> Pair:
    (law, z), (change, step) = primals, tangents
    y = _quantile(law, z)
    masses, heights = _terms(law, y, z)
    densities = law.weights[:, None, None] / law.scales * heights
    total = jnp.maximum(densities.sum(0), 1e-12)
    shift = densities * (change.means + law.standardised(y) * change.scales)
    shift += jnp.where(z < 0, -1.0, 1.0) * masses * change.weights[:, None, None]
    return y, (shift.sum(0) + step / _ROOT_TWO_PI) * (1 / total)
