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
    """Each row's log-likelihood from its cells' bounds, without the margins' own densities.

    Parameters
    ----------
    copula
        Such as `jaxcopula.Clayton(2.0)`.
    lower, upper
        `F(x-)` and `F(x)`, of shape (rows, columns). Equal bounds are a continuous cell, and 0 with
        1 is a missing one.
    points, return_error
        As in `Copula.log_likelihood`.

    Returns
    -------
    Array
        Of shape (rows,), or with `return_error` a pair of such arrays.

    Examples
    --------
    >>> print(jc.log_likelihood(jc.Clayton(2.0), [[0.0, 0.5]], [[0.2, 0.5]]).round(3))
    [-2.919]
    """
    cells = Cells.from_bounds(lower, upper)
    return _checked(copula).log_likelihood(cells, points=points, return_error=return_error)


def to_free(copula: Copula) -> Array:
    """A copula's parameters as one unconstrained vector, for an optimiser or a sampler.

    Parameters
    ----------
    copula
        Any copula.

    Returns
    -------
    Array
        The free vector, which `from_free` maps back.

    Examples
    --------
    >>> print(jc.to_free(jc.Gumbel(2.0)))
    [0.]
    """
    return _checked(copula).to_free()


def from_free(like: Like, free: ArrayLike) -> tuple[Like, Array]:
    """The copula at a free vector.

    Parameters
    ----------
    like
        Any copula of the wanted form.
    free
        A vector as long as `to_free(like)`.

    Returns
    -------
    copula : Copula
        Of the same form as `like`.
    log_jacobian : Array
        Of the map to each theta and df, each correlation below the diagonal, and all the weights of
        a mixture but the last. Add it to a log density that is stated in those.

    Examples
    --------
    >>> copula, log_jacobian = jc.from_free(jc.Gumbel(3.0), [0.0])
    >>> print(copula.theta)
    2.0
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
