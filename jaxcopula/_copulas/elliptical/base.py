"""What the Gaussian and t copulas share.

A row's likelihood is the density of its continuous cells times the probability of a rectangle given
them. Conditioning goes through the precision matrix, so a row needs a Cholesky factor only of its
other cells, and missing cells then drop out exactly.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._cells.cells import Cells, Kind, is_discrete
from jaxcopula._cells.groups import capacity, fill_rows, is_wanted
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.elliptical import rectangle, tilting
from jaxcopula._copulas.elliptical.correlation import AbstractCorrelation, counts_time
from jaxcopula._copulas.elliptical.distributions import AbstractDistribution, Precision, to_scores
from jaxcopula._copulas.traits import NORMAL, Traits
from jaxcopula._numerics import linalg, normal
from jaxcopula._numerics.arrays import (
    AnyArray,
    as_float,
    is_concrete,
    on_cpu,
    row_sum,
    take,
)
from jaxcopula._numerics.logspace import Prob
from jaxcopula._numerics.quadrature import sobol
from jaxcopula._numerics.truncated import Interval, far


class Conditioned(NamedTuple):
    """One row's discrete cells given its continuous ones."""

    log_density: Array  # of the continuous cells, on the latent scale
    problem: tilting.Ordered
    df: Array | None
    discrete: Array  # how many such cells
    columns: Array  # the discrete cells in the problem's order, then the missing ones


class AbstractElliptical(Copula):
    """The copula of `Z / s`, for normal `Z` and a scale `s` that the whole row shares."""

    correlation: eqx.AbstractVar[AbstractCorrelation]

    @property
    @abc.abstractmethod
    def distribution(self) -> AbstractDistribution:
        """The distribution of which this is the copula."""

    @property
    def corr(self) -> Array:
        """The correlation matrix."""
        return self.correlation.matrix()

    def log_rows(self, cells: Cells, points: int) -> tuple[Array, Array]:
        return self.log_rectangles(
            cells, points, *on_latent_scale(self, cells, has_two_sides(cells))
        )

    def log_rectangles(
        self,
        cells: Cells,
        points: int,
        value: Array,
        log_margins: Array,
        precision: Precision,
        rows: tuple[Array, Interval],
    ) -> tuple[Array, Array]:
        """From the output of `on_latent_scale`. Only the kinds of the `cells` are read."""
        dim = cells.shape[1]
        discrete, unknown = is_discrete(cells).sum(1), (cells.kind != Kind.POINT).sum(1)
        values: tuple[Array, AnyArray] = value, np.zeros(value.shape, value.dtype)
        groups = [((unknown > 0) & (discrete <= 1), 1), (discrete == 2, 2)]
        for needed, width in groups[:dim]:
            shared = (self, precision, capacity(unknown * needed, dim), width)
            chunk = 256 // (1 if self.distribution.df is None else 4) // (1 if width == 1 else 8)
            values = fill_rows(_by_quadrature, shared, rows, needed, values, chunk)
        for low, high in _sampled_sizes(discrete, dim):
            needed = (discrete >= low) & (discrete <= high)
            if is_wanted(needed):
                width = capacity(discrete * needed, high)
                uniforms = as_float(sobol(width + (self.distribution.df is not None), points))
                sampling = (
                    self,
                    precision,
                    max(width, capacity(unknown * needed, dim)),
                    width,
                    uniforms,
                )
                values = fill_rows(_by_sampling, sampling, rows, needed, values, 32, costly=True)
        return values[0] - log_margins, values[1]

    def log_density(self, u: Prob) -> Array:
        x = self.distribution.quantile()(normal.quantile(u))
        return log_joint(self, self.distribution.precision(), x) - row_sum(
            self.distribution.log_margin(x)
        )

    def from_noise(self, key: Array, noise: Array) -> Array:
        z = jnp.matmul(noise, self.correlation.cholesky().T, precision="highest")
        return self.distribution.to_uniform(
            z / self.distribution.sample_scale(key, jnp.zeros(len(z)), 0)[:, None]
        )

    def is_valid(self) -> Array:
        factor = self.correlation.cholesky()
        return (jnp.diag(factor) > 0).all() & (jnp.abs((factor**2).sum(1) - 1) < 1e-3).all()

    @property
    def dim(self) -> int:
        return self.correlation.dim

    @classmethod
    def counts_time(cls, option: str | None) -> bool:
        return counts_time(option)

    def _start_correlation(self, corr: np.ndarray, strong: bool) -> np.ndarray:
        """The table's own correlations, with half the noise if `strong` and otherwise shrunk."""
        values, vectors = np.linalg.eigh(corr)
        cov = (vectors * np.maximum(values, 0.02) ** (1.3 if strong else 0.7)) @ vectors.T
        unit = np.diag(cov) ** -0.5
        return self.correlation.start(cov * unit * unit[:, None])

    @property
    def traits(self) -> Traits:
        return Traits(
            noise=NORMAL,
            has_latents=True,
            has_gibbs_block=True,
            is_own_survival=True,
            is_identified=self.correlation.is_identified,
            matrices=("corr",),
        )

    @property
    def option(self) -> str | None:
        return self.correlation.option


