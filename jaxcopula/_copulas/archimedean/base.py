"""What Archimedean copulas share: `C(u) = psi(sum(phi(u_j)))`, with `psi` the inverse of `phi`.

A row with `k` continuous cells has the likelihood `prod |phi'(u_j)|` times `|psi^(k)|` differenced
across its discrete cells. Cells that start at 0 need no differencing. Up to six others are summed
over corners, and the rows on which that would cancel are integrated over the frailty.
"""

import abc
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._cells import corners
from jaxcopula._cells.cells import Cells, Kind, finite_bounds
from jaxcopula._cells.groups import capacity, fill_rows, is_wanted
from jaxcopula._copulas.archimedean.frailty import AbstractFrailty, Rectangles, log_expectation
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.parameters import Hyper, log_gamma_prior
from jaxcopula._copulas.traits import Traits
from jaxcopula._errors import InputError
from jaxcopula._numerics.arrays import AnyArray, is_concrete, replace, row_sum, select
from jaxcopula._numerics.logspace import LOG_ZERO, Prob, log1mexp, log_sum_exp
from jaxcopula._numerics.lookup import look_up
from jaxcopula._numerics.quadrature import gauss_legendre
from jaxcopula._numerics.roots import solve_increasing

LogDerivative = Callable[[Array, Array], Array]
"""`log |psi^(k)(t)|` from `log t` and `k`, element by element."""


class AbstractFrailtyFamily(Copula):
    """A family supplies its generator, the derivatives of the inverse, and its frailty."""

    theta: eqx.AbstractVar[Array]
    independence: eqx.AbstractClassVar[float]
    start_thetas: eqx.AbstractClassVar[tuple[float, float]]  # Kendall's tau near 0.13 and 0.75

    @abc.abstractmethod
    def log_generator(self, u: Prob) -> Array:
        """`log phi(u)`."""

    @abc.abstractmethod
    def log_slope(self, u: Prob) -> Array:
        """`log |phi'(u)|`."""

    @abc.abstractmethod
    def log_inverse(self, log_t: Array) -> Prob:
        """`psi(t)`."""

    @abc.abstractmethod
    def log_derivatives(self, most: int) -> LogDerivative:
        """The derivatives of `psi` of orders 0 to `most`."""

    @abc.abstractmethod
    def frailty(self) -> AbstractFrailty:
        """The law whose Laplace transform is `psi`."""

    @abc.abstractmethod
    def sample_log_frailty(self, key: Array, n: int) -> Array: ...

    def log_rows(self, cells: Cells, points: int) -> tuple[Array, AnyArray]:
        steps = ((cells.kind == Kind.RIGHT) | (cells.kind == Kind.INTERIOR)).sum(1)
        most = cells.steps.lower if cells.steps else cells.shape[1]
        width = capacity(steps, most) if is_wanted(steps > 0) else 0
        value, log_slopes, rows = _on_generator_scale(self, cells, width)
        if not width:
            return value + log_slopes, np.zeros(value.shape, value.dtype)
        few = (steps > 0) & (steps <= corners.MOST_CELLS)
        shared = (self, cells.shape[1], min(capacity(steps * few, width), corners.MOST_CELLS))
        value, sound = fill_rows(_by_corners, shared, rows, few, (value, steps == 0), chunk=256)
        unsound = ~(np.asarray(sound) if is_concrete(sound) else sound)
        if is_wanted(unsound):
            value = fill_rows(log_expectation, _frailty(self), rows, unsound, value, chunk=16)
        return value + log_slopes, np.zeros(value.shape, value.dtype)

    def log_density(self, u: Prob) -> Array:
        dim = u.log.shape[-1]
        log_t = log_sum_exp(self.log_generator(u))
        return row_sum(self.log_slope(u)) + self.log_derivatives(dim)(log_t, jnp.asarray(dim))

    def from_noise(self, key: Array, noise: Array) -> Array:
        log_t = jnp.log(noise) - self.sample_log_frailty(key, len(noise))[:, None]
        return jnp.exp(self.log_inverse(jnp.maximum(log_t, LOG_ZERO)).log)

    def draw_cell(
        self, u: Prob, known: Array, column: Array, cell: Cells, uniform: Array
    ) -> tuple[Prob, Array]:
        order = known.sum(1)
        log_start = log_sum_exp(jnp.where(known, self.log_generator(u), LOG_ZERO))
        derivative = self.log_derivatives(known.shape[1])
        given = derivative(log_start, order)

        def log_cdf(log_phi: Array) -> Array:
            return derivative(jnp.logaddexp(log_start, log_phi), order) - given

        lower, has_lower, upper, has_upper = finite_bounds(cell)
        near, far = self.log_generator(upper), self.log_generator(lower)
        top = jnp.where(has_upper, log_cdf(near), 0.0)
        edge = jnp.finfo(top.dtype).eps
        share = jnp.maximum(jnp.where(has_lower, -jnp.expm1(log_cdf(far) - top), 1.0), edge)
        target = top + jnp.log1p(-(1 - uniform) * share)
        # Where the cell adds next to nothing to the sum, that difference cancels. The density of
        # phi is then flat across the cell.
        log_near = jnp.where(has_upper, near, LOG_ZERO)
        log_gap = far + log1mexp(jnp.minimum(log_near - far, -edge))
        log_sum = jnp.logaddexp(log_start, log_near)
        flat = has_lower & (log_gap < log_sum + 0.45 * jnp.log(edge))
        within = jnp.logaddexp(log_near, log_gap + jnp.log1p(-uniform))
        log_flat = derivative(log_sum, order + 1) - given + log_gap
        # An open end is searched 60 units of log u beyond the other bound and the known cells.
        centre = jnp.where(order > 0, log_start, 0.0)
        reach = 60 * (1 + jnp.abs(self.theta))
        near = jnp.where(has_upper, near, jnp.minimum(far, centre) - reach)
        far = jnp.where(has_lower, far, jnp.maximum(near, centre) + reach)
        root = solve_increasing(
            lambda x: jnp.log(jnp.maximum(-log_cdf(x), edge)) - jnp.log(jnp.maximum(-target, edge)),
            near,
            far,
            centre,
        )
        root, log_mass = select(flat, (within, log_flat), (root, top + jnp.log(share)))
        return self.log_inverse(root), log_mass

    def is_valid(self) -> Array:
        return jnp.isfinite(self.theta) & (self.theta >= self.independence)

    def to_free(self) -> Array:
        return jnp.log(self.theta - self.independence)[None]

    def from_free(self, free: Array) -> tuple[Self, Array]:
        return replace(self, theta=self.independence + jnp.exp(free[0])), free[0]

    @property
    def size(self) -> int:
        return 1

    @classmethod
    def template(cls, dim: int, option: str | None) -> Self:
        if option is not None:
            raise InputError(f"{cls.__name__.lower()} takes no option, so remove '({option})'.")
        return cls(cls.start_thetas[0])  # type: ignore[call-arg, arg-type]

    def start(self, corr: np.ndarray, strong: bool) -> np.ndarray:
        return np.log([self.start_thetas[strong] - self.independence])

    def parameters(self) -> dict[str, Array]:
        return {"theta": self.theta}

    @property
    def default_prior(self) -> Hyper:
        return {"theta": (1.0, 0.1)}

    def log_prior(self, hyper: Hyper) -> Array:
        excess = jnp.abs(self.theta - self.independence)
        return log_gamma_prior(jnp.maximum(excess, jnp.finfo(excess.dtype).tiny), hyper["theta"])

    @property
    def traits(self) -> Traits:
        return Traits(free_range=(-16.5, 7.5), is_positive=True)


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

    table = jax.lax.scan(next_row, jnp.where(powers == 0, 0.0, LOG_ZERO), powers)[1]
    return lambda log_x, k: log_sum_exp(look_up(table, k) + powers * log_x[..., None])


