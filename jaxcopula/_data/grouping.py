"""A table's rows, divided among the groups that some of its columns name."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcopula._data.columns import pick_columns
from jaxcopula._errors import InputError


def group_columns(frame: pd.DataFrame, by: object) -> list[pd.Series]:
    """`by` is a column's name, or a list of names."""
    names = by if isinstance(by, list) else [by]
    if not names or not all(name is not None and pd.api.types.is_hashable(name) for name in names):
        raise InputError(f"`by` must be a column's name or a list of names, not {by!r:.80}.")
    return pick_columns(frame, names)


def rows_by_group(
    frame: pd.DataFrame, by: object, id: Hashable | None
) -> dict[Hashable, Int[np.ndarray, " row"]]:
    """In the labels' order. A row with no label is in no group, unless its unit has one."""
    columns = [column.reset_index(drop=True) for column in group_columns(frame, by)]
    if id is not None:
        units = pick_columns(frame, [id])[0].reset_index(drop=True)
        columns = [_of_units(column, units) for column in columns]
    keys = columns if len(columns) > 1 else columns[0]
    groups = pd.Series(np.arange(len(frame))).groupby(keys, observed=True)
    return {_plain(label): rows.to_numpy() for label, rows in groups}


def _of_units(labels: pd.Series, units: pd.Series) -> pd.Series:
    each = labels.groupby(units, observed=True)
    if (varies := each.nunique() > 1).any():
        unit = varies.idxmax()
        first, second, *_ = (str(x)[:40] for x in labels[units == unit].dropna().unique())
        raise InputError(
            f"Column {labels.name!r} varies within {units.name} {unit}, from {first!r} to "
            f"{second!r}, but a unit must stay in one group. Give each one label, such as its last."
        )
    return each.transform("first")


def _plain(label: Hashable) -> Hashable:
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    return label.item() if isinstance(label, np.number | np.bool_) else label
