"""A fit's periods in time: which pairs lie a lag apart, and which period a user means."""

import dataclasses
import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Self, TypeVar

import numpy as np

from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._data.dataset import Dataset
from jaxcopula._data.periods import Timeline
from jaxcopula._data.unordered import Unordered
from jaxcopula._errors import InputError, suggest
from jaxcopula._numerics.steps import from_zero
from jaxcopula._reading.times import period_label

Value = TypeVar("Value")
Pair = tuple[int, int]

SKIPPED = -1
_ALL_PAIRS = 8  # columns, up to which a table that is not a panel has every pair measured
_LISTED = 12


@dataclasses.dataclass(frozen=True)
class Calendar:
    names: list[str]  # of the columns
    labels: list[str]  # a long table's periods, by which its columns are known too
    order: list[int]  # the columns that hold numbers, by time if they are periods
    times: list[int] | None  # of the columns, in the longest step that divides every gap
    unordered: Mapping[int, Unordered] = dataclasses.field(default_factory=dict)  # the others

    @classmethod
    def of(cls, dataset: Dataset, order: Sequence[int] | None, spec: CopulaSpec | None) -> Self:
        """The times are the spec's or the names', if they agree with the `order`, or else even."""
        names = [str(column.name) for column in dataset.columns]
        if order is None:
            return cls(names, names, dataset.ordered, None, dataset.unordered)
        labels = names
        if dataset.long is not None:
            spelt = dict(zip(dataset.long.columns, dataset.long.labels, strict=True))
            labels = [spelt[name] for name in names]
        stated = [term.times for term in spec.terms] if spec else []
        times = np.argsort(order)
        for found in [*stated, Timeline.of(dataset, True).times]:
            if found is None or len(found) != len(names):
                continue
            gaps = np.diff(np.take(found, order))
            if (gaps > 0).all() or (gaps < 0).all():
                times = from_zero(np.sign(gaps[0]) * np.array(found))
                break
        return cls(names, labels, list(order), times.tolist())

    @property
    def is_panel(self) -> bool:
        return self.times is not None

    @property
    def periods(self) -> list[str]:
        return [self.names[j] for j in self.order]

    @property
    def timeline(self) -> tuple[int, ...]:
        """The columns in order, with `SKIPPED` wherever the panel passes over some time."""
        found = self.order[:1]
        for pair in itertools.pairwise(self.order):
            found += [pair[1]] if self.lag(pair) == 1 else [SKIPPED, pair[1]]
        return tuple(found)

    @property
    def lags(self) -> list[int]:
        """All that some pair of periods has."""
        assert self.times is not None
        return np.unique(np.abs(np.subtract.outer(self.times, self.times)))[1:].tolist()

    def lag(self, pair: Pair) -> int:
        assert self.times is not None
        return self.times[pair[1]] - self.times[pair[0]]

    def pairs(self, lags: Sequence[int] | None) -> tuple[Pair, ...]:
        """The columns that lie each of the `lags` apart. By default, neighbours."""
        if lags is None:
            if not self.is_panel and len(self.order) <= _ALL_PAIRS:
                return tuple(itertools.combinations(self.order, 2))
            return tuple(itertools.pairwise(self.order))
        self.check_is_panel("lags")
        assert self.times is not None
        at = {self.times[j]: j for j in self.order}
        found: list[Pair] = []
        for lag in lags:
            own = [(j, at[time + lag]) for time, j in at.items() if time + lag in at]
            if not own:
                some = ", ".join(map(str, self.lags[:_LISTED]))
                raise InputError(
                    f"No two of the periods from {self.periods[0]} to {self.periods[-1]} lie {lag} "
                    f"steps apart. Choose `lags` among {some}, up to {self.lags[-1]}."
                )
            found += own
        return tuple(found)

    def pair_name(self, pair: Pair) -> str:
        return f"{self.names[pair[0]]}, {self.names[pair[1]]}"

    def windows(self, given: Sequence[Sequence[Hashable]] | None) -> dict[str, tuple[int, ...]]:
        """Each window's columns, by its name. By default there is one, of all the periods."""
        found = {}
        if given is None:
            given = [(self.periods[0], self.periods[-1])] if self.order else []
        for window in given:
            first, last = (self.order.index(self._column(end, "A window")) for end in window)
            name = f"{self.periods[first]} to {self.periods[last]}"
            if first > last:
                raise InputError(f"The window from {name} runs backwards. Swap its ends.")
            found[name] = tuple(self.order[first : last + 1])
        return found

    def by_column(self, setting: str, given: Mapping[Hashable, Value]) -> list[Value]:
        """A setting that has an entry for each period, in the order of the columns."""
        self.check_is_panel(setting)
        found = {self._column(name, f"`{setting}`"): value for name, value in given.items()}
        if len(found) < len(given):
            raise InputError(f"`{setting}` names a period twice, in two ways. Keep one.")
        if absent := [self.names[j] for j in self.order if j not in found]:
            raise InputError(f"`{setting}` has no entry for {absent[0]}. Give one for each period.")
        return [found[j] for j in range(len(self.names))]

    def check_is_panel(self, setting: str) -> None:
        if not self.is_panel:
            raise InputError(
                f"`{setting}` is for the periods of one outcome, and these columns were not fitted "
                "as such. If they are, fit with periods=True."
            )

    def _column(self, period: Hashable, owner: str) -> int:
        name = period_label(period)
        for known in self.names, self.labels:
            for spelling in str(period), name:
                if spelling in known:
                    return known.index(spelling)
        remedy = suggest(name, self.periods)
        raise InputError(f"{owner} names {name!r}, which is no period. {remedy}")
