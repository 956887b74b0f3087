"""Boxes such as `{"a": 0, "b": (1, None)}`, which a user gives as conditions or as events."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from jaxcopula._data.categories import Categories, places_among
from jaxcopula._data.columns import find_names, to_numbers
from jaxcopula._data.dataset import Dataset
from jaxcopula._data.unordered import Unordered
from jaxcopula._errors import InputError
from jaxcopula._margins.detect import matches_atom

Box = dict[Hashable, tuple[float, float]]
"""By the fit's own name for a column, its least and greatest number. Both are included.

An unordered column's level is there as the answers of its cells, up to the first yes."""


def read_box(dataset: Dataset, box: object, covariates: bool) -> Box:
    """`covariates` says whether the box may also name the columns that margins read."""
    if box is None:
        return {}
    if not isinstance(box, Mapping):
        raise InputError(f"A box is a dict such as {{'a': 0, 'b': (1, None)}}, not {box!r}.")
    known: dict[Hashable, Categories | None] = {c.name: c.categories for c in dataset.variables}
    if covariates:
        for read in dataset.data.context:
            known[read] = Categories(dataset.levels[read]) if read in dataset.levels else None
    held = {column.name: column.margin.values for column in dataset.columns}
    unordered = {whole.name: whole for whole in dataset.unordered.values()}
    names = list(known)
    found: Box = {}
    for place, side in zip(find_names(box, names, "fit"), box.values(), strict=True):
        name = names[place]
        if name in unordered:
            found |= _read_level(unordered[name], side)
            continue
        low, high = _read_side(name, side, known[name])
        found[name] = _as_held(low, held.get(name)), _as_held(high, held.get(name))
    return found


def _read_level(whole: Unordered, side: object) -> Box:
    known = [whole.levels[place] for place in sorted(whole.asked)]
    if side is None or pd.api.types.is_list_like(side):
        raise InputError(
            f"The levels of column {whole.name!r} have no order, so give one of them, not "
            f"{side!r}. They are {known}."
        )
    series = pd.Series([side], dtype=object)
    if places_among(known, series)[0] < 0:
        raise InputError(
            f"Column {whole.name!r} has no level {side!r} in the table that was fitted. Its levels "
            f"are {known}."
        )
    answers = zip(whole.asked, whole.read(series)[:, 0].tolist(), strict=False)
    return {whole.label(place): (x, x) for place, x in answers if not np.isnan(x)}


def _read_side(name: Hashable, side: object, categories: Categories | None) -> tuple[float, float]:
    ends = [side, side]
    if isinstance(side, list | tuple | np.ndarray | pd.Series) and np.iterable(side):
        ends = list(side)
    if len(ends) != 2 or any(np.iterable(end) and not isinstance(end, str) for end in ends):
        raise InputError(f"For {name!r} give a value or (lowest, highest), not {side!r}.")
    try:
        numbers = to_numbers(pd.Series(ends, dtype=object, name=name), categories, infinite=True)
    except InputError:
        levels = f" Its levels are {categories.levels}." if categories else " It holds numbers."
        raise InputError(f"Column {name!r} cannot be compared with {side!r}.{levels}") from None
    is_open = [end is None for end in ends]
    low, high = np.where(is_open, [-np.inf, np.inf], numbers).tolist()
    if not (low < np.inf and high > -np.inf):
        raise InputError(
            f"For {name!r}, {side!r} is not finite. Give a number, or (lowest, highest) with None "
            "for an open end."
        )
    if low > high:
        raise InputError(f"The range {side!r} for {name!r} runs backwards. Swap its ends.")
    return low, high


def _as_held(end: float, values: np.ndarray | None) -> float:
    """A column that was stored in single precision holds 0.1 as a slightly different number."""
    if values is None or not np.isfinite(end) or end in values or end % 1 == 0:
        return end
    near = values[matches_atom(values, end)]
    return float(near[0]) if len(near) == 1 and near[0] == np.float32(end) else end
