"""A DataFrame's columns as numbers with margins, and back."""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Self, TypedDict

import numpy as np
import pandas as pd
from jaxtyping import Float, Real
from pandas.api.extensions import ExtensionDtype

from jaxcopula._data import tails
from jaxcopula._data.categories import Categories
from jaxcopula._data.unordered import Unordered
from jaxcopula._errors import InputError, suggest
from jaxcopula._margins.detect import UNORDERED, Decision, decide
from jaxcopula._margins.empirical import EmpiricalMargin
from jaxcopula._margins.formula import Context
from jaxcopula._margins.marginals import Data
from jaxcopula._margins.spec import KEYS, MarginSpec
from jaxcopula._reading.codes import codes_of, keep_codes, levels_of

ORDERED = "ordered categories"


@dataclasses.dataclass(frozen=True)
class Column:
    """A modelled column. If `spec` is parametric, `margin` only describes the recorded values."""

    spec: MarginSpec
    margin: EmpiricalMargin
    kind: str
    reason: str
    dtype: str
    categories: Categories | None
    whole: Unordered | None = None  # the user's column, if this is one of its yes-or-no cells

    @classmethod
    def of_cell(cls, spec: MarginSpec, whole: Unordered, x: np.ndarray, data: Data) -> Self:
        """In a group that lacks the level, it never says yes."""
        if np.isnan(x).all():
            raise InputError(
                f"Column {whole.name!r} holds none of its two commonest levels. Merge some levels."
            )
        margin = EmpiricalMargin.estimate(x, x, data.weights, np.array([0.0, 1.0]))
        return cls(spec, margin, spec.family_name, "a level", "float64", None, whole)

    @classmethod
    def of_levels(cls, spec: MarginSpec, whole: Unordered, places: np.ndarray, data: Data) -> Self:
        """An unordered column as the user sees it. `spec` is that of any of its cells."""
        margin = EmpiricalMargin.estimate(places, places, data.weights, np.array(whole.asked))
        listed = ", ".join(repr(whole.levels[int(place)]) for place in margin.values)
        spec = dataclasses.replace(spec, column=whole.name)
        reason = f"levels that have no order: {listed}"
        return cls(spec, margin, UNORDERED, reason, whole.dtype, Categories(whole.levels))

    @classmethod
    def of(
        cls, spec: MarginSpec, dtype: str, categories: Categories | None, x: np.ndarray, data: Data
    ) -> Self:
        low, high = _ends(spec, x, data.context)
        values, counts = np.unique(x[low == high] + 0.0, return_counts=True)
        if len(values) < 2 and len(np.unique(seen := x[~np.isnan(x)])) < 2:
            state = f"has the single value {seen[0]:.10g}" if len(seen) else "is empty"
            if len(seen) and categories:
                state = f"has the single value {categories.levels[categories.nearest(seen)[0]]}"
            raise InputError(
                f"Column {spec.column!r} {state}, so it says nothing of dependence. Leave it out "
                "with `columns`."
            )
        if spec.is_parametric or not len(values):
            kind = spec.family_name if spec.is_parametric else "brackets"
            decision = Decision(kind, np.isin(values, spec.atoms or ()), "set by the user")
        else:
            ordered = categories is not None and dtype == ORDERED
            decision = decide(spec.column, values, counts, spec.family_name, spec.atoms, ordered)
        atoms = values[decision.is_atom]
        if spec.tail:
            spec, decision = tails.with_top_code(spec, values, counts, decision)
            low, high = spec.intervals(x, data.context)
            spec = tails.with_threshold(spec, low, high, atoms)
        reason = decision.reason
        if categories is not None and dtype != ORDERED:
            reason += f"; {categories.levels[1]!r} is above {categories.levels[0]!r}"
        margin = EmpiricalMargin.estimate(low, high, data.weights, atoms)
        if spec.threshold is not None:
            margin = margin.with_tail(low, high, data.weights, spec.threshold)
        return cls(spec, margin, decision.kind, reason, dtype, categories)

    @property
    def name(self) -> Hashable:
        return self.spec.column

    def refitted(self, x: np.ndarray, context: Context, weights: np.ndarray) -> Self:
        """With an empirical margin estimated under other weights, and the same values as atoms."""
        if self.spec.is_parametric:
            return self
        used = (weights > 0) & ~np.isnan(x)
        if not used.any():
            raise InputError(f"Column {self.name!r} is empty outside one fold. Use more `folds`.")
        low, high = _ends(self.spec, x, context)
        atoms = self.margin.values[self.margin.is_atom]
        margin = EmpiricalMargin.estimate(low[used], high[used], weights[used], atoms)
        if (threshold := self.spec.threshold) is not None:
            if not (np.isfinite(high) & (high > threshold) & used).any():
                raise InputError(
                    f"Column {self.name!r} has no value in its tail outside one fold. Use more "
                    "`folds`, or a lower `threshold`."
                )
            margin = margin.with_tail(low[used], high[used], weights[used], threshold)
        return dataclasses.replace(self, margin=margin)

    @property
    def draws_levels(self) -> bool:
        """Whether all that its margin gives is a level. A Poisson margin gives any count."""
        own = self.categories
        return own is not None and (own.codes is None or not self.spec.takes_numbers)

    def restore(self, values: np.ndarray) -> pd.Series:
        """Numbers from the margin in the column's own type, or as floats if it cannot hold them."""
        if self.categories is not None and self.draws_levels:
            places = self.categories.nearest(values)
            ordered = self.dtype == ORDERED
            levels = pd.Index(self.categories.levels, tupleize_cols=False)
            found = pd.Series(pd.Categorical.from_codes(places, levels, ordered))
            return found if ordered else found.astype(self.dtype)
        dtype = "float64" if self.dtype == ORDERED else self.dtype
        return pd.Series(values).astype(dtype if can_hold(dtype, values) else float)


