"""A statistic's credible interval under a fit, beside its bootstrap interval in the sample."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Real

from jaxcopula import _limits
from jaxcopula._analysis.coding import Coded
from jaxcopula._analysis.simulation import Simulator
from jaxcopula._fit import progress
from jaxcopula._numerics.threads import in_background, stack_results
from jaxcopula._uncertainty.summaries import in_range_of, widened
from jaxcopula._validate import check_count

Statistic = Callable[[Coded], np.ndarray]
_ROWS_A_ROOT = 400
_FRESH_TABLES = 24
_TAIL = 0.025


def interval(
    draws: Real[np.ndarray, "draw result"], tail: float = _TAIL
) -> Float[np.ndarray, "3 result"]:
    """The mean and the 2.5% and 97.5% points of each result; NaN if most of its draws are."""
    undefined = np.isnan(draws).mean(0)
    # This rule leaves 2.5% beyond each end on average, however few the draws.
    rule: dict[str, Any] = {"q": [tail, 1 - tail], "axis": 0, "method": "weibull"}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        ends = np.quantile(draws, **rule)  # which is many times as fast as `nanquantile`
        if (has_gaps := undefined > 0).any():
            ends[:, has_gaps] = np.nanquantile(draws[:, has_gaps], **rule)
        found = np.vstack([np.nanmean(draws, axis=0), ends])
    return np.where(undefined > 0.5, np.nan, found)


class Draws(NamedTuple):
    """A statistic under the model, in the sample, and in the sample's bootstrap."""

    model: Float[np.ndarray, "draw result"]
    in_sample: Float[np.ndarray, " result"]
    bootstrap: Float[np.ndarray, "draw result"]

    def table(self, is_unbounded: Bool[np.ndarray, " result"] | bool = False) -> pd.DataFrame:
        """A result that `is_unbounded` has no interval if its undefined draws would fill a tail."""
        model, sample = (
            np.where(is_unbounded & (np.isnan(x).mean(0) > _TAIL), np.nan, interval(x))
            for x in (self.model, self.bootstrap)
        )
        ends = np.where(np.isnan(self.in_sample), np.nan, sample[1:])
        names = ["mean", "lower_95", "upper_95", "sample", "sample_lower_95", "sample_upper_95"]
        return pd.DataFrame(np.vstack([model, self.in_sample, ends]).T, columns=names)


def centring_draws(simulator: Simulator) -> range:
    """The draws at which tables on fresh random numbers fix a statistic's centre."""
    return range(0, simulator.draws, max(1, simulator.draws // _FRESH_TABLES))


def shrunk(draws: np.ndarray, centre: np.ndarray, scale: float) -> np.ndarray:
    """Draws of a statistic of part of a table, with the spread that the whole would give."""
    return centre + (draws - interval(draws)[0]) / scale**0.5


def table_rows(simulator: Simulator, rows: int | None) -> int:
    """How long the simulated tables are, unless `rows` says.

    Between two draws a share of about 1 / sqrt(n) of the rows changes sides, and they alone add
    noise. So the rows needed for a given share of the interval's width grow as sqrt(n).
    """
    if rows is None:
        return max(2 * simulator.part.rows, round(_ROWS_A_ROOT * simulator.run.rows**0.5))
    check_count("rows", rows, least=2, most=_limits.DRAWN_CELLS // len(simulator.run.columns))
    return int(rows)


def estimate(
    simulator: Simulator,
    statistic: Statistic,
    in_sample: np.ndarray,
    rows: int | None,
    threads: bool,
) -> Draws:
    """`in_sample` is the statistic's value in the sample. `threads` says that it is thread-safe.

    All draws share their random numbers, so simulation noise moves the interval and hardly widens
    it. That move is then measured on fresh tables, and taken out.
    """
    size = table_rows(simulator, rows)
    each = stack_results if threads else lambda f, items: [f(item) for item in items]
    draws = range(simulator.draws)
    repeated = centring_draws(simulator)
    compiling = in_background(simulator.compile)
    bootstrap = np.array([statistic(simulator.resample(d)) for d in draws])
    simulator.shifted  # noqa: B018 - computed once, before the threads ask
    compiling.result()

    shown = progress.present()
    shown.stage("Measuring simulated tables", len(draws))

    def of_draw(draw: int) -> np.ndarray:
        found = statistic(simulator.population(draw, size, 0))
        shown.advance(1)
        return found

    shared = np.array(each(of_draw, draws))
    if simulator.scale > 1:
        bootstrap = shrunk(bootstrap, in_sample, simulator.scale)
        plain = simulator.plain_population
        count = rows or simulator.run.rows
        rough = np.array(each(lambda d: statistic(plain(d, size, 0, False)), repeated))
        fresh = np.array([statistic(plain(d, count, d + 1, True)) for d in repeated])
    else:
        rough = shared[repeated]
        fresh = np.array(each(lambda d: statistic(simulator.population(d, size, d + 1)), repeated))
    values = shared + np.nan_to_num(interval(fresh - rough)[0])
    values = _within_limits(shared, fresh, in_range_of(np.vstack([shared, fresh]), values))
    widening = simulator.design.widening
    return Draws(widened(values, widening), in_sample, widened(bootstrap, widening))


def _within_limits(shared: np.ndarray, fresh: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """A value that several draws have and no table passes is a limit, as 4 is for the spread of arc
    changes. Draws that were on it stay there, and the rest are not `moved` past it."""
    for outer, inner in (np.fmax, np.minimum), (np.fmin, np.maximum):
        end = outer.reduce(np.vstack([shared, fresh]))
        is_limit = (shared == end).sum(0) > _TAIL * len(shared)
        is_limit &= (end != 0) & (end != 1)  # which a share reaches only in a table too short
        moved = np.where(is_limit, np.where(shared == end, end, inner(moved, end)), moved)
    return moved
