"""The built-in measures of a fit."""

import pandas as pd

from jaxcopula._analysis import intervals
from jaxcopula._analysis.measure_set import MeasureSet
from jaxcopula._analysis.options import MeasureOptions
from jaxcopula._analysis.simulation import GeneralSimulator, Simulator
from jaxcopula._runs.run import Run
from jaxcopula._validate import check_count

_MOST_DRAWS = 10**9  # each takes over 100 bytes and a millisecond


def simulator_for(run: Run, draws: int, seed: int) -> Simulator:
    check_count("draws", draws, least=40, most=_MOST_DRAWS)
    check_count("seed", seed, least=0)
    with run.as_fitted():
        return (Simulator if run.dataset.is_plain else GeneralSimulator)(run, int(draws), int(seed))


def built_in(run: Run, options: MeasureOptions, draws: int, seed: int) -> pd.DataFrame:
    simulator = simulator_for(run, draws, seed)
    measure_set = MeasureSet(run, simulator.whole, options)
    in_sample = measure_set.evaluate(simulator.whole, exact=True)
    with run.as_fitted():
        results = intervals.estimate(
            simulator, measure_set.evaluate, in_sample, rows=None, threads=True
        )
    results.index = measure_set.index(checking=False)
    if measure_set.is_panel:
        classes = measure_set.class_limits().to_dict("index")
        results.attrs = {"classes": classes, "line": measure_set.line, "cutoff": measure_set.cutoff}
    return results


def unlike_sample(run: Run) -> list[str]:
    """Why the sample's own values are no estimates of the model's, if they are not."""
    truncated = [repr(column.name) for column in run.columns if column.spec.is_truncated]
    if not truncated:
        return []
    return [
        f"The model's values are for all rows, also those that the truncation of "
        f"{', '.join(truncated[:5])} hides. The sample's are for the rows that were seen, so a gap "
        "between them is no misfit. The checks compare like with like."
    ]
