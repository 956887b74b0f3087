"""The built-in measures of a fit."""

from typing import NamedTuple

import pandas as pd
from scipy import special

from jaxcopula._analysis import inequality, intervals
from jaxcopula._analysis.coding import Coded
from jaxcopula._analysis.measure_set import MeasureSet
from jaxcopula._analysis.options import MeasureOptions
from jaxcopula._analysis.panel.calendar import Calendar
from jaxcopula._analysis.simulation import GeneralSimulator, Simulator
from jaxcopula._analysis.yardstick import Yardstick
from jaxcopula._runs.run import Run
from jaxcopula._uncertainty import tails
from jaxcopula._uncertainty.summaries import widened
from jaxcopula._validate import check_count

_MOST_DRAWS = 10**9  # each takes over 100 bytes and a millisecond


def check_draws(draws: int, seed: int) -> None:
    check_count("draws", draws, least=40, most=_MOST_DRAWS)
    check_count("seed", seed, least=0)


def simulator_for(run: Run, draws: int, seed: int) -> Simulator:
    check_draws(draws, seed)
    with run.as_fitted():
        return (Simulator if run.dataset.is_plain else GeneralSimulator)(run, int(draws), int(seed))


def calendar_of(run: Run) -> Calendar:
    return Calendar.of(run.dataset, run.periods, run.spec)


def yardstick_of(run: Run, options: MeasureOptions) -> Yardstick:
    return Yardstick(calendar_of(run), Coded.of(run.values, run.dataset.data.weights), options)


class Measured(NamedTuple):
    draws: intervals.Draws
    index: pd.MultiIndex
    yardstick: Yardstick

    def table(self) -> pd.DataFrame:
        results = self.draws.table(MeasureSet.is_unbounded(self.index))
        results.index = self.index
        results.attrs = self.yardstick.described()
        return results


def built_in(run: Run, yardstick: Yardstick, draws: int, seed: int) -> Measured:
    simulator = simulator_for(run, draws, seed)
    measure_set = MeasureSet(yardstick, simulator.whole)
    in_sample = measure_set.evaluate(simulator.whole, exact=True)
    with run.as_fitted():
        found = intervals.estimate(
            simulator, measure_set.evaluate, in_sample, rows=None, threads=True
        )
    index = measure_set.index(checking=False)
    return Measured(_with_few_at_the_top(found, index, run.dataset.weights.sum()), index, yardstick)


def _with_few_at_the_top(
    draws: intervals.Draws, index: pd.MultiIndex, rows: float
) -> intervals.Draws:
    """A top share rests on few people, and a bootstrap takes their spread as known. So its draws
    are widened as Student's t widens the interval of so few people's mean."""
    model, bootstrap = draws.model.copy(), draws.bootstrap.copy()
    for name, share in inequality.TOPS.items():
        people = max(share * rows, 3)
        ratio = special.stdtrit(people - 1, 0.975) / special.ndtri(0.975)
        chosen = index.get_level_values("measure").str.endswith(name)
        for own in model, bootstrap:
            own[:, chosen] = widened(own[:, chosen], ratio * (people / (people - 1)) ** 0.5)
    return draws._replace(model=model, bootstrap=bootstrap)


def unlike_sample(run: Run) -> list[str]:
    """Why the sample's own values are no estimates of the model's, if they are not."""
    doubts = hidden_rows(run)
    specs = [column.spec for column in run.columns if column.spec.tail]
    if coded := [repr(spec.column) for spec in specs if spec.censor_above is not None]:
        doubts.append(
            f"The model's values follow the Pareto tail of {', '.join(coded[:5])} above its top "
            "code. The sample's stop there, so a gap between them is no misfit."
        )
    shapes = run.summary["upper_95"]
    if heavy := [repr(x.column) for x in specs if shapes[tails.name_of(x.column, "shape")] >= 1]:
        doubts.append(
            f"The Pareto tail of {', '.join(heavy[:5])} may be so heavy that it has no mean. The "
            "model's means, spreads and shares of income are then not to be trusted, though its "
            "quantiles and ranks are."
        )
    return doubts


def hidden_rows(run: Run) -> list[str]:
    truncated = [repr(column.name) for column in run.columns if column.spec.is_truncated]
    if not truncated:
        return []
    return [
        f"The model's values are for all rows, also those that the truncation of "
        f"{', '.join(truncated[:5])} hides. The sample's are for the rows that were seen, so a gap "
        "between them is no misfit. The checks compare like with like."
    ]
