"""`Cells`: a table as bounds on the copula scale."""

import enum
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Int
from scipy import special

from jaxcopula._errors import InputError
from jaxcopula._numerics import normal
from jaxcopula._numerics.arrays import Leaf, as_float, is_concrete, select
from jaxcopula._numerics.logspace import LOG_HALF, Prob


class Kind(enum.IntEnum):
    """What a cell says about its uniform `u`. The constructors of `Cells` take these as `kinds`.

    Examples
    --------
    >>> kinds = [jc.Kind.LEFT, jc.Kind.MISSING]  # one for each column
    >>> jc.Cells.from_bounds([[0.0, np.nan]], [[0.3, np.nan]], kinds).shape
    (1, 2)
    """

    POINT = 0
    """A continuous value: `u` is known."""
    LEFT = 1
    """`u` lies in `(0, upper]`."""
    RIGHT = 2
    """`u` lies in `(lower, 1]`."""
    INTERIOR = 3
    """`u` lies in `(lower, upper]`. Safe for any discrete cell, since the bounds may be 0 or 1."""
    MISSING = 4
    """Nothing is known."""


SomeLeaf = TypeVar("SomeLeaf", bound=Leaf)
Kinds = ArrayLike | Sequence[int] | Sequence[Sequence[int]] | None


class Steps(NamedTuple):
    """What compiled code may assume of kinds that it cannot see."""

    lower: int  # the most cells in a row that are discrete and have a lower bound
    upper: int
    two_sided: bool

    @classmethod
    def of(cls, kind: Int[np.ndarray, "row column"]) -> "Steps":
        inside = kind == Kind.INTERIOR
        lower = (inside | (kind == Kind.RIGHT)).sum(1).max(initial=0)
        upper = (inside | (kind == Kind.LEFT)).sum(1).max(initial=0)
        return cls(int(lower), int(upper), bool(inside.any()))

    def flip(self) -> "Steps":
        return Steps(self.upper, self.lower, self.two_sided)


