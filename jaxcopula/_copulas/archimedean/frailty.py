"""Archimedean rectangles without cancellation, as an expectation over the frailty `V`:

    E[V**k exp(-V s) prod_j (1 - exp(-V delta_j))].

The integrand is positive and costs one term a cell, so neither narrow nor many cells trouble it.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._numerics import elementary, normal
from jaxcopula._numerics.arrays import horner, is_single
from jaxcopula._numerics.logspace import LOG_ZERO, Prob, log_neg_log, log_sum_exp
from jaxcopula._numerics.quadrature import log_integral

_BEND = 1.5  # the width, in the coordinate, over which the nodes' spacing grows by a factor e


class Rectangles(NamedTuple):
    """Rows on the generator's scale."""

    order: Array  # k, the number of continuous cells
    log_start: Array  # log s, where s sums the generator at the upper bounds
    log_steps: Array  # log delta for the cells that have a lower bound, and padding
    live: Array  # False on the padding


class AbstractFrailty(eqx.Module):
    """The law of `log V`, in a coordinate `t` in which its features are about one unit wide."""

    @abc.abstractmethod
    def at(self, t: Array) -> tuple[Array, Array]:
        """`log V` at `t`, and the log density of `t`."""

    @abc.abstractmethod
    def coordinate(self, log_v: Array) -> Array:
        """About the `t` that gives `log_v`, and no less than the lowest that `at` accepts."""

    @abc.abstractmethod
    def smooth_range(self) -> tuple[Array | float, Array | float]:
        """The range of `log V` over which the density is close to a power of `V`."""

    def atoms(self) -> tuple[Array, Array] | None:
        """`log V` and the log probability of any point masses that `at` leaves out."""
        return None


class AbstractCountFrailty(AbstractFrailty):
    """A frailty on 1, 2, 3, ... with a tail too long to sum.

    A smooth window splits it in two. The low counts are summed; the rest vary so slowly that their
    sum equals the integral of the mass function, to an error that falls like exp(-2 pi**2 4).
    """

    @abc.abstractmethod
    def log_mass(self, log_v: Array) -> Array:
        """The log mass function, continued to real `V >= 1`."""

    def at(self, t: Array) -> tuple[Array, Array]:
        # V = 24 + 4 (t + exp(t - 2)): even steps across the window, geometric ones beyond it.
        log_v = jnp.log(4.0) + jnp.logaddexp(jnp.log(6 + t), t - 2)
        window = normal.cdf(2 * (t + jnp.exp(jnp.minimum(t - 2, 3.0)))).log
        return log_v, self.log_mass(log_v) + window + jnp.log(4.0) + jax.nn.softplus(t - 2)

    def coordinate(self, log_v: Array) -> Array:
        return jnp.where(log_v < 2, -4.0, log_v + 0.6)

    def atoms(self) -> tuple[Array, Array]:
        v = jnp.arange(1.0, 41.0)
        return jnp.log(v), self.log_mass(jnp.log(v)) + normal.cdf((v - 24) / 2).log_c


def log_geometric(key: Array, success: Prob) -> Array:
    """The log of a geometric count on 1, 2, 3, ..., which may be too large to hold."""
    size = jnp.log(jax.random.exponential(key, success.log.shape)) - log_neg_log(success.flip())
    return jnp.where(size > 30, size, jnp.log1p(jnp.floor(jnp.exp(size))))


def _log_integrand(rows: Rectangles, log_v: Array) -> Array:
    """At `log_v` of shape (row, node)."""

    def add_cell(
        sums: tuple[Array, Array], cell: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        # 1 - exp(-x) is min(x, 1) times a factor from 0.63 to 1, so one log serves all cells.
        power = jnp.where(cell[1][:, None], log_v + cell[0][:, None], 4.0)
        x = jnp.exp(jnp.minimum(power, 4.0))
        small = x < (0.2 if is_single(x) else 0.01)
        series = horner([1, -1 / 2, 1 / 6, -1 / 24, 1 / 120, -1 / 720], x)
        factor = (1 - jnp.exp(-x)) / jnp.where(small | (power >= 0), 1.0, x)
        logs, product = sums
        return (
            logs + jnp.where(power < 0, power, 0.0),
            product * jnp.where(small, series, factor),
        ), None

    log_v = jnp.broadcast_to(log_v, (len(rows.order), log_v.shape[-1]))
    total = rows.order[:, None] * log_v - jnp.exp(jnp.minimum(log_v + rows.log_start[:, None], 25))
    for first in range(0, rows.live.shape[1], 128):  # the product stays above 1e-26
        cells = rows.log_steps.T[first : first + 128], rows.live.T[first : first + 128]
        (total, product), _ = jax.lax.scan(add_cell, (total, jnp.ones_like(total)), cells)
        total += elementary.log(product)
    return total


def log_expectation(frailty: AbstractFrailty, rows: Rectangles) -> Array:
    """The log of the expectation above, for a chunk of rows."""
    fixed, (order, log_start, log_steps, live) = jax.lax.stop_gradient((frailty, rows))
    smooth_from, smooth_to = fixed.smooth_range()
    log_total = jnp.logaddexp(log_start, log_sum_exp(jnp.where(live, log_steps, LOG_ZERO)))
    saturated = jnp.maximum(jnp.where(live, -log_steps, -1e4).max(1) + 2, smooth_from)
    cutoff = jnp.minimum(jnp.minimum(-log_start, smooth_to), saturated + 1e6)
    start = fixed.coordinate(jnp.minimum(-log_total, 0.0) - 45)
    stop = fixed.coordinate(jnp.maximum(cutoff, 3.0) + 4 + jnp.log(10.0 + order + live.sum(1)))

    # Between `saturated` and `cutoff` the integrand has no features, and the stretch can be
    # thousands of units long. A sigmoid step in the coordinate crosses it in few nodes.
    flat_from = fixed.coordinate(saturated)
    length = jnp.maximum(fixed.coordinate(cutoff - 2) - flat_from, 1.0)
    ramp = _BEND * (jnp.log(length) + 2)
    skipped = jnp.maximum(length - 2 * ramp, 0.0)

    def log_f(tau: Array) -> Array:
        share = jax.nn.sigmoid((tau - (flat_from + ramp)[:, None]) / _BEND)
        log_v, log_density = frailty.at(tau + skipped[:, None] * share)
        slope = skipped[:, None] / _BEND * share * (1 - share)
        return log_density + elementary.log1p(slope) + _log_integrand(rows, log_v)

    atoms = frailty.atoms()
    rest = jnp.full_like(start, LOG_ZERO)
    if atoms is not None:
        rest = log_sum_exp(_log_integrand(rows, atoms[0]) + atoms[1])
    return log_integral(log_f, start, stop - skipped, rest)
