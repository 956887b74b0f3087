"""What the Gaussian and t copulas share.

A row's likelihood is the density of its continuous cells times the probability of a rectangle given
them. Conditioning goes through the precision matrix, so a row needs a Cholesky factor only of its
other cells, and missing cells then drop out exactly.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._cells.cells import Cells, Kind, finite_bounds, is_discrete
from jaxcopula._cells.groups import capacity, fill_rows, is_wanted
from jaxcopula._copulas.base import AbstractFamily
from jaxcopula._copulas.elliptical import rectangle, tilting
from jaxcopula._copulas.elliptical.correlation import AbstractCorrelation, counts_time
from jaxcopula._numerics import linalg, normal
from jaxcopula._numerics.arrays import (
    AnyArray,
    as_float,
    is_concrete,
    is_single,
    on_cpu,
    row_sum,
    take,
)
from jaxcopula._numerics.logspace import Prob
from jaxcopula._numerics.quadrature import sobol
from jaxcopula._numerics.truncated import Interval, far


class Scores(NamedTuple):
    """Cells as normal scores, which no parameter changes. An absent bound reads 0."""

    lower: Array
    has_lower: Array
    upper: Array  # a point's own score
    has_upper: Array
    log_width: Array
    narrow: Array  # whether subtracting the bounds would lose digits


class Precision(NamedTuple):
    """The inverse of a correlation matrix, in the forms that rows need."""

    matrix: Array
    root: Array  # the inverse of the Cholesky factor
    log_det: Array  # of the correlation matrix


class Conditioned(NamedTuple):
    """One row's discrete cells given its continuous ones."""

    log_density: Array  # of the continuous cells, on the latent scale
    problem: tilting.Ordered
    df: Array | None
    discrete: Array  # how many such cells
    columns: Array  # the discrete cells in the problem's order, then the missing ones