class Cells(eqx.Module):
    """A table's cells as bounds `F(x-)` and `F(x)`, in arrays of shape (rows, columns).

    Build it with `from_bounds`, `from_log_tails` or `from_normal_scores`, inside or outside `jit`.
    Kinds given as a NumPy array stay on the host, where they select the cheapest kernel for each
    row. The attributes are internal, except for `shape`.

    Examples
    --------
    One row, with a point mass of 0.3 at the bottom of its first column and a continuous second:

    >>> jc.Cells.from_bounds([[0.0, 0.6]], [[0.3, 0.6]]).shape
    (1, 2)
    """

    lower: Prob
    upper: Prob
    log_width: Array  # 0 for a point; NaN marks an invalid traced cell
    kind: Leaf
    steps: Steps | None = eqx.field(static=True, default=None)

    @classmethod
    def from_bounds(cls, lower: ArrayLike, upper: ArrayLike, kinds: Kinds = None) -> "Cells":
        """Cells from bounds in [0, 1].

        Parameters
        ----------
        lower, upper : array_like of shape (rows, columns)
            `F(x-)` and `F(x)`, where `F` is the distribution function of the cell's margin.
        kinds : array_like of Kind, optional
            One for each cell, one for each column, or one for all. A bound that the kind fixes is
            not read. By default the bounds decide, and equal bounds are a point.

        Returns
        -------
        Cells

        Examples
        --------
        >>> lower = np.array([[0.0, 0.6], [0.7, 0.0]])  # the last cell, (0, 1], is missing
        >>> upper = np.array([[0.3, 0.6], [0.7, 1.0]])
        >>> jc.Cells.from_bounds(lower, upper).shape
        (2, 2)
        """
        xp, (low, high) = _read(kinds, lower=lower, upper=upper)
        kind = _kinds(kinds, xp, low == high, low == 0, high == 1)
        low, high = _implied_bounds(xp, kind, low, high, 0.0, 1.0)
        fine = (low >= 0) & (low <= high) & (high <= 1)
        _require(fine, "bounds must satisfy 0 <= lower <= upper <= 1", low, high)

        def logs(u: Leaf) -> Prob:
            inside = (u > 0) & (u < 1)
            safe = xp.where(inside, u, 0.5)
            log = xp.where(inside, xp.log(safe), xp.where(u > 0, 0.0, -np.inf))
            return Prob(log, xp.where(inside, xp.log1p(-safe), xp.where(u < 1, 0.0, -np.inf)))

        wide = high > low
        log_width = xp.where(wide, xp.log(xp.where(wide, high - low, 1.0)), -np.inf)
        return _finish(xp, logs(low), logs(high), xp.where(fine, log_width, np.nan), kind)

    @classmethod
    def from_log_tails(
        cls,
        lower: tuple[ArrayLike, ArrayLike],
        upper: tuple[ArrayLike, ArrayLike],
        kinds: Kinds = None,
        *,
        log_width: ArrayLike | None = None,
    ) -> "Cells":
        """Cells from the logs of both tails of each bound, for values far in a tail.

        Parameters
        ----------
        lower, upper : pair of array_like of shape (rows, columns)
            `(log F, log(1 - F))` at each bound. Only the smaller of a pair is read, so the larger
            may have been rounded to 0.
        kinds : array_like of Kind, optional
            As in `from_bounds`.
        log_width : array_like of shape (rows, columns), optional
            The log probability of each discrete cell. Give it if the margin knows it exactly.

        Returns
        -------
        Cells

        Examples
        --------
        >>> x = np.array([[0.5, 90.0]])  # exponential values; F(90) rounds to 1
        >>> tails = np.log1p(-np.exp(-x)), -x
        >>> jc.Cells.from_log_tails(tails, tails).shape
        (1, 2)
        """
        bounds = {"lower": lower[0], "lower_c": lower[1], "upper": upper[0], "upper_c": upper[1]}
        xp, (a, a_c, b, b_c) = _read(kinds, **bounds)
        kind = _kinds(kinds, xp, (a == b) & (a_c == b_c), a == -np.inf, b_c == -np.inf)
        a, b = _implied_bounds(xp, kind, a, b, -np.inf, 0.0)
        a_c, b_c = _implied_bounds(xp, kind, a_c, b_c, 0.0, -np.inf)
        fine = (abs(xp.exp(a) + xp.exp(a_c) - 1) < 1e-3) & (abs(xp.exp(b) + xp.exp(b_c) - 1) < 1e-3)
        _require(fine, "each pair must be log(F) and log(1 - F)", xp.exp(a), xp.exp(b))

        def completed(log: Leaf, log_c: Leaf) -> Prob:
            low = log < log_c
            rest = xp.log1p(-xp.exp(xp.where(low, log, log_c)))
            return Prob(xp.where(low, log, rest), xp.where(low, rest, log_c))

        low, high = completed(a, a_c), completed(b, b_c)
        left = low.log < high.log_c  # subtract in the tail that holds more digits
        outer, inner = xp.where(left, high.log, low.log_c), xp.where(left, low.log, high.log_c)
        _require(inner <= outer, "lower must not exceed upper", xp.exp(a), xp.exp(b))
        wide = inner < outer
        ratio = xp.where(wide, inner, -1.0) - xp.where(wide, outer, 0.0)
        width = xp.where(wide, outer + xp.log(-xp.expm1(ratio)), -np.inf)
        if log_width is not None:
            xp, (width, _) = _read(kinds, log_width=log_width, bounds=width)
        return _finish(xp, low, high, xp.where(fine & (inner <= outer), width, np.nan), kind)

    @classmethod
    def from_normal_scores(cls, lower: ArrayLike, upper: ArrayLike, kinds: Kinds = None) -> "Cells":
        """Cells from bounds on the standard normal scale.

        Parameters
        ----------
        lower, upper : array_like of shape (rows, columns)
            The normal scores of `F(x-)` and `F(x)`. They may be infinite.
        kinds : array_like of Kind, optional
            As in `from_bounds`.

        Returns
        -------
        Cells

        Examples
        --------
        >>> jc.Cells.from_normal_scores([[-np.inf, 1.2]], [[0.4, 1.2]]).shape
        (1, 2)
        """
        xp, (low, high) = _read(kinds, lower=lower, upper=upper)
        kind = _kinds(kinds, xp, low == high, low == -np.inf, high == np.inf)
        low, high = _implied_bounds(xp, kind, low, high, -np.inf, np.inf)

        def logs(z: Leaf) -> Prob:
            if xp is np:
                return Prob(special.log_ndtr(z), special.log_ndtr(-z))
            end = Prob(jnp.where(z > 0, 0.0, -np.inf), jnp.where(z > 0, -np.inf, 0.0))
            return select(jnp.isinf(z), end, normal.cdf(jnp.where(jnp.isinf(z), 0.0, z)))

        return cls.from_log_tails(logs(low), logs(high), kind)

    @property
    def shape(self) -> tuple[int, ...]:
        """(rows, columns)."""
        return self.log_width.shape


def flip(cells: Cells) -> Cells:
    """The cells of `1 - u`."""
    kind = cells.kind + (cells.kind == Kind.LEFT) * 1 - (cells.kind == Kind.RIGHT) * 1
    steps = None if cells.steps is None else cells.steps.flip()
    return Cells(cells.upper.flip(), cells.lower.flip(), cells.log_width, kind, steps)


def is_discrete(cells: Cells) -> Leaf:
    """Which cells are intervals. The answer is on the host if the kinds are."""
    return (cells.kind != Kind.POINT) & (cells.kind != Kind.MISSING)