def has_two_sides(cells: Cells) -> bool:
    return cells.steps.two_sided if cells.steps else is_wanted(cells.kind == Kind.INTERIOR)


def condition(
    copula: AbstractElliptical,
    precision: Precision,
    row: tuple[Array, Interval],
    size: int,
    width: int,
) -> Conditioned:
    """Condition one row, of at most `size` unknown cells of which at most `width` are discrete."""
    kind, bounds = row
    point = kind == Kind.POINT
    columns = jnp.argsort(2 * point + (kind == Kind.MISSING))[:size]
    unknown, x = ~point[columns], jnp.where(point, bounds.upper, 0.0)
    rows, eye = precision.matrix[columns], jnp.eye(size, dtype=x.dtype)
    cov, own_log_det = linalg.invert(jnp.where(unknown & unknown[:, None], rows[:, columns], eye))
    mean = -(cov * jnp.where(unknown, (rows * x).sum(1), 0.0)).sum(1)
    # At the conditional mean the whole quadratic form equals that of the continuous cells alone.
    distance = ((precision.root * x.at[columns].add(mean, unique_indices=True)).sum(1) ** 2).sum()
    log_det = precision.log_det + own_log_det
    log_density = copula.distribution.log_radial(distance, point.sum()) - log_det / 2

    live = (unknown & (kind[columns] != Kind.MISSING))[:width]
    lower, upper, gap = take(bounds, columns[:width]).shift(mean[:width])
    box = Interval(
        jnp.where(live, lower, -far(x)),
        jnp.where(live, upper, far(x)),
        None if gap is None else jnp.where(live, gap, far(x)),
    )
    df = copula.distribution.df
    if df is not None:
        box = box.scale(jnp.sqrt((df + point.sum()) / (df + distance)))
        df = df + point.sum()
    cov = jnp.where(live & live[:, None], cov[:width, :width], eye[:width, :width])
    problem = tilting.order_cells(box, cov, live)
    ordered = jnp.concatenate([columns[problem.order], columns[width:]])
    return Conditioned(log_density, problem, df, live.sum(), ordered)


def find_tilt(row: Conditioned, differentiable: bool) -> tilting.Tilt:
    if row.df is None:
        return tilting.normal_tilt(row.problem, differentiable)
    return tilting.student_tilt(row.problem, row.df)


def log_joint(copula: AbstractElliptical, precision: Precision, x: Array) -> Array:
    distance = row_sum(jnp.matmul(x, precision.root.T, precision="highest") ** 2)
    return copula.distribution.log_radial(distance, x.shape[-1]) - precision.log_det / 2


def _sampled_sizes(discrete: Any, dim: int) -> list[tuple[int, int]]:
    """Ranges of discrete counts that share a kernel: no row pays for over four times its cells."""
    if dim < 3:
        return []
    tops = [top for top in (8, 32) if top < dim and (is_concrete(discrete) or 2 * top <= dim)]
    return list(zip([3] + [top + 1 for top in tops], [*tops, dim], strict=True))


@eqx.filter_jit
def on_latent_scale(
    copula: AbstractElliptical, cells: Cells, two_sided: bool
) -> tuple[Array, Array, Precision, tuple[Array, Interval]]:
    bounds = copula.distribution.bounds(to_scores(cells), copula.distribution.quantile(), two_sided)
    point = cells.kind == Kind.POINT
    x, precision = jnp.where(point, bounds.upper, 0.0), copula.distribution.precision()
    log_margins = jnp.where(point, copula.distribution.log_margin(x), 0.0).sum(1)
    rows = jnp.asarray(cells.kind), bounds
    return log_joint(copula, precision, x), log_margins, precision, rows


def _by_quadrature(shared: tuple, rows: tuple[Array, Interval]) -> tuple[Array, Array]:
    copula, precision, size, width = shared

    def one_row(cells: tuple[Array, Interval]) -> Array:
        row = condition(copula, precision, cells, size, width)
        log_mass = rectangle.by_quadrature(row.problem, row.df)
        return row.log_density + jnp.where(row.discrete > 0, log_mass, 0.0)

    value = jax.vmap(one_row)(rows)
    return value, jnp.zeros_like(value)


def _by_sampling(shared: tuple, rows: tuple[Array, Interval]) -> tuple[Array, Array]:
    copula, precision, size, width, uniforms = shared
    row = jax.vmap(lambda cells: condition(copula, precision, cells, size, width))(rows)
    tilt = jax.vmap(lambda row: find_tilt(row, differentiable=True))(row)
    # A CPU is fastest on batches that stay in its cache; an accelerator wants them whole.
    batch = (4096 if on_cpu() else 1 << 20) // uniforms.shape[1]
    log_mass, error = jax.lax.map(
        jax.checkpoint(lambda each: rectangle.by_sampling(uniforms, *each)),
        (row.problem, tilt, row.df, row.discrete),
        batch_size=1 << (batch.bit_length() - 1) if batch > 1 else None,
    )
    return row.log_density + log_mass, error
