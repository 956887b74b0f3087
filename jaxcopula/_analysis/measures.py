"""The measures of a fit: the built-in ones, a user's own, and the probability of a box."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcopula._analysis import intervals
from jaxcopula._analysis.coding import Coded
from jaxcopula._analysis.plan import Options, Plan
from jaxcopula._analysis.simulation import GeneralSimulator, Simulator
from jaxcopula._copulas.base import check_count
from jaxcopula._errors import InputError, suggest
from jaxcopula._fit.run import Run

Box = Mapping[Hashable, Any]


def simulator_for(run: Run, draws: int, seed: int) -> Simulator:
    check_count("draws", draws, least=40)
    check_count("seed", seed, least=0)
    with run.as_fitted():
        return (Simulator if run.sample.is_plain else GeneralSimulator)(run, int(draws), int(seed))


def built_in(run: Run, options: Options, draws: int, seed: int) -> pd.DataFrame:
    simulator = simulator_for(run, draws, seed)
    plan = Plan(run, simulator.whole, options)
    sample = plan.evaluate(simulator.whole, exact=True)
    with run.as_fitted():
        table = intervals.estimate(simulator, plan.evaluate, sample, rows=None, threads=True)
    table.index = plan.index(checking=False)
    if plan.panel:
        classes = plan.class_table().to_dict("index")
        table.attrs = {"classes": classes, "line": plan.line, "cutoff": plan.cutoff}
    return table


def of_function(
    run: Run, function: Callable[[pd.DataFrame], Any], draws: int, rows: int | None, seed: int
) -> pd.DataFrame:
    simulator = simulator_for(run, draws, seed)
    if rows is not None:
        check_count("rows", rows, least=2)

    def named(table: Coded) -> pd.Series:
        # A function cannot know of weights, so it gets rows in proportion to them.
        result = function(table.evened().frame(run.columns))
        try:
            return pd.Series({"value": result} if np.isscalar(result) else result, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The function must return a number, or a list, dict or Series of numbers, not "
                f"{type(result).__name__} ({error})."
            ) from error

    sample = named(simulator.whole)

    def statistic(table: Coded) -> np.ndarray:
        return named(table).reindex(sample.index).to_numpy()

    with run.as_fitted():
        table = intervals.estimate(simulator, statistic, sample.to_numpy(), rows, threads=False)
    return table.set_axis(sample.index)


def box_share(run: Run, box: Box, given: Box | None) -> Callable[[pd.DataFrame], float]:
    """The share of the rows in `given` that are in `box`, among those with no such cell missing."""
    given, names = {} if given is None else given, [column.name for column in run.columns]
    for each in box, given:
        if not isinstance(each, Mapping):
            raise InputError(f"A box is a dict such as {{'a': 0, 'b': (1, None)}}, not {each!r}.")
        for name, side in each.items():
            if name not in names:
                raise InputError(f"The fit has no column {name!r}. {suggest(name, names)}")
            if np.shape(side) not in ((), (2,)):
                raise InputError(f"For {name!r} give a value or (lowest, highest), not {side!r}.")
            if np.ndim(side) and np.asarray(side).dtype.kind in "iuf" and side[0] > side[1]:
                raise InputError(f"The range {side!r} for {name!r} runs backwards. Swap its ends.")

    def inside(frame: pd.DataFrame, sides: Box) -> np.ndarray:
        found = np.ones(len(frame), bool)
        for name, side in sides.items():
            low, high = side if np.ndim(side) else (side, side)
            try:
                found &= True if low is None else (frame[name] >= low).to_numpy(bool)
                found &= True if high is None else (frame[name] <= high).to_numpy(bool)
            except TypeError as error:
                raise InputError(f"Column {name!r} cannot be compared with {side!r}.") from error
        return found

    def share(frame: pd.DataFrame) -> float:
        frame = frame.dropna(subset=list({*box, *given}))
        chosen = inside(frame, box)[inside(frame, given)]
        return float(chosen.mean()) if len(chosen) else np.nan

    return share
