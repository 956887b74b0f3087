"""The Gaussian copula."""

from collections.abc import Sequence
from typing import Self, final

from jax import Array
from numpy.typing import ArrayLike

from jaxcopula._cells.cells import Cells
from jaxcopula._copulas.elliptical.base import AbstractElliptical
from jaxcopula._copulas.elliptical.correlation import AbstractCorrelation, Full
from jaxcopula._copulas.elliptical.distributions import Normal
from jaxcopula._copulas.elliptical.proposal import Proposal
from jaxcopula._copulas.elliptical.structures import structure
from jaxcopula._copulas.parameters import Hyper
from jaxcopula._copulas.rows import AbstractRows
from jaxcopula._numerics.arrays import replace


@final
class Gaussian(AbstractElliptical):
    """The Gaussian copula, which has no dependence in either tail.

    Parameters
    ----------
    corr : array of shape (columns, columns)
        A positive definite correlation matrix.

    Examples
    --------
    >>> jc.Gaussian([[1, 0.5], [0.5, 1]]).dim
    2
    """

    correlation: AbstractCorrelation

    def __init__(self, corr: ArrayLike | AbstractCorrelation) -> None:
        self.correlation = corr if isinstance(corr, AbstractCorrelation) else Full.from_matrix(corr)

    @classmethod
    def from_cholesky(cls, factor: ArrayLike) -> Self:
        """The copula whose correlation matrix is `factor @ factor.T`.

        Parameters
        ----------
        factor : array of shape (columns, columns)
            Lower triangular, with a positive diagonal and rows of length 1.

        Returns
        -------
        Gaussian

        Examples
        --------
        >>> round(float(jc.Gaussian.from_cholesky([[1, 0], [0.6, 0.8]]).corr[0, 1]), 3)
        0.6
        """
        return cls(Full.from_factor(factor))

    @property
    def size(self) -> int:
        return self.correlation.size

    def to_free(self) -> Array:
        return self.correlation.to_free()

    def from_free(self, free: Array) -> tuple[Self, Array]:
        correlation, log_jacobian = self.correlation.from_free(free)
        return replace(self, correlation=correlation), log_jacobian

    @classmethod
    def template(cls, dim: int, option: str | None) -> Self:
        return cls(structure(option, dim))

    def parameters(self) -> dict[str, Array]:
        return {**self.correlation.parameters(), "corr": self.corr}

    @property
    def default_prior(self) -> Hyper:
        return self.correlation.default_prior

    def log_prior(self, hyper: Hyper) -> Array:
        return self.correlation.log_prior(hyper)

    @property
    def distribution(self) -> Normal:
        return Normal(self.correlation)

    def pack(self, chunks: Sequence[Cells], like: AbstractRows | None, fixed: bool) -> Proposal:
        return Proposal.stack(self, chunks, like)
