"""Where the table ends: above any notes, totals and other summaries."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcopula._errors import FitWarning
from jaxcopula._reading.grid import Row, filled

MOST_NOTES = 20  # rows below the table
_MOST_COMPARED = 6  # columns
_TOTAL = r"(grand |sub-? ?|column )?(totals?|totale|totaal|sum|summe|gesamt|insgesamt)"
_SUMMARY = re.compile(
    rf"(?i)(overall |weighted )?({_TOTAL}|mean|average|avg|median|mittelwert|durchschnitt|moyenne"
    r"|promedio|variance|minimum|maximum|standard (deviation|error)|std?\.? ?dev|overall)"
    r"\.?( \(.*\)| (of|for|all) .*)?:?"
)
# These are people's and places' names too, so they count only beside one of the above.
_SHORT_SUMMARY = re.compile(r"(?i)(min|max|count|n|obs|observations|s\.?d|std|s\.?e|all)\.?:?")
_NOTE = re.compile(r"[^\W\d]{3}.*[\s:]|^[#*]")


def footer_length(last: Sequence[Row], top: Sequence[Row], path: Path) -> int:
    """How many of a table's `last` rows are blank, notes or summaries. `top` are its first rows.

    A label that a row of data has too, as "Average" may be a rating, marks no summary.
    """
    labels = [_label(row) for row in last]
    end = len(last)
    while end and _may_be_below(labels[end - 1], filled(last[end - 1])):
        end -= 1
    seen = Counter(labels[:end]) | (Counter(map(_label, top)) - Counter(labels[end:]))
    summed = any(_SUMMARY.fullmatch(label) and not seen[label] for label in labels[end:])
    left_out = []
    for place in reversed(range(end, len(last))):
        label = labels[place]
        if _may_sum_up(label):
            if not re.fullmatch(f"(?i){_TOTAL}:?", label) and (seen[label] or not summed):
                end = place + 1
                break
            left_out.append(label)
    for label in reversed(left_out):
        warnings.warn(
            f"The row {label!r} at the end of {path} was left out.", FitWarning, stacklevel=2
        )
    return len(last) - end


def _label(row: Row) -> str:
    return next((cell.strip() for cell in row if cell.strip()), "")


def _may_be_below(label: str, cells: int) -> bool:
    is_note = cells == 1 and _NOTE.search(label)
    return bool(not label or is_note or _may_sum_up(label))


def _may_sum_up(label: str) -> bool:
    return bool(_SUMMARY.fullmatch(label) or _SHORT_SUMMARY.fullmatch(label))


def warn_of_summaries(frame: pd.DataFrame, path: Path) -> None:
    """Warn of rows that look like summaries, but have no sure label or lie among the data."""
    if doubt := _labelled_total(frame) or _last_row_sums_up(frame):
        warnings.warn(
            f"In {path}, {doubt}. It was read as data: if it is a total or a summary, remove it "
            "and any like it.",
            FitWarning,
            stacklevel=2,
        )


def _labelled_total(frame: pd.DataFrame) -> str | None:
    total = re.compile(rf"(?im)^({_TOTAL}\b.*|.*\b(sub)?total)$")
    for name, column in frame.iloc[:, :2].items():
        texts = column.dropna().unique() if pd.api.types.is_string_dtype(column.dtype) else []
        joined = "\n".join(map(str, np.asarray(texts, object)))
        if re.search("ota|sum|gesamt", joined.lower()) and (found := total.search(joined)):
            row = column.astype(str).str.contains(found[0], regex=False).to_numpy().argmax() + 1
            return f"data row {row} has {found[0]!r} in column {name!r}"
    return None


def _last_row_sums_up(frame: pd.DataFrame) -> str | None:
    """A row of data may well hold each column's extreme, so that counts only with such a label."""
    columns = [x for _, x in frame.items() if x.dtype.kind in "iuf"][:_MOST_COMPARED]
    if len(frame) < 4 or len(columns) < 2:
        return None
    is_labelled = _SHORT_SUMMARY.fullmatch(str(frame.iloc[-1, 0]))
    numbers = pd.DataFrame({k: x.to_numpy(float, na_value=np.nan) for k, x in enumerate(columns)})
    above, last = numbers[:-1], numbers.iloc[-1]
    summaries = ["sum", "mean"]
    if is_labelled:
        summaries += ["min", "max", "count", "std"]
    with np.errstate(all="ignore"):
        spread = above.std()
        for name in summaries:
            summary = above.agg(name)
            agrees = ((last - summary).abs() < 1e-3 * spread) & (summary != 0)
            # Among a few whole numbers, a mean or a sum comes by chance.
            by_chance = not is_labelled and (last % 1 == 0).all() and (last <= above.max()).all()
            if agrees.sum() >= max(2, len(columns) / 2) and not by_chance:
                return f"the last row holds the {name} of the rows above it"
    return None