class AbstractElliptical(AbstractFamily):
    """The copula of `Z / s`, for normal `Z` and a scale `s` that the whole row shares."""

    correlation: eqx.AbstractVar[AbstractCorrelation]

    @property
    def corr(self) -> Array:
        """The correlation matrix."""
        return self.correlation.matrix()

    @property
    @abc.abstractmethod
    def _df(self) -> Array | None:
        """The degrees of freedom of `s**2`, or `None` if `s` is 1."""

    @abc.abstractmethod
    def _quantile(self) -> Callable[[Array], Array]:
        """The map from normal scores to latent values."""

    @abc.abstractmethod
    def _margin_cdf(self, x: Array) -> Prob: ...

    @abc.abstractmethod
    def _log_margin(self, x: Array) -> Array:
        """The log density of one latent value."""

    @abc.abstractmethod
    def _log_radial(self, distance: Array, count: Array | int) -> Array:
        """The log density of `count` uncorrelated latent values with sum of squares `distance`."""

    @abc.abstractmethod
    def _sample_scale(self, key: Array, distance: Array, count: int) -> Array:
        """Draw `s` given `count` such values."""

    def _precision(self) -> Precision:
        factor = self.correlation.cholesky()
        root = linalg.invert_lower(factor)
        matrix = jnp.matmul(root.T, root, precision="highest")
        return Precision(matrix, root, 2 * jnp.log(linalg.diagonal(factor)).sum())

    def _bounds(
        self, scores: Scores, quantile: Callable[[Array], Array], two_sided: bool
    ) -> Interval:
        """Cells on the latent scale."""
        lower = jnp.where(scores.has_lower, quantile(scores.lower), -far(scores.lower))
        upper = jnp.where(scores.has_upper, quantile(scores.upper), far(scores.lower))
        if not two_sided:
            return Interval(lower, upper, None)
        # A narrow cell's gap is its probability over its mean density, by Simpson's rule.
        a, b = jnp.where(scores.narrow, lower, 0.0), jnp.where(scores.narrow, upper, 0.0)
        middle = self._log_margin((a + b) / 2)
        ends = jnp.exp(self._log_margin(a) - middle) + jnp.exp(self._log_margin(b) - middle)
        gap = jnp.exp(scores.log_width - middle) * 6 / (4 + ends)
        return Interval(lower, upper, jnp.where(scores.narrow, gap, upper - lower))

    def _log_rows(self, cells: Cells, points: int) -> tuple[Array, Array]:
        return self._log_rectangles(
            cells, points, *on_latent_scale(self, cells, has_two_sides(cells))
        )

    def _log_rectangles(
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
            chunk = 256 // (1 if self._df is None else 4) // (1 if width == 1 else 8)
            values = fill_rows(_by_quadrature, shared, rows, needed, values, chunk)
        for low, high in _sampled_sizes(discrete, dim):
            needed = (discrete >= low) & (discrete <= high)
            if is_wanted(needed):
                width = capacity(discrete * needed, high)
                uniforms = as_float(sobol(width + (self._df is not None), points))
                sampling = (
                    self,
                    precision,
                    max(width, capacity(unknown * needed, dim)),
                    width,
                    uniforms,
                )
                values = fill_rows(_by_sampling, sampling, rows, needed, values, 32, costly=True)
        return values[0] - log_margins, values[1]

    def _log_density(self, u: Prob) -> Array:
        x = self._quantile()(normal.quantile(u))
        return log_joint(self, self._precision(), x) - row_sum(self._log_margin(x))

    @property
    def _noise_law(self) -> str:
        return "normal"

    def _from_noise(self, key: Array, noise: Array) -> Array:
        z = jnp.matmul(noise, self.correlation.cholesky().T, precision="highest")
        return self._to_uniform(z / self._sample_scale(key, jnp.zeros(len(z)), 0)[:, None])

    def _to_uniform(self, x: Array) -> Array:
        return jnp.exp(self._margin_cdf(x).log)

    def _is_valid(self) -> Array:
        factor = self.correlation.cholesky()
        return (jnp.diag(factor) > 0).all() & (jnp.abs((factor**2).sum(1) - 1) < 1e-3).all()

    @property
    def _dim(self) -> int:
        return self.correlation.dim

    @classmethod
    def _counts_time(cls, option: str | None) -> bool:
        return counts_time(option)

    def _start_correlation(self, corr: np.ndarray, strong: bool) -> np.ndarray:
        """The table's own correlations, with half the noise if `strong` and otherwise shrunk."""
        values, vectors = np.linalg.eigh(corr)
        cov = (vectors * np.maximum(values, 0.02) ** (1.3 if strong else 0.7)) @ vectors.T
        unit = np.diag(cov) ** -0.5
        return self.correlation.start(cov * unit * unit[:, None])

    @property
    def _has_latents(self) -> bool:
        return True

    @property
    def _has_gibbs_block(self) -> bool:
        return True

    def _pack(self, chunks: Sequence[Cells], like: Any, fixed: bool) -> Any:
        from jaxcopula._copulas.elliptical.proposal import Proposal

        return Proposal.stack(self, chunks, like)


def has_two_sides(cells: Cells) -> bool:
    return cells.steps.two_sided if cells.steps else is_wanted(cells.kind == Kind.INTERIOR)


def to_scores(cells: Cells) -> Scores:
    lower, has_lower, upper, has_upper = finite_bounds(cells)
    room = jnp.minimum(lower.log, upper.log_c) - (2.3 if is_single(lower.log) else 4.6)
    narrow = has_lower & has_upper & (cells.log_width < room)
    log_width = jnp.where(narrow, cells.log_width, 0.0)
    return Scores(
        normal.quantile(lower), has_lower, normal.quantile(upper), has_upper, log_width, narrow
    )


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
    log_density = copula._log_radial(distance, point.sum()) - log_det / 2

    live = (unknown & (kind[columns] != Kind.MISSING))[:width]
    lower, upper, gap = take(bounds, columns[:width]).shift(mean[:width])
    box = Interval(
        jnp.where(live, lower, -far(x)),
        jnp.where(live, upper, far(x)),
        None if gap is None else jnp.where(live, gap, far(x)),
    )
    df = copula._df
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
    return copula._log_radial(distance, x.shape[-1]) - precision.log_det / 2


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
    bounds = copula._bounds(to_scores(cells), copula._quantile(), two_sided)
    point = cells.kind == Kind.POINT
    x, precision = jnp.where(point, bounds.upper, 0.0), copula._precision()
    log_margins = jnp.where(point, copula._log_margin(x), 0.0).sum(1)
    return log_joint(copula, precision, x), log_margins, precision, (cells.kind, bounds)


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
