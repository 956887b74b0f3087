"""A user's function of a table, as a measure with its interval."""

import warnings
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxcopula._analysis import intervals, levels, reach
from jaxcopula._analysis.coding import Coded
from jaxcopula._analysis.measures import simulator_for
from jaxcopula._errors import InputError
from jaxcopula._runs.run import Run

Named = Callable[[Coded], pd.Series]


def of_function(
    run: Run, function: Callable[[pd.DataFrame], object], draws: int, rows: int | None, seed: int
) -> tuple[pd.DataFrame, list[str]]:
    """The results, and any warnings."""
    if not callable(function):
        raise InputError(f"`measure` takes a function of a table, not {function!r}.")
    simulator = simulator_for(run, draws, seed)
    size = intervals.table_rows(simulator, rows)

    def named(table: Coded) -> pd.Series:
        # A function cannot know of weights, so it gets rows in proportion to them.
        result = function(table.evened().frame(run.dataset))
        try:
            return pd.Series({"value": result} if np.isscalar(result) else result, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The function must return a number, or a list, dict or Series of numbers, not "
                f"{type(result).__name__} ({error})."
            ) from error

    def answered(table: Coded) -> Coded:
        return levels.with_every_answer(table, run.dataset.unordered)

    of_answered = _Statistic(named, answered(simulator.whole))

    def statistic(table: Coded) -> np.ndarray:
        return of_answered(answered(table))

    with run.as_fitted():
        in_sample = statistic(simulator.whole)
        results = intervals.estimate(simulator, statistic, in_sample, rows, threads=False).table()
        results.index = of_answered.index
        return results, reach.doubts(simulator, statistic, results, size)


class _Statistic:
    """The function's results in a fixed order, each from the rows that have the cells it reads.

    A function may count a missing cell as something, as `(table > 5).mean()` counts it as false.
    """

    def __init__(self, named: Named, sample: Coded) -> None:
        self._named = named
        filled = _filled(sample)
        whole = named(filled)
        self.index = whole.index
        if not len(self.index):
            raise InputError("The function must return at least one number.")
        self._needs: dict[tuple[int, ...], np.ndarray] = {}  # the results that read some columns
        self._takes_gaps = True
        if not sample.seen.all():
            self._find_needs(sample, filled, whole.to_numpy())

    def __call__(self, table: Coded) -> np.ndarray:
        if not self._needs or table.seen.all():
            return self._values(table)
        values = self._values(table) if self._takes_gaps else np.empty(len(self.index))
        for columns, results in self._needs.items():
            values[results] = self._of_complete(table, columns)[results]
        return values

    def _values(self, table: Coded) -> np.ndarray:
        return self._named(table).reindex(self.index).to_numpy(copy=True)

    def _of_complete(self, table: Coded, columns: tuple[int, ...]) -> np.ndarray:
        rows = np.flatnonzero(table.seen[list(columns)].all(0))
        return self._values(table.pick(rows)) if len(rows) else np.full(len(self.index), np.nan)

    def _tried(self, table: Coded) -> np.ndarray | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._values(table)
        except Exception:  # the function is the user's, and may fail in any way on a gap
            return None

    def _find_needs(self, sample: Coded, filled: Coded, whole: np.ndarray) -> None:
        """A result reads a column if it changes when half of that column is blanked."""
        reads = np.zeros((len(whole), len(sample.codes)), bool)
        for j in np.flatnonzero(~sample.seen.all(1)):
            for half in slice(0, None, 2), slice(1, None, 2):
                codes = np.array(filled.codes)
                codes[j, half] = sample.book.missing[j, 0]
                found = self._tried(filled._replace(codes=codes))
                reads[:, j] |= found is None or ~np.isclose(found, whole, 1e-12, 0, equal_nan=True)
        groups = defaultdict(list)
        for result, own in enumerate(reads):
            groups[tuple(np.flatnonzero(own).tolist())].append(result)
        plain = self._tried(sample)
        self._takes_gaps = plain is not None
        for columns, results in groups.items():
            complete = self._of_complete(sample, columns)[results]
            # A function that skips missing cells by itself needs no help.
            if plain is None or not np.allclose(plain[results], complete, 1e-9, 0, equal_nan=True):
                self._needs[columns] = np.array(results)


def _filled(sample: Coded) -> Coded:
    """With each gap given one of its column's values."""
    codes = np.array(sample.codes)
    rng = np.random.default_rng(0)
    for column, seen in zip(codes, sample.seen, strict=True):
        column[~seen] = rng.choice(column[seen], (~seen).sum())
    return sample._replace(codes=codes)
