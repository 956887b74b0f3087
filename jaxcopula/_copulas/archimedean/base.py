"""What Archimedean copulas share: `C(u) = psi(sum(phi(u_j)))`, with `psi` the inverse of `phi`.

A row with `k` continuous cells has the likelihood `prod |phi'(u_j)|` times `|psi^(k)|` differenced
across its discrete cells. Cells that start at 0 need no differencing. Each of the others makes a
step, `phi(lower) - phi(upper)`.
"""

import functools
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcopula._cells.cells import Cells, Kind, finite_bounds
from jaxcopula._cells.groups import capacity, fill_rows, is_wanted
from jaxcopula._copulas import definition
from jaxcopula._copulas.archimedean import from_generator
from jaxcopula._copulas.archimedean.frailty import Rectangles
from jaxcopula._copulas.archimedean.from_generator import LogDerivative
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.from_cdf import plain
from jaxcopula._copulas.splits import Query, Splits
from jaxcopula._errors import InputError
from jaxcopula._numerics import elementary, normal
from jaxcopula._numerics.arrays import Leaf, row_sum, select
from jaxcopula._numerics.logspace import LOG_ZERO, Prob, log1mexp, log_sum_exp
from jaxcopula._numerics.programs import program
from jaxcopula._numerics.quadrature import gauss_legendre
from jaxcopula._numerics.roots import solve_increasing


class TopCorners(NamedTuple):
    """The cells' upper bounds, as (column, row) so that every loop runs along the rows."""

    upper: Prob
    has_upper: Array  # where it has none, a bound reads one half
    is_point: Array

    @classmethod
    def of(cls, cells: Cells) -> "TopCorners":
        by_column = jax.tree.map(jnp.transpose, cells)
        return cls(*finite_bounds(by_column)[2:], by_column.kind == Kind.POINT)


