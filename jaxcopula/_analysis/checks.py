"""Posterior predictive checks: does the sample look like tables that the model would give?"""

import functools

import numpy as np
import pandas as pd

from jaxcopula._analysis.intervals import Statistic, centring_draws, interval, shrunk
from jaxcopula._analysis.measure_set import MeasureSet
from jaxcopula._analysis.measures import simulator_for
from jaxcopula._analysis.simulation import Simulator
from jaxcopula._analysis.yardstick import Yardstick
from jaxcopula._numerics.threads import stack_results
from jaxcopula._runs.run import Run
from jaxcopula._uncertainty.summaries import widened

LEVEL = 0.05


def check(run: Run, yardstick: Yardstick, draws: int, seed: int) -> pd.DataFrame:
    simulator = simulator_for(run, draws, seed)
    measure_set = MeasureSet(yardstick, simulator.whole)
    measured = functools.partial(measure_set.evaluate, checking=True)
    in_sample = measured(simulator.whole, exact=True)
    with run.as_fitted():
        simulator.compile()
        simulator.replica(0)  # what it needs is made once, before the threads ask
        replicas = stack_results(lambda d: measured(simulator.replica(d)), range(draws))
        if simulator.scale > 1:
            tables = (simulator.replica(d, whole=True) for d in centring_draws(simulator))
            whole = np.array([measured(table) for table in tables])
            # The centre is itself an estimate, and the spread allows for that.
            replicas = shrunk(replicas, interval(whole)[0], simulator.scale / (1 + 2 / len(whole)))
    if not simulator.design.is_simple:
        replicas = _with_design_noise(simulator, measured, replicas)
    index = measure_set.index(checking=True)
    mean, lower, upper = interval(replicas)

    # The sample is pooled with the replicas, so that under the model it is just one more of them.
    pool = pd.DataFrame(np.vstack([in_sample, replicas]), columns=index)
    z = (pool - pool.mean()) / pool.std().where(lambda sd: sd > 1e-12)
    # The cube root evens out the tails, or else measures with one value would set the threshold.
    distance = (z**2).T.groupby("measure", sort=False).mean().T ** (1 / 3)
    excess = (distance - distance[1:].median()) / distance[1:].std()
    # One threshold for all measures, at the level that the replicas' worst measure passes.
    threshold = np.quantile(excess[1:].max(axis=1).fillna(0), 1 - LEVEL, method="weibull")
    columns = {
        "sample": in_sample,
        "mean": mean,
        "lower_95": lower,
        "upper_95": upper,
        "z": (in_sample - mean) / pool[1:].std().where(lambda sd: sd > 1e-12).to_numpy(),
        "flagged": (in_sample < lower - 1e-12) | (in_sample > upper + 1e-12),
        "misfit": (excess.iloc[0] > threshold)[index.get_level_values("measure")].to_numpy(),
    }
    return pd.DataFrame(columns, index)


def _with_design_noise(
    simulator: Simulator, measured: Statistic, replicas: np.ndarray
) -> np.ndarray:
    """A replica's rows are independent, so it varies less than a clustered sample does.

    Each value's variance is raised by its design effect in the sample. The noise that is added is
    that of the design's own resamples, so the values stray together as they do there.
    """
    draws = range(len(replicas))
    by_design = pd.DataFrame(stack_results(lambda d: measured(simulator.resample(d)), draws))
    by_row = pd.DataFrame(stack_results(lambda d: measured(simulator.resample_rows(d)), draws))
    excess = (by_design.var() / by_row.var() - 1).clip(lower=0)
    size = pd.DataFrame(replicas).std() * excess**0.5
    noise = ((by_design - by_design.mean()) / by_design.std() * size).to_numpy()
    return widened(replicas + np.nan_to_num(noise, posinf=0, neginf=0), simulator.design.widening)
