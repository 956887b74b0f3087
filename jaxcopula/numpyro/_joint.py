"""`Joint`: a copula and its margins as one NumPyro distribution."""

import math
import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints

from jaxcopula._cells.cells import Cells
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.prepared.likelihood import Likelihood
from jaxcopula._errors import InputError
from jaxcopula._numerics.arrays import Leaf, as_float, float_type, is_concrete
from jaxcopula._numerics.logspace import Prob
from jaxcopula.numpyro._columns import Column, Observed, to_cells
from jaxcopula.numpyro._prepared import is_worth_preparing, prepared


class _Rows(constraints.ParameterFreeConstraint):
    """Any row may be asked about: `log_prob` itself gives -inf for an impossible one."""

    event_dim = 1

    def __call__(self, x: Any) -> np.ndarray:
        return np.ones(np.shape(x)[:-1], bool)

    def feasible_like(self, prototype: Any) -> np.ndarray:
        return np.full(np.shape(prototype), np.nan)


@biject_to.register(_Rows)
def _refuse_as_latent(constraint: _Rows) -> NoReturn:
    raise InputError(
        "Joint describes observed rows, and cannot be a latent variable. Give the table as `obs`, "
        "with NaN for each missing cell. To draw rows, use numpyro.infer.Predictive."
    )


