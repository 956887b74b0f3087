"""Read a table from a delimited text file."""

import codecs
import csv
import io
import os
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcopula._errors import InputError

# From 3.1 pandas reads every digit unasked, and warns of the option.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
EXACT_FLOATS = {} if _PANDAS >= (3, 1) else {"float_precision": "round_trip"}
FORMULA_MARKS = ("=", "+", "-", "@")
_UNNAMED = "Unnamed: "
_SEPARATORS = ",;\t|"
_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "."]


def read_table(path: str | os.PathLike[str], *, encoding: str | None = None) -> pd.DataFrame:
    """A CSV or TSV file with a header line, as a DataFrame. An empty cell, `NA` or `.` is missing.

    The file is taken to be UTF-8, or UTF-16 if it is so marked, unless `encoding` is given.
    """
    return _parse(path, encoding, na_values=_MISSING, **EXACT_FLOATS)


def read_text_cells(path: Path, encoding: str | None) -> pd.DataFrame:
    """The same table with each cell as it is written."""
    return _parse(path, encoding, na_values=[""], dtype=str)


def _parse(path: str | os.PathLike[str], encoding: str | None, **options: Any) -> pd.DataFrame:
    text = _read_text(
        Path(path), encoding
    ).encode()  # a stream of text would take four bytes a character
    try:
        separator, names = _check_layout(text, path)
        frame = pd.read_csv(
            io.BytesIO(text),
            sep=separator,
            header=0,
            names=names,
            index_col=False,
            keep_default_na=False,
            skipinitialspace=True,
            low_memory=False,
            **options,
        )
    except (csv.Error, pd.errors.ParserError) as error:
        raise InputError(
            f"Cannot read {path} as CSV: {str(error).strip()}. Check its quotes."
        ) from error
    # A separator at the end of every line makes a column with no name and no values.
    blank = [name for name in names if name.startswith(_UNNAMED) and frame[name].isna().all()]
    return frame.drop(columns=blank)


def _read_text(path: Path, encoding: str | None) -> str:
    try:
        raw = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no such file: {path}. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Give the path of a CSV file."
        ) from error
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode(encoding or ("utf-16" if wide else "utf-8"))
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8, cp1252 or latin-1.") from None
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} is not {error.encoding} text (see byte {error.start}). "
            "Save it as CSV in UTF-8, or give its encoding, such as cp1252."
        ) from error
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save the table as CSV in UTF-8.")
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n").lstrip("\n")


def _check_layout(text: bytes, path: object) -> tuple[str, list[str]]:
    """The separator and the column names. pandas would hide the faults that this refuses."""
    if not text.strip():
        raise InputError(f"{path} is empty: it has no header and no rows.")

    def lines(separator: str) -> Any:
        return csv.reader(
            map(bytes.decode, io.BytesIO(text)), delimiter=separator, skipinitialspace=True
        )

    def fit(separator: str) -> tuple[bool, int]:
        reader = lines(separator)
        width = len(next(reader))
        return width > 1 and len(next(reader, [None] * width)) == width, width

    separator = max(_SEPARATORS, key=fit)
    reader = lines(separator)
    names = [name.strip() for name in next(reader)]
    for fields in reader:
        if len(fields) != len(names) and (len(fields) > 1 or "".join(fields).strip()):
            raise InputError(
                f"Line {reader.line_num} of {path} has {len(fields)} fields, but its header has "
                f"{len(names)}. The first line must name the columns; quote any value that holds "
                f"{separator!r}."
            )
    # An apostrophe that only keeps a spreadsheet from running the name is no part of it.
    names = [n[1:] if n[:1] == "'" and n[1:].startswith(FORMULA_MARKS) else n for n in names]
    names = [name or f"{_UNNAMED}{place}" for place, name in enumerate(names)]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"The header of {path} names two columns {name!r}. Rename one.")
    return separator, names
