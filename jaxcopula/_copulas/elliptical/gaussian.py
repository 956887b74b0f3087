"""The Gaussian copula."""

from collections.abc import Callable
from typing import Any, Self, final

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._copulas.elliptical.base import AbstractElliptical
from jaxcopula._copulas.elliptical.correlation import AbstractCorrelation, Full, structure
from jaxcopula._copulas.parameters import Hyper
from jaxcopula._numerics import normal
from jaxcopula._numerics.arrays import replace
from jaxcopula._numerics.logspace import LOG_ROOT_TWO_PI, Prob


@final
class Gaussian(AbstractElliptical):
    """Gaussian copula with the correlation matrix `corr`: no dependence in either tail."""

    correlation: AbstractCorrelation

    def __init__(self, corr: Any) -> None:
        self.correlation = corr if isinstance(corr, AbstractCorrelation) else Full.from_matrix(corr)

    @classmethod
    def from_cholesky(cls, factor: Any) -> Self:
        """From the lower Cholesky factor of the correlation matrix."""
        return cls(Full.from_factor(factor))

    @property
    def _df(self) -> None:
        return None

    def _quantile(self) -> Callable[[Array], Array]:
        return lambda z: z

    def _margin_cdf(self, x: Array) -> Prob:
        return normal.cdf(x)

    def _to_uniform(self, x: Array) -> Array:
        return normal.tails(x)[0]

    def _log_margin(self, x: Array) -> Array:
        return normal.log_pdf(x)

    def _log_radial(self, distance: Array, count: Array | int) -> Array:
        return -0.5 * distance - count * LOG_ROOT_TWO_PI

    def _sample_scale(self, key: Array, distance: Array, count: int) -> Array:
        return jnp.ones_like(distance)

    @property
    def _size(self) -> int:
        return self.correlation.size

    def _to_free(self) -> Array:
        return self.correlation.to_free()

    def _from_free(self, free: Array) -> tuple[Self, Array]:
        correlation, log_jacobian = self.correlation.from_free(free)
        return replace(self, correlation=correlation), log_jacobian

    @classmethod
    def _template(cls, dim: int, option: str | None) -> Self:
        return cls(structure(option, dim))

    def _start(self, corr: np.ndarray, strong: bool) -> np.ndarray:
        return self._start_correlation(corr, strong)

    def _parameters(self) -> dict[str, Array]:
        return {**self.correlation.parameters(), "corr": self.corr}

    @property
    def _default_prior(self) -> Hyper:
        return self.correlation.default_prior

    def _log_prior(self, hyper: Hyper) -> Array:
        return self.correlation.log_prior(hyper)
