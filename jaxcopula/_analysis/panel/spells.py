"""Spells in a state, such as poverty: how long they last, and how soon people return.

A spell's duration is known only if its start was seen. It counts for as long as it is seen, and is
censored at a gap or at the panel's end. The sums run in NumPy or JAX.
"""

import functools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Real

from jaxcopula._analysis.panel.calendar import SKIPPED
from jaxcopula._analysis.statistics import Measure
from jaxcopula._numerics.arrays import Leaf

OUT, IN, UNSEEN = range(3)
_MANY_ROWS = 4000
_PACKED_COLUMNS = 31  # whose states fit in one number

Steps = Real[Leaf, "duration 3 3"]
"""Counts by the periods so far in a state (0 if not known), that state, and the next one."""


def states(values: np.ndarray, is_in: Bool[np.ndarray, "column place"]) -> np.ndarray:
    return np.where(np.isnan(values), UNSEEN, is_in).astype(np.int8)


def steps(
    timeline: tuple[int, ...],
    by_column: Int[Leaf, "column row"],
    weights: Float[np.ndarray, " row"] | None,
) -> Steps:
    """From each cell's state."""
    xp = by_column.__array_namespace__()
    is_long = by_column.shape[1] > _MANY_ROWS and len(by_column) <= _PACKED_COLUMNS
    if is_long and weights is None and isinstance(by_column, np.ndarray):
        by_column, weights = _distinct(by_column)
    columns = np.array([SKIPPED, *timeline])
    path = xp.where(
        (columns == SKIPPED)[:, None], np.int8(UNSEEN), by_column[columns].astype(np.int8)
    )
    before, now, later = path[:-2], path[1:-1], path[2:]
    time = np.arange(1, len(now) + 1, dtype=np.min_scalar_type(-9 * len(columns)))[:, None]
    # A spell's start is held as twice its time, plus 1 if it was seen to start.
    start = _running_maximum((now != before) * (2 * time + (before != UNSEEN)))
    duration = (start & 1) * (time + 1 - (start >> 1))
    keys = (9 * duration + 3 * now + later).ravel()
    size = 9 * len(timeline)
    if isinstance(keys, np.ndarray):
        spread = None if weights is None else np.tile(weights, len(now))
        return np.bincount(keys, spread, size).reshape(-1, 3, 3)
    return jnp.bincount(keys, length=size).reshape(-1, 3, 3)


def _distinct(by_column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each path through the states once, and how many rows take it."""
    dtype = np.int32 if len(by_column) < 16 else np.int64
    packed: np.ndarray = np.zeros(by_column.shape[1], dtype)
    for column in by_column[::-1]:
        packed <<= 2
        packed |= column
    paths, counts = np.unique(packed, return_counts=True)
    shifts = 2 * np.arange(len(by_column), dtype=packed.dtype)[:, None]
    return (paths >> shifts).astype(np.int8) & 3, counts.astype(float)


def _running_maximum(x: Leaf) -> Leaf:
    if not isinstance(x, np.ndarray):
        return jnp.maximum.accumulate(x)
    for place in range(1, len(x)):  # far quicker than `accumulate`, which is not vectorised
        np.maximum(x[place - 1], x[place], out=x[place])
    return x


@functools.cache
def longest(timeline: tuple[int, ...]) -> int:
    """The longest known duration after which a next period can be seen."""
    breaks = [-1, *np.flatnonzero(np.equal(timeline, SKIPPED)), len(timeline)]
    return int(np.diff(breaks).max()) - 3


def measures(state: str, counts: Steps, most: int) -> Iterator[Measure]:
    """The hazards up to the duration `most`, and Kaplan and Meier's curve with its area."""
    seen = np.asarray(counts)[: most + 1, :UNSEEN, :UNSEEN]
    exits = seen[:, IN, OUT] / seen[:, IN].sum(1)
    returns = seen[1:, OUT, IN] / seen[1:, OUT].sum(1)
    survival = np.cumprod(1 - exits[1:])
    survival[np.cumsum(survival == 0) > 0] = 0  # once all have left, no later hazard matters
    durations, limits = _names(most)
    yield Measure(f"{state}_exit", [*durations, "duration unknown"], np.append(exits[1:], exits[0]))
    yield Measure(f"{state}_survival", durations, survival)
    yield Measure(f"{state}_spell_length", limits, 1 + survival.cumsum())
    yield Measure(f"{state}_return", durations, returns)


@functools.cache
def _names(most: int) -> tuple[list[str], list[str]]:
    durations = range(1, most + 1)
    return [f"duration {d}" for d in durations], [f"up to {d + 1}" for d in durations]
