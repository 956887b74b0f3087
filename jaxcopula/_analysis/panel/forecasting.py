"""Each unit's next periods, given its own history."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcopula import _limits
from jaxcopula._analysis.completion import Completer
from jaxcopula._analysis.panel import labels
from jaxcopula._cells.cells import Cells
from jaxcopula._data.columns import Column, as_frame, pick_columns
from jaxcopula._data.long import Long, with_rows
from jaxcopula._errors import InputError
from jaxcopula._margins.marginals import Data
from jaxcopula._numerics.arrays import replace
from jaxcopula._numerics.steps import from_zero
from jaxcopula._reading.times import period_label
from jaxcopula._runs.run import Run
from jaxcopula._validate import check_count, check_number

_ABLE = (
    "hidden_markov, gaussian(ar1), gaussian(panel), student_t(ar1) or student_t(panel), or a "
    "mixture of those"
)


class Forecast(NamedTuple):
    tables: list[pd.DataFrame]
    doubts: list[str]


class Outlook(NamedTuple):
    """A user's table, and the places that it has for the next periods."""

    frame: pd.DataFrame  # without any of those that it held
    long: Long | None  # if that is long
    later: list[Hashable]  # the periods of a long table, or the columns of a wide one
    last: Column
    doubts: list[str]

    @classmethod
    def of(cls, run: Run, frame: pd.DataFrame, periods: int) -> Self:
        check_count("periods", periods, least=1, most=_limits.COLUMNS)
        order, steps = _timeline(run)
        long = run.dataset.long
        if long is None:
            later = labels.following([run.columns[j].name for j in order], steps, periods)
        else:
            later = labels.following(long.periods, steps, periods, str(long.time))
            if set(long.columns) <= set(frame.columns):
                later = [f"{long.values[0]}_{period_label(period)}" for period in later]
                long = None
        frame, doubts = _without(frame, later, long)
        if not len(frame):
            raise InputError("The table has no unit to forecast. Give at least one row.")
        return cls(frame, long, later, run.columns[order[-1]], doubts)

    def table(
        self, values: Float[np.ndarray, "unit period"], constants: Sequence[Hashable] = ()
    ) -> pd.DataFrame:
        """A copy with the `values` added. A long one's new rows also have the `constants`."""
        frame, long = self.frame.copy(), self.long
        if long is None:
            for name, own in zip(self.later, values.T, strict=True):
                frame[name] = self._typed(own).array
            return frame
        id, time, value, *others = pick_columns(
            frame, [long.id, long.time, *long.values, *constants]
        )
        units = pd.factorize(id)[0]
        places = np.arange(len(values)).repeat(len(self.later))
        added = {own.name: own.groupby(units).first().array[places] for own in (id, *others)}
        added |= {time.name: self.later * len(values), value.name: self._typed(values.ravel())}
        if isinstance(time.dtype, pd.CategoricalDtype):
            new = [period for period in self.later if period not in time.cat.categories]
            frame[time.name] = time.cat.add_categories(new)
        return with_rows(frame, pd.DataFrame(added))

    def _typed(self, values: np.ndarray) -> pd.Series:
        is_known = ~np.isnan(values)
        typed = self.last.restore(values[is_known]).set_axis(np.flatnonzero(is_known))
        return typed.reindex(range(len(values)))


def forecast(
    run: Run, frame: object, periods: int, draws: int, growth: float, seed: int
) -> Forecast:
    """The arguments are those of `Fit.forecast`."""
    check_count("seed", seed, least=0)
    outlook = Outlook.of(run, as_frame(frame), periods)
    values = draw(run, outlook.frame, periods, draws, growth, [seed])
    return Forecast([outlook.table(each) for each in values], outlook.doubts)


