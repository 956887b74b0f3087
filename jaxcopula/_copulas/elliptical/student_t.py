"""The Student t copula."""

from collections.abc import Sequence
from typing import Self, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcopula._cells.cells import Cells
from jaxcopula._copulas.elliptical.base import AbstractElliptical
from jaxcopula._copulas.elliptical.correlation import AbstractCorrelation, Full
from jaxcopula._copulas.elliptical.distributions import Student
from jaxcopula._copulas.elliptical.proposal import Proposal
from jaxcopula._copulas.elliptical.structures import structure
from jaxcopula._copulas.parameters import Hyper, log_gamma_prior, scalar_parameter
from jaxcopula._copulas.rows import AbstractRows
from jaxcopula._numerics.arrays import replace


@final
class StudentT(AbstractElliptical):
    """t copula with the correlation matrix `corr` and `df > 0` degrees of freedom.

    Both tails are dependent, the more so the smaller `df` is.
    """

    correlation: AbstractCorrelation
    df: Array

    def __init__(self, corr: ArrayLike | AbstractCorrelation, df: ArrayLike) -> None:
        self.correlation = corr if isinstance(corr, AbstractCorrelation) else Full.from_matrix(corr)
        self.df = scalar_parameter("StudentT", "df", df, least=0.0, open_end=True)

    @classmethod
    def from_cholesky(cls, factor: ArrayLike, df: ArrayLike) -> Self:
        """From the lower Cholesky factor of the correlation matrix."""
        return cls(Full.from_factor(factor), df)

    def is_valid(self) -> Array:
        return super().is_valid() & jnp.isfinite(self.df) & (self.df > 0)

    @property
    def size(self) -> int:
        return self.correlation.size + 1

    def to_free(self) -> Array:
        return jnp.append(self.correlation.to_free(), jnp.log(self.df))

    def from_free(self, free: Array) -> tuple[Self, Array]:
        correlation, log_jacobian = self.correlation.from_free(free[:-1])
        return replace(self, correlation=correlation, df=jnp.exp(free[-1])), log_jacobian + free[-1]

    @classmethod
    def template(cls, dim: int, option: str | None) -> Self:
        return cls(structure(option, dim), 8.0)

    def start(self, corr: np.ndarray, strong: bool) -> np.ndarray:
        return np.append(self._start_correlation(corr, strong), np.log(6.0 if strong else 12.0))

    def parameters(self) -> dict[str, Array]:
        return {"df": self.df, **self.correlation.parameters(), "corr": self.corr}

    @property
    def default_prior(self) -> Hyper:
        return {**self.correlation.default_prior, "df": (2.0, 0.1)}

    def log_prior(self, hyper: Hyper) -> Array:
        return self.correlation.log_prior(hyper) + log_gamma_prior(self.df, hyper["df"])

    @property
    def distribution(self) -> Student:
        return Student(self.correlation, self.df)

    def pack(self, chunks: Sequence[Cells], like: AbstractRows | None, fixed: bool) -> Proposal:
        return Proposal.stack(self, chunks, like)
