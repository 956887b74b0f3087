"""Tables as CSV, in which a user's text stays text."""

import re

import pandas as pd

from jaxcopula._reading.grid import FORMULA_MARKS


def _as_text(value: object) -> object:
    """A spreadsheet would run text that starts like a formula, but not after an apostrophe."""
    if not (isinstance(value, str) and value.lstrip().startswith(FORMULA_MARKS)):
        return value
    return value if re.fullmatch(r"[+-]?[\d.]+([eE][+-]?\d+)?", value) else f"'{value}"


def csv_text(frame: pd.DataFrame) -> str:
    """The frame as CSV, without its index."""
    safe = frame.copy()
    for place, (_, column) in enumerate(frame.items()):
        if column.dtype.kind not in "biufmM":
            safe.isetitem(place, pd.Series(map(_as_text, column), frame.index, dtype=object))
    names = [_as_text(str(name)) for name in frame.columns]
    return safe.set_axis(names, axis=1).to_csv(index=False, lineterminator="\n")
