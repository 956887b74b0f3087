"""`Likelihood`: a table prepared once, as a function of the copula."""

import math
import numbers
import warnings
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._cells.cells import Cells, Kind, check_shape, flip
from jaxcopula._copulas.base import Copula, blank_invalid
from jaxcopula._copulas.contract import AbstractCopula
from jaxcopula._copulas.mixture import combine
from jaxcopula._copulas.prepared.spread import Spread
from jaxcopula._copulas.rows import AbstractFixedRows, AbstractRows, Demand
from jaxcopula._errors import FitWarning, InputError
from jaxcopula._numerics.arrays import is_concrete, replace
from jaxcopula._numerics.programs import brief_program, program

_MARGIN = 0.8  # of the tolerance, since the pilot's errors are estimates too
_MOST_DRAWS = 1 << 30  # of cells, in one evaluation of a family
_ESTIMATES = 16  # whose spread gives the error
_Form = tuple[tuple[type, bool], ...]


class Likelihood(eqx.Module):
    """A table prepared once, so that its log-likelihood is a quick, smooth function of the copula.

    Call it with a copula to get each row's value. It is a pytree, and the call works under `jit`,
    `grad`, `hessian` and `vmap`. The attributes are internal, except for `tolerance`.

    Parameters
    ----------
    like
        A copula of the form that will be given, best one near those of interest. Gaussian and t
        rows are simulated on fixed points, which are chosen to suit it.
    cells
        The table. If its rows are sharded over devices, so is the work.
    tolerance
        The standard error that the total of the rows may have at `like`, in nats.

    Examples
    --------
    >>> cells = jc.Cells.from_bounds([[0.0, 0.0], [0.0, 0.6]], [[0.5, 0.5], [0.3, 0.6]])
    >>> rows = jc.Likelihood(jc.Gaussian([[1, 0.4], [0.4, 1]]), cells, tolerance=0.001)
    >>> print(jnp.exp(rows(jc.Gaussian([[1, 0.5], [0.5, 1]]))).round(2))
    [0.33 0.23]
    """

    cells: Cells
    parts: tuple[AbstractRows, ...]  # one for each of the copula's terms
    movable: tuple[AbstractRows | None, ...]  # the same for other bounds, where that differs
    form: _Form = eqx.field(static=True)
    spread: Spread = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __init__(self, like: Copula, cells: Cells, tolerance: float = 0.05) -> None:
        with jax.core.eval_context():  # a caller may be tracing
            _check_arguments(like, cells, tolerance)
            self.cells = cells
            self.form = _form(like)
            self.spread = Spread.of(cells, like.traits.work_a_cell)
            self.tolerance = float(tolerance)
            chunks = self.spread.deal(cells)
            terms = like.terms()
            # A mixture's error is at most that of its components together, whatever its weights.
            simulated = sum(term.copula.traits.has_latents for term in terms)
            each = self.tolerance / math.sqrt(max(simulated, 1))
            parts = [
                _packed(copula, list(map(flip, chunks)) if is_flipped else chunks, each)
                for _, copula, is_flipped in terms
            ]
            self.parts, self.movable = self.spread.place(tuple(zip(*parts, strict=True)))

    def __call__(self, copula: Copula, cells: Cells | None = None) -> Array:
        """Each row's log-likelihood, without the margins' own densities.

        Parameters
        ----------
        copula
            Of the same form as `like`.
        cells
            Other bounds for the table's cells, which must have the same kinds. They may be traced.

        Returns
        -------
        Array
            Of shape (rows,).

        Examples
        --------
        >>> rows = jc.Likelihood(jc.Clayton(1.0), jc.Cells.from_bounds([[0, 0.4]], [[0.1, 0.4]]))
        >>> print(rows(jc.Clayton(2.0), jc.Cells.from_bounds([[0, 0.5]], [[0.2, 0.5]])).round(3))
        [-2.919]
        """
        _check_call(self, copula, cells)
        return _log_rows(self, copula, cells)

    def error(self, copula: Copula, cells: Cells | None = None) -> Array:
        """The standard error of the rows' total, in nats. It costs 16 evaluations.

        Parameters
        ----------
        copula, cells
            As in a call.

        Returns
        -------
        Array
            One number. It is 0 if no row is simulated.

        Examples
        --------
        >>> rows = jc.Likelihood(jc.Clayton(1.0), jc.Cells.from_bounds([[0, 0.4]], [[0.1, 0.4]]))
        >>> float(rows.error(jc.Clayton(2.0)))
        0.0
        """
        _check_call(self, copula, cells)
        return _error(self, copula, cells)

    def prepare(self, copula: Copula, cells: Cells | None = None) -> Self:
        """This table prepared again, for a copula at which the error has grown too large.

        Parameters
        ----------
        copula
            The new `like`.
        cells
            New bounds, if the margins have moved too.

        Returns
        -------
        Likelihood
            With the same tolerance.

        Examples
        --------
        >>> rows = jc.Likelihood(jc.Clayton(1.0), jc.Cells.from_bounds([[0, 0.4]], [[0.1, 0.4]]))
        >>> rows.prepare(jc.Clayton(3.0)).tolerance
        0.05
        """
        return type(self)(copula, self.cells if cells is None else cells, self.tolerance)


def _form(copula: Copula) -> _Form:
    return tuple((type(term.copula), term.is_flipped) for term in copula.terms())


