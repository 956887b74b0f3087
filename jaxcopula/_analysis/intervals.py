"""A statistic's credible interval under a fit, beside its bootstrap interval in the sample."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxcopula._analysis.simulation import Simulator
from jaxcopula._numerics.threads import in_background, in_parallel

Statistic = Callable[[np.ndarray], np.ndarray]
_ROWS_A_ROOT = 400
_FRESH_TABLES = 24


def interval(draws: np.ndarray) -> np.ndarray:
    """The mean and the 2.5% and 97.5% points of each column; NaN if most of its draws are."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        # This rule leaves 2.5% beyond each end on average, however few the draws.
        ends = np.nanquantile(draws, [0.025, 0.975], axis=0, method="weibull")
        found = np.vstack([np.nanmean(draws, axis=0), ends])
    return np.where(np.isnan(draws).mean(0) > 0.5, np.nan, found)


def estimate(
    simulator: Simulator, statistic: Statistic, sample: np.ndarray, rows: int | None, threads: bool
) -> pd.DataFrame:
    """`sample` is the statistic's value in the sample. `threads` says that it is thread-safe.

    All draws share their random numbers, so simulation noise moves the interval and hardly widens
    it. That move is then measured on fresh tables, and taken out.
    """
    # Between two draws a share of about 1 / sqrt(n) of the rows changes sides, and they alone add
    # noise. So the rows needed for a given share of the interval's width grow as sqrt(n).
    rows = rows or max(2 * simulator.run.rows, round(_ROWS_A_ROOT * simulator.run.rows**0.5))
    each = in_parallel if threads else lambda f, items: [f(item) for item in items]
    draws = range(simulator.draws)
    repeated = draws[:: max(1, simulator.draws // _FRESH_TABLES)]
    compiling = in_background(simulator.compile)
    bootstrap = np.array([statistic(simulator.resample(d)) for d in draws])
    simulator.shifted  # noqa: B018 - computed once, before the threads ask
    compiling.result()

    def measured(job: tuple[int, int]) -> np.ndarray:
        return statistic(simulator.population(job[0], rows, stream=job[1]))

    found = np.array(each(measured, [(d, 0) for d in draws] + [(d, d + 1) for d in repeated]))
    shared, fresh = np.split(found, [len(draws)])
    values = shared + np.nan_to_num(interval(fresh - shared[repeated])[0])
    # The correction must not push a probability out of its range.
    values = np.where((found < 0).any(0), values, values.clip(min=0))
    values = np.where((found > 1).any(0), values, values.clip(max=1))
    names = ["mean", "lower_95", "upper_95", "sample", "sample_lower_95", "sample_upper_95"]
    ends = np.where(np.isnan(sample), np.nan, interval(bootstrap)[1:])
    return pd.DataFrame(np.vstack([interval(values), sample, ends]).T, columns=names)
