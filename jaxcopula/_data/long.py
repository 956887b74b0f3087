"""Long tables, with one row a unit and period, as the wide ones that are fitted, and back."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxcopula import _limits
from jaxcopula._data.categories import places_among
from jaxcopula._data.columns import by_column, can_hold, pick_columns
from jaxcopula._errors import InputError
from jaxcopula._margins.spec import MarginSpec
from jaxcopula._reading.codes import codes_of, keep_codes, levels_of
from jaxcopula._reading.times import Times, in_proportion, period_label, read_times


@dataclasses.dataclass(frozen=True)
class Long:
    """The wide table has a column `<name>_<label>` for each period of each value and covariate."""

    id: Hashable
    time: Hashable
    values: list[Hashable]
    labels: list[str]  # of the periods, in order
    steps: list[int]  # their times as whole numbers
    periods: list[Hashable]  # and as they were given
    dtype: str
    ordered: bool = True  # if that is "category"
    guess: str | None = None  # at how the periods are meant

    @classmethod
    def of(cls, frame: pd.DataFrame, id: object, time: object, value: object) -> Self | None:
        if id is None and time is None and value is None:
            return None
        values = list(value) if isinstance(value, list | tuple | pd.Index) else [value]
        if id is None or time is None or value is None or not values:
            raise InputError("A long table needs `id`, `time` and `value` together.")
        ids, column, *outcomes = pick_columns(frame, [id, time, *values])
        time = column.name
        periods = column.dropna().drop_duplicates()
        if not len(periods):
            raise InputError(f"Column {time!r} is empty, but must give each row's period.")
        if len(periods) * len(values) > _limits.COLUMNS:
            raise InputError(
                f"Column {time!r} has {len(periods)} periods, but a model has at most "
                f"{_limits.COLUMNS} columns. Round it to a longer unit, or swap `id` and `time`."
            )
        periods = periods.iloc[np.argsort([str(period) for period in periods])]  # in any row order
        steps, _, guess = _times_of(periods)
        periods = periods.iloc[np.argsort(steps)]
        steps = sorted(steps)
        if len(set(steps)) < len(steps):
            raise InputError(f"Column {time!r} spells one period in two ways. Make them the same.")
        labels = [period_label(period) for period in periods]
        dtype = "category" if levels_of(column) else str(column.dtype)
        ordered = levels_of(column) is not None
        names = [outcome.name for outcome in outcomes]
        return cls(ids.name, time, names, labels, steps, periods.tolist(), dtype, ordered, guess)

    @property
    def doubts(self) -> list[str]:
        span = f"from {self.labels[0]} to {self.labels[-1]}"
        read = f"The periods in column {self.time!r}, {span}, were read as {self.guess}."
        return [read] if self.guess else []

    @property
    def columns(self) -> list[str]:
        return [f"{name}_{label}" for name in self.values for label in self.labels]

    def margins(self, given: object) -> tuple[list[MarginSpec], dict[Hashable, object]]:
        """The margin of each of `columns`, which reads the covariates of its own period.

        Also the entries of `given` that are for no outcome and no column.
        """
        margins = by_column(given)
        each = zip(self.labels, self.steps, strict=True)
        texts = [label if label.isdecimal() else str(step) for label, step in each]
        numbers = list(map(float, texts))
        if not in_proportion(numbers, self.steps):
            numbers = list(map(float, self.steps))
        specs = []
        for name in self.values:
            default = margins.get(name, margins.get("*", "auto"))
            for label, text, number in zip(self.labels, texts, numbers, strict=True):
                column = f"{name}_{label}"
                spec = MarginSpec.parse(column, margins.pop(column, default), text)
                spec = spec.in_period(f"_{label}")
                shared = str(name) if spec.shared == "shared" else spec.shared
                specs.append(dataclasses.replace(spec, shared=shared, period=number))
        return specs, {k: v for k, v in margins.items() if k not in [*self.values, "*"]}

    def widen(
        self, frame: pd.DataFrame, read: Sequence[str] = (), constants: Sequence[object] = ()
    ) -> pd.DataFrame:
        """The wide table, indexed by id. `read` are further columns for it, and `constants` are
        columns of `frame` that have one value for each unit."""
        unit, period, ids = self.places(frame)
        rows = np.full((len(self.labels), len(ids)), -1)
        rows[period, unit] = np.arange(len(frame))
        wanted = {*self.columns, *read}
        wide: dict[Hashable, pd.api.extensions.ExtensionArray] = {}
        labelled: dict[str, dict[Hashable, float]] = {}
        for name in self._sources(frame, wanted):
            column = _with_gaps(pick_columns(frame, [name])[0])
            if codes := codes_of(column):
                labelled |= {f"{name}_{label}": codes for label in self.labels}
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
        return keep_codes(pd.DataFrame(wide, ids), labelled)

    def lengthen(self, wide: pd.DataFrame) -> pd.DataFrame:
        """Every period of every unit, unit by unit."""
        times = pd.Series(self.periods, dtype=object if self.dtype == "object" else None)
        if self.dtype == "category":
            times = times.astype(pd.CategoricalDtype(self.periods, self.ordered))
        elif self.dtype != "object":
            times = times.astype(self.dtype)
        unit, period = np.divmod(np.arange(len(wide) * len(times)), len(times))
        columns = {self.id: wide.index[unit], self.time: times.iloc[period].reset_index(drop=True)}
        end = f"_{self.labels[0]}"
        others = [n.removesuffix(end) for n in wide if n.endswith(end) and n not in self.columns]
        for name in [*self.values, *others]:
            parts = [wide.get(f"{name}_{label}", wide[f"{name}{end}"]) for label in self.labels]
            columns[name] = pd.concat(parts).array[period * len(wide) + unit]
        return pd.DataFrame(columns)

    def has_row(self, frame: pd.DataFrame) -> Bool[np.ndarray, "unit column"]:
        """Which modelled cells of the wide table have a row in the long one."""
        unit, period, ids = self.places(frame)
        found = np.zeros((len(ids), len(self.labels)), bool)
        found[unit, period] = True
        return np.tile(found, len(self.values))

    def with_every_period(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With a blank row added, below the others, for each period that a unit lacks."""
        absent = ~self.has_row(frame)[:, : len(self.labels)]
        if not absent.any():
            return frame
        _, _, ids = self.places(frame)
        added = self.lengthen(pd.DataFrame(np.nan, ids, self.columns))[absent.ravel()]
        rows = range(len(frame) + len(added))
        whole = frame.apply(_with_gaps).reset_index(drop=True).reindex(rows)
        for name in self.id, self.time:
            whole[name] = pd.concat([frame[name], added[name]]).astype(frame[name].dtype).array
        return whole

    def filled(self, frame: pd.DataFrame, wide: pd.DataFrame) -> pd.DataFrame:
        """`frame`, with its values taken from the completed wide table."""
        unit, period, _ = self.places(frame)
        whole = self.lengthen(wide)
        filled = frame.copy()
        for name in self.values:
            drawn = pd.Series(whole[name].array[unit * len(self.labels) + period], frame.index)
            filled[name] = _in_type_of(frame[name], drawn) if name in frame else drawn
        return filled

    def _sources(self, frame: pd.DataFrame, wanted: set[str]) -> list[Hashable]:
        others = [n for n in frame if any(f"{n}_{label}" in wanted for label in self.labels)]
        return list(dict.fromkeys([*self.values, *others]))

    def places(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        """Each row's unit and period, and the units' ids."""
        ids, times = pick_columns(frame, [self.id, self.time])
        unit, names = pd.factorize(ids)
        codes, found = pd.factorize(times)
        known = {label: place for place, label in enumerate(self.labels)}
        period = np.array([*(known.get(period_label(each), -1) for each in found), -1])[codes]
        if (wrong := (unit < 0) | (period < 0)).any():
            row = int(wrong.argmax())
            column = ids if unit[row] < 0 else times
            fault = "is missing" if column.isna().iloc[row] else "is no period of the fit"
            place = f"data row {row + 1}"
            raise InputError(f"Column {column.name!r} {fault} in {place}. Drop that row.")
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


def with_rows(frame: pd.DataFrame, added: pd.DataFrame) -> pd.DataFrame:
    """With the `added` rows below the others, and blank in the columns that they lack."""
    rows = range(len(frame) + len(added))
    whole = frame.apply(_with_gaps).reset_index(drop=True).reindex(rows)
    for name, column in added.items():
        whole[name] = pd.concat([frame[name], _in_type_of(frame[name], column)]).array
    return whole


def _in_type_of(column: pd.Series, drawn: pd.Series) -> pd.Series:
    """`drawn` in the type of `column`, if that type can hold it."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        fits = drawn.dropna().isin(column.cat.categories).all()
    else:
        is_number = column.dtype.kind in "biuf"
        fits = not is_number or can_hold(column.dtype, drawn.to_numpy(float, na_value=np.nan))
    return drawn.astype(column.dtype) if fits else drawn


def _with_gaps(column: pd.Series) -> pd.Series:
    """The column in a type that can be missing, and keeps whole numbers whole."""
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu"
    return column.convert_dtypes() if plain else column


def _times_of(periods: pd.Series) -> Times:
    """Ordered categories keep their order, and are spaced as their labels or their codes say."""
    name = str(periods.name)
    levels = levels_of(periods)
    if levels is None:
        if found := read_times(periods.tolist(), name):
            return found
        raise InputError(
            f"The order of the periods in column {periods.name!r}, such as "
            f"{period_label(periods.iloc[-1])!r}, is not certain. Write them as numbers, as dates "
            "like 2020-03-31, or as ordered categories."
        )
    places = places_among(levels, periods)
    order = np.argsort(places)
    spellings = [periods.tolist()]
    if codes := codes_of(periods):
        spellings.append([codes[period] for period in periods])
    for spelt in spellings:
        found = read_times([spelt[k] for k in order], name)
        if found and (np.diff(found.steps) > 0).all():
            return Times(np.array(found.steps)[np.argsort(order)].tolist())
    return Times(places.tolist())