def finite_bounds(cells: Cells, xp: ModuleType = jnp) -> tuple[Prob, Array, Prob, Array]:
    """Each bound with a flag for its being inside (0, 1); where it is not, it reads one half.

    A point has an upper bound and no lower one.
    """
    has_lower = (cells.kind != Kind.POINT) & (cells.lower.log > -np.inf)
    has_upper = cells.upper.log_c > -np.inf
    lower = Prob._make(xp.where(has_lower, log, LOG_HALF) for log in cells.lower)
    upper = Prob._make(xp.where(has_upper, log, LOG_HALF) for log in cells.upper)
    return lower, has_lower, upper, has_upper


def _read(kinds: Kinds, **named: object) -> tuple[ModuleType, list[Leaf]]:
    """Concrete input is read on the host in float64, whatever JAX's precision."""
    xp: ModuleType = np if is_concrete((kinds, named)) else jnp
    try:
        arrays = [np.asarray(a, np.float64) if xp is np else as_float(a) for a in named.values()]
    except (TypeError, ValueError) as error:
        raise InputError(f"Bounds must be arrays of numbers: {error}") from error
    if arrays[0].ndim != 2 or len({a.shape for a in arrays}) > 1 or not arrays[0].shape[1]:
        shapes = ", ".join(f"{name} is {a.shape}" for name, a in zip(named, arrays, strict=True))
        raise InputError(
            f"Bounds must share one shape (rows, columns), but {shapes}. "
            "Give a single row as shape (1, columns)."
        )
    return xp, arrays


def kinds_of(
    point: SomeLeaf, from_zero: SomeLeaf, to_one: SomeLeaf, xp: ModuleType = np
) -> SomeLeaf:
    """Each cell's kind, from whether it is a point, and whether it reaches 0 and 1."""
    bottom = xp.where(to_one, Kind.MISSING.value, Kind.LEFT.value)
    discrete = xp.where(from_zero, bottom, xp.where(to_one, Kind.RIGHT.value, Kind.INTERIOR.value))
    return xp.where(point, Kind.POINT.value, discrete).astype(np.int32)


def _kinds(given: Kinds, xp: ModuleType, equal: Leaf, from_zero: Leaf, to_one: Leaf) -> Leaf:
    if given is None:
        return kinds_of(equal, from_zero, to_one, xp)
    host = is_concrete(given)
    kind = np.asarray(given) if host else jnp.asarray(given)
    if kind.dtype.kind not in "iu" or (host and not np.isin(kind, list(Kind)).all()):
        raise InputError("`kinds` must hold members of jaxcopula.Kind, such as Kind.INTERIOR.")
    if kind.shape not in {(), equal.shape, equal.shape[1:]}:
        raise InputError(
            f"`kinds` has shape {kind.shape}. Give one a cell, {equal.shape}, or one a column."
        )
    return (np if host else jnp).broadcast_to(kind, equal.shape).astype(np.int32)


def _implied_bounds(
    xp: ModuleType, kind: Leaf, lower: Leaf, upper: Leaf, zero: float, one: float
) -> tuple[Leaf, Leaf]:
    """Overwrite the bounds that a cell's kind fixes, so that any value there is harmless."""
    upper = xp.where((kind == Kind.RIGHT) | (kind == Kind.MISSING), one, upper)
    lower = xp.where((kind == Kind.LEFT) | (kind == Kind.MISSING), zero, lower)
    return xp.where(kind == Kind.POINT, upper, lower), upper


def _require(fine: Leaf, rule: str, lower: Leaf, upper: Leaf) -> None:
    if is_concrete((fine, lower, upper)) and not np.all(fine):
        row, column = np.argwhere(~np.asarray(fine))[0]
        raise InputError(
            f"The cell in row {row}, column {column} (counting from 0) has bounds "
            f"({lower[row, column]}, {upper[row, column]}): {rule}."
        )


def _finish(xp: ModuleType, lower: Prob, upper: Prob, log_width: Leaf, kind: Leaf) -> Cells:
    point = kind == Kind.POINT
    inside = ~point | ((upper.log > -np.inf) & (upper.log_c > -np.inf))
    wide = point | (log_width > -np.inf)
    if is_concrete((inside, wide)) and not (np.all(inside) and np.all(wide)):
        ends = np.exp(lower.log), np.exp(upper.log)
        remedy = "Divide ranks by n + 1, or give a point mass as an interval"
        _require(inside, f"a continuous cell must be strictly between 0 and 1. {remedy}", *ends)
        _require(wide, "a discrete cell needs a width. Far in a tail, use from_log_tails", *ends)
    valid = inside & wide & ~xp.isnan(log_width)
    log_width = xp.where(valid, xp.where(point, 0.0, log_width), np.nan)
    lower, upper = jax.tree.map(as_float, (lower, upper))
    return Cells(lower, upper, as_float(log_width), kind)


def check_shape(cells: Cells) -> None:
    if len(cells.shape) != 2:
        raise InputError(
            f"Cells must have the shape (rows, columns), not {cells.shape}. For a batch of tables, "
            "use jax.vmap."
        )
