"""Which measures a table gets, with their settings fixed from the sample."""

import itertools
import math
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxcopula._analysis import statistics
from jaxcopula._analysis.classes import Classes
from jaxcopula._analysis.coding import Codebook, Coded
from jaxcopula._analysis.options import MeasureOptions
from jaxcopula._analysis.tallies import Tallies, Wanted, tally
from jaxcopula._runs.run import Run

_ALL_PAIRS = 8  # columns, up to which a table that is not a panel has every pair measured
_KENDALL_PAIRS = 48  # for each row of the sample: this widens a bootstrap interval by about 6%
_KENDALL_ROWS = 24_000
_TAIL = 0.1
_MOST_BINS = 14
_CACHED_VALUES = 1 << 16  # whose sums are taken together
Group = tuple[str, Sequence[str], Any]
"""A measure's name, where it was taken, and its values there."""


class _Types(NamedTuple):
    """Each field has an entry for each type of value. All but the first are 0 or 1."""

    level: np.ndarray
    seen: np.ndarray
    zero: np.ndarray
    positive: np.ndarray
    low: np.ndarray
    high: np.ndarray


class _Lookups(NamedTuple):
    """What the measures need of each value in a codebook."""

    zero: np.ndarray
    type_of: np.ndarray
    types: _Types
    gaps: dict[float, np.ndarray]


