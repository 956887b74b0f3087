"""Numbers as people write them: with a decimal comma, thousands, a unit or brackets."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcopula._errors import FitWarning, InputError
from jaxcopula._reading.options import ReadOptions

_ALWAYS_MISSING = {"", "NA", "N/A", "#N/A", "."}
_DASHES = {"-", "--", "\u2013", "\u2014"}
_MISSING_NUMBER = re.compile(
    r"(?i)n[./]?a\.?|nan|null|none|nil|missing|<na>|#n/a|\\n|\?|\.{1,3}|\.[a-z]"
)
_SHEET_ERROR = re.compile(r"#[A-Z][A-Z/0_]*[!?]|#{3,}|Err:\d{3}")
TRUTHS = {"true": True, "false": False, "yes": True, "no": False}
_UNIT = re.compile(
    r"%(?=\)?\s*$)|[A-Z]{0,2}\$|[¢£¥\u20a0-\u20bf]|\b(?:USD|EUR|GBP|CHF|JPY|CAD|AUD|kr)(?![a-zA-Z])"
)
_SIGNED = re.compile(r"\((.*)\)|(.*\d)-|-(.*)|\+?(.*)", re.S)
_LONGEST = 400
_ONLY_DECIMAL_COMMA = re.compile(r"-?\d{1,99},(?!\d{3}(?!\d))\d{1,99}", re.ASCII)


def _convention(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+"
    grouped += rf"|[1-9]\d?(?:{thousands}\d\d)+{thousands}\d{{3}}"  # as in India
    return re.compile(rf"(?=.*\d)({grouped}|\d*)(?:{decimal}(\d*))?([eE][+-]?\d+)?", re.ASCII)


_CONVENTIONS = {".": _convention(r"\.", ","), ",": _convention(",", r"\.")}


class _Reading(NamedTuple):
    """A text's value under each decimal mark with which it is a number, and its currency or %."""

    values: dict[str, float]
    unit: str | None


def _read(text: str) -> _Reading:
    unit = _UNIT.search(text[:_LONGEST])
    bare = " ".join(_UNIT.sub("", text, count=1).replace("\u2212", "-").split())
    if unit and bare in _DASHES:  # how accountants write nothing
        return _Reading(dict.fromkeys(_CONVENTIONS, 0.0), unit[0])
    signed = _SIGNED.fullmatch(bare)
    assert signed is not None and signed.lastindex is not None
    sign = 1 if signed.lastindex == 4 else -1
    digits = signed[signed.lastindex].strip()
    values = {}
    for mark, pattern in _CONVENTIONS.items():
        if digits.lower() in ("inf", "infinity"):
            values[mark] = sign * np.inf
        elif len(digits) < _LONGEST and (found := pattern.fullmatch(digits)):
            whole = re.sub(r"\D", "", found[1])
            if whole or found[2]:
                power = int((found[3] or "e0")[1:]) - (2 if unit and unit[0] == "%" else 0)
                values[mark] = sign * float(f"{whole}.{found[2] or ''}e{power}")
    return _Reading(values, unit[0] if unit else None)


def is_number(text: str) -> bool:
    return bool(_read(text).values)


def is_word(text: str, marks: Sequence[str] = ()) -> bool:
    """Whether a cell holds something that is neither a number nor a mark for a missing one."""
    return not (_is_missing(text, marks) or is_number(text))


def has_decimal_point(column: pd.Series) -> bool:
    """Whether some value that was read with a decimal point cannot have been whole thousands."""
    if column.dtype.kind != "f":
        return False
    size = np.abs(column.to_numpy())
    size = size[np.isfinite(size)]
    return bool(((size % 1 > 0) & ((size < 1) | (size > 1000) | (size.round(3) != size))).any())


def convert(
    texts: pd.DataFrame, path: Path, options: ReadOptions, point_seen: bool, point_usual: bool
) -> dict[str, pd.Series]:
    """Each column as numbers, truth values or text. A cell that is not text stays as it is.

    A column's decimal mark is the one that its own cells need, or else that of the other columns.
    If the `point_usual` for this kind of file, 1.234 needs no evidence.
    """
    cells = {name: _with_plain_cells_read(column, options) for name, column in texts.items()}
    read = {
        name: {text: _read(text) for text in column.dropna().unique() if isinstance(text, str)}
        for name, column in cells.items()
    }
    needs = {name: _needed_marks(cells[name], each) for name, each in read.items()}
    usual = {mark for marks in needs.values() for mark in marks or ()}
    if point_seen:
        usual.add(".")
    found = {}
    for name, readings in read.items():
        errors = [t for t in readings if t[:1] in "#E" and _SHEET_ERROR.fullmatch(t.strip())]
        _warn_of_errors(cells[name], [t for t in errors if t.strip() not in options.marks], path)
        needed = needs[name]
        if needed is None:
            found[name] = _as_text(texts[name], [*options.marks, *errors])
            continue
        marks = set(options.decimal or needed or usual)
        mark = _choose(marks, readings, needed, point_usual, f"Column {name!r} of {path}")
        found[name] = _as_numbers(cells[name], readings, mark, options.marks, path)
    return found