def _packed(
    copula: AbstractCopula, chunks: Sequence[Cells], tolerance: float
) -> tuple[AbstractRows, AbstractRows | None]:
    """One family's rows, and those to move if these cannot be."""
    weights = np.ones((len(chunks), chunks[0].shape[0]))
    rows, error = copula.fix(chunks, Demand(_MARGIN * tolerance, _MOST_DRAWS, weights))
    if error > tolerance:
        warnings.warn(
            f"With the most points that are allowed, the {copula.name} rows still have a total "
            f"standard error of about {error:.2g} nats, and not {tolerance:.2g}. Raise "
            "`tolerance`, or prepare the table in parts.",
            FitWarning,
            stacklevel=4,
        )
    is_movable = isinstance(rows, AbstractFixedRows)
    return rows, None if is_movable else copula.pack(chunks, None, fixed=False)


@program
def _log_rows(table: Likelihood, copula: Copula, cells: Cells | None) -> Array:
    parts = table.parts
    if cells is not None:
        parts = tuple(
            own if other is None else other for own, other in zip(parts, table.movable, strict=True)
        )
    # The barrier keeps XLA from working on a closed-over table while it compiles, which is slow.
    value = table.spread.map(_of_chunk, copula, jax.lax.optimization_barrier(parts), cells)
    if cells is None:
        return blank_invalid(copula, value, jnp.zeros(1))
    return blank_invalid(
        copula, value, jnp.where(cells.kind == table.cells.kind, cells.log_width, jnp.nan)
    )


def _of_chunk(copula: Copula, parts: Sequence[AbstractRows], cells: Cells | None) -> Array:
    nothing = jnp.zeros((1, 0))
    values, weights = [], []
    for term, part in zip(copula.terms(), parts, strict=True):
        if cells is not None:
            plain = replace(cells, steps=None)
            part = part.moved(flip(plain) if term.is_flipped else plain)
        values.append(part.estimate(term.copula, nothing[0], nothing)[0])
        weights.append(math.prod(among[place] for among, place in term.weights))
    return values[0] if len(values) == 1 else combine(jnp.stack(weights), values, values)[0]


@program
def _error(table: Likelihood, copula: Copula, cells: Cells | None) -> Array:
    """Rows have independent errors, so the variances of a few estimates of each can be summed."""
    if not any(isinstance(part, AbstractFixedRows) for part in table.parts):
        return blank_invalid(copula, jnp.zeros(()), jnp.zeros(1))

    def estimate(key: Array) -> Array:
        parts = [
            jax.vmap(type(part).scrambled, (0, None))(part, key)
            if isinstance(part, AbstractFixedRows)
            else part
            for part in table.parts
        ]
        return _log_rows(replace(table, parts=tuple(parts)), copula, cells)

    estimates = jax.lax.map(estimate, jax.random.split(jax.random.key(0), _ESTIMATES))
    return jax.lax.stop_gradient(jnp.sqrt(estimates.var(0, ddof=1).sum()))


def _check_arguments(like: Copula, cells: Cells, tolerance: float) -> None:
    if not isinstance(like, Copula):
        raise InputError(f"`like` must be a copula, such as jaxcopula.Clayton(2.0), not {like!r}.")
    _check_cells(cells)
    if not (isinstance(tolerance, numbers.Real) and 0 < tolerance < math.inf):
        raise InputError(f"`tolerance` must be a number of nats above 0, not {tolerance!r}.")
    if not is_concrete((like, cells)):
        raise InputError(
            "A Likelihood is prepared from a copula and cells that are not traced. Make it outside "
            "jit, grad and vmap, and call it inside them."
        )
    if not cells.shape[0]:
        raise InputError("The table has no rows.")
    like.check_dim(cells.shape[1])
    if not _is_valid(like):
        raise InputError("The parameters of `like` are out of range. Give one valid copula.")
    if np.isnan(cells.log_width).any():
        row, column = np.argwhere(np.isnan(cells.log_width))[0]
        raise InputError(
            f"The cell in row {row}, column {column} (counting from 0) has invalid bounds. Make "
            "the Cells outside jit to learn why."
        )


def _check_cells(cells: Cells) -> None:
    if not isinstance(cells, Cells):
        raise InputError(
            f"Expected jaxcopula.Cells, not {type(cells).__name__}. For arrays of bounds, call "
            "jaxcopula.Cells.from_bounds(lower, upper)."
        )
    check_shape(cells)


def _check_call(table: Likelihood, copula: Copula, cells: Cells | None) -> None:
    if not isinstance(copula, Copula) or _form(copula) != table.form:
        given = _in_words(_form(copula)) if isinstance(copula, Copula) else repr(copula)
        raise InputError(
            f"This Likelihood was prepared for {_in_words(table.form)}, but was given {given}. "
            "Prepare another for that."
        )
    copula.check_dim(table.cells.shape[1])
    if cells is None:
        return
    _check_cells(cells)
    if cells.shape != table.cells.shape:
        raise InputError(
            f"This Likelihood was prepared for cells of shape {table.cells.shape}, not "
            f"{cells.shape}. Prepare another for a different table."
        )
    if is_concrete((cells.kind, table.cells.kind)):
        old, new = np.asarray(table.cells.kind), np.asarray(cells.kind)
        for row, column in np.argwhere(old != new)[:1]:
            raise InputError(
                f"The cell in row {row}, column {column} (counting from 0) was prepared as "
                f"{Kind(old[row, column]).name}, but is now {Kind(new[row, column]).name}. Give "
                "both tables the same `kinds`."
            )


def _in_words(form: _Form) -> str:
    names = (
        f"Survival({kind.__name__})" if is_flipped else kind.__name__ for kind, is_flipped in form
    )
    return " + ".join(names)


@brief_program
def _is_valid(copula: Copula) -> Array:
    return copula.is_valid()
