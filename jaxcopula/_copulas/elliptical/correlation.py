"""What a correlation matrix offers, such as a map from a free vector, and the full matrix."""

import abc
from types import ModuleType
from typing import ClassVar, Self, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcopula._copulas.parameters import Hyper
from jaxcopula._errors import InputError
from jaxcopula._numerics import linalg
from jaxcopula._numerics.arrays import as_float, is_concrete, replace
from jaxcopula._numerics.logspace import LOG_HALF
from jaxcopula._numerics.lookup import gather_once

Matrix = TypeVar("Matrix", Array, np.ndarray)

_SIBLING_SD = 0.05


class AbstractCorrelation(eqx.Module):
    """A correlation matrix, held in the form that its parameters take."""

    dim: eqx.AbstractVar[int]
    is_identified: ClassVar[bool] = True  # whether the data can tell any two free vectors apart

    @abc.abstractmethod
    def matrix(self) -> Float[Array, "column column"]: ...

    @property
    @abc.abstractmethod
    def option(self) -> str | None:
        """What a spec has in its brackets for this structure."""

    def cholesky(self) -> Array:
        return linalg.cholesky(self.matrix())

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The length of the free vector."""

    @abc.abstractmethod
    def to_free(self) -> Array: ...

    @abc.abstractmethod
    def from_free(self, free: Float[Array, " free"]) -> tuple[Self, Array]:
        """The matrix of this form at `free`, and the map's log-Jacobian."""

    @abc.abstractmethod
    def start(self, corr: np.ndarray) -> np.ndarray:
        """The free vector of a matrix of this form that is somewhat like `corr`."""

    @abc.abstractmethod
    def parameters(self) -> dict[str, Array]:
        """What to report beside the matrix."""

    @property
    @abc.abstractmethod
    def default_prior(self) -> Hyper: ...

    @abc.abstractmethod
    def log_prior(self, hyper: Hyper) -> Array: ...

    def prior_precision(self, hyper: Hyper) -> np.ndarray:
        """Roughly the prior's curvature along each free coordinate, for preconditioning."""
        return np.ones(self.size)

    def to_elements(self) -> Array:
        """The coordinates that the paper's samplers move one at a time."""
        return self.to_free()

    def from_elements(self, elements: Array) -> tuple[Self, Array]:
        """The inverse of `to_elements`, and its log-Jacobian."""
        return self.from_free(elements)


