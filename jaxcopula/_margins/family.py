"""What a parametric margin supplies."""

import abc
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

LOG_BEYOND = -1000.0
"""The log tail past the end of a support. Its exponential is 0, but its normal score is finite."""


class Support(NamedTuple):
    lowest: float
    highest: float
    discrete: bool
    description: str


SUPPORTS = {
    "real": Support(-np.inf, np.inf, False, "any number"),
    "positive": Support(0.0, np.inf, False, "numbers above 0"),
    "unit": Support(0.0, 1.0, False, "numbers between 0 and 1"),
    "counts": Support(0.0, np.inf, True, "whole numbers from 0"),
    "levels": Support(0.0, np.inf, True, "the levels that it was fitted to"),
}


class Margin(abc.ABC):
    """A parametric family for one column. Give a subclass as in `margins={"x": Mine()}`.

    A subclass needs only `name`, `support` and `log_tails`. The family has one location, which
    covariates move, and any number of positive shapes.

    Attributes
    ----------
    name : str
        A saved run knows the family by it.
    support : {"real", "positive", "unit", "counts"}
        It also says what the location is: a value in the data's units ("real"), the log of a scale
        or a mean ("positive", "counts"), or a logit ("unit").
    shapes : tuple of str
        The names of the positive parameters, in the order in which the methods get them.
    scales : tuple of str
        The shapes that are in the data's units, so that the default prior follows those units.

    Examples
    --------
    >>> class Exponential(jc.Margin):
    ...     name = "exponential"
    ...     support = "positive"
    ...
    ...     def log_tails(self, x, location):
    ...         log_above = -x * jnp.exp(-location)
    ...         return jnp.log(-jnp.expm1(log_above)), log_above
    >>> round(float(Exponential().log_density(jnp.array(2.0), jnp.array(0.0))), 6)
    -2.0
    """

    name: ClassVar[str]
    support: ClassVar[str]
    shapes: tuple[str, ...] = ()
    scales: ClassVar[tuple[str, ...]] = ()
    _floors: ClassVar[Mapping[str, float]] = {}  # of the shapes that do not begin at 0
    _location: ClassVar[tuple[str, np.ufunc] | None] = None  # its name and inverse link, if unusual

    @abc.abstractmethod
    def log_tails(self, x: Array, location: Array, *shapes: Array) -> tuple[Array, Array]:
        """The log of each tail at `x`. Write it in JAX, since it is compiled and differentiated.

        Parameters
        ----------
        x : jax.Array
            Values inside the support.
        location : jax.Array
            Each value's location.
        *shapes : jax.Array
            For each name in `shapes` a scalar, or each value's own if that shape has a formula.

        Returns
        -------
        tuple of jax.Array
            `log P(X <= x)` and `log P(X > x)`. Only the smaller of the two is read, so the larger
            may round to 0.
        """

    def log_density(self, x: Array, location: Array, *shapes: Array) -> Array:
        """The log density of a continuous family. By default, from the slope of the smaller tail.

        Parameters
        ----------
        x, location, *shapes : jax.Array
            As in `log_tails`.

        Returns
        -------
        jax.Array
            A log density for each value.
        """
        unit = jnp.ones_like(x)
        tails, slopes = jax.jvp(lambda x: self.log_tails(x, location, *shapes), (x,), (unit,))
        low = tails[0] < tails[1]
        return jnp.where(low, tails[0], tails[1]) + jnp.log(jnp.where(low, slopes[0], -slopes[1]))

    def quantile(
        self, below: np.ndarray, above: np.ndarray, location: np.ndarray, *shapes: np.ndarray
    ) -> np.ndarray:
        """The quantile function, in NumPy. By default, by bisection on `log_tails`.

        Parameters
        ----------
        below, above : numpy.ndarray
            Probabilities, and `1 - below` with all its digits.
        location, *shapes : numpy.ndarray
            As in `log_tails`.

        Returns
        -------
        numpy.ndarray
            The least `x` with `P(X <= x) >= below`.
        """
        return np.asarray(_bisect(self, below, above, location, shapes), float)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(vars(other)) == repr(vars(self))

    def __hash__(self) -> int:
        return hash(type(self))


class LevelMargin(Margin):
    """A family for a column's ordered levels, which it knows by their numbers from 0."""

    support = "levels"

    @abc.abstractmethod
    def for_levels(self, count: int) -> Margin:
        """The family for a column of `count` distinct values."""


def normal_score(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    return np.where(below < above, 1, -1) * special.ndtri(np.minimum(below, above))


def log_of(share: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """`log(share)`, given also `1 - share`."""
    return np.where(share < rest, np.log(share), np.log1p(-np.minimum(rest, 0.5)))


@jax.jit(static_argnums=0)
def _bisect(
    family: Margin, below: Array, above: Array, location: Array, shapes: tuple[Array, ...]
) -> Array:
    reach = 80.0 if jnp.finfo(below.dtype).bits == 64 else 30.0
    value = {
        "real": lambda t: location + jnp.sinh(t),
        "positive": lambda t: jnp.exp(location + t),
        "unit": lambda t: jax.nn.sigmoid(t * 0.45),
        "counts": lambda t: jnp.floor(jnp.exp(t / 2)),
    }[family.support]

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        log, log_c = family.log_tails(value(middle), location, *shapes)
        reached = jnp.where(below < above, log >= jnp.log(below), log_c <= jnp.log(above))
        return jnp.where(reached, ends[0], middle), jnp.where(reached, middle, ends[1])

    return value(jax.lax.fori_loop(0, 62, halve, (0 * below - reach, 0 * below + reach))[1])