def _warn_of_errors(column: pd.Series, errors: list[str], path: Path) -> None:
    if errors:
        rows = np.flatnonzero(column.isin(errors))
        warnings.warn(
            f"Column {column.name!r} of {path} holds a spreadsheet's error cells "
            f"({', '.join(errors[:5])}): {len(rows)} in all, the first in data row {rows[0] + 1}. "
            "They were read as missing. Mend their formulas, or declare them with --missing.",
            FitWarning,
            stacklevel=2,
        )


def _with_plain_cells_read(column: pd.Series, options: ReadOptions) -> pd.Series:
    """A short cut for cells such as 12,5. The first stays text, as evidence of its mark."""
    cells = column.tolist()
    marks = set(options.marks)
    match = _ONLY_DECIMAL_COMMA.fullmatch
    plain = [i for i, c in enumerate(cells) if isinstance(c, str) and match(c) and c not in marks]
    if options.decimal == "." or not plain:
        return column
    for place in plain[1:]:
        cells[place] = float(cells[place].replace(",", "."))
    return pd.Series(cells, column.index, object, column.name)


def _is_missing(text: str, marks: Sequence[str]) -> bool:
    text = text.strip()
    if not text or text in marks or text in _DASHES:
        return True
    return bool(_MISSING_NUMBER.fullmatch(text) or _SHEET_ERROR.fullmatch(text))


def _needed_marks(column: pd.Series, readings: dict[str, _Reading]) -> set[str] | None:
    """The marks that some cell cannot do without, or `None` if words outnumber numbers.

    A cell such as "None" counts as neither: it is a gap among numbers, and a level among words.
    """
    others = [text for text, reading in readings.items() if not reading.values]
    words = [text for text in others if not _is_missing(text, ())]
    if words and column.isin(words).sum() > (column.notna() & ~column.isin(others)).sum():
        return None
    return {mark for each in readings.values() if len(each.values) == 1 for mark in each.values}


def _choose(
    marks: set[str], readings: dict[str, _Reading], own: set[str], point_usual: bool, place: str
) -> str:
    if len(own) > 1 and len(marks) > 1:
        point, comma = (next(t for t, r in readings.items() if set(r.values) == {m}) for m in ".,")
        raise InputError(
            f"{place} holds both {point!r} and {comma!r}. Write its numbers with one decimal mark."
        )
    if len(marks) == 1:
        return next(iter(marks))
    for text, reading in readings.items():
        if len(set(reading.values.values())) > 1 and ("," in text or marks or not point_usual):
            raise InputError(
                f"{place} holds {text.strip()!r}, which could be {reading.values['.']:.10g} or "
                f"{reading.values[',']:.10g}. Give the decimal mark: --decimal . or --decimal , "
                "(`decimal` in Python)."
            )
    return "."


def _as_numbers(
    column: pd.Series, readings: dict[str, _Reading], mark: str, marks: Sequence[str], path: Path
) -> pd.Series:
    """The column as numbers. Any text that is left stays, so that a fit can name it."""
    units = sorted({each.unit for each in readings.values() if each.values and each.unit})
    if units == ["%"]:
        bare = [x for each in readings.values() if not each.unit for x in each.values.values()]
        bare += [cell for cell in column.dropna() if not isinstance(cell, str)]
        if any(bare):
            units.append("numbers with no such sign")
    if len(units) > 1:
        raise InputError(
            f"Column {column.name!r} of {path} mixes {' and '.join(units)}. Convert it to one."
        )
    values = {
        text: np.nan if _is_missing(text, marks) else reading.values.get(mark, text.strip())
        for text, reading in readings.items()
    }
    found = column.astype(object).map(lambda cell: values.get(cell, cell)).infer_objects()
    if _DASHES & {text.strip() for text in readings} - set(marks) and not (found == 0).any():
        warnings.warn(
            f"The dashes in column {column.name!r} of {path} were read as missing. If they stand "
            "for zero, write 0.",
            FitWarning,
            stacklevel=2,
        )
    whole = found.dtype.kind == "f" and ((found % 1 == 0) & (found.abs() < 2**53)).all()
    return found.astype("int64") if whole else found


def _as_text(column: pd.Series, marks: Sequence[str]) -> pd.Series:
    """Only the plainest marks are missing here, since "None" may well be a category."""
    found = column.astype(object).map(lambda cell: cell.strip() if isinstance(cell, str) else cell)
    found = found.mask(found.isin({*_ALWAYS_MISSING, *marks}))
    truths = found.map(lambda cell: TRUTHS.get(str(cell).lower()), na_action="ignore")
    if truths.count() < found.count():
        return found.infer_objects()
    return truths.astype("boolean" if truths.hasnans else bool)
