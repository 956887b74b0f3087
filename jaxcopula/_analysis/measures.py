"""The built-in measures of a fit."""

import pandas as pd

from jaxcopula._analysis import intervals
from jaxcopula._analysis.measure_set import Plan
from jaxcopula._analysis.options import Options
from jaxcopula._analysis.simulation import GeneralSimulator, Simulator
from jaxcopula._runs.run import Run
from jaxcopula._validate import check_count

_MOST_DRAWS = 1_000_000


def simulator_for(run: Run, draws: int, seed: int) -> Simulator:
    check_count("draws", draws, least=40, most=_MOST_DRAWS)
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


def unlike_sample(run: Run) -> list[str]:
    """Why the sample's own values are no estimates of the model's, if they are not."""
    truncated = [repr(column.name) for column in run.columns if column.rule.is_truncated]
    return [
        f"The model's values are for all rows, also those that the truncation of "
        f"{', '.join(truncated[:5])} hides. The sample's are for the rows that were seen, so a gap "
        "between them is no misfit. The checks compare like with like."
    ] * bool(truncated)
