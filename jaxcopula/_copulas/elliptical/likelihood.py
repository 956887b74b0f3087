"""A table's log-likelihoods under a Gaussian or t copula, row by row.

A row's likelihood is the density of its continuous cells times the probability of a rectangle given
them. Conditioning goes through the precision matrix, so a row needs a Cholesky factor only of its
other cells, and missing cells then drop out exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcopula._cells.cells import Cells, Kind, is_discrete
from jaxcopula._cells.groups import capacity, fill_rows, is_wanted
from jaxcopula._copulas.elliptical import rectangle, tilting
from jaxcopula._copulas.elliptical.distributions import AbstractDistribution, Precision, to_scores
from jaxcopula._numerics import linalg
from jaxcopula._numerics.arrays import Leaf, as_float, is_concrete, on_cpu, take
from jaxcopula._numerics.programs import program
from jaxcopula._numerics.quadrature import sobol
from jaxcopula._numerics.truncated import Interval, far


class LatentCells(NamedTuple):
    """The cells of a row, or of a table as (row, column), with their bounds on the latent scale."""

    kind: Leaf
    bounds: Interval


class LatentTable(NamedTuple):
    log_joint: Float[Array, " row"]  # right only for a row of points
    log_margins: Float[Array, " row"]  # of its points
    precision: Precision
    cells: LatentCells


class Conditioned(NamedTuple):
    """One row's discrete cells given its continuous ones."""

    log_density: Array  # of the continuous cells, on the latent scale
    problem: tilting.Ordered
    df: Array | None
    discrete: Array  # how many such cells
    columns: Array  # the discrete cells in the problem's order, then the missing ones

    def tilt(self, differentiable: bool) -> tilting.Tilt:
        if self.df is None:
            return tilting.normal_tilt(self.problem, differentiable)
        return tilting.Tilt(*tilting.student_tilt(self.problem, self.df))


class Conditioner(NamedTuple):
    """For rows of at most `size` unknown cells, of which at most `width` are discrete."""

    distribution: AbstractDistribution
    precision: Precision
    size: int
    width: int

    def condition(self, cells: LatentCells) -> Conditioned:
        """Condition one row on its points."""
        distribution, precision, size, width = self
        kind, bounds = cells
        point = kind == Kind.POINT
        columns = jnp.argsort(2 * point + (kind == Kind.MISSING))[:size]
        unknown = ~point[columns]
        x = jnp.where(point, bounds.upper, 0.0)
        rows = precision.matrix[columns]
        eye = jnp.eye(size, dtype=x.dtype)
        block = jnp.where(unknown & unknown[:, None], rows[:, columns], eye)
        cov, own_log_det = linalg.invert(block)
        mean = -(cov * jnp.where(unknown, (rows * x).sum(1), 0.0)).sum(1)
        # At the conditional mean the whole quadratic form equals that of the points alone.
        white = (precision.root * x.at[columns].add(mean, unique_indices=True)).sum(1)
        distance = (white**2).sum()
        log_det = precision.log_det + own_log_det
        log_density = distribution.log_radial(distance, point.sum()) - log_det / 2

        live = (unknown & (kind[columns] != Kind.MISSING))[:width]
        lower, upper, gap = take(bounds, columns[:width]).shift(mean[:width])
        box = Interval(
            jnp.where(live, lower, -far(x)),
            jnp.where(live, upper, far(x)),
            None if gap is None else jnp.where(live, gap, far(x)),
        )
        df = distribution.df
        if df is not None:
            box = box.scale(jnp.sqrt((df + point.sum()) / (df + distance)))
            df = df + point.sum()
        cov = jnp.where(live & live[:, None], cov[:width, :width], eye[:width, :width])
        problem = tilting.order_cells(box, cov, live)
        ordered = jnp.concatenate([columns[problem.order], columns[width:]])
        return Conditioned(log_density, problem, df, live.sum(), ordered)


def has_two_sides(cells: Cells) -> bool:
    return cells.steps.two_sided if cells.steps else is_wanted(cells.kind == Kind.INTERIOR)


@program
def on_latent_scale(
    distribution: AbstractDistribution, cells: Cells, two_sided: bool
) -> LatentTable:
    bounds = distribution.bounds(to_scores(cells), distribution.quantile(), two_sided)
    point = cells.kind == Kind.POINT
    x = jnp.where(point, bounds.upper, 0.0)
    precision = distribution.precision()
    log_margins = jnp.where(point, distribution.log_margin(x), 0.0).sum(1)
    log_joint = distribution.log_joint(precision, x)
    return LatentTable(log_joint, log_margins, precision, LatentCells(cells.kind, bounds))


def log_rectangles(
    distribution: AbstractDistribution, table: LatentTable, cells: Cells, points: int
) -> tuple[Float[Array, " row"], Float[Array, " row"]]:
    """Each row's log-likelihood and its error. Only the kinds of the `cells` are read."""
    dim = cells.shape[1]
    has_scale = distribution.df is not None
    discrete = is_discrete(cells).sum(1)
    unknown = (cells.kind != Kind.POINT).sum(1)
    found = table.log_joint, jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), table.log_joint)
    groups = [((unknown > 0) & (discrete <= 1), 1), (discrete == 2, 2)]
    for needed, width in groups[:dim]:
        given = Conditioner(distribution, table.precision, capacity(unknown * needed, dim), width)
        chunk = 256 // (4 if has_scale else 1) // (1 if width == 1 else 8)
        found = fill_rows(_by_quadrature, given, table.cells, needed, found, chunk)
    for low, high in _sampled_sizes(discrete, dim):
        needed = (discrete >= low) & (discrete <= high)
        if is_wanted(needed):
            width = capacity(discrete * needed, high)
            uniforms = as_float(sobol(width + has_scale, points))
            size = max(width, capacity(unknown * needed, dim))
            shared = Conditioner(distribution, table.precision, size, width), uniforms
            found = fill_rows(_by_sampling, shared, table.cells, needed, found, 32, costly=True)
    return found[0] - table.log_margins, found[1]


def _sampled_sizes(discrete: Int[Leaf, " row"], dim: int) -> list[tuple[int, int]]:
    """Ranges of discrete counts that share a kernel: no row pays for over four times its cells."""
    if dim < 3:
        return []
    tops = [top for top in (8, 32) if top < dim and (is_concrete(discrete) or 2 * top <= dim)]
    return list(zip([3] + [top + 1 for top in tops], [*tops, dim], strict=True))


def _by_quadrature(given: Conditioner, cells: LatentCells) -> tuple[Array, Array]:
    def one_row(own: LatentCells) -> Array:
        row = given.condition(own)
        log_mass = rectangle.by_quadrature(row.problem, row.df)
        return row.log_density + jnp.where(row.discrete > 0, log_mass, 0.0)

    value = jax.vmap(one_row)(cells)
    return value, jnp.zeros_like(value)


def _by_sampling(shared: tuple[Conditioner, Array], cells: LatentCells) -> tuple[Array, Array]:
    given, uniforms = shared
    rows = jax.vmap(lambda own: given.condition(own))(cells)
    tilts = jax.vmap(lambda row: row.tilt(differentiable=True))(rows)
    # A CPU is fastest on batches that stay in its cache; an accelerator wants them whole.
    batch = (4096 if on_cpu() else 1 << 20) // uniforms.shape[1]
    log_mass, error = jax.lax.map(
        jax.checkpoint(lambda each: rectangle.by_sampling(uniforms, *each)),
        (rows.problem, tilts, rows.df, rows.discrete),
        batch_size=1 << (batch.bit_length() - 1) if batch > 1 else None,
    )
    return rows.log_density + log_mass, error
