"""The sums over a panel's rows that follow each unit's values through time, in NumPy or JAX."""

from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcopula._analysis.panel import changes, spells
from jaxcopula._analysis.panel.calendar import Pair
from jaxcopula._analysis.yardstick import Yardstick
from jaxcopula._numerics.arrays import Leaf

# A value's marks have two bits for each state, then its fifth, and then its class. A gap's class
# is one past the last.
_FIFTH, _LEVEL = 4, 7


class Average(NamedTuple):
    columns: tuple[int, ...]
    factors: tuple[float, ...]  # which sum to 1


class Plan(NamedTuple):
    sets: changes.Sets
    classes: int
    averages: tuple[Average, ...]  # over each window
    timeline: tuple[int, ...]
    states: tuple[str, ...]  # whose spells are counted

    @classmethod
    def of(
        cls,
        yardstick: Yardstick,
        pairs: tuple[Pair, ...],
        windows: tuple[tuple[int, ...], ...],
    ) -> Self:
        calendar = yardstick.calendar
        averages = []
        for window in windows:
            delays = np.array([calendar.lag((window[0], column)) for column in window])
            factors = (1.0 + yardstick.options.discount) ** -delays
            averages.append(Average(window, tuple((factors / factors.sum()).tolist())))
        states: tuple[str, ...] = ("zero", "poverty") if yardstick.has_zeros else ("poverty",)
        if spells.longest(calendar.timeline) < 1:
            states = ()
        sets = changes.Sets(pairs, tuple(map(calendar.lag, pairs)))
        classes = yardstick.classes.most
        return cls(sets, classes, tuple(averages), calendar.timeline, states)


class ByValue(NamedTuple):
    """What the sums need of each value in a codebook."""

    value: Float[Leaf, "column place"]
    amount: Float[Leaf, "column place"] | None  # the same with NaN for a negative one, if any is
    rank: Float[Leaf, "column place"]
    marks: Int[Leaf, "column place"]  # in one number, since a look-up is slow: see `_FIFTH`

    @classmethod
    def of(cls, values: np.ndarray, yardstick: Yardstick, plan: Plan) -> Self:
        level = np.where(np.isnan(values), plan.classes, yardstick.classes.of(values))
        marks = (level << _LEVEL) | (yardstick.fifths(values) << _FIFTH)
        is_in = {"zero": values == 0, "poverty": values < yardstick.lines[:, None]}
        for place, state in enumerate(plan.states):
            marks |= spells.states(values, is_in[state]) << 2 * place
        marks = marks.astype(np.promote_types(np.min_scalar_type(-marks.max() - 1), np.int16))
        amount = np.where(values < 0, np.nan, values) if (values < 0).any() else None
        return cls(values, amount, yardstick.ranks(values), marks)


class Dynamics(NamedTuple):
    ranks: Float[Leaf, "pair level"]  # the sum of the later ranks, by the earlier class
    incomes: Float[Leaf, "window row"]  # averaged over it; NaN for a row with a gap there
    changes: changes.Percentiles
    spells: tuple[spells.Steps, ...]


def sums(
    plan: Plan,
    codes: Int[Leaf, "column row"],
    by_value: ByValue,
    weights: Float[np.ndarray, " row"] | None,
    is_rough: bool = False,
) -> Dynamics:
    """A table that is far longer than the sample may be summed roughly."""
    xp = codes.__array_namespace__()
    values = by_value.value.take(codes)
    incomes = [_averaged(values, average) for average in plan.averages]
    marks = by_value.marks.take(codes)
    levels = marks >> _LEVEL
    ranks = [
        _by_class(levels[i], by_value.rank.take(codes[j]), weights, plan)
        for i, j in plan.sets.pairs
    ]
    amounts = values if by_value.amount is None else by_value.amount.take(codes)
    fifths = (marks >> _FIFTH) & 7
    states = [(marks >> 2 * place) & 3 for place in range(len(plan.states))]
    return Dynamics(
        xp.stack(ranks),
        xp.asarray(incomes).reshape(len(incomes), codes.shape[1]),
        changes.percentiles(plan.sets, amounts, fifths, weights, is_rough),
        tuple(spells.steps(plan.timeline, own, weights) for own in states),
    )


def _averaged(values: Float[Leaf, "column row"], average: Average) -> Float[Leaf, " row"]:
    xp = values.__array_namespace__()
    is_whole = average.columns == tuple(range(len(values)))
    own = values if is_whole else values[np.array(average.columns)]
    return xp.einsum("j,jk->k", np.array(average.factors), own)


def _by_class(level: Leaf, x: Leaf, weights: np.ndarray | None, plan: Plan) -> Leaf:
    classes = plan.classes
    if isinstance(level, np.ndarray):
        return np.bincount(level, x if weights is None else x * weights, classes)[:classes]
    return (jax.nn.one_hot(level, classes, dtype=x.dtype, axis=0) * x).sum(1)
