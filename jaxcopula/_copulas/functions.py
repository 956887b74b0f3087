"""The public functions that take a copula."""

from typing import Any, TypeVar

from jax import Array
from jax.typing import ArrayLike

from jaxcopula._cells.cells import Cells
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.contract import DEFAULT_POINTS
from jaxcopula._errors import InputError
from jaxcopula._numerics.arrays import as_float

Like = TypeVar("Like", bound=Copula)


def log_likelihood(
    copula: Copula,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    points: int = DEFAULT_POINTS,
    return_error: bool = False,
) -> Any:
    """Each row's log-likelihood, from bounds `F(x-)` and `F(x)` of shape (rows, columns).

    Equal bounds are a continuous cell, and (0, 1) is a missing one. The margins' own densities are
    not included. `points` and `return_error` are those of `copula.log_likelihood`.
    """
    cells = Cells.from_bounds(lower, upper)
    return _checked(copula).log_likelihood(cells, points=points, return_error=return_error)


def to_free(copula: Copula) -> Array:
    """The copula's parameters as one unconstrained vector."""
    return _checked(copula).to_free()


def from_free(like: Like, free: ArrayLike) -> tuple[Like, Array]:
    """The copula of the same form as `like` at the vector `free`, and the log-Jacobian.

    The Jacobian is that of the map to each theta and df, each correlation below the diagonal, and
    all the weights of a mixture but the last. Add it to a log density stated in those.
    """
    vector = as_float(free)
    if vector.shape != (_checked(like).size,):
        raise InputError(
            f"This copula's free vector has shape ({like.size},), but {vector.shape} was given."
        )
    return like.from_free(vector)


def _checked(copula: Like) -> Like:
    if not isinstance(copula, Copula):
        raise InputError(f"Expected a copula, such as jaxcopula.Clayton(2.0), not {copula!r}.")
    return copula