def can_hold(dtype: str | np.dtype | ExtensionDtype, values: np.ndarray) -> bool:
    """Whether a column of this type keeps these numbers, of which NaN is missing."""
    dtype = pd.api.types.pandas_dtype(dtype)
    plain = np.dtype(getattr(dtype, "numpy_dtype", dtype))  # pandas' nullable types share no base
    seen = values[~np.isnan(values)]
    if plain.kind == "f":
        return bool((np.abs(seen) <= np.finfo(plain).max).all())
    if len(seen) < len(values) and isinstance(dtype, np.dtype):
        return False
    with np.errstate(invalid="ignore"):
        return bool((seen.astype(plain) == seen).all())


def dtype_of(series: pd.Series | None, categories: Categories | None) -> str:
    """The name under which a column's type is kept."""
    if series is None or (categories is None and series.dtype.kind not in "biuf"):
        return "float64"
    if categories is None:
        is_sparse = isinstance(series.dtype, pd.SparseDtype)
        return str(series.dtype.subtype if is_sparse else series.dtype)
    if levels_of(series) is not None:
        return ORDERED
    return "category" if str(series.dtype).startswith("dictionary") else str(series.dtype)


def as_table(columns: Sequence[Column], values: Real[np.ndarray, "column row"]) -> pd.DataFrame:
    frame = pd.DataFrame({c.name: c.restore(x) for c, x in zip(columns, values, strict=True)})
    labelled = {str(c.name): c.categories for c in columns if c.categories and c.draws_levels}
    codes = {
        name: dict(zip(own.levels, own.codes, strict=True))
        for name, own in labelled.items()
        if own.codes and own.codes != own.levels
    }
    return keep_codes(frame, codes)


def _ends(spec: MarginSpec, x: np.ndarray, context: Context) -> tuple[np.ndarray, np.ndarray]:
    return (x, x) if spec.is_parametric or not spec.is_censored else spec.intervals(x, context)


def as_frame(table: object) -> pd.DataFrame:
    if isinstance(table, np.ndarray) and table.ndim == 2:
        return pd.DataFrame(table)
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            "Expected a pandas DataFrame with a column for each variable, not "
            f"{type(table).__name__}. Read a file with jaxcopula.read_table(path)."
        )
    return table


def by_column(setting: object) -> dict[Hashable, object]:
    """A user's setting for each named column, and under "*" for all."""
    return dict(setting) if isinstance(setting, Mapping) else {"*": setting}


