"""A DataFrame's columns as numbers with margins, and back."""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxcopula._errors import InputError, suggest
from jaxcopula._margins.detect import Decision, decide
from jaxcopula._margins.empirical import EmpiricalMargin
from jaxcopula._margins.formula import Context
from jaxcopula._margins.marginals import Data
from jaxcopula._margins.rule import Rule


@dataclasses.dataclass(frozen=True)
class Column:
    """A modelled column. An ordered category's numbers are its places in `levels`.

    If its rule is parametric, `margin` only describes the recorded values.
    """

    rule: Rule
    margin: EmpiricalMargin
    kind: str
    reason: str
    dtype: str
    levels: list[Any] | None

    @classmethod
    def of(cls, rule: Rule, series: pd.Series | None, x: np.ndarray, data: Data) -> Self:
        levels, (low, high) = levels_of(series), _ends(rule, x, data.context)
        values, counts = np.unique(x[low == high] + 0.0, return_counts=True)
        if len(values) < 2 and len(np.unique(x[~np.isnan(x)])) < 2:
            seen = x[~np.isnan(x)]
            state = (
                f"has the single value {levels[int(seen[0])] if levels else f'{seen[0]:.10g}'}"
                if len(seen)
                else "is empty"
            )
            raise InputError(
                f"Column {rule.column!r} {state}, so it says nothing of dependence. Leave it out "
                "with `columns`."
            )
        if rule.is_parametric or not len(values):
            kind = rule.family_name if rule.is_parametric else "brackets"
            decision = Decision(kind, np.isin(values, rule.atoms or ()), "set by the user")
        else:
            decision = decide(
                rule.column, values, counts, rule.family, rule.atoms, levels is not None
            )
        margin = EmpiricalMargin.estimate(low, high, data.weights, values[decision.is_atom])
        dtype = (
            str(series.dtype) if series is not None and series.dtype.kind in "biuf" else "float64"
        )
        return cls(rule, margin, decision.kind, decision.reason, dtype, levels)

    @property
    def name(self) -> Hashable:
        return self.rule.column

    def refitted(self, x: np.ndarray, context: Context, weights: np.ndarray) -> Self:
        """With an empirical margin estimated under other weights, and the same values as atoms."""
        if self.rule.is_parametric:
            return self
        used = (weights > 0) & ~np.isnan(x)
        if not used.any():
            raise InputError(f"Column {self.name!r} is empty outside one fold. Use more `folds`.")
        low, high = _ends(self.rule, x, context)
        atoms = self.margin.values[self.margin.is_atom]
        return dataclasses.replace(
            self, margin=EmpiricalMargin.estimate(low[used], high[used], weights[used], atoms)
        )

    def restore(self, values: np.ndarray) -> Any:
        """Numbers from the margin, in the column's own type. Whole numbers that a continuous margin
        has made into fractions stay so."""
        if self.levels is not None:
            codes = np.nan_to_num(values, nan=-1).round().clip(-1, len(self.levels) - 1).astype(int)
            return pd.Categorical.from_codes(codes, self.levels, ordered=True)
        fits = pd.api.types.pandas_dtype(self.dtype).kind == "f" or not (values % 1 > 0).any()
        return pd.Series(values).astype(self.dtype if fits else float)


def _ends(rule: Rule, x: np.ndarray, context: Context) -> tuple[np.ndarray, np.ndarray]:
    return (x, x) if rule.is_parametric or not rule.is_censored else rule.intervals(x, context)


def levels_of(series: pd.Series | None) -> list[Any] | None:
    """The categories in their order, if they have one. Arrow's dictionaries count too."""
    if series is None:
        return None
    if getattr(getattr(series.dtype, "pyarrow_dtype", None), "ordered", False):
        return series.array.__arrow_array__().combine_chunks().dictionary.to_pylist()
    ordered = isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered
    return series.cat.categories.tolist() if ordered else None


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
    places = {name: place for place, name in enumerate(frame.columns)}
    present, chosen = Counter(frame.columns), Counter(map(str, names))
    for name in names:
        if not isinstance(name, Hashable) or name not in places:
            raise InputError(f"The table has no column {name!r}. {suggest(name, places)}")
        if present[name] > 1 or chosen[str(name)] > 1:
            raise InputError(f"The column name {name!r} appears twice. Rename or drop one.")
    return [frame.iloc[:, places[name]] for name in names]


def to_numbers(series: pd.Series, levels: list[Any] | None, infinite: bool = False) -> np.ndarray:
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
    refuse(
        np.isinf(x) & (not infinite),
        "an infinite value",
        "Replace it with a top code or a missing value.",
    )
    return x


def describe(columns: Sequence[Column], rows: int) -> list[dict[str, Any]]:
    """What was decided of each column, in plain types."""
    described = []
    for column in columns:
        margin = column.margin
        total = round(margin.counts.sum())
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
                    {"value": value, "count": round(count), "share": count / total}
                    for value, count in atoms
                ],
                "reason": column.reason,
                "settings": {
                    k: v
                    for k, v in column.rule.stored().items()
                    if k not in ("period", "suffix", "family", "atoms")
                },
            }
        )
    return described
