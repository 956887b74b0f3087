"""The classes between which units move. A limit is a value, so no tie is split."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxcopula import _limits
from jaxcopula._analysis.coding import Codebook
from jaxcopula._analysis.options import MeasureOptions
from jaxcopula._errors import InputError


class Classes:
    """A quantile that would leave a class empty is dropped, in that column alone."""

    def __init__(self, book: Codebook, counts: np.ndarray, options: MeasureOptions) -> None:
        self._top = book.quantile(counts, 1.0)
        if isinstance(options.classes, int | np.integer):
            shares = np.linspace(0, 1, int(options.classes) + 1)[1:-1]
            self._all = np.column_stack([book.quantile(counts, share) for share in shares])
        else:
            self._all = np.tile(options.cuts, (len(counts), 1))
            self._top = np.full(len(counts), np.inf)
        self.cuts = [self._all[j, self._kept([j])] for j in range(len(counts))]
        self.most = max(map(len, self.cuts)) + 1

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
