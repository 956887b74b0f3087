"""What a parametric margin supplies."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special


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
    """A parametric family for one column. A subclass needs only `name`, `support` and `log_tails`.

    The family has one `location`, which covariates move, and any number of positive `shapes`. By
    its `support`, the location is in the data's units ("real"), the log of a scale or a mean
    ("positive", "counts"), or a logit ("unit"). Shapes in the data's units are also listed in
    `scales`, so that the default prior follows those units.
    """

    name: ClassVar[str]
    support: ClassVar[str]
    shapes: tuple[str, ...] = ()
    scales: ClassVar[tuple[str, ...]] = ()
    _limit: ClassVar[str | None] = None  # what to use instead, if a shape grows without end

    @abc.abstractmethod
    def log_tails(self, x: Array, location: Array, *shapes: Array) -> tuple[Array, Array]:
        """`log P(X <= x)` and `log P(X > x)` in JAX, for `x` inside the support.

        Only the smaller of the two is read, so the larger may round to 0.
        """

    def log_density(self, x: Array, location: Array, *shapes: Array) -> Array:
        """For a continuous family. By default, from the slope of the smaller tail."""
        tails, slopes = jax.jvp(
            lambda x: self.log_tails(x, location, *shapes), (x,), (jnp.ones_like(x),)
        )
        low = tails[0] < tails[1]
        return jnp.where(low, tails[0], tails[1]) + jnp.log(jnp.where(low, slopes[0], -slopes[1]))

    def quantile(
        self, below: np.ndarray, above: np.ndarray, location: np.ndarray, *shapes: Any
    ) -> np.ndarray:
        """In NumPy, the least `x` with `P(X <= x) >= below`. `above` is `1 - below` with all its
        digits. By default, by bisection."""
        return np.asarray(_bisect(self, below, above, location, shapes), float)

    def _for_levels(self, count: int) -> "Margin":
        """The family for a column of `count` distinct values."""
        return self

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(vars(other)) == repr(vars(self))

    def __hash__(self) -> int:
        return hash(type(self))


def normal_score(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    return np.where(below < above, 1, -1) * special.ndtri(np.minimum(below, above))


def log_of(share: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """`log(share)`, given also `1 - share`."""
    return np.where(share < rest, np.log(share), np.log1p(-np.minimum(rest, 0.5)))


@jax.jit(static_argnums=0)
def _bisect(family: Margin, below: Array, above: Array, location: Array, shapes: Any) -> Array:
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
