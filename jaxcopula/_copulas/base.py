"""What every copula offers its users, and what a family supplies to earn it."""

import abc
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcopula import _limits
from jaxcopula._cells.cells import Cells, Kind
from jaxcopula._copulas.parameters import Hyper
from jaxcopula._errors import InputError, suggest
from jaxcopula._numerics.arrays import as_float, is_concrete, on_cpu, row_sum
from jaxcopula._numerics.logspace import Prob
from jaxcopula._validate import check_count

"""A component's prior: the hyperparameters of each of its parameters."""

DEFAULT_POINTS = 8192
_CACHED_CELLS = 1 << 17


class AbstractCopula(eqx.Module):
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
        check_table(cells)
        self._check_dim(cells.shape[1])
        value, error = self._log_rows(cells, int(points))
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
        dim = self._dim if dim is None else dim
        if dim is None:
            raise InputError(f"{type(self).__name__} has any number of columns, so give `dim`.")
        check_count("n", n, least=0)
        check_count("dim", dim, least=1)
        self._check_dim(dim)
        return _sample(self, key, int(n), int(dim))

    @property
    def _dim(self) -> int | None:
        """The number of columns, if the parameters fix it."""
        return None

    def _check_dim(self, dim: int) -> None:
        if self._dim not in (None, dim):
            raise InputError(
                f"The copula's correlation matrix has {self._dim} columns, but {dim} were given."
            )

    def _as_table(self, u: ArrayLike) -> tuple[Any, tuple[int, ...]]:
        table = np.asarray(u, np.float64) if is_concrete(u) else as_float(u)
        if table.ndim == 0:
            raise InputError("`u` needs a last axis that runs over the columns.")
        self._check_dim(table.shape[-1])
        return table.reshape(-1, table.shape[-1]), table.shape[:-1]

    @abc.abstractmethod
    def _log_rows(self, cells: Cells, points: int) -> tuple[Array, Array]:
        """Row log-likelihoods and their simulation errors."""

    def _log_density(self, u: Prob) -> Array:
        """Log densities of rows of points."""
        cells = Cells(u, u, jnp.zeros_like(u.log), np.full(u.log.shape, Kind.POINT, np.int32))
        return self._log_rows(cells, DEFAULT_POINTS)[0]

    def _log_density_at(self, u: Array) -> Array:
        """The same from plain `u`, for a family that has a shorter way."""
        return self._log_density(Prob.of(u))

    @abc.abstractmethod
    def _sample(self, key: Array, n: int, dim: int) -> Array: ...

    @abc.abstractmethod
    def _is_valid(self) -> Array:
        """Whether the parameters are in range; traced ones cannot be checked on construction."""

    @abc.abstractmethod
    def _to_free(self) -> Array: ...

    @abc.abstractmethod
    def _from_free(self, free: Array) -> tuple[Self, Array]:
        """The copula of this form at `free`, and the map's log-Jacobian."""

    @property
    @abc.abstractmethod
    def _size(self) -> int:
        """The length of the free vector."""


