"""The built-in measures: which ones a table gets, and where.

To add one, yield a `Measure` from the method of `MeasureSet` for what it is taken over: columns,
pairs of columns, windows of periods or rows. It then has its interval and its check. Its formula
belongs in `statistics.py`, and its title and table in `_report/titles.py`. If it needs a sum that
`Tallies` lacks, take that in both `tallies.py` and `device_tallies.py`.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxcopula._analysis import inequality, levels, statistics
from jaxcopula._analysis.coding import Codebook, Coded
from jaxcopula._analysis.device_tallies import Wanted
from jaxcopula._analysis.dynamics import Dynamics, Plan
from jaxcopula._analysis.panel import changes, spells
from jaxcopula._analysis.panel.calendar import Pair
from jaxcopula._analysis.statistics import Measure
from jaxcopula._analysis.tallies import Tallier, Tallies, Types
from jaxcopula._analysis.yardstick import Yardstick

_KENDALL_PAIRS = 48  # for each row of the sample: this widens a bootstrap interval by about 6%
_KENDALL_ROWS = 24_000
_MOST_BINS = 14
_CACHED_VALUES = 1 << 16  # whose sums are taken together
_UNBOUNDED = (*inequality.RATIOS, "change_kurtosis")  # parts of the names of such measures


class MeasureSet:
    """Every table is measured with the same yardstick.

    Given `only_pairs`, it takes those in place of the options' own, and skips all that is slow.
    """

    def __init__(
        self, yardstick: Yardstick, sample: Coded, only_pairs: tuple[Pair, ...] = ()
    ) -> None:
        self.yardstick = yardstick
        self.calendar = calendar = yardstick.calendar
        self.classes = yardstick.classes
        options = yardstick.options
        pairs = only_pairs or calendar.pairs(options.listed_lags)
        self._pair_names = [calendar.pair_name(pair) for pair in pairs]
        self._example = sample.pick(np.zeros(1, int))
        if calendar.is_panel and pairs:
            self._moves = self.classes.present(pairs)
            self._merging = self.classes.merging(pairs)
            listed = np.argwhere(self._moves).tolist()
            self._move_names = [f"{self._pair_names[k]}: {a + 1} to {b + 1}" for k, a, b in listed]
            listed = np.argwhere(self._moves.any(2)).tolist()
            self._class_names = [f"{self._pair_names[k]}: class {a + 1}" for k, a in listed]
        has_poverty = calendar.is_panel and not (only_pairs or np.isnan(yardstick.lines).all())
        named = calendar.windows(options.windows)
        self._windows = named if has_poverty else {}
        windows = tuple(self._windows.values())
        row_pairs = max(_KENDALL_PAIRS * min(sample.rows, _KENDALL_ROWS), 2 * sample.rows)
        if only_pairs:
            row_pairs = 1
        has_paths = has_poverty and yardstick.has_positives
        plan = Plan.of(yardstick, pairs, windows) if has_paths else None
        self._wanted = Wanted(pairs, row_pairs, windows, float(options.cutoff), plan)
        alphas = options.alphas if has_poverty else []
        self._tallier = Tallier(self._wanted, yardstick, alphas, sample.rows)
        is_amount = calendar.is_panel or not yardstick.has_negatives
        self._has_inequality = yardstick.has_positives and is_amount and not only_pairs

    def index(self, checking: bool) -> pd.MultiIndex:
        with np.errstate(all="ignore"):
            measures = list(self._measures(self._example, checking, exact=False))
        keys = [(each.name, where) for each in measures for where in each.wheres]
        return pd.MultiIndex.from_tuples(keys, names=["measure", "where"])

    @staticmethod
    def is_unbounded(index: pd.MultiIndex) -> Bool[np.ndarray, " measure"]:
        """Which are ratios that grow without limit on the way to being undefined."""
        return np.array([any(part in name for part in _UNBOUNDED) for name, _ in index])

    def evaluate(self, table: Coded, exact: bool = False, checking: bool = False) -> np.ndarray:
        """In the order of `index`. Checks swap the measures of single columns for two more."""
        with np.errstate(all="ignore"):
            return np.concatenate([each.values for each in self._measures(table, checking, exact)])

    def _measures(self, table: Coded, checking: bool, exact: bool) -> Iterator[Measure]:
        tallies = self._tallier.tally(table, exact)
        lookups = self._tallier.lookups(table.book)
        by_column = {} if checking else self._of_columns(table.book, tallies.counts)
        periods = self.calendar.periods
        for name, values in by_column.items():
            yield Measure(name, periods, values[self.calendar.order])
        if self._pair_names:
            yield from self._of_pairs(tallies, lookups.types, checking)
        if self._windows:
            yield from self._of_windows(tallies, list(lookups.gaps))
        if tallies.dynamics is not None:
            yield from self._of_long_run(table, tallies.dynamics, by_column)
            yield from self._of_paths(tallies.dynamics)
        if self.calendar.unordered:
            yield from levels.measures(table, self.calendar)
        if checking and periods and (self.yardstick.has_zeros or not self._pair_names):
            yield from self._of_rows(table)

    def _of_columns(self, book: Codebook, counts: np.ndarray) -> dict[str, np.ndarray]:
        lookups = self._tallier.lookups(book)
        averaged = {"zero_share": lookups.zero} if self.yardstick.has_zeros else {}
        averaged |= {f"fgt_{alpha:g}": gaps for alpha, gaps in lookups.gaps.items()}

        def of_some(columns: slice) -> dict[str, np.ndarray]:
            own = counts[columns].astype(float)
            values = book.values[columns]
            total = own.sum(1)
            found = statistics.descriptives(values, own)
            for name, x in averaged.items():
                found[name] = statistics.row_products(own, x[columns]) / total
            if self._has_inequality:
                distributions = inequality.Distributions(values, counts[columns])
                found |= distributions.inequality()
                if self.yardstick.has_zeros:
                    found |= distributions.among_positive()
            return found

        step = max(_CACHED_VALUES // book.width, 1)
        parts = [of_some(slice(j, j + step)) for j in range(0, len(counts), step)]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _of_pairs(self, tallies: Tallies, types: Types, checking: bool) -> Iterator[Measure]:
        pairs = self._pair_names
        yield Measure("spearman", pairs, tallies.rho)
        yield Measure("kendall", pairs, tallies.tau)
        counts = tallies.joint * np.outer(types.seen, types.seen)
        if checking:
            for name, tail in ("both_low", types.low), ("both_high", types.high):
                yield Measure(name, pairs, tail @ counts @ tail / counts.sum((1, 2)))
        if not self.calendar.is_panel:
            return
        if self.yardstick.has_zeros:
            zeros = types.zero @ counts
            positives = types.positive @ counts
            yield Measure("zero_to_positive", pairs, zeros @ types.positive / zeros.sum(1))
            yield Measure("positive_to_zero", pairs, positives @ types.zero / positives.sum(1))
        member = np.eye(self.classes.most)[types.level]
        moved = member.T @ counts @ member
        before, after = self._merging
        merged = before.mT @ moved @ after
        mobility = statistics.shorrocks(merged, before.any(1))
        yield Measure("shorrocks", pairs, mobility)
        starting = moved.sum(2)
        yield Measure("transition", self._move_names, (moved / starting[..., None])[self._moves])
        if tallies.dynamics is not None:
            ranks = tallies.dynamics.ranks / starting
            yield Measure("mean_rank", self._class_names, ranks[self._moves.any(2)])
        if not checking:
            yield from self._of_lags(tallies.rho, mobility, moved)

    def _of_lags(
        self, rho: np.ndarray, mobility: np.ndarray, moved: np.ndarray
    ) -> Iterator[Measure]:
        """Over all the pairs that lie a lag apart. Where classes agree, moves are pooled."""
        places, names, moves = self._by_lag
        yield Measure("average_spearman", names, np.array([rho[own].mean() for own in places]))
        if not self.classes.are_alike:
            means = np.array([mobility[own].mean() for own in places])
            yield Measure("average_shorrocks", names, means)
            return
        pooled = np.array([moved[own].sum(0) for own in places])
        is_class = np.ones(pooled.shape[:2], bool)
        yield Measure("average_shorrocks", names, statistics.shorrocks(pooled, is_class))
        yield Measure("average_transition", moves, (pooled / pooled.sum(2, keepdims=True)).ravel())

    @functools.cached_property
    def _by_lag(self) -> tuple[list[np.ndarray], list[str], list[str]]:
        """Each lag's places among the pairs; the lags' names; and those of their transitions."""
        lags = np.array([*map(self.calendar.lag, self._wanted.pairs)])
        distinct = np.unique(lags)
        names = [f"lag {lag}" for lag in distinct]
        classes = range(1, self.classes.most + 1)
        moves = [f"{name}: {a} to {b}" for name in names for a in classes for b in classes]
        return [np.flatnonzero(lags == lag) for lag in distinct], names, moves

    def _of_windows(self, tallies: Tallies, alphas: list[float]) -> Iterator[Measure]:
        names = ["foster_headcount", *(f"foster_{alpha:g}" for alpha in alphas)]
        for name, values in zip(names, tallies.chronic.T, strict=True):
            yield Measure(name, list(self._windows), values)

    def _of_long_run(
        self, table: Coded, dynamics: Dynamics, by_period: dict[str, np.ndarray]
    ) -> Iterator[Measure]:
        """Without the measures `by_period`, as in a check, single periods are left out."""
        assert self._wanted.plan is not None
        found = []
        each = zip(np.asarray(dynamics.incomes), self._wanted.plan.averages, strict=True)
        for incomes, (columns, factors) in each:
            long_run = inequality.of_incomes(incomes, table.weights)
            found.append({f"long_run_{name}": value for name, value in long_run.items()})
            if not by_period:
                continue
            means, ginis = by_period["mean"], by_period["gini"]
            if (has_gap := np.isnan(incomes)).any():  # then the same rows must count in both
                counts = table.pick(np.flatnonzero(~has_gap)).counts()
                complete = inequality.Distributions(table.book.values, counts)
                means, ginis = complete.total / complete.people, complete.gini()
            shares = means[[*columns]] * factors
            single = np.where(shares == 0, 0.0, ginis[[*columns]]) @ shares / shares.sum()
            found[-1]["single_period_gini"] = single
            found[-1]["equalisation"] = 1 - long_run["gini"] / single
        for name in found[0] if found else ():
            yield Measure(name, list(self._windows), np.array([own[name] for own in found]))

    def _of_paths(self, dynamics: Dynamics) -> Iterator[Measure]:
        plan = self._wanted.plan
        assert plan is not None
        wheres = plan.sets.names(self._pair_names)
        for name, values in changes.shapes(dynamics.changes).items():
            yield Measure(name, wheres, values)
        for state, counts in zip(plan.states, dynamics.spells, strict=True):
            yield from spells.measures(state, counts, spells.longest(plan.timeline))

    def _of_rows(self, table: Coded) -> Iterator[Measure]:
        columns = len(self.calendar.order)
        size = math.ceil((columns + 1) / _MOST_BINS)
        firsts = range(0, columns + 1, size)
        bins = [f"{k}" if size == 1 else f"{k} to {k + size - 1}" for k in firsts]
        zeros = self._tallier.lookups(table.book).zero.take(table.codes)[self.calendar.order].sum(0)
        rows = np.bincount(zeros // size, table.weights, len(bins))
        yield Measure("zeros_in_row", bins, rows / rows.sum())
