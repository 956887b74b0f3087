"""The measures of unordered columns: their levels' shares, and how they go with other columns."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Float

from jaxcopula._analysis.coding import Coded
from jaxcopula._analysis.panel.calendar import Calendar
from jaxcopula._analysis.statistics import Measure
from jaxcopula._data.unordered import Unordered

Members = Float[np.ndarray, "level row"]


def measures(table: Coded, calendar: Calendar) -> Iterator[Measure]:
    values = table.book.values.take(np.asarray(table.codes))
    weights = np.ones(table.rows) if table.weights is None else table.weights
    columns = list(calendar.unordered.values())
    members = [_members(own, values[j : j + own.width]) for j, own in calendar.unordered.items()]
    labels = [own.label(place) for own in columns for place in sorted(own.asked)]

    totals = [own @ weights for own in members]
    yield Measure("level_share", labels, np.concatenate([own / own.sum() for own in totals]))

    numbers = values[calendar.order]
    weighted = np.vstack(members) * weights
    means = np.nan_to_num(numbers) @ weighted.T / (~np.isnan(numbers) @ weighted.T)
    wheres = [f"{name} given {label}" for name in calendar.periods for label in labels]
    yield Measure("level_mean", wheres, means.ravel())

    wheres = [f"{a.name}, {b.name}" for a, b in itertools.combinations(columns, 2)]
    found = [_cramers_v(a * weights @ b.T) for a, b in itertools.combinations(members, 2)]
    yield Measure("cramers_v", wheres, np.array(found))


def with_every_answer(table: Coded, unordered: Mapping[int, Unordered]) -> Coded:
    """With a value in the cells after a yes, so that only a missing level leaves gaps."""
    if not unordered:
        return table
    codes = np.array(table.codes)
    seen = table.seen
    for first, own in unordered.items():
        for j in range(first + 1, first + own.width):
            codes[j, seen[first] & ~seen[j]] = table.book.starts[j, 0]
    return table._replace(codes=codes)


def _members(column: Unordered, cells: np.ndarray) -> Members:
    """1 where a row has a level. A row whose level is missing has none."""
    return (column.places(cells) == np.sort(column.asked)[:, None]).astype(float)


def _cramers_v(counts: Float[np.ndarray, "level other"]) -> float:
    """With Bergsma's (2013) correction, so that a sample's compares with a population's."""
    counts = counts[counts.any(1)][:, counts.any(0)]
    if min(counts.shape) < 2:
        return np.nan
    total = counts.sum()
    steps = np.array(counts.shape) - 1
    phi_squared = (counts**2 / np.outer(counts.sum(1), counts.sum(0))).sum() - 1
    excess = np.maximum(phi_squared - steps.prod() / (total - 1), 0)
    return float(np.sqrt(excess / (steps - steps**2 / (total - 1)).min()))