class AbstractFamily(AbstractCopula):
    """A copula that can be a component of a fitted model.

    To be named in a spec it also needs a class method `_template(dim, option)`, which gives some
    member of the family for `dim` columns and for the option in the spec's brackets.
    """

    @property
    @abc.abstractmethod
    def _noise_law(self) -> str:
        """The name, in NumPy and in JAX, of the law of the one variate that each cell takes."""

    @abc.abstractmethod
    def _from_noise(self, key: Array, noise: Array) -> Array:
        """A draw for each row of such variates. `key` supplies whatever a row's cells share."""

    def _sample(self, key: Array, n: int, dim: int) -> Array:
        key, noise_key = jax.random.split(key)
        return self._from_noise(key, getattr(jax.random, self._noise_law)(noise_key, (n, dim)))

    @abc.abstractmethod
    def _start(self, corr: np.ndarray, strong: bool) -> np.ndarray:
        """A free vector to optimise from, given the correlation of the table's normal scores."""

    @abc.abstractmethod
    def _parameters(self) -> dict[str, Array]:
        """What the posterior reports, by name. The data must identify each."""

    @property
    @abc.abstractmethod
    def _default_prior(self) -> Hyper: ...

    @abc.abstractmethod
    def _log_prior(self, hyper: Hyper) -> Array:
        """Log prior density, up to a constant, on the scale to which `_from_free` maps."""

    @property
    def _free_range(self) -> tuple[float, float] | None:
        """For a family with one parameter and exact rows: the range over which to tabulate them."""
        return None

    @property
    def _is_positive(self) -> bool:
        """Whether the family describes positive dependence only."""
        return False

    @property
    def _has_latents(self) -> bool:
        """Whether a fit estimates its rows from uniforms, through what `_pack` gives."""
        return False

    @property
    def _has_gibbs_block(self) -> bool:
        """Whether that is a `Proposal`, and a `correlation` can move given the latent values."""
        return False

    @property
    def _is_penalised(self) -> bool:
        """Whether maximum likelihood keeps the prior, without which there might be no maximum."""
        return False

    @property
    def _rough(self) -> Self:
        """A quicker and less precise copy. It only steers HMC, whose test uses the precise one."""
        return self

    @property
    def _work_a_cell(self) -> int:
        """About how many numbers a gradient holds for each cell, if that is many."""
        return 0

    def _pack(self, chunks: Sequence[Cells], like: Any, fixed: bool) -> Any:
        """The form in which a fit holds a table's chunks, if the family has one of its own.

        It has a `width`, `estimate` and `moved`, as `Proposal` has, and to be imputed from, a
        `complete`. Its shapes should be those of `like`. `fixed` cells will never be moved.
        """
        return None

    @classmethod
    def _counts_time(cls, option: str | None) -> bool:
        """Whether, with this option in its spec, the family also takes the option `times`."""
        return False

    def _doubts(self, cells: Callable[[], Cells]) -> list[str]:
        """Warnings about this fitted member, given a way to get some of the table's rows."""
        return []

    def _explain(self, means: Mapping[str, float]) -> list[str]:
        """Sentences for the report, from the estimates of `_parameters`."""
        return []

    def _draw_cell(self, u: Prob, known: Array, cell: Cells, uniform: Array) -> tuple[Prob, Array]:
        """For each row, draw one more cell within its bounds given the `known` cells of `u`.

        Also returns the log conditional probability of the bounds. Only the paper's samplers ask
        for this, and only of a family without a proposal.
        """
        raise InputError(f"{type(self).__name__} cannot be fitted by the paper's samplers.")


def check_table(cells: Cells) -> None:
    if len(cells.shape) != 2:
        raise InputError(
            f"Cells must have the shape (rows, columns), not {cells.shape}. For a batch of tables, "
            "use jax.vmap."
        )


def check_nesting(part: Any, depth: int = 1) -> None:
    """For a copula that is about to be wrapped in another."""
    if depth > _limits.NESTING:
        raise InputError(
            f"Copulas can be nested at most {_limits.NESTING} deep. List them in one Mixture."
        )
    for inner in getattr(part, "components", [part.base] if hasattr(part, "base") else []):
        check_nesting(inner, depth + 1)


def read_options(family: str, option: str | None, **defaults: Any) -> dict[str, Any]:
    """From a spec's "key=3,other=1/2/4". A number alone is for the first key."""
    found = dict(defaults)
    for part in option.split(",") if option else ():
        key, _, text = part.rpartition("=")
        key = key or next(iter(defaults))
        if key not in defaults:
            raise InputError(f"{family} has no option {key!r}. {suggest(key, defaults)}")
        single = isinstance(defaults[key], int)
        if not re.fullmatch(r"[0-9]{1,9}" + r"(/[0-9]{1,9})*" * (not single), text):
            wanted = "a whole number" if single else "whole numbers joined by /"
            raise InputError(f"The option {key!r} of {family} takes {wanted}, not {text!r}.")
        found[key] = int(text) if single else [int(number) for number in text.split("/")]
    return found


@eqx.filter_jit
def _blank_invalid(copula: AbstractCopula, value: Array, marks: Array) -> Array:
    # A product, unlike a `where`, makes the gradient NaN too.
    return value * jnp.where(copula._is_valid() & ~jnp.isnan(row_sum(marks)), 1.0, jnp.nan)


@eqx.filter_jit
def _log_prob_of_logs(copula: AbstractCopula, u: Prob) -> Array:
    return _blank_invalid(copula, copula._log_density(u), 0 * (u.log + u.log_c))


@eqx.filter_jit
def _log_prob(copula: AbstractCopula, u: Array) -> Array:
    def of_rows(u: Array) -> Array:
        marks = jnp.where((u > 0) & (u < 1), 0, jnp.nan)
        return _blank_invalid(copula, copula._log_density_at(u), marks)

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
def _sample(copula: AbstractCopula, key: Array, n: int, dim: int) -> Array:
    u = copula._sample(key, n, dim)
    limits = jnp.finfo(u.dtype)
    return jnp.where(copula._is_valid(), jnp.clip(u, limits.tiny, 1 - limits.epsneg), jnp.nan)
