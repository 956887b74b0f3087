"""Columns that identify or date a row, and so are no outcome."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

_ID = re.compile(
    r"(?i:(.*[\W_])?([phc]|hh|u|uu|person|case|subject|unit|fam|firm|x?wave)?id(code|num|no)?([\W_].*)?"
    r"|unnamed: \d+|index|row([\W_]?(names?|number|num|no))?|.*[\W_](no|nr)\.?)|.*[a-z](Id|ID)"
)
_TIME = re.compile(r"(?i)(.*[\W_])?(date|year|yr|wave|period|quarter|month|time)")
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?[./-]\d\d?[./-]\d{4}|(19|20)\d\d[01]\d[0-3]\d")
_LOOKED_AT = 200


def sift(frame: pd.DataFrame, names: Sequence[Hashable]) -> tuple[list[Hashable], list[str]]:
    """Of columns that nobody chose: those to model, and a warning of each that is doubtful.

    Being sorted by a column says nothing against it.
    """
    columns = dict(frame.items())
    kept, doubts = [], []
    for name in names:
        role, is_sure = _role(str(name), columns[name]) if name in columns else (None, False)
        if role and is_sure:
            remedy = "To model it, list it in `columns`."
            if "id" in role and columns[name].dropna().duplicated().any():
                remedy += " It repeats: if the table is long, give `id`, `time` and `value`."
            doubts.append(f"Column {name!r} {role}, so it was left out. {remedy}")
            continue
        kept.append(name)
        if role:
            remedy = "If it is no outcome, leave it out with `columns`."
            doubts.append(f"Column {name!r} {role}. {remedy}")
    return kept, doubts


def _role(name: str, column: pd.Series) -> tuple[str | None, bool]:
    """What a column seems to be, if it seems to be no outcome, and whether that is sure."""
    seen = column.dropna()
    x = seen.to_numpy(float) if column.dtype.kind in "iuf" else None
    texts = [str(cell).removesuffix(".0") for cell in seen.iloc[:_LOOKED_AT]]
    dated = column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)
    if dated or (len(texts) > 2 and all(map(_DATE.fullmatch, texts))):
        return "holds dates", True
    is_whole = x is None or (np.isfinite(x) & (x == x.round())).all()
    if column.dtype.kind == "b" or not len(seen) or not is_whole:
        return None, False
    if _ID.fullmatch(name):
        many = seen.nunique() > min(20, len(seen) / 2)
        is_text = x is None and not isinstance(column.dtype, pd.CategoricalDtype)
        return "looks like an id", many or is_text
    if x is None:
        return None, False
    if len(x) >= 20 and (np.diff(x) == 1).all():
        return "counts the rows, like an id", False
    if len(x) >= 20 and np.ptp(x) == len(x) - 1 and seen.is_unique:
        return "numbers the rows, like an id or a rank", False
    if _TIME.fullmatch(name) and (1800 <= x.min() <= x.max() < 2200 or name.lower() == "wave"):
        return "looks like a time, as in a long table that needs `id`, `time` and `value`", False
    return None, False
