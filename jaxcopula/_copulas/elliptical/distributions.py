"""The multivariate normal and t distributions, whose copulas are the Gaussian and the t."""

import abc
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from jaxcopula._cells.cells import Cells, finite_bounds
from jaxcopula._copulas.elliptical.correlation import AbstractCorrelation
from jaxcopula._numerics import linalg, normal, student
from jaxcopula._numerics.arrays import is_single, row_sum
from jaxcopula._numerics.logspace import LOG_ROOT_TWO_PI, Prob, log_gamma_ratio
from jaxcopula._numerics.lookup import look_up
from jaxcopula._numerics.truncated import Interval, far
from jaxcopula._numerics.variates import sample_log_gamma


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

    matrix: Float[Array, "column column"]
    root: Float[Array, "column column"]  # the inverse of the Cholesky factor
    log_det: Array  # of the correlation matrix


def to_scores(cells: Cells, xp: ModuleType = jnp) -> Scores:
    """With NumPy as `xp`, and cells on the host, nothing is compiled."""
    lower, has_lower, upper, has_upper = finite_bounds(cells, xp)
    room = xp.minimum(lower.log, upper.log_c) - (2.3 if is_single(lower.log) else 4.6)
    narrow = has_lower & has_upper & (cells.log_width < room)
    log_width = xp.where(narrow, cells.log_width, 0.0)
    quantile: Callable[[Prob], Any] = normal.quantile if xp is jnp else _host_quantile
    return Scores(quantile(lower), has_lower, quantile(upper), has_upper, log_width, narrow)


def _host_quantile(u: Prob) -> np.ndarray:
    scores = np.zeros_like(u.log)
    off_centre = np.asarray(u.log != u.log_c)  # absent bounds read one half, and are many
    log, log_c = u.log[off_centre], u.log_c[off_centre]
    scores[off_centre] = np.where(log < log_c, 1, -1) * special.ndtri_exp(np.minimum(log, log_c))
    return scores


class AbstractDistribution(eqx.Module):
    """The law of the latent values `Z / s`, for normal `Z` and a scale `s` that a row shares."""

    correlation: eqx.AbstractVar[AbstractCorrelation]
    df: eqx.AbstractVar[Array | None]  # the degrees of freedom of `s**2`, or None if `s` is 1

    @abc.abstractmethod
    def quantile(self) -> Callable[[Array], Array]:
        """The map from normal scores to latent values."""

    @abc.abstractmethod
    def margin_cdf(self, x: Array) -> Prob: ...

    @abc.abstractmethod
    def log_margin(self, x: Array) -> Array:
        """The log density of one latent value."""

    @abc.abstractmethod
    def log_radial(self, distance: Array, count: Array | int) -> Array:
        """The log density of `count` uncorrelated latent values with sum of squares `distance`."""

    @abc.abstractmethod
    def sample_scale(self, key: Array, distance: Array, count: int) -> Array:
        """Draw `s` given `count` such values."""

    def precision(self) -> Precision:
        factor = self.correlation.cholesky()
        root = linalg.invert_lower(factor)
        matrix = jnp.matmul(root.T, root, precision="highest")
        return Precision(matrix, root, 2 * jnp.log(linalg.diagonal(factor)).sum())

    def log_joint(self, precision: Precision, x: Float[Array, "row column"]) -> Array:
        """The log density of whole rows of latent values."""
        distance = row_sum(jnp.matmul(x, precision.root.T, precision="highest") ** 2)
        return self.log_radial(distance, x.shape[-1]) - precision.log_det / 2

    def bounds(
        self, scores: Scores, quantile: Callable[[Array], Array], two_sided: bool
    ) -> Interval:
        """Cells on the latent scale."""
        upper = quantile(jnp.where(scores.has_upper, scores.upper, scores.lower))
        lower = quantile(scores.lower) if two_sided else upper
        lower = jnp.where(scores.has_lower, lower, -far(scores.lower))
        upper = jnp.where(scores.has_upper, upper, far(scores.lower))
        if not two_sided:
            return Interval(lower, upper, None)
        # A narrow cell's gap is its probability over its mean density, by Simpson's rule.
        a, b = (jnp.where(scores.narrow, end, 0.0) for end in (lower, upper))
        middle = self.log_margin((a + b) / 2)
        ends = jnp.exp(self.log_margin(a) - middle) + jnp.exp(self.log_margin(b) - middle)
        gap = jnp.exp(scores.log_width - middle) * 6 / (4 + ends)
        return Interval(lower, upper, jnp.where(scores.narrow, gap, upper - lower))

    def to_uniform(self, x: Array) -> Array:
        return jnp.exp(self.margin_cdf(x).log)


@final
class Normal(AbstractDistribution):
    correlation: AbstractCorrelation
    df: None = None

    def quantile(self) -> Callable[[Array], Array]:
        return lambda z: z

    def margin_cdf(self, x: Array) -> Prob:
        return normal.cdf(x)

    def to_uniform(self, x: Array) -> Array:
        return normal.tails(x)[0]

    def log_margin(self, x: Array) -> Array:
        return normal.log_pdf(x)

    def log_radial(self, distance: Array, count: Array | int) -> Array:
        return -0.5 * distance - count * LOG_ROOT_TWO_PI

    def sample_scale(self, key: Array, distance: Array, count: int) -> Array:
        return jnp.ones_like(distance)


@final
class Student(AbstractDistribution):
    correlation: AbstractCorrelation
    df: Array

    def quantile(self) -> Callable[[Array], Array]:
        table = student.quantile_table(self.df)
        return lambda z: student.quantile(z, self.df, table)

    def margin_cdf(self, x: Array) -> Prob:
        return student.cdf(x, self.df)

    def log_margin(self, x: Array) -> Array:
        return student.log_pdf(x, self.df)

    def log_radial(self, distance: Array, count: Array | int) -> Array:
        halves = jnp.arange(self.correlation.dim + 1.0) / 2
        constants = log_gamma_ratio(self.df / 2, halves) - halves * jnp.log(math.pi * self.df)
        return look_up(constants, count) - (self.df + count) / 2 * jnp.log1p(distance / self.df)

    def sample_scale(self, key: Array, distance: Array, count: int) -> Array:
        logs = sample_log_gamma(key, (self.df + count) / 2, distance.shape)
        return jnp.exp((logs + jnp.log(2 / (self.df + distance))) / 2)
