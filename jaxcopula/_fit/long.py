"""Long tables, with one row a unit and period, as the wide ones that are fitted, and back."""

import dataclasses
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxcopula import _limits
from jaxcopula._errors import InputError
from jaxcopula._fit.columns import pick_columns
from jaxcopula._margins.rule import Rule


@dataclasses.dataclass(frozen=True)
class Long:
    """The wide table has a column `<name>_<label>` for each period of each value and covariate."""

    id: Hashable
    time: Hashable
    values: list[Hashable]
    labels: list[str]  # of the periods, in order
    steps: list[int]  # their times as whole numbers
    periods: list[Any]  # and as they were given
    dtype: str

    @classmethod
    def of(cls, frame: pd.DataFrame, id: Any, time: Any, value: Any) -> Self | None:
        if id is None and time is None and value is None:
            return None
        values = list(value) if isinstance(value, list | tuple | pd.Index) else [value]
        if id is None or time is None or value is None or not values:
            raise InputError("A long table needs `id`, `time` and `value` together.")
        column = pick_columns(frame, [id, time, *values])[1]
        periods = column.dropna().drop_duplicates()
        if len(periods) * len(values) > _limits.COLUMNS:
            raise InputError(
                f"Column {time!r} has {len(periods)} periods, but a model has at most "
                f"{_limits.COLUMNS} columns. Round it to a longer unit, or swap `id` and `time`."
            )
        steps = _steps(periods)
        periods, steps = periods.iloc[np.argsort(steps)], np.sort(steps)
        if len(set(steps)) < len(steps):
            raise InputError(f"Column {time!r} spells one period in two ways. Make them the same.")
        labels = [_label(period) for period in periods]
        return cls(id, time, values, labels, steps.tolist(), periods.tolist(), str(column.dtype))

    @property
    def columns(self) -> list[str]:
        return [f"{name}_{label}" for name in self.values for label in self.labels]

    def margins(self, given: Any) -> dict[Hashable, Any]:
        """Each outcome's margin for each of its periods, reading that period's covariates."""
        given = dict(given) if isinstance(given, Mapping) else {"*": given or "auto"}
        found = {}
        for name in self.values:
            for label, step in zip(self.labels, self.steps, strict=True):
                own = given.pop(
                    column := f"{name}_{label}", given.get(name, given.get("*", "auto"))
                )
                rule = Rule.parse(column, own, label if label.isdecimal() else str(step))
                shared = str(name) if rule.shared == "shared" else rule.shared
                found[column] = dataclasses.replace(rule.in_period(f"_{label}"), shared=shared)
        return {k: v for k, v in given.items() if k not in [*self.values, "*"]} | found

    def widen(
        self, frame: pd.DataFrame, read: Sequence[str] = (), constants: Sequence[Any] = ()
    ) -> pd.DataFrame:
        """Indexed by id. `read` are further columns of the wide table, and `constants` are columns
        that have one value for each unit."""
        unit, period, ids = self._places(frame)
        rows = np.full((len(self.labels), len(ids)), -1)
        rows[period, unit] = np.arange(len(frame))
        wide, wanted = {}, {*self.columns, *read}
        for name in self._sources(frame, wanted):
            column = _with_gaps(pick_columns(frame, [name])[0])
            for label, own in zip(self.labels, rows, strict=True):
                if f"{name}_{label}" in wanted:
                    wide[f"{name}_{label}"] = column.array.take(own, allow_fill=True)
        for name, column in zip(constants, pick_columns(frame, constants), strict=True):
            each = column.groupby(unit)
            if (varies := each.nunique() > 1).any():
                raise InputError(
                    f"Column {name!r} varies within {self.id} {ids[varies.idxmax()]}, but must "
                    "have one value for each unit. For weights, use the longitudinal ones."
                )
            wide[name] = each.first().array
        return pd.DataFrame(wide, ids)

    def lengthen(self, wide: pd.DataFrame) -> pd.DataFrame:
        """Every period of every unit, unit by unit."""
        times = pd.Series(self.periods)
        if self.dtype == "category":
            times = times.astype(pd.CategoricalDtype(self.periods, ordered=True))
        elif self.dtype != "object":
            times = times.astype(self.dtype)
        unit, period = np.divmod(np.arange(len(wide) * len(times)), len(times))
        table, end = (
            {self.id: wide.index[unit], self.time: times.array[period]},
            f"_{self.labels[0]}",
        )
        others = [n.removesuffix(end) for n in wide if n.endswith(end) and n not in self.columns]
        for name in [*self.values, *others]:
            parts = [wide.get(f"{name}_{label}", wide[f"{name}{end}"]) for label in self.labels]
            table[name] = pd.concat(parts).array[period * len(wide) + unit]
        return pd.DataFrame(table)

    def has_row(self, frame: pd.DataFrame) -> np.ndarray:
        """Which modelled cells of the wide table have a row in the long one."""
        unit, period, ids = self._places(frame)
        found = np.zeros((len(ids), len(self.labels)), bool)
        found[unit, period] = True
        return np.tile(found, len(self.values))

    def with_every_period(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With a blank row added, below the others, for each period that a unit lacks."""
        absent, ids = ~self.has_row(frame)[:, : len(self.labels)], self._places(frame)[2]
        if not absent.any():
            return frame
        added = self.lengthen(pd.DataFrame(np.nan, ids, self.columns))[absent.ravel()]
        table = (
            frame.apply(_with_gaps).reset_index(drop=True).reindex(range(len(frame) + len(added)))
        )
        for name in self.id, self.time:
            table[name] = pd.concat([frame[name], added[name]]).astype(frame[name].dtype).array
        return table

    def filled(self, frame: pd.DataFrame, wide: pd.DataFrame) -> pd.DataFrame:
        """`frame`, with its values taken from the completed wide table."""
        (unit, period, _), whole, table = self._places(frame), self.lengthen(wide), frame.copy()
        for name in self.values:
            drawn = pd.Series(whole[name].array[unit * len(self.labels) + period], frame.index)
            table[name] = drawn.astype(frame[name].dtype) if name in frame else drawn
        return table

    def _sources(self, frame: pd.DataFrame, wanted: set[str]) -> list[Hashable]:
        others = [n for n in frame if any(f"{n}_{label}" in wanted for label in self.labels)]
        return list(dict.fromkeys([*self.values, *others]))

    def _places(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        """Each row's unit and period, and the units' ids."""
        ids, times = pick_columns(frame, [self.id, self.time])
        (unit, names), (codes, found) = pd.factorize(ids), pd.factorize(times)
        known = {label: place for place, label in enumerate(self.labels)}
        period = np.array([*(known.get(_label(each), -1) for each in found), -1])[codes]
        if (wrong := (unit < 0) | (period < 0)).any():
            row = int(wrong.argmax())
            column = ids if unit[row] < 0 else times
            fault = "is missing" if column.isna().iloc[row] else "is no period of the fit"
            raise InputError(
                f"Column {column.name!r} {fault} in data row {row + 1}. Drop that row."
            )
        if len(names) * len(self.columns) > max(_limits.CELLS, frame.size):
            raise InputError(
                f"{len(names)} units by {len(self.columns)} columns are over {_limits.CELLS:.0g} "
                f"cells. Round {self.time!r} to a longer unit."
            )
        key = unit * len(self.labels) + period
        if (again := pd.Index(key).duplicated()).any():
            first, second = np.flatnonzero(key == key[again.argmax()])[:2]
            raise InputError(
                f"{self.id} {ids.iloc[first]} has two rows for {self.time} "
                f"{self.labels[period[first]]}: data rows {first + 1} and {second + 1}. Keep one."
            )
        return unit, period, pd.Index(names, name=self.id)


def _with_gaps(column: pd.Series) -> pd.Series:
    """In a type that can be missing, and keeps whole numbers whole."""
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu"
    return column.convert_dtypes() if plain else column


def _label(period: Any) -> str:
    text = str(period).removesuffix(" 00:00:00")
    return text.removesuffix(".0") if isinstance(period, float) else text.strip()


def _steps(periods: pd.Series) -> np.ndarray:
    """Whole numbers with the periods' own order and spacing."""
    if isinstance(periods.dtype, pd.CategoricalDtype) and periods.dtype.ordered:
        return periods.cat.codes.to_numpy(int)
    texts = pd.Series([_label(period) for period in periods], dtype=object)
    numbers = pd.to_numeric(texts, errors="coerce").to_numpy(float)
    if np.isfinite(numbers).all():
        for scale in 1, 12, 100:
            if np.allclose(numbers * scale, (numbers * scale).round(), rtol=0, atol=1e-3):
                return _in_months((numbers * scale).round().astype(int))
        return numbers.argsort().argsort()
    parts = texts.str.extract(r"(?i)^(\d{4})[- ]?([qmh])(\d\d?)$")
    if parts.notna().all(axis=None):
        each = parts[1].str.lower().map({"h": 2, "q": 4, "m": 12})
        return (parts[0].astype(int) * each + parts[2].astype(int)).to_numpy()
    parts = texts.str.extract(r"^(\D+)(\d{1,9})$")
    if parts.notna().all(axis=None) and parts[0].nunique() == 1:
        return parts[1].to_numpy(int)
    return _of_dates(texts, periods.name)


def _in_months(numbers: np.ndarray) -> np.ndarray:
    """Numbers such as 202011 and 202101 are two months apart."""
    year, month = np.divmod(numbers, 100)
    dated = ((year >= 1800) & (year < 2200) & (month >= 1) & (month <= 12)).all()
    return 12 * year + month if dated else numbers


def _of_dates(texts: pd.Series, name: Any) -> np.ndarray:
    """Day and month may stand either way round, if only one way reads or both give one spacing."""
    readings = []
    slashed = texts.map(lambda text: re.sub(r"[-. ]+", "/", text))
    tries = [(texts, "ISO8601")]
    tries += [(slashed, form) for form in ("%d/%m/%Y", "%m/%d/%Y", "%d/%b/%Y", "%b/%Y", "%B/%Y")]
    for given, form in tries:
        dates = pd.to_datetime(given, format=form, errors="coerce", utc=True)
        if dates.notna().all():
            months = (12 * dates.dt.year + dates.dt.month).to_numpy(int)
            seconds = (dates - dates.min()).dt.total_seconds().to_numpy(int)
            steps = months - months.min() if len(set(months)) == len(months) else seconds
            readings.append(steps // max(np.gcd.reduce(steps), 1))
    if not readings or any((other != readings[0]).any() for other in readings):
        raise InputError(
            f"The order of the periods in column {name!r}, such as {texts.iloc[-1]!r}, is not "
            "certain. Write them as numbers, or as dates like 2020-03-31."
        )
    return readings[0]