class MeasureSet:
    """Every table is measured with the same classes and poverty line."""

    def __init__(self, run: Run, sample: Coded, options: MeasureOptions) -> None:
        self.names = [str(column.name) for column in run.columns]
        self.panel, self.order = run.periods is not None, run.periods or range(len(self.names))
        every = not self.panel and len(self.names) <= _ALL_PAIRS
        self.pairs = list(
            itertools.combinations(self.order, 2) if every else itertools.pairwise(self.order)
        )
        self.kendall_pairs = max(_KENDALL_PAIRS * min(sample.rows, _KENDALL_ROWS), 2 * sample.rows)
        counts, book = sample.counts(), sample.book
        self.has_zeros, self.example = bool((book.values == 0).any()), sample.pick(np.zeros(1, int))
        self.tails = [book.quantile(counts, share)[:, None] for share in (_TAIL, 1 - _TAIL)]
        self.classes = Classes(book, counts, options)
        if self.panel:
            self._moves = self.classes.present(self.pairs)
            self._merging = self.classes.merging(self.pairs)
        self.cutoff, self.alphas = float(options.cutoff), options.alphas
        self.line = float(options.line or _usual_line(book.values, counts))
        self.windows = options.spans([self.names[j] for j in self.order])
        self.has_poverty = self.panel and not np.isnan(self.line)
        self._placed: weakref.WeakKeyDictionary[Codebook, Any] = weakref.WeakKeyDictionary()
        self._known: weakref.WeakKeyDictionary[Codebook, _Lookups] = weakref.WeakKeyDictionary()

    def _lookups(self, book: Codebook) -> _Lookups:
        if book not in self._known:
            values, zero = book.values, book.values == 0
            # Values that no measure of a pair tells apart share a type, so one count serves all.
            each = zip(self.classes.cuts, values, strict=True)
            code = np.array([np.searchsorted(cuts, x) for cuts, x in each])
            for flag in (
                ~np.isnan(values),
                zero,
                values > 0,
                values <= self.tails[0],
                values >= self.tails[1],
            ):
                code = 2 * code + flag
            present = np.bincount(code.ravel()) > 0
            codes = np.flatnonzero(present)
            types = _Types(codes >> 5, *((codes >> bit) & 1 for bit in range(4, -1, -1)))
            gaps = {
                a: statistics.poverty_gaps(values, self.line, a) for a in self.alphas if self.panel
            }
            type_of = (present.cumsum(dtype=np.int32) - 1)[code]
            self._known[book] = _Lookups(zero, type_of, types, gaps)
        return self._known[book]

    def class_table(self) -> pd.DataFrame:
        """Each class's upper limit, which belongs to it, in each period."""
        limits = self.classes.limits()
        columns = [f"class {k + 1}" for k in range(limits.shape[1])]
        table = pd.DataFrame(limits, pd.Index(self.names, name="period"), columns)
        return table.iloc[list(self.order)]

    def index(self, checking: bool) -> pd.MultiIndex:
        with np.errstate(all="ignore"):
            groups = list(self._groups(self.example, checking, exact=False))
        keys = [(name, where) for name, wheres, _ in groups for where in wheres]
        return pd.MultiIndex.from_tuples(keys, names=["measure", "where"])

    def evaluate(self, coded: Coded, exact: bool = False, checking: bool = False) -> np.ndarray:
        """In the order of `index`. Checks swap the measures of single columns for two more."""
        with np.errstate(all="ignore"):
            return np.concatenate([np.ravel(g[2]) for g in self._groups(coded, checking, exact)])

    def _groups(self, coded: Coded, checking: bool, exact: bool) -> Iterator[Group]:
        lookups = self._lookups(coded.book)
        if isinstance(coded.codes, jax.Array):
            found = self._tally_on_device(coded, lookups)
        else:
            found = self._tally(coded, lookups, exact)
        if not checking:
            yield from self._of_columns(coded.book, lookups, found.counts)
        wheres = [f"{self.names[i]}, {self.names[j]}" for i, j in self.pairs]
        if self.pairs:
            yield from [("spearman", wheres, found.rho), ("kendall", wheres, found.tau)]
            yield from self._joint_shares(found.joint, lookups.types, wheres, checking)
        if self.has_poverty:
            names = ["foster_headcount", *(f"foster_{alpha:g}" for alpha in lookups.gaps)]
            for name, values in zip(names, np.transpose(found.chronic), strict=False):
                yield name, list(self.windows), values
        if checking and (self.has_zeros or not self.pairs):
            size = math.ceil((len(self.names) + 1) / _MOST_BINS)
            firsts = range(0, len(self.names) + 1, size)
            bins = [f"{k}" if size == 1 else f"{k} to {k + size - 1}" for k in firsts]
            rows = np.bincount(
                lookups.zero.take(coded.codes).sum(0) // size, coded.weights, len(bins)
            )
            yield "zeros_in_row", bins, rows / rows.sum()

    def _tally(self, coded: Coded, lookups: _Lookups, exact: bool) -> Tallies:
        counts = coded.counts()
        chronic = self._chronic_poverty(coded, lookups) if self.has_poverty else None
        if not self.pairs:
            return Tallies(counts, None, None, None, chronic)
        rho, tau = self._rank_correlations(coded, counts, None if exact else self.kendall_pairs)
        kinds = lookups.type_of.take(coded.codes)
        size = len(lookups.types.seen)
        joint = [
            np.bincount(kinds[i] * size + kinds[j], coded.weights, size**2) for i, j in self.pairs
        ]
        return Tallies(counts, rho, tau, np.reshape(joint, (-1, size, size)), chronic)

    def _tally_on_device(self, coded: Coded, lookups: _Lookups) -> Tallies:
        book = coded.book
        if book not in self._placed:
            gaps = np.reshape([*lookups.gaps.values()], (-1, *book.values.shape))
            self._placed[book] = jax.device_put((lookups.type_of, book.values < self.line, gaps))
        windows = self.windows.values() if self.has_poverty else []
        wanted = Wanted(
            tuple(self.pairs),
            self.kendall_pairs,
            len(lookups.types.seen),
            tuple(tuple(self.order[window]) for window in windows),
            self.cutoff,
        )
        found = jax.device_get(tally(wanted, coded.codes, *self._placed[book]))
        return jax.tree.map(lambda part: part.astype(float), found)

    def _of_columns(self, book: Codebook, lookups: _Lookups, counts: np.ndarray) -> Iterator[Group]:
        shares = {"zero_share": lookups.zero} if self.has_zeros else {}
        if not np.isnan(self.line):
            shares |= {f"fgt_{alpha:g}": gaps for alpha, gaps in lookups.gaps.items()}

        def of_some(columns: slice) -> dict[str, np.ndarray]:
            own = counts[columns]
            means = {name: (own * x[columns]).sum(1) / own.sum(1) for name, x in shares.items()}
            return statistics.descriptives(book.values[columns], own) | means

        step = max(_CACHED_VALUES // book.width, 1)
        parts = [of_some(slice(j, j + step)) for j in range(0, len(counts), step)]
        for name in parts[0]:
            values = np.concatenate([part[name] for part in parts])
            yield name, [self.names[j] for j in self.order], values[self.order]

    def _rank_correlations(self, coded: Coded, counts: np.ndarray, pairs: int | None) -> Any:
        (book, table, weights), seen = coded, coded.seen
        if seen.all():
            return statistics.rank_correlations(table, weights, counts, self.pairs, pairs)
        found, width = [], book.width
        for i, j in self.pairs:
            rows = seen[i] & seen[j]
            both = table[[i, j]][:, rows] - book.starts[[i, j]] + [[0], [width]]
            own = None if weights is None else weights[rows]
            counts = np.array([np.bincount(codes % width, own, width) for codes in both])
            found.append(statistics.rank_correlations(both, own, counts, [(0, 1)], pairs))
        return np.hstack(found)

    def _joint_shares(
        self, joint: np.ndarray, types: _Types, wheres: list[str], checking: bool
    ) -> Iterator[Group]:
        counts = joint * np.outer(types.seen, types.seen)
        if checking:
            for name, tail in ("both_low", types.low), ("both_high", types.high):
                yield name, wheres, tail @ counts @ tail / counts.sum((1, 2))
        if self.panel and self.has_zeros:
            from_zero, from_positive = types.zero @ counts, types.positive @ counts
            yield "zero_to_positive", wheres, from_zero @ types.positive / from_zero.sum(1)
            yield "positive_to_zero", wheres, from_positive @ types.zero / from_positive.sum(1)
        if self.panel:
            member = np.eye(self.classes.most)[types.level]
            moved, (before, after) = member.T @ counts @ member, self._merging
            merged = before.mT @ moved @ after
            yield "shorrocks", wheres, statistics.shorrocks(merged, before.any(1))
            listed = np.argwhere(self._moves).tolist()
            moves = [f"{wheres[k]}: {a + 1} to {b + 1}" for k, a, b in listed]
            yield "transition", moves, (moved / moved.sum(2, keepdims=True))[self._moves]

    def _chronic_poverty(self, coded: Coded, lookups: _Lookups) -> list[list[float]]:
        found, seen = [], coded.seen
        poor = (coded.book.values < self.line).take(np.asarray(coded.codes))
        for window in self.windows.values():
            periods = list(self.order[window])
            counted = np.where(
                seen[periods].all(0), 1.0 if coded.weights is None else coded.weights, 0
            )
            chronic = statistics.is_chronic(poor[periods], self.cutoff)
            shares = counted[chronic] / counted.sum()
            undefined = 0 / counted.sum()
            cells = coded.codes.compress(chronic, axis=1)[periods]
            depths = [(gaps.take(cells).mean(0) * shares).sum() for gaps in lookups.gaps.values()]
            found.append([value + undefined for value in (shares.sum(), *depths)])
        return found


def _usual_line(values: np.ndarray, counts: np.ndarray) -> float:
    positive = values > 0
    if not positive.any():
        return np.nan
    order = np.argsort(values[positive])
    return 0.6 * float(
        statistics.medians(values[positive][None, order], counts[positive][None, order])[0]
    )
