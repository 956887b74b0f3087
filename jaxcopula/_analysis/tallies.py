"""The sums over a table's rows from which the built-in measures follow."""

import dataclasses
import weakref
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Real, UInt

from jaxcopula._analysis import dynamics, statistics
from jaxcopula._analysis.coding import Codebook, Coded
from jaxcopula._analysis.device_tallies import Wanted, tally
from jaxcopula._analysis.dynamics import ByValue, Dynamics
from jaxcopula._analysis.yardstick import Yardstick

_ROUGH_ROWS = 8000  # from which a simulated table's changes are thinned


class Tallies(NamedTuple):
    counts: Real[np.ndarray, "column place"]
    rho: Float[np.ndarray, " pair"]
    tau: Float[np.ndarray, " pair"]
    joint: Real[np.ndarray, "pair type type"]
    chronic: Float[np.ndarray, "window measure"]  # the headcount, then each of Foster's measures
    dynamics: Dynamics | None


class Types(NamedTuple):
    """Values that no measure of a pair tells apart share a type, so one count serves them all.

    Each field has an entry for each type. All but the first are 0 or 1.
    """

    level: np.ndarray  # its class
    seen: np.ndarray
    zero: np.ndarray
    positive: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Lookups(NamedTuple):
    """What the measures need of each value in a codebook."""

    zero: Bool[np.ndarray, "column place"]
    type_of: UInt[np.ndarray, "column place"]
    types: Types
    gaps: dict[float, np.ndarray]  # the poverty gaps, by their power
    poor: Bool[np.ndarray, "column place"]
    by_value: ByValue | None


Placed = tuple[Array, Array, Array, ByValue | None]


@dataclasses.dataclass
class Tallier:
    """Tallies a table where it lies: on the host, or on an accelerator."""

    wanted: Wanted
    yardstick: Yardstick
    alphas: list[float]
    rows: int  # of the sample

    def __post_init__(self) -> None:
        self._known = weakref.WeakKeyDictionary[Codebook, Lookups]()
        self._placed = weakref.WeakKeyDictionary[Codebook, Placed]()

    def lookups(self, book: Codebook) -> Lookups:
        if book not in self._known:
            values = book.values
            zero = values == 0
            low, high = self.yardstick.tails
            lines = self.yardstick.lines[:, None]
            bits = self.yardstick.classes.of(values)
            for flag in ~np.isnan(values), zero, values > 0, values <= low, values >= high:
                bits = 2 * bits + flag
            present = np.bincount(bits.ravel()) > 0
            distinct = np.flatnonzero(present)
            types = Types(distinct >> 5, *((distinct >> bit) & 1 for bit in range(4, -1, -1)))
            gaps = {a: statistics.poverty_gaps(values, lines, a) for a in self.alphas}
            small = np.min_scalar_type(len(distinct) ** 2)  # it must hold a pair of types
            type_of = (present.cumsum() - 1).astype(small)[bits]
            plan = self.wanted.plan
            by_value = None if plan is None else ByValue.of(values, self.yardstick, plan)
            self._known[book] = Lookups(zero, type_of, types, gaps, values < lines, by_value)
        return self._known[book]

    def tally(self, table: Coded, exact: bool) -> Tallies:
        """Unless it must be `exact`, Kendall's tau is taken over some pairs of rows."""
        lookups = self.lookups(table.book)
        size = len(lookups.types.seen)
        if isinstance(table.codes, jax.Array):
            placed = self._on_device(table.book)
            sums = tally(self.wanted, size, table.codes, *placed)
            return Tallies(*jax.tree.map(lambda part: part.astype(float), jax.device_get(sums)))
        counts = table.counts()
        is_whole = counts.sum() == table.codes.size and table.weights is None
        seen = None if is_whole else table.seen
        windows = self.wanted.windows
        chronic = np.array([self._chronic_poverty(table, seen, each) for each in windows])
        if not self.wanted.pairs:
            no_pairs = np.zeros(0), np.zeros(0), np.zeros((0, size, size))
            return Tallies(counts, *no_pairs, chronic, None)
        row_pairs = None if exact else self.wanted.row_pairs
        rho, tau = self._rank_correlations(table, seen, counts, row_pairs)
        types = lookups.type_of.take(table.codes)
        first, second = np.transpose(self.wanted.pairs)
        both = types[first] * size + types[second]
        joint = [np.bincount(each, table.weights, size**2) for each in both]
        paths = None
        if self.wanted.plan is not None and lookups.by_value is not None:
            is_rough = table.weights is None and table.rows > max(self.rows, _ROUGH_ROWS)
            each = table.codes, lookups.by_value, table.weights
            paths = dynamics.sums(self.wanted.plan, *each, is_rough)
        return Tallies(counts, rho, tau, np.reshape(joint, (-1, size, size)), chronic, paths)

    def _on_device(self, book: Codebook) -> Placed:
        if book not in self._placed:
            lookups = self.lookups(book)
            gaps = np.reshape([*lookups.gaps.values()], (-1, *book.values.shape))
            type_of = lookups.type_of.astype(np.int32)
            self._placed[book] = jax.device_put((type_of, lookups.poor, gaps, lookups.by_value))
        return self._placed[book]

    def _rank_correlations(
        self, table: Coded, seen: np.ndarray | None, counts: np.ndarray, row_pairs: int | None
    ) -> Float[np.ndarray, "2 pair"]:
        book, weights, pairs = table.book, table.weights, self.wanted.pairs
        codes = np.asarray(table.codes)
        if seen is None or seen.all():
            return statistics.rank_correlations(codes, weights, counts, pairs, row_pairs)
        found = []
        for i, j in pairs:
            rows = seen[i] & seen[j]
            both = codes[[i, j]][:, rows] - book.starts[[i, j]] + [[0], [book.width]]
            own = None if weights is None else weights[rows]
            counts = np.array([np.bincount(each % book.width, own, book.width) for each in both])
            found.append(statistics.rank_correlations(both, own, counts, [(0, 1)], row_pairs))
        return np.hstack(found)

    def _chronic_poverty(
        self, table: Coded, seen: np.ndarray | None, window: tuple[int, ...]
    ) -> list[float]:
        """`seen` is None for a table without gaps."""
        in_order = window == tuple(range(window[0], window[0] + len(window)))
        periods = slice(window[0], window[-1] + 1) if in_order else list(window)
        codes = np.asarray(table.codes)[periods]
        counted = np.ones(table.rows) if table.weights is None else table.weights
        if seen is not None:
            counted = counted * seen[periods].all(0)
        poor = self.lookups(table.book).poor.take(codes)
        chronic = statistics.is_chronic(poor, self.wanted.cutoff)
        shares = counted[chronic] / counted.sum()
        undefined = 0 / counted.sum()  # NaN if no row has all of the window
        cells = codes.compress(chronic, axis=1)
        gaps = self.lookups(table.book).gaps.values()
        depths = [(each.take(cells).mean(0) * shares).sum() for each in gaps]
        return [value + undefined for value in (shares.sum(), *depths)]
