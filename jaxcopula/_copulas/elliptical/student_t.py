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
    """The t copula, in which both tails are dependent.

    Parameters
    ----------
    corr : array of shape (columns, columns)
        A positive definite correlation matrix.
    df : float
        The degrees of freedom, above 0. The fewer there are, the more dependent are the tails.

    Examples
    --------
    >>> float(jc.StudentT([[1, 0.5], [0.5, 1]], df=4).df)
    4.0
    """

    correlation: AbstractCorrelation
    df: Array

    def __init__(self, corr: ArrayLike | AbstractCorrelation, df: ArrayLike) -> None:
        self.correlation = corr if isinstance(corr, AbstractCorrelation) else Full.from_matrix(corr)
        self.df = scalar_parameter("StudentT", "df", df, least=0.0, open_end=True)

    @classmethod
    def from_cholesky(cls, factor: ArrayLike, df: ArrayLike) -> Self:
        """The copula whose correlation matrix is `factor @ factor.T`.

        Parameters
        ----------
        factor : array of shape (columns, columns)
            Lower triangular, with a positive diagonal and rows of length 1.
        df : float
            The degrees of freedom, above 0.

        Returns
        -------
        StudentT

        Examples
        --------
        >>> round(float(jc.StudentT.from_cholesky([[1, 0], [0.6, 0.8]], df=4).corr[0, 1]), 3)
        0.6
        """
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
        return np.append(super().start(corr, strong), np.log(6.0 if strong else 12.0))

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
