"""What the built-in Archimedean families share: one `theta`, formulas in logs, and a frailty.

Up to six steps are summed over corners. Rows with more, and those on which that sum would cancel,
are integrated over the frailty.
"""

import abc
import functools
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxcopula._cells import corners
from jaxcopula._cells.cells import Cells
from jaxcopula._cells.groups import capacity, fill_rows, is_wanted
from jaxcopula._copulas.archimedean.base import Archimedean, on_generator_scale
from jaxcopula._copulas.archimedean.frailty import AbstractFrailty, Rectangles, log_expectation
from jaxcopula._copulas.archimedean.from_generator import LogDerivative
from jaxcopula._copulas.traits import Traits
from jaxcopula._errors import InputError
from jaxcopula._numerics import elementary
from jaxcopula._numerics.arrays import Leaf, is_concrete, replace, stored
from jaxcopula._numerics.elimination import total
from jaxcopula._numerics.logspace import LOG_ZERO, Prob, log_sum_exp
from jaxcopula._numerics.lookup import look_up
from jaxcopula._numerics.programs import brief_program

_MOST_WRITTEN_OUT = 16


class AbstractFrailtyFamily(Archimedean):
    """A family gives `log_generator`, `log_slope`, `log_inverse`, `log_derivatives` and these."""

    theta: eqx.AbstractVar[Array]
    start_thetas: eqx.AbstractClassVar[tuple[float, float]]  # Kendall's tau near 0.13 and 0.75

    @abc.abstractmethod
    def frailty(self) -> AbstractFrailty:
        """The law whose Laplace transform is `psi`."""

    @abc.abstractmethod
    def sample_log_frailty(self, key: Array, n: int) -> Float[Array, " {n}"]: ...

    @property
    def traits(self) -> Traits:
        return Traits(free_range=(-16.5, 7.5), is_positive=True)

    def generator(self, u: Array) -> Array:
        return jnp.exp(self.log_generator(Prob.of(u)))

    def inverse(self, t: Array) -> Array:
        return jnp.exp(self.log_inverse(jnp.log(t)).log)

    def log_derivative(self, t: Array, order: Array, most: int) -> Array:
        return self.log_derivatives(most)(jnp.log(t), order)

    def log_rows(self, cells: Cells, points: int) -> tuple[Array, Leaf]:
        if is_concrete(self.theta):
            return super().log_rows(cells, points)
        on_host, traced = eqx.partition(
            cells, lambda leaf: leaf is cells.kind and is_concrete(leaf)
        )

        def at(theta: Array, traced: Cells) -> Array:
            own = eqx.combine(on_host, traced)
            return Archimedean.log_rows(replace(self, theta=theta), own, points)[0]

        value = _by_forward_slope(at, self.theta, traced)
        return value, np.zeros(value.shape, value.dtype)

    def log_rectangles(
        self, rows: Rectangles, steps: Leaf, top: Array, dim: int
    ) -> tuple[Array, Leaf]:
        few = (steps > 0) & (steps <= corners.MOST_CELLS)
        shared = self, dim, min(capacity(steps * few, rows.live.shape[1]), corners.MOST_CELLS)
        value, sound = fill_rows(_by_corners, shared, rows, few, (top, steps == 0), chunk=256)
        unsound = ~(np.asarray(sound) if is_concrete(sound) else sound)
        if is_wanted(unsound):
            value = fill_rows(log_expectation, _frailty(self), rows, unsound, value, chunk=16)
        return value, np.zeros(value.shape, value.dtype)

    def _log_boxes(self, columns: Array, cells: Cells, dim: int, points: int) -> tuple[Array, Leaf]:
        """With so few rows the frailty's table is most of the cost, so it is made only at need.

        Near the top corner `psi` is nearly 1. The 1 drops out of any difference, so a box with no
        point is summed over `1 - psi` too, which keeps its digits.
        """
        assert cells.steps is not None
        if not cells.steps.lower:
            return self.log_rows(cells, points)
        top, log_slopes, rows = on_generator_scale(self, cells, cells.steps.lower)
        steps = rows.live.sum(1)
        width = min(cells.steps.lower, corners.MOST_CELLS)
        value, sound = _by_corners((self, cells.shape[1], width), rows)
        near_top, is_near_sound = jax.vmap(functools.partial(_from_top, self, width))(rows)
        value = jnp.where(steps == 0, top, jnp.where(sound, value, near_top))
        sound |= is_near_sound & (rows.order == 0)
        unsound = (steps > 0) & ~(sound & (steps <= width))

        def by_frailty() -> Array:
            return fill_rows(log_expectation, self.frailty(), rows, unsound, value, chunk=16)

        value = jax.lax.cond(unvmap_any(unsound.any()), by_frailty, lambda: value)
        return value + log_slopes, jnp.zeros_like(value)

    @property
    def reach(self) -> Array:
        return 60 * (1 + jnp.abs(self.theta))  # 60 units of log u

    def from_noise(self, key: Array, noise: Array) -> Array:
        log_t = jnp.log(noise) - self.sample_log_frailty(key, len(noise))[:, None]
        return jnp.exp(self.log_inverse(jnp.maximum(log_t, LOG_ZERO)).log)

    def from_free(self, free: Float[Array, " 1"]) -> tuple[Self, Array]:
        independence, _ = self.ranges["theta"]
        return replace(self, theta=independence + jnp.exp(free[0])), free[0]

    @classmethod
    def template(cls, dim: int, option: str | None) -> Self:
        if option is not None:
            raise InputError(f"{cls.name} takes no option, so remove '({option})'.")
        return cls(cls.start_thetas[0])  # type: ignore[call-arg, arg-type]

    def start(self, corr: np.ndarray, strong: bool) -> np.ndarray:
        independence, _ = self.ranges["theta"]
        return np.log([self.start_thetas[strong] - independence])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_forward_slope(at: Callable[[Array, Cells], Array], theta: Array, cells: Cells) -> Array:
    """If only `theta` moves, each row's slope is found with its value. That takes half the code
    of a reverse pass, and keeps nothing for one."""
    return at(theta, cells)


