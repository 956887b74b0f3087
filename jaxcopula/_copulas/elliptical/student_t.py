"""The Student t copula."""

import math
from collections.abc import Callable
from typing import Any, Self, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcopula._copulas.elliptical.base import AbstractElliptical
from jaxcopula._copulas.elliptical.correlation import AbstractCorrelation, Full, structure
from jaxcopula._copulas.parameters import Hyper, log_gamma_prior, scalar_parameter
from jaxcopula._numerics import student
from jaxcopula._numerics.arrays import replace
from jaxcopula._numerics.logspace import Prob, log_gamma_ratio
from jaxcopula._numerics.lookup import look_up
from jaxcopula._numerics.variates import sample_log_gamma


@final
class StudentT(AbstractElliptical):
    """t copula with the correlation matrix `corr` and `df > 0` degrees of freedom.

    Both tails are dependent, the more so the smaller `df` is.
    """

    correlation: AbstractCorrelation
    df: Array

    def __init__(self, corr: Any, df: ArrayLike) -> None:
        self.correlation = corr if isinstance(corr, AbstractCorrelation) else Full.from_matrix(corr)
        self.df = scalar_parameter("StudentT", "df", df, least=0.0, open_end=True)

    @classmethod
    def from_cholesky(cls, factor: Any, df: ArrayLike) -> Self:
        """From the lower Cholesky factor of the correlation matrix."""
        return cls(Full.from_factor(factor), df)

    @property
    def _df(self) -> Array:
        return self.df

    def _quantile(self) -> Callable[[Array], Array]:
        table = student.quantile_table(self.df)
        return lambda z: student.quantile(z, self.df, table)

    def _margin_cdf(self, x: Array) -> Prob:
        return student.cdf(x, self.df)

    def _log_margin(self, x: Array) -> Array:
        return student.log_pdf(x, self.df)

    def _log_radial(self, distance: Array, count: Array | int) -> Array:
        halves = jnp.arange(self._dim + 1.0) / 2
        constants = log_gamma_ratio(self.df / 2, halves) - halves * jnp.log(math.pi * self.df)
        return look_up(constants, count) - (self.df + count) / 2 * jnp.log1p(distance / self.df)

    def _sample_scale(self, key: Array, distance: Array, count: int) -> Array:
        logs = sample_log_gamma(key, (self.df + count) / 2, distance.shape)
        return jnp.exp((logs + jnp.log(2 / (self.df + distance))) / 2)

    def _is_valid(self) -> Array:
        return super()._is_valid() & jnp.isfinite(self.df) & (self.df > 0)

    @property
    def _size(self) -> int:
        return self.correlation.size + 1

    def _to_free(self) -> Array:
        return jnp.append(self.correlation.to_free(), jnp.log(self.df))

    def _from_free(self, free: Array) -> tuple[Self, Array]:
        correlation, log_jacobian = self.correlation.from_free(free[:-1])
        return replace(self, correlation=correlation, df=jnp.exp(free[-1])), log_jacobian + free[-1]

    @classmethod
    def _template(cls, dim: int, option: str | None) -> Self:
        return cls(structure(option, dim), 8.0)

    def _start(self, corr: np.ndarray, strong: bool) -> np.ndarray:
        return np.append(self._start_correlation(corr, strong), np.log(6.0 if strong else 12.0))

    def _parameters(self) -> dict[str, Array]:
        return {"df": self.df, **self.correlation.parameters(), "corr": self.corr}

    @property
    def _default_prior(self) -> Hyper:
        return {**self.correlation.default_prior, "df": (2.0, 0.1)}

    def _log_prior(self, hyper: Hyper) -> Array:
        return self.correlation.log_prior(hyper) + log_gamma_prior(self.df, hyper["df"])
