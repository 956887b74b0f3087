"""A DataFrame's columns as numbers with margins, and back."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcopula._errors import InputError, suggest
from jaxcopula._margins.detect import decide
from jaxcopula._margins.empirical import EmpiricalMargin


@dataclasses.dataclass(frozen=True)
class Column:
    """A modelled column. An ordered category's numbers are its places in `levels`."""

    name: Hashable
    margin: EmpiricalMargin
    kind: str
    reason: str
    dtype: str
    levels: list[Any] | None

    def restore(self, values: np.ndarray) -> Any:
        """Numbers from the margin, in the column's own type."""
        if self.levels is not None:
            codes = np.nan_to_num(values, nan=-1).astype(int)
            return pd.Categorical.from_codes(codes, self.levels, ordered=True)
        return pd.Series(values).astype(self.dtype)


def as_frame(table: Any) -> pd.DataFrame:
    if isinstance(table, np.ndarray) and table.ndim == 2:
        return pd.DataFrame(table)
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            "Expected a pandas DataFrame with a column for each variable, not "
            f"{type(table).__name__}. Read a file with jaxcopula.read_table(path)."
        )
    return table


def pick_columns(frame: pd.DataFrame, names: Sequence[Hashable]) -> list[pd.Series]:
    present = list(frame.columns)
    for name in names:
        if name not in present:
            raise InputError(f"The table has no column {name!r}. {suggest(name, present)}")
        if present.count(name) > 1 or [str(other) for other in names].count(str(name)) > 1:
            raise InputError(f"The column name {name!r} appears twice. Rename or drop one.")
    return [frame.iloc[:, present.index(name)] for name in names]


def read_columns(table: Any, names: Any, margins: Any) -> tuple[list[Column], np.ndarray]:
    """The chosen columns with their margins, and their numbers as (row, column)."""
    frame = as_frame(table)
    names = (
        list(frame.columns) if names is None else [names] if isinstance(names, str) else list(names)
    )
    chosen = pick_columns(frame, names)
    if not len(frame):
        raise InputError("The table has no rows. It needs one for each unit, below the header.")
    if len(names) < 2:
        raise InputError(
            "A copula needs at least two columns, but there "
            f"{'is one' if names else 'are none'}{f', {names[0]!r}' if names else ''}. Check the "
            "file's separator and the choice of columns."
        )
    if not isinstance(margins, Mapping):
        margins = dict.fromkeys(names, "auto" if margins is None else margins)
    for name in margins:
        if name not in names:
            raise InputError(
                f"A margin is given for {name!r}, which is not a modelled column. "
                f"{suggest(name, names)}"
            )
    read = [_read_column(series, margins.get(series.name, "auto")) for series in chosen]
    return [column for column, _ in read], np.stack([x for _, x in read], axis=1)


def _read_column(series: pd.Series, override: Any) -> tuple[Column, np.ndarray]:
    ordered = isinstance(series.dtype, pd.CategoricalDtype) and bool(series.dtype.ordered)
    levels = series.cat.categories.tolist() if ordered else None
    x = to_numbers(series, levels)
    values, counts = np.unique(x[~np.isnan(x)] + 0.0, return_counts=True)
    if len(values) < 2:
        state = f"has the single value {series.dropna().iloc[0]}" if len(values) else "is empty"
        raise InputError(
            f"Column {series.name!r} {state}, so it says nothing of dependence. Leave it out with "
            "`columns`."
        )
    decision = decide(series.name, values, counts, override, ordered)
    margin = EmpiricalMargin(values, counts, decision.is_atom)
    dtype = str(series.dtype) if series.dtype.kind in "biuf" else "float64"
    return Column(series.name, margin, decision.kind, decision.reason, dtype, levels), x


def to_numbers(series: pd.Series, levels: list[Any] | None) -> np.ndarray:
    """A column as floats, with NaN for missing."""

    def refuse(wrong: np.ndarray, fault: str, remedy: str) -> None:
        if wrong.any():
            place = int(wrong.argmax())
            raise InputError(
                f"Column {series.name!r} holds {fault}: {str(series.iloc[place])[:40]!r} in data "
                f"row {place + 1}. {remedy}"
            )

    seen = series.notna().to_numpy()
    leave_out = "or leave the column out with `columns`."
    if levels is not None:
        codes = pd.Index(levels, dtype=object).get_indexer(series.astype(object))
        refuse(seen & (codes < 0), "an unknown level", f"The levels are {levels}.")
        return np.where(seen, codes, np.nan)
    refuse(
        seen & (series.dtype.kind in "mMc"),
        "values that are not real numbers",
        f"Convert them, {leave_out}",
    )
    numbers = (
        series
        if series.dtype.kind in "biuf"
        else pd.to_numeric(series.astype(object), errors="coerce")
    )
    x = numbers.to_numpy(dtype=float, na_value=np.nan)
    refuse(
        seen & np.isnan(x) & (series.dtype.kind not in "f"),
        "text",
        f"Recode it as numbers or ordered categories, {leave_out}",
    )
    refuse(np.isinf(x), "an infinite value", "Replace it with a top code or a missing value.")
    return x


def describe(columns: Sequence[Column], rows: int) -> list[dict[str, Any]]:
    """What was decided of each column, in plain types."""
    described = []
    for column in columns:
        margin = column.margin
        total = int(margin.counts.sum())
        atoms = zip(
            margin.values[margin.is_atom].tolist(),
            margin.counts[margin.is_atom].tolist(),
            strict=True,
        )
        described.append(
            {
                "name": str(column.name),
                "kind": column.kind,
                "observed": total,
                "missing": rows - total,
                "distinct": len(margin.values),
                "atoms": [
                    {"value": value, "count": count, "share": count / total}
                    for value, count in atoms
                ],
                "reason": column.reason,
            }
        )
    return described
