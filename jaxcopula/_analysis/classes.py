"""The classes between which units move. A limit is a value, so no tie is split."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcopula import _limits
from jaxcopula._analysis.coding import Codebook
from jaxcopula._analysis.options import MeasureOptions
from jaxcopula._analysis.panel.calendar import Calendar
from jaxcopula._errors import InputError


class Classes:
    """A quantile that would leave a class empty is dropped, in that column alone."""

    def __init__(
        self, book: Codebook, counts: np.ndarray, options: MeasureOptions, calendar: Calendar
    ) -> None:
        self._top = book.quantile(counts, 1.0)
        if isinstance(options.classes, int | np.integer):
            shares = np.linspace(0, 1, int(options.classes) + 1)[1:-1]
            limits = []
            if options.zero_class and (book.values <= 0).any():
                limits.append(np.zeros(len(counts)))
                counts = counts * (book.values > 0)
            self._all = np.column_stack(limits + [book.quantile(counts, each) for each in shares])
        else:
            given: Sequence[object] = [options.classes] * len(counts)
            if isinstance(options.classes, Mapping):
                given = calendar.by_column("classes", options.classes)
            self._all = np.array([options.cuts(own) for own in given])
            self._top = np.full(len(counts), np.inf)
        kept = [self._kept([j]) for j in range(len(counts))]
        self.cuts = [self._all[j, own] for j, own in enumerate(kept)]
        self.are_alike = all(own == kept[0] for own in kept)  # so a number means one class in all
        self.most = max(map(len, self.cuts)) + 1

    def of(self, values: Float[np.ndarray, "column place"]) -> Int[np.ndarray, "column place"]:
        """Each value's class, from 0."""
        return np.array([*map(np.searchsorted, self.cuts, values)])

    def _kept(self, columns: list[int]) -> list[int]:
        """Which of the limits leave no class empty in any of these columns."""
        kept: list[int] = []
        last = np.full(len(columns), -np.inf)
        for k, cuts in enumerate(self._all[columns].T):
            if (cuts > last).all() and (cuts < self._top[columns]).all():
                kept.append(k)
                last = cuts
        return kept

    def limits(self) -> Float[np.ndarray, "column level"]:
        """Each class's upper limit, or NaN where a column has no such class."""
        found = np.full((len(self.cuts), self.most), np.nan)
        for row, cuts in zip(found, self.cuts, strict=True):
            row[: len(cuts) + 1] = [*cuts, np.inf]
        return found

    def present(self, pairs: Sequence[tuple[int, int]]) -> Bool[np.ndarray, "pair level level"]:
        """The moves that each pair of columns has."""
        if len(pairs) * self.most**2 > _limits.CELLS:
            raise InputError(
                f"{self.most} classes give {len(pairs) * self.most**2:,} transitions, whose draws "
                "cannot be held in memory. Lower `classes`."
            )
        has = ~np.isnan(self.limits())
        return np.array([np.outer(has[i], has[j]) for i, j in pairs])

    def merging(self, pairs: Sequence[tuple[int, int]]) -> Float[np.ndarray, "2 pair level level"]:
        """For each side of a pair, 1 from its own class to the common class that holds it."""
        found = np.zeros((2, len(pairs), self.most, self.most))
        limits = self.limits()
        for place, pair in enumerate(pairs):
            kept = self._kept(list(pair))
            for side, j in enumerate(pair):
                own = np.flatnonzero(~np.isnan(limits[j]))
                found[side, place, own, np.searchsorted(self._all[j, kept], limits[j, own])] = 1
        return found