class Joint(Distribution):
    """A NumPyro distribution over a table's rows: a copula, and a margin for each column.

    NaN is a missing cell, and a row with a value outside its margin's support has a `log_prob` of
    -inf. A censored margin is sampled without its censoring, as in NumPyro.

    Parameters
    ----------
    copula : Copula
        Such as `jaxcopula.Gaussian.from_cholesky(factor)`.
    margins : sequence of numpyro.distributions.Distribution
        One for each column: continuous, counts, zero-inflated, hurdle, truncated or censored. A
        batch shape gives each row its own parameters. An interval-censored margin takes two of the
        table's columns, its lower and its upper end.
    tolerance : float or None, optional
        While a model is fitted to a table of 100 rows or more, its Gaussian rectangles are
        simulated by a `jaxcopula.Likelihood` with this tolerance: the standard error of the rows'
        total, in nats. It is prepared from the table alone, so check it with `error`. With None,
        every row is as accurate as in `Copula.log_likelihood`, and takes far longer.
    validate_args : bool, optional
        Whether to warn of a value outside its margin's support. By default, as NumPyro is set.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> from jaxcopula.numpyro import Joint
    >>> joint = Joint(jc.Clayton(2.0), [dist.Poisson(3.0), dist.Exponential(1.0)])
    >>> print(joint.log_prob(np.array([[2, 0.7], [np.nan, 0.7]])).round(3))
    [-2.039 -0.7  ]
    >>> joint.sample(jax.random.key(0), (100,)).shape
    (100, 2)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = _Rows()
    has_rsample = False
    pytree_data_fields = ("copula", "margins")
    pytree_aux_fields = ("tolerance",)

    def __init__(
        self,
        copula: Copula,
        margins: Sequence[Distribution],
        *,
        tolerance: float | None = 0.05,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(copula, Copula):
            raise InputError(f"Expected a copula, such as jaxcopula.Clayton(2.0), not {copula!r}.")
        if not isinstance(margins, Sequence) or not margins:
            raise InputError(
                f"`margins` must be a list with a distribution for each column, not {margins!r}."
            )
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < math.inf):
            raise InputError(f"`tolerance` must be a number of nats above 0, not {tolerance!r}.")
        self.tolerance = tolerance
        self.copula = copula
        self.margins = tuple(margins)
        width = sum(column.width for column in self._columns())
        copula.check_dim(len(margins))
        shapes = [margin.batch_shape for margin in margins]
        try:
            batch_shape = np.broadcast_shapes(*shapes)
        except ValueError as error:
            raise InputError(
                f"The margins have the batch shapes {shapes}, which do not broadcast. A parameter "
                "needs one value, or one for each row."
            ) from error
        super().__init__(batch_shape, (width,), validate_args=validate_args)

    def log_prob(self, value: Any, intermediates: object = None) -> Array:
        """Each row's log density.

        Parameters
        ----------
        value : array or DataFrame of shape (..., columns)
            The table. One that is not traced is evaluated faster.
        intermediates
            Not read. NumPyro may pass it.

        Returns
        -------
        Array
            Of shape (...), broadcast against the batch shape.

        Examples
        --------
        >>> from numpyro.distributions import Normal
        >>> from jaxcopula.numpyro import Joint
        >>> round(float(Joint(jc.Frank(2.0), [Normal(), Normal()]).log_prob([0.0, 0.0])), 3)
        -1.759
        """
        table = self._as_table(value)
        seen, cells, log_margins = self._read(table)
        if self._validate_args:
            _warn_of_the_impossible(log_margins)
        # Parameters that are not traced are not being fitted, and may be far from the table's.
        rows = None if is_concrete((self.copula, cells)) else self._prepared(seen)
        log_rows = self.copula.log_likelihood(cells) if rows is None else rows(self.copula, cells)
        return (log_rows + log_margins.sum(1)).reshape(table.shape[:-1])

    def error(self, value: Any) -> Array:
        """The standard error of the table's total `log_prob` at these parameters, during a fit.

        Parameters
        ----------
        value : array or DataFrame of shape (..., columns)
            The table, as it was given to the model.

        Returns
        -------
        Array
            One number, in nats. It is 0 if no row is simulated.

        Examples
        --------
        >>> from numpyro.distributions import Poisson
        >>> from jaxcopula.numpyro import Joint
        >>> float(Joint(jc.Clayton(2.0), [Poisson(1.0)] * 2).error([[0, 2], [1, 1]]))
        0.0
        """
        seen, cells, _ = self._read(self._as_table(value))
        rows = self._prepared(seen)
        if rows is not None:
            return rows.error(self.copula, cells)
        # Unprepared rows share their points, so their errors may add up.
        return jnp.sum(self.copula.log_likelihood(cells, return_error=True)[1])

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw rows. They carry no gradient.

        Parameters
        ----------
        key
            A JAX random key.
        sample_shape
            Such as `(rows,)`.

        Returns
        -------
        Array
            Floats of shape `sample_shape + batch_shape + (columns,)`.

        Examples
        --------
        >>> from numpyro.distributions import Poisson
        >>> from jaxcopula.numpyro import Joint
        >>> Joint(jc.Frank(2.0), [Poisson(1.0)] * 3).sample(jax.random.key(0), (5,)).shape
        (5, 3)
        """
        shape = (*sample_shape, *self.batch_shape)
        u = jax.lax.stop_gradient(self.copula.sample(key, math.prod(shape), len(self.margins)))
        drawn = []
        for j, column in enumerate(self._columns()):
            drawn += [column.law.quantile(Prob.of(u[:, j].reshape(shape)))] * column.width
        return jnp.where(jnp.isnan(u[:, :1]).reshape(*shape, 1), jnp.nan, jnp.stack(drawn, axis=-1))

    def _prepared(self, seen: Observed) -> Likelihood | None:
        if self.tolerance is None or not is_worth_preparing(self.copula, seen):
            return None
        return prepared(self.copula, seen, float(self.tolerance))

    def _columns(self) -> list[Column]:
        columns = []
        for j, margin in enumerate(self.margins):
            try:
                if not isinstance(margin, Distribution):
                    raise InputError(f"{margin!r} is not a NumPyro distribution, such as Normal().")
                columns.append(Column.of(margin))
            except InputError as error:
                raise InputError(f"The margin of column {j} (counting from 0): {error}") from None
        return columns

    def _as_table(self, value: Any) -> Leaf:
        """Broadcast against the batch shape, and on the host unless it is traced."""
        if not is_concrete(value):
            table: Leaf = as_float(value)
        else:
            try:
                if hasattr(value, "to_numpy"):
                    value = value.astype(float).to_numpy()
                table = np.asarray(value, float_type())
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"The table must hold numbers, with NaN for a missing cell: {error}"
                ) from error
        try:
            shape = np.broadcast_shapes(table.shape[:-1], self.batch_shape)
        except ValueError:
            shape = None
        if shape is None or table.shape[-1:] != self.event_shape:
            raise InputError(
                f"The table has the shape {table.shape}, but the margins describe "
                f"{self.event_shape[0]} columns and have the batch shape {self.batch_shape}."
            )
        xp = np if is_concrete(table) else jnp
        return xp.broadcast_to(table, (*shape, *self.event_shape))

    def _read(self, table: Leaf) -> tuple[Observed, Cells, Array]:
        """What was seen, its cells, and the margins' own terms, each of shape (rows, margins)."""
        seen, bounds, start = [], [], 0
        for column in self._columns():
            seen.append(column.observe(table[..., start : start + column.width]))
            bounds.append(column.bounds(seen[-1]))
            start += column.width

        def side_by_side(*parts: Leaf) -> Leaf:
            xp = np if all(isinstance(part, np.ndarray | np.generic) for part in parts) else jnp
            return xp.stack(parts, axis=-1).reshape(-1, len(parts))

        observed = jax.tree.map(side_by_side, *seen)
        return observed, *to_cells(jax.tree.map(side_by_side, *bounds), observed.kind)


def _warn_of_the_impossible(log_margins: Array) -> None:
    is_impossible = log_margins == -np.inf
    if is_concrete(is_impossible) and is_impossible.any():
        row, column = np.argwhere(is_impossible)[0]
        warnings.warn(
            f"The value in row {row}, column {column} (counting from 0) is outside the support of "
            "its margin, so the row's log_prob is -inf. Give a missing cell as NaN.",
            stacklevel=3,
        )