def draw(
    run: Run, frame: pd.DataFrame, periods: int, draws: int, growth: float, seed: list[int]
) -> Float[np.ndarray, "draw unit period"]:
    periods = int(periods)
    most = max(_limits.DRAWN_CELLS // max(frame.size + len(frame) * periods, 100), 100)
    check_count("draws", draws, least=1, most=most)
    factors = (1 + check_number("growth", growth, -1, 10)) ** np.arange(1, periods + 1)
    last = _timeline(run)[0][-1]
    if growth and run.columns[last].draws_levels:
        raise InputError(
            f"Column {run.columns[last].name!r} holds levels, so it takes no `growth`."
        )
    data = run.dataset.read(run.dataset.as_wide(frame))
    with run.as_fitted():
        return _drawn(run, data, last, periods, int(draws), seed) * factors


def _timeline(run: Run) -> tuple[list[int], list[int]]:
    """The columns in order, and their times as the copula counts them."""
    for term in run.spec.terms:
        if not term.counts_time:
            raise InputError(
                f"The copula {term} does not know time, so it cannot look past the last period. "
                f"To forecast, fit {_ABLE}."
            )
    if run.periods is None:
        raise InputError(
            "A forecast needs the periods of one outcome, and these columns were not fitted as "
            "such. If they are, fit with periods=True."
        )
    in_turn = list(range(len(run.columns)))
    times, *others = (
        from_zero(np.array(term.times or in_turn)).tolist() for term in run.spec.terms
    )
    if any(own != times for own in others):
        raise InputError("The copula's components have different `times`. Give them all the same.")
    order = np.argsort(times).tolist()
    if order != run.periods:
        raise InputError(
            f"The copula {run.spec} takes the periods in another order than their names do, so it "
            "is not clear which is the last. Fit again, without `times`."
        )
    return order, sorted(times)


def _drawn(
    run: Run, data: Data, last: int, periods: int, draws: int, seed: list[int]
) -> Float[np.ndarray, "draw row period"]:
    """The copula gains a missing column for each period, which has the `last` column's margin."""
    rng = np.random.default_rng(seed)
    marginals = run.dataset.marginals
    parts = tuple(part._continued(periods) for part in run.template.components)
    template = replace(run.template, components=parts)
    intervals = marginals.intervals(data)
    marginals.observe(intervals, data.context, complete=np.arange(len(run.columns)) == last)
    limits = marginals.specs[last].caps(data.context, len(data))
    quantile = marginals.columns[last].quantile
    completer = None
    chosen = rng.choice(len(run.draws), draws, replace=draws > len(run.draws))
    values = np.empty((draws, len(data), periods))
    for number in np.unique(chosen):
        free = run.draws[number]
        of_margins = free[template.size :]
        if completer is None or marginals.size:
            cells = _widened(marginals.cells(intervals, data.context, of_margins), periods)
        completer = completer or Completer(template, run.prior, cells, free)
        places = np.flatnonzero(chosen == number)
        below, above = completer.ahead(free, cells, periods, len(places), rng)
        own = of_margins[marginals.index[last]]
        for k, period in np.ndindex(len(places), periods):
            drawn = quantile(own, below[k, period], above[k, period], data.context)
            values[places[k], :, period] = drawn.clip(*limits)
    return values


def _widened(cells: Cells, periods: int) -> Cells:
    shape = cells.shape[0], periods
    missing = Cells.from_bounds(np.zeros(shape), np.ones(shape))
    sides = (replace(each, steps=None) for each in (cells, missing))
    return jax.tree.map(lambda *parts: np.hstack(parts), *sides)


def _without(
    frame: pd.DataFrame, later: list[Hashable], long: Long | None
) -> tuple[pd.DataFrame, list[str]]:
    """The table without what it already holds of the `later` periods, and a warning if it does."""
    names = set(map(period_label, later))
    held = frame.columns if long is None else pick_columns(frame, [long.time])[0]
    spelt = np.array([period_label(period) for period in held], object)
    is_later = np.isin(spelt, list(names))
    if not is_later.any():
        return frame, []
    doubt = (
        f"The table already has {', '.join(dict.fromkeys(spelt[is_later]))}, which the fit has not "
        "seen. The forecast does not use those values, and takes their place in its copies."
    )
    return frame.loc[:, ~is_later] if long is None else frame[~is_later], [doubt]
