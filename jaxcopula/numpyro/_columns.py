"""One margin's values as cells: exact, censored, missing or impossible."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, ExpandedDistribution

from jaxcopula._cells.cells import Cells, Kind, kinds_of
from jaxcopula._errors import InputError
from jaxcopula._numerics.arrays import Leaf, is_concrete, select
from jaxcopula._numerics.logspace import Prob
from jaxcopula._numerics.lookup import look_up
from jaxcopula.numpyro._families import law_of
from jaxcopula.numpyro._laws import AbstractLaw, Bounds, Number
from jaxcopula.numpyro._tails import ALWAYS, NEVER, completed, is_zero, log_between


class Observed(NamedTuple):
    """Each cell is the value `high`, or if it `is_range`, anything in `(low, high]`."""

    low: Leaf
    high: Leaf
    is_range: Leaf
    kind: Leaf


class Column(NamedTuple):
    law: AbstractLaw
    is_same_for_all_rows: bool
    width: int = 1  # how many of the table's columns it takes
    censored: tuple[Number, Number] | None = None  # on the left, and on the right

    @classmethod
    def of(cls, margin: Distribution) -> Self:
        if isinstance(margin, ExpandedDistribution):
            return cls.of(margin.base_dist)
        names = {parent.__name__ for parent in type(margin).__mro__}
        if "LeftCensoredDistribution" in names:
            return cls(law_of(margin.base_dist), False, 1, (margin.censored, False))
        if "RightCensoredDistribution" in names:
            return cls(law_of(margin.base_dist), False, 1, (False, margin.censored))
        if "IntervalCensoredDistribution" not in names:
            return cls(law_of(margin), not margin.batch_shape)
        flags = margin.left_censored, margin.right_censored
        if is_concrete(flags) and np.logical_and(*flags).any():
            raise InputError(
                "IntervalCensoredDistribution has a value that is censored on both sides, so it "
                "lies in no one interval. Give it as NaN, or drop its row."
            )
        return cls(law_of(margin.base_dist), False, 2, flags)

    def observe(self, values: Leaf) -> Observed:
        """From this margin's columns of the table. What is on the host stays there."""
        xp = np if is_concrete((values, self.censored)) else jnp
        low, high = values[..., 0], values[..., -1]
        is_range = np.zeros(high.shape, bool)
        if self.censored is not None:
            left, right = (xp.asarray(flag, bool) for flag in self.censored)
            is_range = left | right | (low != high)
            low, high = xp.where(left, -np.inf, low), xp.where(right, np.inf, high)
        place = self.law.place(high)
        from_zero = xp.where(is_range, low == -np.inf, place.is_lowest)
        to_one = xp.where(is_range, high == np.inf, place.is_highest)
        kind = kinds_of(~is_range & ~place.is_atom, from_zero, to_one, xp)
        kind = xp.where(xp.isnan(low) | xp.isnan(high), Kind.MISSING.value, kind)
        return Observed(low, high, is_range, kind)

    def bounds(self, seen: Observed) -> Bounds:
        exact = self._exact_bounds(seen.high)
        if self.censored is None:
            return select(jnp.isnan(seen.high), Bounds(NEVER, ALWAYS, jnp.zeros(())), exact)
        left, right = self.censored
        lower = self.law.tails(seen.low)
        found = select(
            seen.is_range, Bounds(lower, exact.upper, log_between(lower, exact.upper)), exact
        )
        is_missing = jnp.isnan(seen.low) | jnp.isnan(seen.high)
        found = select(is_missing, Bounds(NEVER, ALWAYS, jnp.zeros(())), found)
        return found._replace(log_prob=jnp.where(left & right, jnp.nan, found.log_prob))

    def _exact_bounds(self, x: Leaf) -> Bounds:
        """Counts repeat, so each distinct one is evaluated once where that is possible."""
        if self.is_same_for_all_rows and is_concrete(x):
            distinct, index = np.unique(x, return_inverse=True)
            if 4 * len(distinct) < x.size:
                found = self.law.bounds(distinct)
                return jax.tree.map(lambda each: look_up(each, index.reshape(x.shape)), found)
        return self.law.bounds(x)


def to_cells(bounds: Bounds, kind: Leaf) -> tuple[Cells, Array]:
    """From arrays of (row, column): the cells, and what each adds to the copula's likelihood.

    That is a point's log density, -inf for an impossible value, and NaN where a bound is lost. The
    last two get harmless cells, so that the other rows keep their values.
    """
    (lower, upper, log_width), log_margins = _finished(bounds, kind)
    return Cells(lower, upper, log_width, kind), log_margins


@jax.jit
def _finished(bounds: Bounds, kind: Leaf) -> tuple[Bounds, Array]:
    lower, upper, log_prob = bounds
    is_point = kind == Kind.POINT
    is_impossible = is_zero(log_prob)
    at_an_end = is_zero(upper.log) | is_zero(jnp.where(is_point, upper.log_c, lower.log_c))
    is_lost = at_an_end | jnp.isnan(log_prob + sum(lower) + sum(upper))
    log_margins = jnp.where(is_lost, jnp.nan, jnp.where(is_point, log_prob, 0.0))
    log_margins = jnp.where(is_impossible, -jnp.inf, log_margins)

    quarter = Prob(math.log(0.25), math.log(0.75))  # type: ignore[arg-type]
    harmless = Bounds(quarter, quarter.flip(), jnp.log(0.5))
    lower, upper, log_prob = select(is_impossible | is_lost, harmless, bounds)
    upper = completed(select((kind == Kind.RIGHT) | (kind == Kind.MISSING), ALWAYS, upper))
    lower = completed(select((kind == Kind.LEFT) | (kind == Kind.MISSING), NEVER, lower))
    log_width = jnp.where(is_point, 0.0, log_prob)
    return Bounds(select(is_point, upper, lower), upper, log_width), log_margins
