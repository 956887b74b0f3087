"""The numbers behind a column's labels, and the numbers that stand for a missing value."""

from collections.abc import Collection, Hashable, Sequence
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd

_KEY = "value_labels"


class _ValueLabels(dict[str, dict[Hashable, float]]):
    """Each labelled column's codes, by label. It is never changed, so pandas need not copy it at
    every step, as it does all else in `attrs`."""

    def __deepcopy__(self, _: object) -> Self:
        return self


def keep_codes(frame: pd.DataFrame, codes: dict[str, dict[Hashable, float]]) -> pd.DataFrame:
    """`frame`, which now carries the codes of its labelled columns."""
    if codes:
        frame.attrs[_KEY] = _ValueLabels(codes)
    return frame


def codes_of(column: pd.Series) -> dict[Hashable, float] | None:
    """The number for which each of a column's categories stands, if each stands for one."""
    levels = categories_of(column)
    if not levels:
        return None
    labelled = column.attrs.get(_KEY, {})
    # A column that was renamed is known by its labels.
    tables = [labelled[str(column.name)]] if str(column.name) in labelled else labelled.values()
    found = {tuple(own[k] for k in levels) for own in tables if all(k in own for k in levels)}
    if len(found) == 1:
        return dict(zip(levels, found.pop(), strict=True))
    if any(isinstance(level, bool) or not isinstance(level, Real | str) for level in levels):
        return None
    numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").astype(float)
    sound = np.isfinite(numbers).all() and numbers.is_unique
    return dict(zip(levels, numbers.tolist(), strict=True)) if sound else None


def levels_of(column: pd.Series) -> list[Hashable] | None:
    """The categories in their order, if they have one."""
    if _is_arrow_dictionary(column):
        is_ordered = column.dtype.pyarrow_dtype.ordered
    else:
        is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    return categories_of(column) if is_ordered else None


def categories_of(column: pd.Series) -> list[Hashable] | None:
    if _is_arrow_dictionary(column):
        return column.array.__arrow_array__().combine_chunks().dictionary.to_pylist()
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    return column.cat.categories.tolist() if is_category else None


def _is_arrow_dictionary(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.ArrowDtype) and column.dtype.name.startswith("dictionary")


def without_codes(
    frame: pd.DataFrame,
    codes: Sequence[float],
    names: Collection[object] | None = None,
    spared: Collection[object] = (),
) -> pd.DataFrame:
    """With the codes for a missing value blanked, in the named columns or in all but the spared."""
    frame = frame.copy(deep=False)
    if not codes:
        return frame
    for place, (name, column) in enumerate(frame.items()):
        if (names is None or name in names) and name not in spared:
            found = _is_code(column, codes)
            if found.any():
                frame.isetitem(place, column.mask(found))
    return frame


def _is_code(column: pd.Series, codes: Sequence[float]) -> np.ndarray:
    if column.dtype.kind in "bmMc":
        return np.zeros(len(column), bool)
    if own := codes_of(column):
        return column.isin([level for level, code in own.items() if code in codes]).to_numpy(bool)
    if column.dtype.kind not in "iuf":  # a number may be held as text
        column = pd.to_numeric(column.astype(object), errors="coerce")
    # A narrow float holds the nearest number that it can. So does a wide one that was made from it,
    # and for a fraction that number cannot be a real value.
    width = column.dtype.itemsize if column.dtype.kind == "f" else 8
    fractions = [code for code in codes if code % 1]
    with np.errstate(over="ignore"):
        held = np.r_[codes, np.array(codes, f"f{width}"), np.array(fractions, np.float32)]
    held = held[np.isfinite(held) | np.isin(held, codes)]
    return np.isin(column.to_numpy(float, na_value=np.nan), held)