@functools.partial(_by_forward_slope.defjvp, symbolic_zeros=True)
def _forward_slope(
    at: Callable[[Array, Cells], Array], primals: tuple[Array, Cells], tangents: tuple[Array, Cells]
) -> tuple[Array, Array]:
    theta, cells = primals
    is_moving = jax.tree.map(lambda step: not isinstance(step, SymbolicZero), tangents)
    if not any(jax.tree.leaves(is_moving[1])):
        value, slope = jax.jvp(lambda theta: at(theta, cells), (theta,), (jnp.ones_like(theta),))
        return value, slope * tangents[0]
    moving, still = eqx.partition(primals, is_moving)
    steps = eqx.filter(tangents, is_moving)
    return jax.jvp(lambda own: at(*eqx.combine(own, still)), (moving,), (steps,))


def log_polynomials(
    stay: Callable[[Array, Array], Array], rise: Callable[[Array, Array], Array], most: int
) -> LogDerivative:
    """Evaluate, in logs, the polynomials `P_0 = 1`, ..., `P_most` with the coefficients

        c[k + 1, j] = stay(k, j) c[k, j] + rise(k, j) c[k, j - 1].

    No term is negative, so no digit is lost however high the order.
    """
    powers = jnp.arange(most + 1.0)

    def log_factor(factor: Array) -> Array:
        return jnp.where(factor > 0, jnp.log(jnp.where(factor > 0, factor, 1.0)), LOG_ZERO)

    def next_row(row: Array, k: Array) -> tuple[Array, Array]:
        lower = jnp.concatenate([jnp.full(1, LOG_ZERO), row[:-1]])
        new = jnp.logaddexp(row + log_factor(stay(k, powers)), lower + log_factor(rise(k, powers)))
        return jnp.where(new > LOG_ZERO / 2, new, LOG_ZERO), row

    return from_logs(jax.lax.scan(next_row, jnp.where(powers == 0, 0.0, LOG_ZERO), powers)[1])


def from_logs(table: Float[Array, "order power"]) -> LogDerivative:
    """The polynomials whose coefficients have these logs."""
    powers = np.arange(len(table), dtype=table.dtype)
    return lambda log_x, k: log_sum_exp(look_up(table, k) + powers * log_x[..., None])


def depths(u: Float[Array, "row column"]) -> Float[Array, "column row"]:
    """`-log u`. With the rows last, the loops over them are vectorised."""
    return stored(-elementary.log(u.T))


def column_sum(table: Float[Array, "column row"]) -> Float[Array, " row"]:
    """Written out for a few columns, it fuses with the work around it."""
    return total(table) if len(table) <= _MOST_WRITTEN_OUT else table.sum(0)


def column_max(table: Float[Array, "column row"]) -> Float[Array, " row"]:
    return functools.reduce(jnp.maximum, table) if len(table) <= _MOST_WRITTEN_OUT else table.max(0)


def _by_corners(
    shared: tuple[AbstractFrailtyFamily, int, int], rows: Rectangles
) -> tuple[Array, Array]:
    copula, dim, width = shared
    derivative = copula.log_derivatives(dim)

    def one_row(row: Rectangles) -> tuple[Array, Array]:
        return corners.corner_sum(
            lambda log_t: derivative(log_t, row.order),
            row.log_start,
            row.log_steps[:width],
            row.live[:width],
            row.order,
        ).checked()

    return jax.vmap(one_row)(rows)


def _from_top(copula: AbstractFrailtyFamily, width: int, row: Rectangles) -> tuple[Array, Array]:
    def log_rest(log_t: Array) -> Array:
        return copula.log_inverse(log_t).log_c

    steps = row.log_steps[:width], row.live[:width]
    return corners.rising_sum(log_rest, row.log_start, *steps).checked()


@brief_program
def _frailty(copula: AbstractFrailtyFamily) -> AbstractFrailty:
    return copula.frailty()
