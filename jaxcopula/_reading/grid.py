"""Where the table lies in a grid of cells: below any title, and above any notes."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from jaxcopula import _limits
from jaxcopula._errors import FitWarning, InputError
from jaxcopula._reading.numbers import is_number

FORMULA_MARKS = ("=", "+", "-", "@")
UNNAMED = "Unnamed: "
LOOK_AHEAD = 200  # rows, within which the header must lie
Row = Sequence[str]


def filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def find_header(rows: Sequence[Row], path: Path) -> int:
    """The place of the first row that spans the table, unless a gap and more text follow it."""
    used = [place for place, row in enumerate(rows) if filled(row)]
    widths = Counter(len(rows[place]) for place in used)
    width = max(widths, key=lambda width: (widths[width] * (width > 1), width))
    most = max(filled(rows[place]) for place in used if len(rows[place]) == width)
    wide = [p for p in used if filled(rows[p]) > most / 2 or (p, most) == (used[0], 1)]

    def is_text(place: int) -> bool:
        return not any(map(is_number, rows[place]))

    first = wide[0]
    for place in wide[1:]:
        apart = place > first + 1 or len(rows[first]) != len(rows[place])
        if not (apart and is_text(place) and not all(map(is_text, wide))):
            break
        first = place
    # A header with an unnamed first column or two may not be wide, but it is text above numbers.
    if not is_text(first) and first - 1 in used and filled(rows[first - 1]) >= max(most / 2, 1):
        first -= is_text(first - 1) and not _counts_up(rows[first])
    if all(is_number(cell) for cell in rows[first] if cell.strip()) and not _counts_up(rows[first]):
        raise InputError(
            f"Line {first + 1} of {path} holds numbers where the columns' names should be. Give "
            "--header with the right line, or --header 0 if there is none (`header` in Python)."
        )
    return first


def _counts_up(row: Row) -> bool:
    """Whether a row of numbers could name periods or positions."""
    cells = [cell.strip() for cell in row if is_number(cell)]
    numbers = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 9]
    if len(numbers) < len(cells) or numbers != sorted(set(numbers)) or not numbers:
        return False
    return 1800 <= numbers[0] <= numbers[-1] < 2200 or numbers[-1] - numbers[0] == len(numbers) - 1


def column_names(header: Row, path: Path) -> list[str]:
    if len(header) > _limits.FILE_COLUMNS:
        raise InputError(
            f"{path} has {len(header)} columns, and the most is {_limits.FILE_COLUMNS}. Save it "
            "with one row a unit, and only the columns that you need."
        )
    names = [name.strip() for name in header]
    # An apostrophe that only keeps a spreadsheet from running the name is no part of it.
    names = [n[1:] if n[:1] == "'" and n[1:].startswith(FORMULA_MARKS) else n for n in names]
    names = [name or f"{UNNAMED}{place}" for place, name in enumerate(names)]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"The header of {path} names two columns {name!r}. Rename one.")
    return names


def footer_length(last: Sequence[Row], path: Path) -> int:
    """How many of a table's last rows are blank, notes or a total."""
    count = 0
    for place in reversed(range(len(last))):
        row = last[place]
        lone, label = filled(row) == 1, next((cell.strip() for cell in row if cell.strip()), "")
        if re.fullmatch(r"(?i)(grand )?(totals?|sum):?", label):
            warnings.warn(
                f"The row {label!r} at the end of {path} was left out.", FitWarning, stacklevel=2
            )
        elif label and not (lone and re.search(r"[^\W\d]{3}.*[\s:]|^[#*]", label)):
            break
        count += 1
    return count


def without_blank_columns(frame: pd.DataFrame) -> pd.DataFrame:
    blank = [name for name in frame if name.startswith(UNNAMED) and frame[name].isna().all()]
    return frame.drop(columns=blank)