class Archimedean(Copula):
    """Subclass this to define an Archimedean copula by its `generator` and that one's `inverse`.

    Declare the parameters as for `Copula`. Write both formulas element by element in `jax.numpy`.
    A row may have up to 12 discrete cells whose lower bound is above 0, and any number of other
    cells. Past 16 columns, define `log_derivative` too.

    Examples
    --------
    >>> class Pareto(jc.Archimedean):
    ...     theta: jax.Array
    ...     ranges = {"theta": (0, np.inf)}
    ...     def generator(self, u):
    ...         return jnp.expm1(-self.theta * jnp.log(u))
    ...     def inverse(self, t):
    ...         return (1 + t) ** (-1 / self.theta)
    >>> round(float(Pareto(1.0).cdf([0.5, 0.5])), 4)
    0.3333
    """

    formulas: ClassVar = ("generator", "inverse")

    def generator(self, u: Array) -> Array:
        """The generator `phi`, which falls to 0 at `u = 1` and grows without limit towards 0.

        Parameters
        ----------
        u
            Numbers between 0 and 1, of any shape.

        Returns
        -------
        Array
            `phi(u)`, of the same shape.
        """
        raise definition.missing(self, "generator")

    def inverse(self, t: Array) -> Array:
        """The inverse `psi` of the generator.

        Parameters
        ----------
        t
            Numbers above 0, of any shape.

        Returns
        -------
        Array
            `psi(t)`, of the same shape.
        """
        raise definition.missing(self, "inverse")

    def log_derivative(self, t: Array, order: Array, most: int) -> Array:
        """The derivatives of `inverse`. Unless you define this, they are taken automatically.

        Parameters
        ----------
        t, order
            Numbers above 0 and whole numbers from 0, in arrays that broadcast together.
        most
            A Python integer that no `order` exceeds.

        Returns
        -------
        Array
            `log((-1)**order * psi^(order)(t))`.
        """
        if most > from_generator.MOST_ORDER:
            raise InputError(
                f"{type(self).__name__} needs derivatives of order {most}, and automatic ones go "
                f"up to {from_generator.MOST_ORDER}. Define `log_derivative`, or use fewer columns."
            )
        return from_generator.automatic_derivative(self.inverse, most, t, order)

    def joint_cdf(self, u: Float[Array, " column"]) -> Array:
        return self.inverse(self.generator(u).sum())

    def laws(self, dim: int) -> dict[str, Array]:
        u = jnp.linspace(0.05, 0.95, 7)
        t = definition.result(self, "generator", u.shape, self.generator, u)
        back = definition.result(self, "inverse", u.shape, self.inverse, t)
        orders = jnp.arange(dim + 1)[:, None]
        derivative = functools.partial(self.log_derivative, most=dim)
        logs = definition.result(self, "log_derivative", (dim + 1, 7), derivative, t, orders)
        slopes = jax.jvp(lambda t: derivative(t, orders), (t,), (jnp.ones_like(t),))[1]
        return {
            "`inverse` must undo `generator`": definition.agree(back, u),
            "`generator` must be 0 at 1": definition.agree(self.generator(jnp.ones(1)), 0.0),
            f"the first {dim} derivatives of `inverse` must alternate in sign": ~jnp.isnan(logs),
            "`log_derivative` must agree with `inverse`": definition.agree(jnp.exp(logs[0]), u)
            & definition.agree(-slopes[:-1], jnp.exp(logs[1:] - logs[:-1])),
        }

    # The built-in families give the next six in logs, and so keep every digit in the tails.

    def log_generator(self, u: Prob) -> Array:
        return jnp.log(self.generator(plain(u)))

    def log_slope(self, u: Prob) -> Array:
        """`log |phi'(u)|`."""
        return jnp.log(-jax.jvp(self.generator, (plain(u),), (jnp.ones_like(u.log),))[1])

    def log_inverse(self, log_t: Array) -> Prob:
        u = self.inverse(jnp.exp(log_t))
        return Prob.of(plain(Prob(jnp.log(u), jnp.log1p(-u))))

    def log_derivatives(self, most: int) -> LogDerivative:
        """The derivatives of `psi` of orders 0 to `most`."""

        def derivative(log_t: Array, order: Array) -> Array:
            is_one = (log_t < LOG_ZERO / 2) & (order == 0)  # `psi(0)`, where slopes may be infinite
            t = jnp.maximum(jnp.exp(log_t), jnp.finfo(log_t.dtype).tiny ** 0.9)
            return jnp.where(is_one, 0.0, self.log_derivative(jnp.where(is_one, 1, t), order, most))

        return derivative

    def log_rectangles(
        self, rows: Rectangles, steps: Leaf, top: Array, dim: int
    ) -> tuple[Array, Leaf]:
        """`|psi^(k)|` differenced across each row's `steps`, in logs, and the error in that.

        `top` holds the result for the rows that have no step.
        """
        if rows.live.shape[1] > from_generator.MOST_STEPS:
            raise InputError(
                f"{type(self).__name__} takes at most {from_generator.MOST_STEPS} discrete cells a "
                "row with a lower bound above 0. Use fewer such columns, or a built-in family."
            )
        chunk = max(4096 >> rows.live.shape[1], 1)
        return fill_rows(_by_nodes, (self, dim), rows, steps > 0, (top, jnp.zeros_like(top)), chunk)

    @property
    def reach(self) -> Array | float:
        """A distance in `log t` that is sure to hold a conditional draw."""
        return 600.0 if jax.config.read("jax_enable_x64") else 75.0

    def log_rows(self, cells: Cells, points: int) -> tuple[Float[Array, " row"], Leaf]:
        dim = cells.shape[1]
        steps = ((cells.kind == Kind.RIGHT) | (cells.kind == Kind.INTERIOR)).sum(1)
        most = cells.steps.lower if cells.steps else dim
        if not (most and is_wanted(steps > 0)):
            value = _without_steps(self, cells)
            return value, np.zeros(value.shape, value.dtype)
        top, log_slopes, rows = on_generator_scale(self, cells, capacity(steps, most))
        value, error = self.log_rectangles(rows, steps, top, dim)
        return _add(value, log_slopes), error

    def _among(self, columns: Array) -> Self:
        return self

    def _splits(self, cells: Cells, query: Query) -> Splits:
        """A bound on the column only adds its generator to the row's sum."""
        assert cells.steps is not None
        dim = cells.shape[1]
        _, log_slopes, rows = on_generator_scale(self, cells, max(cells.steps.lower, 1))
        added = self.log_generator(normal.cdf(query.scores))
        starts = jnp.c_[rows.log_start, jnp.logaddexp(rows.log_start[:, None], added)]
        rows = jax.tree.map(lambda leaf: leaf.repeat(starts.shape[1], axis=0), rows)
        rows = rows._replace(log_start=starts.ravel())
        logs = self.log_derivatives(dim)(rows.log_start, rows.order)
        if cells.steps.lower:
            logs = self.log_rectangles(rows, rows.live.sum(1), logs, dim)[0]
        logs = logs.reshape(starts.shape)
        return Splits(logs[:, 0] + log_slopes, jnp.exp(logs[:, 1:] - logs[:, :1]))

    def log_corners(self, corners: TopCorners) -> Float[Array, " row"]:
        """The log-likelihoods of rows that have no step. A family may have a shorter way."""
        top, log_slopes, _ = _top_terms(self, corners)
        return top + log_slopes

    def log_density(self, u: Prob) -> Array:
        dim = u.log.shape[-1]
        log_t = log_sum_exp(self.log_generator(u))
        return row_sum(self.log_slope(u)) + self.log_derivatives(dim)(log_t, jnp.asarray(dim))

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
        near = self.log_generator(upper)
        far = self.log_generator(lower)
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
        # An open end is searched for as far as `reach` beyond the other bound and the known cells.
        centre = jnp.where(order > 0, log_start, 0.0)
        reach = self.reach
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