def find_names(names: Iterable[object], known: Sequence[Hashable], owner: str) -> Iterator[int]:
    """Each name's place among the `known` ones, which are the columns of a "table" or a "fit".

    A column is also known by its name's text, as in a file, a flag or a formula.
    """
    places = {name: place for place, name in enumerate(known)}
    spelt = {str(name): place for place, name in enumerate(known)}
    for name in names:
        place = places.get(name, spelt.get(str(name))) if pd.api.types.is_hashable(name) else None
        if place is None:
            raise InputError(f"The {owner} has no column {name!r}. {suggest(name, places)}")
        yield place


def pick_columns(frame: pd.DataFrame, names: Sequence[object]) -> list[pd.Series]:
    is_repeated = frame.columns.duplicated(False)
    times_chosen = Counter(map(str, names))
    found = []
    for name, place in zip(names, find_names(names, frame.columns, "table"), strict=True):
        found.append(_single_values(frame.iloc[:, place]))
        if is_repeated[place] or times_chosen[str(name)] > 1:
            raise InputError(f"The column name {name!r} appears twice. Rename or drop one.")
    return found


def _single_values(series: pd.Series) -> pd.Series:
    if series.dtype == object and pd.api.types.infer_dtype(series).startswith("mixed"):
        for place, cell in enumerate(series):
            if not pd.api.types.is_hashable(cell):
                raise InputError(
                    f"Column {series.name!r} holds a {type(cell).__name__} in data row "
                    f"{place + 1}. Give each cell one value."
                )
    return series


def to_numbers(
    series: pd.Series, categories: Categories | None, infinite: bool = False
) -> Float[np.ndarray, " row"]:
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
    if categories is not None:
        x = categories.read(series)
        if categories.codes is not None and np.isnan(x[seen]).any():
            x = np.where(np.isnan(x), _plain_numbers(series), x)
        refuse(seen & ~np.isfinite(x), "an unknown level", f"The levels are {categories.levels}.")
        return x
    if series.dtype.kind in "mMc":
        refuse(seen, "values that are not real numbers", f"Convert them, {leave_out}")
    x = _plain_numbers(series)
    if series.dtype.kind != "f":
        remedy = (
            f"Recode it as numbers or ordered categories, give it the margin {UNORDERED!r}, "
            + leave_out
        )
        refuse(seen & np.isnan(x), "text", remedy)
    if not infinite:
        refuse(np.isinf(x), "an infinite value", "Replace it with a top code or a missing value.")
    return x


def _plain_numbers(series: pd.Series) -> np.ndarray:
    """A label's number is its code. What is no number becomes NaN."""
    if codes := codes_of(series):
        return Categories(list(codes), list(codes.values())).read(series)
    if series.dtype.kind not in "biuf":
        series = pd.to_numeric(series.astype(object), errors="coerce")
    if series.dtype.kind == "c":
        return np.where(np.imag(series) == 0, np.real(series), np.nan)
    return series.to_numpy(dtype=float, na_value=np.nan)


class Atom(TypedDict):
    value: float
    count: int
    share: float


class Description(TypedDict):
    """What was decided of a column, in plain types."""

    name: str
    kind: str
    observed: int
    missing: int
    distinct: int
    atoms: list[Atom]
    reason: str
    settings: dict[str, object]


def describe(columns: Sequence[Column], rows: int) -> list[Description]:
    return [_description(column, rows) for column in columns]


def _description(column: Column, rows: int) -> Description:
    margin = column.margin
    total = round(margin.counts.sum())
    atoms = np.c_[margin.values, margin.counts][margin.is_atom].tolist()
    return Description(
        name=str(column.name),
        kind=column.kind,
        observed=total,
        missing=rows - total,
        distinct=len(margin.values),
        atoms=[Atom(value=x, count=round(count), share=count / total) for x, count in atoms],
        reason=column.reason,
        settings=_settings(column.spec),
    )


def _settings(spec: MarginSpec) -> dict[str, object]:
    """Those that the user has set, but for the family and atoms, which are shown by themselves."""
    defaults = vars(MarginSpec(spec.column))
    given = defaults | vars(spec)
    keys = [key for key in KEYS if key not in ("family", "atoms")]
    return {key: given[key] for key in keys if given[key] != defaults[key]} | dict(spec.shapes)
