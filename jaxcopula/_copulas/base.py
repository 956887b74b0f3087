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
from jaxcopula._numerics.arrays import as_float, is_concrete, on_cpu, row_sum
from jaxcopula._numerics.logspace import Prob
from jaxcopula._validate import check_count

"""A component's prior: the hyperparameters of each of its parameters."""

_CACHED_CELLS = 1 << 17


class Copula(AbstractCopula):
    """A copula. Instances are pytrees, and their methods work under `jit`, `grad` and `vmap`."""

    def log_likelihood(
        self, cells: Cells, *, points: int = DEFAULT_POINTS, return_error: bool = False
    ) -> Any:
        """Each row's log-likelihood: the copula's CDF, differentiated at the continuous cells and
        differenced across the discrete ones. The margins' own densities are not included.

        A Gaussian or t row with three or more discrete cells is a quasi-Monte Carlo estimate on
        `points` fixed points, best a power of two. With `return_error`, the result is a pair whose
        second part is each row's estimated standard error, 0 where nothing was simulated.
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
        value = _blank_invalid(self, value, cells.log_width)
        return (value, error) if return_error else value

    def log_prob(self, u: ArrayLike) -> Array:
        """The log density at points `u` of shape (..., columns), strictly inside the unit cube."""
        table, shape = self._as_table(u)
        if is_concrete(table) and not 0 < table.min(initial=0.5) <= table.max(initial=0.5) < 1:
            Cells.from_bounds(table, table)  # raises, naming the cell
        if is_concrete(table) and not jax.config.read("jax_enable_x64"):
            logs = Prob(as_float(np.log(table)), as_float(np.log1p(-table)))
            return _log_prob_of_logs(self, logs).reshape(shape)
        return _log_prob(self, table).reshape(shape)

    def cdf(self, u: ArrayLike, *, points: int = DEFAULT_POINTS) -> Array:
        """The distribution function at `u` of shape (..., columns)."""
        table, shape = self._as_table(u)
        xp = np if is_concrete(table) else jnp
        upper = xp.where(table == 0, 1.0, table)
        cells = Cells.from_bounds(np.zeros(table.shape), upper, Kind.LEFT)
        value = jnp.exp(self.log_likelihood(cells, points=points))
        return (value * (table != 0).all(-1)).reshape(shape)

    def sample(self, key: Array, n: int, dim: int | None = None) -> Array:
        """`n` draws, as (n, dim). `dim` may be left out if a correlation matrix fixes it."""
        dim = self.dim if dim is None else dim
        if dim is None:
            raise InputError(f"{type(self).__name__} has any number of columns, so give `dim`.")
        check_count("n", n, least=0)
        check_count("dim", dim, least=1)
        self.check_dim(dim)
        return _sample(self, key, int(n), int(dim))

    def _as_table(self, u: ArrayLike) -> tuple[Any, tuple[int, ...]]:
        table = np.asarray(u, np.float64) if is_concrete(u) else as_float(u)
        if table.ndim == 0:
            raise InputError("`u` needs a last axis that runs over the columns.")
        self.check_dim(table.shape[-1])
        return table.reshape(-1, table.shape[-1]), table.shape[:-1]


@eqx.filter_jit
def _blank_invalid(copula: Copula, value: Array, marks: Array) -> Array:
    # A product, unlike a `where`, makes the gradient NaN too.
    return value * jnp.where(copula.is_valid() & ~jnp.isnan(row_sum(marks)), 1.0, jnp.nan)


@eqx.filter_jit
def _log_prob_of_logs(copula: Copula, u: Prob) -> Array:
    return _blank_invalid(copula, copula.log_density(u), 0 * (u.log + u.log_c))


@eqx.filter_jit
def _log_prob(copula: Copula, u: Array) -> Array:
    def of_rows(u: Array) -> Array:
        marks = jnp.where((u > 0) & (u < 1), 0, jnp.nan)
        return _blank_invalid(copula, copula.log_density_at(u), marks)

    # A CPU spends longer on fresh memory for large temporaries than on the arithmetic.
    chunks = u.size // _CACHED_CELLS if on_cpu() else 0
    if chunks < 4:
        return of_rows(u)
    size = -(-len(u) // chunks)

    def fill(i: Array, values: Array) -> Array:  # the last chunk overlaps the one before
        part = of_rows(jax.lax.dynamic_slice_in_dim(u, i * size, size))
        return jax.lax.dynamic_update_slice_in_dim(values, part, i * size, axis=0)

    return jax.lax.fori_loop(0, chunks, fill, jnp.zeros(len(u), u.dtype))


@eqx.filter_jit
def _sample(copula: Copula, key: Array, n: int, dim: int) -> Array:
    u = copula.draw(key, n, dim)
    limits = jnp.finfo(u.dtype)
    return jnp.where(copula.is_valid(), jnp.clip(u, limits.tiny, 1 - limits.epsneg), jnp.nan)
