"""Which measures a table gets, with their settings fixed from the sample."""

import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxcopula._analysis import statistics
from jaxcopula._analysis.coding import Codebook
from jaxcopula._copulas.base import check_count
from jaxcopula._errors import InputError, suggest
from jaxcopula._fit.storage import Run

_ALL_PAIRS = 8  # columns, up to which a table that is not a panel has every pair measured
_KENDALL_PAIRS = 48  # for each row of the sample: this widens a bootstrap interval by about 6%
_TAIL = 0.1
_MOST_BINS = 14
Group = tuple[str, Sequence[str], Any]
"""A measure's name, where it was taken, and its values there."""


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `Fit.measures`, which documents them."""

    classes: int | Sequence[float] = 5
    line: float | None = None
    cutoff: float = 0.5
    alpha: float | Sequence[float] = (0, 1, 2)
    windows: Sequence[tuple[Hashable, Hashable]] | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        known = [field.name for field in dataclasses.fields(cls)]
        for name in set(given) - set(known):
            raise InputError(f"Unknown setting {name!r}. {suggest(name, known)}")
        return cls(**given)


class _Types(NamedTuple):
    """Each field has an entry for each type of value. All but the first are 0 or 1."""

    level: np.ndarray
    seen: np.ndarray
    zero: np.ndarray
    positive: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Plan:
    """Every table is measured with the same classes and poverty line."""

    def __init__(self, run: Run, options: Options) -> None:
        book = Codebook(run)
        self.book, self.names = book, [str(column.name) for column in run.columns]
        self.panel, self.order = run.periods is not None, run.periods or range(len(self.names))
        every = not self.panel and len(self.names) <= _ALL_PAIRS
        self.pairs = list(
            itertools.combinations(self.order, 2) if every else itertools.pairwise(self.order)
        )
        self.kendall_pairs = _KENDALL_PAIRS * run.rows
        counts, values = book.counts(book.sample), book.values
        self.zero = values == 0
        low = values <= book.quantile(counts, _TAIL)[:, None]
        high = values >= book.quantile(counts, 1 - _TAIL)[:, None]

        self.cuts = _cuts(book, counts, options.classes)
        class_of = (values[..., None] > self.cuts[:, None]).sum(2)
        # Values that no measure of a pair tells apart share a type, so one count serves them all.
        traits = np.stack([class_of, ~np.isnan(values), self.zero, values > 0, low, high], axis=2)
        types, places = np.unique(traits.reshape(-1, 6), axis=0, return_inverse=True)
        self.type_of, self.types = places.reshape(values.shape), _Types(*types.T)
        self.cutoff = _number("cutoff", options.cutoff, 0, 1)
        self.line = _line(run.values, options.line)
        alphas = [_number("alpha", a, 0, 100) for a in np.atleast_1d(options.alpha).tolist()]
        self.gaps = {a: statistics.poverty_gaps(values, self.line, a) for a in alphas}
        self.windows = _windows([self.names[j] for j in self.order], options.windows)

    def class_table(self) -> pd.DataFrame:
        """Each class's upper limit, which belongs to it, in each period."""
        limits = np.column_stack([self.cuts, np.full(len(self.cuts), np.inf)])
        columns = [f"class {k + 1}" for k in range(limits.shape[1])]
        table = pd.DataFrame(limits, pd.Index(self.names, name="period"), columns)
        return table.iloc[list(self.order)]

    def index(self, checking: bool) -> pd.MultiIndex:
        with np.errstate(all="ignore"):
            groups = list(self._groups(self.book.sample, checking, exact=False))
        keys = [(name, where) for name, wheres, _ in groups for where in wheres]
        return pd.MultiIndex.from_tuples(keys, names=["measure", "where"])

    def evaluate(
        self, table: np.ndarray, exact: bool = False, checking: bool = False
    ) -> np.ndarray:
        """In the order of `index`. Checks swap the measures of single columns for two more."""
        with np.errstate(all="ignore"):
            return np.concatenate([np.ravel(g[2]) for g in self._groups(table, checking, exact)])

    def _groups(self, table: np.ndarray, checking: bool, exact: bool) -> Iterator[Group]:
        seen = table != self.book.starts + self.book.width - 1
        counts = self.book.counts(table)
        if not checking:
            yield from self._of_columns(counts)
        wheres = [f"{self.names[i]}, {self.names[j]}" for i, j in self.pairs]
        rho, tau = self._rank_correlations(
            table, seen, counts, None if exact else self.kendall_pairs
        )
        yield from [("spearman", wheres, rho), ("kendall", wheres, tau)]
        yield from self._joint_shares(table, wheres, checking)
        if self.panel and not np.isnan(self.line):
            yield from self._chronic_poverty(table, seen)
        if checking and self.zero.any():
            size = math.ceil((len(table) + 1) / _MOST_BINS)
            firsts = range(0, len(table) + 1, size)
            bins = [f"{k}" if size == 1 else f"{k} to {k + size - 1}" for k in firsts]
            zeros = self.zero.take(table).sum(0) // size
            yield "zeros_in_row", bins, np.bincount(zeros, minlength=len(bins)) / len(zeros)

    def _of_columns(self, counts: np.ndarray) -> Iterator[Group]:
        found, shares = statistics.descriptives(self.book.values, counts), {}
        if self.zero.any():
            shares["zero_share"] = self.zero
        if self.panel and not np.isnan(self.line):
            shares |= {f"fgt_{alpha:g}": gaps for alpha, gaps in self.gaps.items()}
        found |= {name: (counts * each).sum(1) / counts.sum(1) for name, each in shares.items()}
        for name, values in found.items():
            yield name, [self.names[j] for j in self.order], values[self.order]

    def _rank_correlations(
        self, table: np.ndarray, seen: np.ndarray, counts: np.ndarray, pairs: int | None
    ) -> Any:
        if seen.all():
            return statistics.rank_correlations(table, counts, self.pairs, pairs)
        found, width = [], self.book.width
        for i, j in self.pairs:
            both = table[[i, j]][:, seen[i] & seen[j]] - self.book.starts[[i, j]] + [[0], [width]]
            counts = np.bincount(both.ravel(), minlength=2 * width).reshape(2, width)
            found.append(statistics.rank_correlations(both, counts, [(0, 1)], pairs))
        return np.hstack(found)

    def _joint_shares(
        self, table: np.ndarray, wheres: list[str], checking: bool
    ) -> Iterator[Group]:
        types, kinds, size = self.types, self.type_of.take(table), len(self.types.seen)
        joint = [np.bincount(kinds[i] * size + kinds[j], minlength=size**2) for i, j in self.pairs]
        counts = np.reshape(joint, (-1, size, size)) * np.outer(types.seen, types.seen)
        if checking:
            for name, tail in ("both_low", types.low), ("both_high", types.high):
                yield name, wheres, tail @ counts @ tail / counts.sum((1, 2))
        if self.panel and self.zero.any():
            from_zero, from_positive = types.zero @ counts, types.positive @ counts
            yield "zero_to_positive", wheres, from_zero @ types.positive / from_zero.sum(1)
            yield "positive_to_zero", wheres, from_positive @ types.zero / from_positive.sum(1)
        if self.panel:
            member = np.eye(self.cuts.shape[1] + 1)[types.level]
            moved = member.T @ counts @ member
            matrices = moved / moved.sum(2, keepdims=True)
            yield "shorrocks", wheres, statistics.shorrocks(matrices)
            moves = [f"{a + 1} to {b + 1}" for a, b in np.ndindex(moved.shape[1:])]
            yield "transition", [f"{where}: {move}" for where in wheres for move in moves], matrices

    def _chronic_poverty(self, table: np.ndarray, seen: np.ndarray) -> Iterator[Group]:
        found = defaultdict(list)
        for window in self.windows.values():
            periods = list(self.order[window])
            whole, poor = seen[periods].all(0), (self.book.values < self.line).take(table)[periods]
            chronic, units = (
                whole & statistics.is_chronic(poor, self.cutoff),
                np.float64(whole.sum()),
            )
            found["foster_headcount"].append(chronic.sum() / units)
            cells = table.compress(chronic, axis=1)[periods]
            for alpha, gaps in self.gaps.items():
                found[f"foster_{alpha:g}"].append(gaps.take(cells).sum() / (units * len(periods)))
        for name, values in found.items():
            yield name, list(self.windows), values


