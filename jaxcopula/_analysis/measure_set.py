"""The built-in measures: which ones a table gets, with their settings fixed from the sample.

To add one, yield a `Measure` from the method of `MeasureSet` for what it is taken over: columns,
pairs of columns, windows of periods or rows. It then has its interval, its check and its line in
the report's table. Its formula belongs in `statistics.py`. If it needs a sum that `Tallies` lacks,
take that in both `tallies.py` and `device_tallies.py`.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcopula._analysis import statistics
from jaxcopula._analysis.classes import Classes
from jaxcopula._analysis.coding import Codebook, Coded
from jaxcopula._analysis.device_tallies import Wanted
from jaxcopula._analysis.options import MeasureOptions
from jaxcopula._analysis.tallies import Tallier, Tallies, Types
from jaxcopula._runs.run import Run

_ALL_PAIRS = 8  # columns, up to which a table that is not a panel has every pair measured
_KENDALL_PAIRS = 48  # for each row of the sample: this widens a bootstrap interval by about 6%
_KENDALL_ROWS = 24_000
_TAIL = 0.1
_MOST_BINS = 14
_CACHED_VALUES = 1 << 16  # whose sums are taken together


class Measure(NamedTuple):
    name: str
    wheres: Sequence[str]  # the columns, pairs or windows over which it was taken
    values: Float[np.ndarray, " where"]


class MeasureSet:
    """Every table is measured with the same classes and poverty line."""

    def __init__(self, run: Run, sample: Coded, options: MeasureOptions) -> None:
        self.names = [str(column.name) for column in run.columns]
        self.is_panel = run.periods is not None
        self.order = run.periods or range(len(self.names))
        pairs = tuple(itertools.pairwise(self.order))
        if not self.is_panel and len(self.names) <= _ALL_PAIRS:
            pairs = tuple(itertools.combinations(self.order, 2))
        self._pair_names = [f"{self.names[i]}, {self.names[j]}" for i, j in pairs]
        counts = sample.counts()
        self._has_zeros = bool((sample.book.values == 0).any())
        self._example = sample.pick(np.zeros(1, int))
        self.classes = Classes(sample.book, counts, options)
        if self.is_panel and pairs:
            self._moves = self.classes.present(pairs)
            self._merging = self.classes.merging(pairs)
            listed = np.argwhere(self._moves).tolist()
            self._move_names = [f"{self._pair_names[k]}: {a + 1} to {b + 1}" for k, a, b in listed]
        self.cutoff = float(options.cutoff)
        self.line = float(options.line or _usual_line(sample.book.values, counts))
        has_poverty = self.is_panel and not np.isnan(self.line)
        spans = options.spans([self.names[j] for j in self.order])
        self._windows = spans if has_poverty else {}
        windows = tuple(tuple(self.order[span]) for span in self._windows.values())
        row_pairs = max(_KENDALL_PAIRS * min(sample.rows, _KENDALL_ROWS), 2 * sample.rows)
        wanted = Wanted(pairs, row_pairs, windows, self.cutoff)
        tails = [sample.book.quantile(counts, share)[:, None] for share in (_TAIL, 1 - _TAIL)]
        alphas = options.alphas if has_poverty else []
        self._tallier = Tallier(wanted, self.classes.cuts, tails, self.line, alphas)

    def class_limits(self) -> pd.DataFrame:
        """Each class's upper limit, which belongs to it, in each period."""
        columns = [f"class {k + 1}" for k in range(self.classes.most)]
        limits = pd.DataFrame(self.classes.limits(), pd.Index(self.names, name="period"), columns)
        return limits.iloc[list(self.order)]

    def index(self, checking: bool) -> pd.MultiIndex:
        with np.errstate(all="ignore"):
            measures = list(self._measures(self._example, checking, exact=False))
        keys = [(each.name, where) for each in measures for where in each.wheres]
        return pd.MultiIndex.from_tuples(keys, names=["measure", "where"])

    def evaluate(self, table: Coded, exact: bool = False, checking: bool = False) -> np.ndarray:
        """In the order of `index`. Checks swap the measures of single columns for two more."""
        with np.errstate(all="ignore"):
            return np.concatenate([each.values for each in self._measures(table, checking, exact)])

    def _measures(self, table: Coded, checking: bool, exact: bool) -> Iterator[Measure]:
        tallies = self._tallier.tally(table, exact)
        lookups = self._tallier.lookups(table.book)
        if not checking:
            yield from self._of_columns(table.book, tallies.counts)
        if self._pair_names:
            yield from self._of_pairs(tallies, lookups.types, checking)
        if self._windows:
            yield from self._of_windows(tallies, list(lookups.gaps))
        if checking and (self._has_zeros or not self._pair_names):
            yield from self._of_rows(table)

    def _of_columns(self, book: Codebook, counts: np.ndarray) -> Iterator[Measure]:
        lookups = self._tallier.lookups(book)
        averaged = {"zero_share": lookups.zero} if self._has_zeros else {}
        averaged |= {f"fgt_{alpha:g}": gaps for alpha, gaps in lookups.gaps.items()}

        def of_some(columns: slice) -> dict[str, np.ndarray]:
            own = counts[columns].astype(float)
            total = own.sum(1)
            means = {
                name: statistics.row_products(own, x[columns]) / total
                for name, x in averaged.items()
            }
            return statistics.descriptives(book.values[columns], own) | means

        step = max(_CACHED_VALUES // book.width, 1)
        parts = [of_some(slice(j, j + step)) for j in range(0, len(counts), step)]
        for name in parts[0]:
            values = np.concatenate([part[name] for part in parts])
            yield Measure(name, [self.names[j] for j in self.order], values[self.order])

    def _of_pairs(self, tallies: Tallies, types: Types, checking: bool) -> Iterator[Measure]:
        pairs = self._pair_names
        yield Measure("spearman", pairs, tallies.rho)
        yield Measure("kendall", pairs, tallies.tau)
        counts = tallies.joint * np.outer(types.seen, types.seen)
        if checking:
            for name, tail in ("both_low", types.low), ("both_high", types.high):
                yield Measure(name, pairs, tail @ counts @ tail / counts.sum((1, 2)))
        if self.is_panel and self._has_zeros:
            zeros = types.zero @ counts
            positives = types.positive @ counts
            yield Measure("zero_to_positive", pairs, zeros @ types.positive / zeros.sum(1))
            yield Measure("positive_to_zero", pairs, positives @ types.zero / positives.sum(1))
        if self.is_panel:
            member = np.eye(self.classes.most)[types.level]
            moved = member.T @ counts @ member
            before, after = self._merging
            merged = before.mT @ moved @ after
            yield Measure("shorrocks", pairs, statistics.shorrocks(merged, before.any(1)))
            rates = moved / moved.sum(2, keepdims=True)
            yield Measure("transition", self._move_names, rates[self._moves])

    def _of_windows(self, tallies: Tallies, alphas: list[float]) -> Iterator[Measure]:
        names = ["foster_headcount", *(f"foster_{alpha:g}" for alpha in alphas)]
        for name, values in zip(names, tallies.chronic.T, strict=True):
            yield Measure(name, list(self._windows), values)

    def _of_rows(self, table: Coded) -> Iterator[Measure]:
        size = math.ceil((len(self.names) + 1) / _MOST_BINS)
        firsts = range(0, len(self.names) + 1, size)
        bins = [f"{k}" if size == 1 else f"{k} to {k + size - 1}" for k in firsts]
        zeros = self._tallier.lookups(table.book).zero.take(table.codes).sum(0)
        rows = np.bincount(zeros // size, table.weights, len(bins))
        yield Measure("zeros_in_row", bins, rows / rows.sum())


def _usual_line(values: np.ndarray, counts: np.ndarray) -> float:
    """60% of the median positive value."""
    positive = values > 0
    if not positive.any():
        return np.nan
    order = np.argsort(values[positive])
    median = statistics.medians(values[positive][None, order], counts[positive][None, order])
    return 0.6 * float(median[0])