def _log_steps(copula: AbstractFrailtyFamily, cells: Cells) -> tuple[Array, Array]:
    """`log(phi(lower) - phi(upper))`, and which cells have one."""
    lower, has_lower, upper, has_upper = finite_bounds(cells)
    both = has_lower & has_upper
    far = copula.log_generator(lower)
    ratio = jnp.where(both, copula.log_generator(upper) - far, -1.0)
    narrow = (ratio > -0.05) & (cells.log_width < jnp.minimum(lower.log, upper.log_c) - 3)
    wide = far + jnp.where(both, log1mexp(jnp.where(narrow, -1.0, ratio)), 0.0)
    # Across a narrow cell the difference would cancel, so integrate the slope instead.
    nodes, weights = (jnp.asarray(part[:, None, None], far.dtype) for part in gauss_legendre(3))
    log_width = jnp.where(narrow, cells.log_width, -9.0)
    inside = Prob(
        jnp.logaddexp(jnp.where(narrow, lower.log, -0.7), log_width + jnp.log(nodes)),
        jnp.logaddexp(jnp.where(narrow, upper.log_c, -0.7), log_width + jnp.log1p(-nodes)),
    )
    close = log_width + log_sum_exp(copula.log_slope(inside) + jnp.log(weights), axis=0)
    return jnp.where(narrow, close, wide), has_lower


@eqx.filter_jit
def _on_generator_scale(
    copula: AbstractFrailtyFamily, cells: Cells, width: int
) -> tuple[Array, Array, Rectangles]:
    """The top corner's term, the continuous cells' slopes, and the rows with `width` steps."""
    _, _, upper, has_upper = finite_bounds(cells)
    point = cells.kind == Kind.POINT
    order = point.sum(1)
    log_start = log_sum_exp(jnp.where(has_upper, copula.log_generator(upper), LOG_ZERO))
    log_slopes = jnp.where(point, copula.log_slope(upper), 0.0).sum(1)
    log_steps, live = log_start[:, None][:, :0], point[:, :0]
    if width:
        first = jnp.argsort(~finite_bounds(cells)[1], axis=1)[:, :width]
        places = jnp.arange(len(first))[:, None], first
        bounded = jax.tree.map(lambda leaf: leaf.at[places].get(unique_indices=True), cells)
        log_steps, live = _log_steps(copula, bounded)
    top = copula.log_derivatives(cells.shape[1])(log_start, order)
    return top, log_slopes, Rectangles(order, log_start, jnp.where(live, log_steps, 0.0), live)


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


@eqx.filter_jit
def _frailty(copula: AbstractFrailtyFamily) -> AbstractFrailty:
    return copula.frailty()