def _number(name: str, value: Any, least: float, most: float) -> float:
    if isinstance(value, bool) or not (
        isinstance(value, int | float | np.number) and least <= value <= most
    ):
        raise InputError(f"`{name}` must be a number from {least:g} to {most:g}, but is {value!r}.")
    return float(value)


def _line(values: np.ndarray, given: Any) -> float:
    if given is not None:
        return _number("line", given, 1e-300, 1e300)
    positive = values[values > 0]
    return 0.6 * float(np.median(positive)) if len(positive) else np.nan


def _cuts(book: Codebook, counts: np.ndarray, classes: Any) -> np.ndarray:
    """(column, cut). A cut is a value, so no tie is split; one that empties a class is dropped."""
    if np.ndim(classes):
        cuts = [_number("classes", cut, -1e300, 1e300) for cut in classes]
        if not cuts or (np.diff(cuts) <= 0).any():
            raise InputError(f"`classes` must be a count, or rising upper limits, not {classes!r}.")
        return np.tile(cuts, (len(counts), 1))
    check_count("classes", classes, least=2)
    kept, top = [np.full(len(counts), -np.inf)], book.quantile(counts, 1.0)
    for k in range(1, classes):
        cut = book.quantile(counts, k / classes)
        if (cut > kept[-1]).all() and (cut < top).all():
            kept.append(cut)
    return np.array(kept).T[:, 1:]


def _windows(periods: list[str], given: Any) -> dict[str, slice]:
    windows = {}
    for window in [(periods[0], periods[-1])] if given is None else given:
        if isinstance(window, str) or np.shape(window) != (2,):
            raise InputError(f"`windows` must be a list of (first, last) periods, not {given!r}.")
        first, last = map(str, window)
        for name in first, last:
            if name not in periods:
                raise InputError(
                    f"A window names {name!r}, which is no period. {suggest(name, periods)}"
                )
        if periods.index(first) > periods.index(last):
            raise InputError(f"The window from {first} to {last} runs backwards. Swap its ends.")
        windows[f"{first} to {last}"] = slice(periods.index(first), periods.index(last) + 1)
    return windows