@final
class Full(AbstractCorrelation):
    """Any correlation matrix. The free vector is Fisher's z of its partial correlations.

    Under the LKJ prior these are independent, with light tails, and their spread given data hardly
    depends on the matrix: both suit HMC. The Jacobian is to the entries below the diagonal.
    """

    dim: int = eqx.field(static=True)
    factor: Float[Array, "column column"]  # Cholesky's lower one

    @classmethod
    def from_matrix(cls, corr: object) -> Self:
        matrix = _square(corr, "correlation matrix")
        if is_concrete(corr):
            given = np.asarray(corr, np.float64)
            _check_matrix(given)
            return cls(len(given), as_float(np.linalg.cholesky((given + given.T) / 2)))
        symmetric = jnp.abs(matrix - matrix.T).max() < 1e-3
        return cls(len(matrix), linalg.cholesky(matrix) * jnp.where(symmetric, 1.0, jnp.nan))

    @classmethod
    def from_factor(cls, factor: object) -> Self:
        matrix = _square(factor, "Cholesky factor")
        if is_concrete(factor):
            given = np.asarray(factor, np.float64)
            if np.triu(given, 1).any() or not (np.diag(given) > 0).all():
                raise InputError(
                    "A Cholesky factor must be lower triangular with a positive diagonal. "
                    "Transpose an upper one."
                )
            _check_matrix(given @ given.T)
            return cls(len(matrix), matrix)
        lower = ~jnp.triu(matrix, 1).any()
        return cls(len(matrix), jnp.tril(matrix) * jnp.where(lower, 1.0, jnp.nan))

    def matrix(self) -> Array:
        product = jnp.matmul(self.factor, self.factor.T, precision="highest")
        return jnp.where(jnp.eye(self.dim, dtype=bool), 1.0, (product + product.T) / 2)

    def cholesky(self) -> Array:
        return self.factor

    @property
    def size(self) -> int:
        return self.dim * (self.dim - 1) // 2

    def to_free(self) -> Array:
        return partial_scores(self.factor, jnp)

    def from_free(self, free: Array) -> tuple[Self, Array]:
        z = self._below_diagonal(free)
        log_sech = -LOG_HALF - jnp.logaddexp(z, -z)
        room = jnp.exp(linalg.product(log_sech, jnp.tri(self.dim, k=-1, dtype=z.dtype).T))
        factor = (jnp.tanh(z) + jnp.eye(self.dim)) * room
        return replace(self, factor=factor), (log_sech * jnp.arange(self.dim, 0, -1)).sum()

    def start(self, corr: np.ndarray) -> np.ndarray:
        return partial_scores(np.linalg.cholesky(corr), np)

    def parameters(self) -> dict[str, Array]:
        return {}

    @property
    def default_prior(self) -> Hyper:
        return {"corr": (1.0,)}

    def log_prior(self, hyper: Hyper) -> Array:
        (eta,) = hyper["corr"]
        log_det = 2 * jnp.log(linalg.diagonal(self.factor)).sum()
        log_prior = jnp.zeros(()) if eta == 1 else (eta - 1) * log_det
        if "owners" in hyper:
            log_prior -= ((self.matrix() * self._siblings(hyper) / _SIBLING_SD) ** 2).sum() / 2
        return log_prior

    def _siblings(self, hyper: Hyper) -> Bool[np.ndarray, "column column"]:
        """The pairs of cells of one unordered column, below the diagonal.

        The data hardly fix their correlations. Near 0 the rows that reach a cell are like all rows,
        as its margin assumes, and a chain has no long ridge to cross.
        """
        owners = hyper.get("owners", range(self.dim))
        return np.tril(np.equal.outer(owners, owners), -1)

    def prior_precision(self, hyper: Hyper) -> np.ndarray:
        below = np.tril_indices(self.dim, -1)
        of_levels = self._siblings(hyper)[below] / _SIBLING_SD**2
        return self.dim - below[1] + 2 * (hyper["corr"][0] - 1) + of_levels

    def to_elements(self) -> Array:
        """The entries of the Cholesky factor, rescaled to a unit diagonal."""
        return (self.factor / jnp.diag(self.factor)[:, None])[np.tril_indices(self.dim, -1)]

    def from_elements(self, elements: Array) -> tuple[Self, Array]:
        factor = self._below_diagonal(elements) + jnp.eye(self.dim)
        unit = jax.lax.rsqrt((factor**2).sum(1))
        return replace(self, factor=factor * unit[:, None]), (self.dim + 1) * jnp.log(unit).sum()

    def _below_diagonal(self, entries: Float[Array, " free"]) -> Float[Array, "column column"]:
        below = np.tri(self.dim, k=-1, dtype=bool)
        place = np.where(below, np.cumsum(below).reshape(below.shape) - 1, self.size)
        return gather_once(jnp.append(entries, 0.0), place + ~below)

    @property
    def option(self) -> None:
        return None


def partial_scores(factor: Matrix, xp: ModuleType) -> Matrix:
    """Fisher's z of the partial correlations, from a Cholesky factor."""
    # The sum of squares to the right of an entry has no cancellation, unlike one less those left.
    squares = xp.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1]
    rest = xp.sqrt(squares + np.triu(np.ones(factor.shape), 1))
    row, column = np.tril_indices(len(factor), -1)
    return xp.arcsinh(factor[row, column] / rest[row, column + 1])


def _square(matrix: object, name: str) -> Array:
    try:
        array = as_float(matrix)
    except (TypeError, ValueError) as error:
        raise InputError(f"A {name} must be an array of numbers: {error}") from error
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise InputError(
            f"A {name} must be square, but has shape {array.shape}. "
            "For two columns write [[1, rho], [rho, 1]]."
        )
    return array


def _check_matrix(corr: np.ndarray) -> None:
    faults = {
        "be finite": ~np.isfinite(corr),
        "be symmetric": np.abs(corr - corr.T) > 1e-5,
        "have ones on its diagonal": np.eye(len(corr)) * np.abs(corr - 1) > 1e-5,
    }
    for rule, wrong in faults.items():
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise InputError(
                f"A correlation matrix must {rule}, but entry ({row}, {column}) is "
                f"{corr[row, column]:g}."
            )
    smallest = np.linalg.eigvalsh(corr)[0]
    if smallest < 1e-14:
        raise InputError(
            f"The correlation matrix is not positive definite: its smallest eigenvalue is "
            f"{smallest:.4g}. Shrink the correlations towards 0, or drop a redundant column."
        )