def _log_steps(copula: Archimedean, cells: Cells) -> tuple[Array, Array]:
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


def _top_terms(copula: Archimedean, corners: TopCorners) -> tuple[Array, Array, Array]:
    """In logs: the top corner's term, the continuous cells' slopes, and the generator's sum."""
    upper, has_upper, is_point = corners
    logs = jnp.where(has_upper, copula.log_generator(upper), LOG_ZERO)
    log_start = log_sum_exp(logs, axis=0, log=elementary.log)
    log_slopes = jnp.where(is_point, copula.log_slope(upper), 0.0).sum(0)
    return copula.log_derivatives(len(logs))(log_start, is_point.sum(0)), log_slopes, log_start


@program
def _without_steps(copula: Archimedean, cells: Cells) -> Array:
    return copula.log_corners(TopCorners.of(cells))


@program
def on_generator_scale(
    copula: Archimedean, cells: Cells, width: int
) -> tuple[Array, Array, Rectangles]:
    """The top corner's term, the continuous cells' slopes, and the rows with `width` steps."""
    corners = TopCorners.of(cells)
    top, log_slopes, log_start = _top_terms(copula, corners)
    first = jnp.argsort(~finite_bounds(cells)[1], axis=1)[:, :width]
    places = jnp.arange(len(first))[:, None], first
    bounded = jax.tree.map(lambda leaf: leaf.at[places].get(unique_indices=True), cells)
    log_steps, live = _log_steps(copula, bounded)
    rows = Rectangles(corners.is_point.sum(0), log_start, jnp.where(live, log_steps, 0.0), live)
    return top, log_slopes, rows


@program
def _add(first: Array, second: Array) -> Array:
    """A bare `+` would be compiled in every process, and so start the compiler for itself."""
    return first + second


def _by_nodes(shared: tuple[Archimedean, int], rows: Rectangles) -> tuple[Array, Array]:
    copula, dim = shared
    return jax.vmap(functools.partial(from_generator.log_rectangle, copula.log_derivatives(dim)))(
        rows
    )
