"""The probability of one box given another."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxcopula._analysis import intervals
from jaxcopula._analysis.coding import Coded
from jaxcopula._analysis.measures import simulator_for
from jaxcopula._data.columns import Column
from jaxcopula._data.conditions import Box, read_box
from jaxcopula._errors import InputError
from jaxcopula._margins.detect import matches_atom
from jaxcopula._runs.run import Run

_FEW_ROWS = 10


def probability(
    run: Run, box: object, given: object, draws: int, rows: int | None, seed: int
) -> tuple[pd.Series, list[str]]:
    """The result, and any warnings. In the sample, rows that lack a named cell do not count."""
    event, condition = (read_box(run.dataset, each, covariates=False) for each in (box, given))
    places = {column.name: j for j, column in enumerate(run.columns)}
    for name, (low, high) in condition.items():
        if low == high and not _has_mass(run.columns[places[name]], low):
            raise InputError(
                f"Column {name!r} is continuous at {low:.10g}, so no simulated row has just that "
                "value. Give a range around it as (lowest, highest), or draw rows by "
                "`sample(n, given=...)` and count them."
            )
    simulator = simulator_for(run, draws, seed)
    size = intervals.table_rows(simulator, rows)

    def shares(table: Coded) -> np.ndarray:
        """Of the condition's rows, those in the event; and of all rows, those in the condition."""
        codes = np.asarray(table.codes)
        values = {name: table.book.values.take(codes[places[name]]) for name in event | condition}
        counted = np.ones(table.rows) if table.weights is None else table.weights
        counted = counted * _inside(values, dict.fromkeys(values, (-np.inf, np.inf)))
        chosen = counted * _inside(values, condition)
        with np.errstate(invalid="ignore"):
            within = (chosen * _inside(values, event)).sum() / chosen.sum()
            return np.array([within, chosen.sum() / counted.sum()])

    with run.as_fitted():
        in_sample = shares(simulator.whole)
        results = intervals.estimate(simulator, shares, in_sample, rows, threads=False).table()
    chance, met = results["mean"]
    remedy = "Raise `rows`, or widen the box."
    if not all(run.columns[places[name]].spec.is_parametric for name in event | condition):
        remedy += " An empirical margin ends at the sample's last value; a parametric one does not."
    doubts = []
    fewer = min(chance, 1 - chance) * met * size
    if np.isnan(chance):
        doubts.append(f"Next to none of the {size} simulated rows meets `given`. {remedy}")
    elif fewer < _FEW_ROWS and np.isfinite([*event.values()]).any():
        where = "in the box" if chance < 0.5 else "outside the box"
        if condition:
            where += " and meet `given`"
        doubts.append(
            f"Of the {size} simulated rows, about {fewer:.1g} lie {where}, so the probability and "
            f"its interval cannot be trusted. {remedy}"
        )
    return results.iloc[0].rename("probability"), doubts


def _inside(values: dict[Hashable, np.ndarray], box: Box) -> np.ndarray:
    sides = [(values[name] >= low) & (values[name] <= high) for name, (low, high) in box.items()]
    return np.all(sides, axis=0)


def _has_mass(column: Column, value: float) -> bool:
    spec = column.spec
    if isinstance(spec.censor_below, str) or isinstance(spec.censor_above, str):
        return True
    if value in (spec.censor_below, spec.censor_above) or spec.is_discrete:
        return True
    if spec.is_parametric:
        return bool(matches_atom(value, np.array(spec.atoms or ())).any())
    margin = column.margin
    is_tied = margin.is_atom | (margin.counts > 1.5)
    return value in margin.values[is_tied] or bool(margin.is_atom.all())
