"""The sums over a panel's rows that follow each unit's values through time, in NumPy or JAX."""

from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcopula._analysis.panel import changes, spells
from jaxcopula._analysis.panel.calendar import Pair
from jaxcopula._analysis.yardstick import Yardstick
from jaxcopula._numerics.arrays import Leaf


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
        cls, yardstick: Yardstick, pairs: tuple[Pair, ...], windows: tuple[tuple[int, ...], ...]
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
        return cls(sets, yardstick.classes.most, tuple(averages), calendar.timeline, states)


class ByValue(NamedTuple):
    """What the sums need of each value in a codebook."""

    value: Float[Leaf, "column place"]
    rank: Float[Leaf, "column place"]
    level: Int[Leaf, "column place"]  # its class, or one past the last for a gap
    fifth: Int[Leaf, "column place"]
    states: tuple[Int[Leaf, "column place"], ...]

    @classmethod
    def of(cls, values: np.ndarray, yardstick: Yardstick, plan: Plan) -> Self:
        level = np.where(np.isnan(values), plan.classes, yardstick.classes.of(values))
        is_in = {"zero": values == 0, "poverty": values < yardstick.lines[:, None]}
        states = tuple(spells.states(values, is_in[state]) for state in plan.states)
        return cls(values, yardstick.ranks(values), level, yardstick.fifths(values), states)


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
) -> Dynamics:
    xp = codes.__array_namespace__()
    values = by_value.value.take(codes)
    incomes = [
        sum(factor * values[column] for column, factor in zip(*average, strict=True))
        for average in plan.averages
    ]
    ranks = [
        _by_class(
            by_value.level.take(codes[i]), by_value.rank.take(codes[j]), weights, plan.classes
        )
        for i, j in plan.sets.pairs
    ]
    return Dynamics(
        xp.stack(ranks),
        xp.asarray(incomes).reshape(len(incomes), codes.shape[1]),
        changes.percentiles(plan.sets, values, by_value.fifth.take(codes), weights),
        tuple(spells.steps(plan.timeline, each.take(codes), weights) for each in by_value.states),
    )


def _by_class(level: Leaf, x: Leaf, weights: np.ndarray | None, classes: int) -> Leaf:
    if isinstance(level, np.ndarray):
        return np.bincount(level, x if weights is None else x * weights, classes)[:classes]
    return (jax.nn.one_hot(level, classes, dtype=x.dtype, axis=0) * x).sum(1)
