"""Where the table begins in a grid of cells: below any title, its header and any units."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcopula import _limits
from jaxcopula._errors import FitWarning, InputError
from jaxcopula._reading.numbers import is_number, is_word
from jaxcopula._reading.times import read_times

FORMULA_MARKS = ("=", "+", "-", "@")
UNNAMED = "Unnamed: "
LOOK_AHEAD = 200  # rows, within which the header must lie
Row = Sequence[str]

_MOST_SUBHEADERS = 3


def filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def numbered(count: int) -> list[str]:
    """Names for the columns of a table that has no header."""
    return [f"column_{place + 1}" for place in range(count)]


def find_header(rows: Sequence[Row], path: Path) -> int:
    """The place of the first row that spans the table, unless a gap and more text follow it."""
    used = [place for place, row in enumerate(rows) if filled(row)]
    widths = Counter(len(rows[place]) for place in used)
    width = max(widths, key=lambda width: (widths[width] if width > 1 else 0, width))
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
    may_be_above = first - 1 in used and filled(rows[first - 1]) >= max(most / 2, 1)
    if (
        may_be_above
        and is_text(first - 1)
        and not is_text(first)
        and not _names_periods(rows[first])
    ):
        first -= 1
    if _names_groups(rows[first], rows[first + 1 :]):
        first += 1
    are_numbers = all(is_number(cell) for cell in rows[first] if cell.strip())
    if are_numbers and not _names_periods(rows[first]):
        raise InputError(
            f"Line {first + 1} of {path} holds numbers where the columns' names should be. Give "
            "--header with the right line, or --header 0 if there is none (`header` in Python)."
        )
    return first


def _names_groups(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row's cells each span several of the names in the next."""
    if not below or len(row) != len(below[0]) or not filled(row) < filled(below[0]):
        return False
    first = next(place for place, cell in enumerate(row) if cell.strip())
    pairs = zip(row[first:], below[0][first:], strict=True)
    spans = any(name.strip() and not above.strip() for above, name in pairs)
    names = [name.strip() for name in below[0] if name.strip()]
    is_header = len(set(names)) == len(names) and not any(map(is_number, names))
    return spans and is_header and _is_subheader(below[0], below[1:], ())


def _names_periods(row: Row) -> bool:
    """Whether a row of numbers could name dated periods, either way round, or positions."""
    cells = [cell.strip() for cell in row if is_number(cell)]
    if all(re.fullmatch(r"(1[89]|2[01])\d\d(\d{0,2}|\d{4}|\.\d\d?)", cell) for cell in cells):
        times = read_times(cells)
        if times and times.is_time:
            gaps = np.diff(times.steps)
            # Measurements near 2000 may fall too, but seldom by so little.
            near = np.ptp([int(cell[:4]) for cell in cells]) <= 10 * len(gaps)
            are_years = all(len(cell) == 4 for cell in cells)
            return bool((gaps > 0).all() and (near or are_years)) or bool((gaps < 0).all() and near)
    numbers = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 9]
    return bool(numbers) and len(numbers) == len(cells) and bool((np.diff(numbers) == 1).all())


def subheader_length(below: Sequence[Row], line: int, path: Path, marks: Sequence[str]) -> int:
    """How many of the rows below the header, which is at `line`, give units or column numbers."""
    count = 0
    while line and count < min(_MOST_SUBHEADERS, len(below) - 1):
        if not _is_subheader(below[count], below[count + 1 :], marks):
            break
        shown = ", ".join(cell.strip()[:20] for cell in below[count][:6] if cell.strip())
        count += 1
        warnings.warn(
            f"Line {line + count} of {path} ({shown}) is a second header, and was left out.",
            FitWarning,
            stacklevel=2,
        )
    return count


def _is_subheader(row: Row, rest: Sequence[Row], marks: Sequence[str]) -> bool:
    cells = {place: cell.strip() for place, cell in enumerate(row) if cell.strip()}
    bracketed = [re.fullmatch(r"[(\[](\d{1,4})[)\]]", cell) for cell in cells.values()]
    if len(places := [int(found[1]) for found in bracketed if found]) > 1:
        rising = places[0] <= 2 and (np.diff(places) == 1).all()
        return rising and sum(map(is_number, cells.values())) <= len(places)
    if any(map(is_number, cells.values())):
        return False

    def is_above_numbers(place: int) -> bool:
        column = [other[place].strip() for other in rest if place < len(other)]
        numbers = sum(map(is_number, column))
        words = sum(is_word(cell, marks) for cell in column)
        return cells[place] not in column and numbers > 0 and words < min(_MOST_SUBHEADERS, numbers)

    words = [place for place in list(cells)[:20] if is_word(cells[place], marks)]
    found = sum(map(is_above_numbers, words))
    return found >= 2 or found == len(words) == 1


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


def without_blank_columns(frame: pd.DataFrame) -> pd.DataFrame:
    blank = [name for name in frame if name.startswith(UNNAMED) and frame[name].isna().all()]
    return frame.drop(columns=blank)
