"""`Copula`: what every copula offers its users."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcopula._cells.cells import Cells, Kind, check_shape
from jaxcopula._copulas.contract import DEFAULT_POINTS, AbstractCopula
from jaxcopula._errors import InputError
from jaxcopula._numerics.arrays import Leaf, as_float, is_concrete, on_cpu, row_sum
from jaxcopula._numerics.logspace import Prob
from jaxcopula._numerics.programs import program
from jaxcopula._validate import check_count

_CACHED_CELLS = 1 << 17


class Copula(AbstractCopula):
    """Any copula. Subclass this to define a family by its distribution function, `joint_cdf`.

    Copulas are pytrees, and their methods work under `jit`, `grad` and `vmap`. A subclass declares
    each parameter, a number or a vector, as a field, and gives its `(lowest, highest)` in the dict
    `ranges`. Its `name` in specs and results is by default the class's, in small letters. Such a
    family serves up to six columns, in float64; `Archimedean` serves more.

    Examples
    --------
    >>> class Morgenstern(jc.Copula):
    ...     theta: jax.Array
    ...     ranges = {"theta": (-1, 1)}
    ...     def joint_cdf(self, u):
    ...         return u.prod() * (1 + self.theta * (1 - u).prod())
    >>> round(float(Morgenstern(0.5).log_prob([0.25, 0.25])), 4)
    0.1178
    """

    def log_likelihood(
        self, cells: Cells, *, points: int = DEFAULT_POINTS, return_error: bool = False
    ) -> Any:
        """Each row's log-likelihood, without the margins' own densities.

        It is the copula's distribution function, differentiated at the continuous cells and
        differenced across the discrete ones.

        Parameters
        ----------
        cells
            The table, of shape (rows, columns).
        points
            How many fixed quasi-random points estimate a Gaussian or t row that has three or more
            discrete cells. A power of two is best.
        return_error
            Whether to return each row's error too: the standard error of such an estimate, or for
            a family of your own, a bound on the rounding. It is 0 elsewhere.

        Returns
        -------
        Array
            Of shape (rows,), or with `return_error` a pair of such arrays.

        Examples
        --------
        >>> cells = jc.Cells.from_bounds([[0.0, 0.5]], [[0.2, 0.5]])  # a zero, and a point
        >>> print(jc.Clayton(2.0).log_likelihood(cells).round(3))
        [-2.919]
        """
        if not isinstance(cells, Cells):
            raise InputError(
                f"Expected jaxcopula.Cells, not {type(cells).__name__}. "
                "For arrays of bounds, call jaxcopula.log_likelihood(copula, lower, upper)."
            )
        check_count("points", points, least=8)
        if len(cells.shape) == 1:  # as under vmap over the rows
            row = jax.tree.map(lambda leaf: leaf[None], cells)
            found = self.log_likelihood(row, points=points, return_error=return_error)
            return jax.tree.map(lambda each: each[0], found)
        check_shape(cells)
        self.check_dim(cells.shape[1])
        value, error = self.log_rows(cells, int(points))
        value = blank_invalid(self, value, cells.log_width)
        return (value, error) if return_error else value

    def log_prob(self, u: ArrayLike) -> Array:
        """The log density.

        Parameters
        ----------
        u
            Points of shape (..., columns), strictly inside the unit cube.

        Returns
        -------
        Array
            Of shape (...).

        Examples
        --------
        >>> round(float(jc.Clayton(2.0).log_prob([0.3, 0.6])), 3)
        -0.148
        """
        flat, shape = _as_table(self, u)
        if not isinstance(flat, np.ndarray):
            return _log_prob(self, flat, shape, is_checked=False)
        if not jax.config.read("jax_enable_x64"):
            _check_inside(flat)
            logs = Prob(as_float(np.log(flat)), as_float(np.log1p(-flat)))
            return _log_prob_of_logs(self, logs).reshape(shape)
        value = _log_prob(self, flat, shape, is_checked=True)
        _check_inside(flat)  # while the device works
        return value

    def cdf(self, u: ArrayLike, *, points: int = DEFAULT_POINTS) -> Array:
        """The distribution function.

        Parameters
        ----------
        u
            Points of shape (..., columns), from 0 to 1.
        points
            As in `log_likelihood`.

        Returns
        -------
        Array
            Of shape (...).

        Examples
        --------
        >>> round(float(jc.Clayton(1.0).cdf([0.5, 0.5])), 4)
        0.3333
        """
        flat, shape = _as_table(self, u)
        xp = np if is_concrete(flat) else jnp
        upper = xp.where(flat == 0, 1.0, flat)
        cells = Cells.from_bounds(np.zeros(flat.shape), upper, Kind.LEFT)
        value = jnp.exp(self.log_likelihood(cells, points=points))
        return (value * (flat != 0).all(-1)).reshape(shape)

    def sample(self, key: Array, n: int, dim: int | None = None) -> Array:
        """Draw uniforms from the copula.

        Parameters
        ----------
        key
            A JAX random key.
        n, dim
            The numbers of rows and of columns. Leave out `dim` if a correlation matrix fixes it.

        Returns
        -------
        Array
            Of shape (n, dim).

        Examples
        --------
        >>> jc.Gumbel(2.0).sample(jax.random.key(0), 100, 3).shape
        (100, 3)
        """
        dim = self.dim if dim is None else dim
        if dim is None:
            raise InputError(f"{type(self).__name__} has any number of columns, so give `dim`.")
        check_count("n", n, least=0)
        check_count("dim", dim, least=1)
        self.check_dim(dim)
        return _sample(self, key, int(n), int(dim))


def _as_table(copula: Copula, u: ArrayLike) -> tuple[Leaf, tuple[int, ...]]:
    flat = np.asarray(u, np.float64) if is_concrete(u) else as_float(u)
    if flat.ndim == 0:
        raise InputError("`u` needs a last axis that runs over the columns.")
    copula.check_dim(flat.shape[-1])
    return flat.reshape(-1, flat.shape[-1]), flat.shape[:-1]


def _check_inside(u: np.ndarray) -> None:
    if not 0 < u.min(initial=0.5) <= u.max(initial=0.5) < 1:
        Cells.from_bounds(u, u)  # raises, naming the cell


@eqx.filter_jit
def blank_invalid(copula: Copula, value: Array, marks: Array) -> Array:
    """NaN for all rows if a parameter is out of range, and for each row whose `marks` hold one."""
    # A product, unlike a `where`, makes the gradient NaN too.
    return value * jnp.where(copula.is_valid() & ~jnp.isnan(row_sum(marks)), 1.0, jnp.nan)


@eqx.filter_jit
def _log_prob_of_logs(copula: Copula, u: Prob) -> Array:
    return blank_invalid(copula, copula.log_density(u), 0 * (u.log + u.log_c))


@program
def _log_prob(copula: Copula, u: Leaf, shape: tuple[int, ...], is_checked: bool) -> Array:
    def of_rows(u: Array) -> Array:
        marks = jnp.zeros(1) if is_checked else jnp.where((u > 0) & (u < 1), 0, jnp.nan)
        return blank_invalid(copula, copula.log_density_at(u), marks)

    # A CPU spends longer on fresh memory for large temporaries than on the arithmetic.
    chunks = u.size // _CACHED_CELLS if on_cpu() else 0
    if chunks < 4:
        return of_rows(jnp.asarray(u)).reshape(shape)
    size = -(-len(u) // chunks)

    def fill(i: Array, values: Array) -> Array:  # the last chunk overlaps the one before
        part = of_rows(jax.lax.dynamic_slice_in_dim(u, i * size, size))
        return jax.lax.dynamic_update_slice_in_dim(values, part, i * size, axis=0)

    return jax.lax.fori_loop(0, chunks, fill, jnp.zeros(len(u), u.dtype)).reshape(shape)


@eqx.filter_jit
def _sample(copula: Copula, key: Array, n: int, dim: int) -> Array:
    u = copula.draw(key, n, dim)
    limits = jnp.finfo(u.dtype)
    return jnp.where(copula.is_valid(), jnp.clip(u, limits.tiny, 1 - limits.epsneg), jnp.nan)
