"""Whether a statistic asks about something too rare for the simulated tables or the sample."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcopula._analysis.coding import Coded
from jaxcopula._analysis.intervals import Statistic
from jaxcopula._analysis.simulation import Simulator

_TABLES = 5
_INNER = 30  # rows, next to the outermost ones, with which those are compared
_DOMINANT = 4.0
_MORE_ROWS = "Raise `rows` to some hundreds of times the inverse of its chance."
_PARAMETRIC = (
    "An empirical margin ends at the sample's last value, so give it {'tail': 'pareto'} or fit a "
    "parametric one."
)


def doubts(
    simulator: Simulator, statistic: Statistic, results: pd.DataFrame, size: int
) -> list[str]:
    """Warnings about the `results`, which came from simulated tables of `size` rows."""
    columns = simulator.run.columns
    ordered = simulator.run.dataset.ordered
    parametric = [j for j in ordered if columns[j].spec.is_parametric or columns[j].spec.tail]
    empirical = [j for j in ordered if j not in parametric]
    ends = results[["lower_95", "upper_95"]].to_numpy()
    is_unseen = np.isnan(ends).any(1)
    is_certain = (ends == 0).all(1) | (ends == 1).all(1)
    if is_certain.any():
        is_unseen |= is_certain & _is_share(simulator.part, statistic)
    is_far = np.zeros(len(results), bool)
    if parametric:
        tables = (simulator.population(draw, size, draw + 1) for draw in range(_TABLES))
        is_far = np.mean([_rests_on_ends(t, parametric, 3, statistic) for t in tables], 0) > 0.5
    found = []
    if (is_far | is_unseen).any():
        remedy = f"{_MORE_ROWS} {_PARAMETRIC}" if empirical else _MORE_ROWS
        found.append(
            f"{_named(results, is_far | is_unseen)} rests on next to none of the {size} simulated "
            f"rows, so the model's value and interval cannot be trusted. {remedy}"
        )
    if empirical and (is_far := _rests_on_ends(simulator.whole, empirical, 1, statistic)).any():
        found.append(
            f"{_named(results, is_far)} rests on the most extreme of the sample's rows, so its "
            f"interval cannot be trusted, however many `rows` are simulated. {_PARAMETRIC}"
        )
    return found


def _named(results: pd.DataFrame, chosen: np.ndarray) -> str:
    names = ", ".join(map(repr, results.index[chosen][:5]))
    return "The result" if len(results) == 1 else f"The result for {names}"


def _is_share(sample: Coded, statistic: Statistic) -> np.ndarray | bool:
    """Whether a result lies between 0 and 1 once some rows lie very far out. A median or a least
    value that is 0 does not."""
    values = sample.book.values.take(sample.codes).T
    rng = np.random.default_rng(0)
    sides = rng.choice([-1e30, 0, 1e30], (len(values), 1), p=[0.05, 0.9, 0.05])
    sides[:2] = [[-1e30], [1e30]]
    try:
        with warnings.catch_warnings(action="ignore"):
            found = statistic(Coded.of(np.where(sides, sides, values)))
    except Exception:  # the function is the user's, and may fail in any way on such values
        return False
    return (found > 1e-9) & (found < 1 - 1e-9)


def _rests_on_ends(
    table: Coded, columns: Sequence[int], outer: int, statistic: Statistic
) -> np.ndarray:
    """Whether pulling in the columns' `outer` values at each end moves a result far more than
    pulling in the many next to them. A mean feels both alike, and a maximum only the first."""
    whole = statistic(table)
    seen = table.seen
    pulled = [np.array(table.codes), np.array(table.codes)]
    for j in columns:
        order = np.argsort(pulled[0][j])[: seen[j].sum()]
        inner = min(outer + _INNER, len(order) // 3)
        if inner <= outer:
            continue
        for rows in order, order[::-1]:
            pulled[0][j, rows[:outer]] = pulled[0][j, rows[outer]]
            pulled[1][j, rows[outer:inner]] = pulled[1][j, rows[inner]]
    by_outer, by_inner = (np.abs(statistic(table._replace(codes=t)) - whole) for t in pulled)
    return (by_outer > _DOMINANT * by_inner) & (by_outer > 1e-9 * np.abs(whole))
