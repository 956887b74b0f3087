"""`jaxcopula.read_table`: from a file's first bytes to the reader of its format."""

import dataclasses
import gzip
import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcopula import _limits
from jaxcopula._errors import InputError
from jaxcopula._reading import binary, delimited
from jaxcopula._reading.options import Options


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    missing: Sequence[str | float] = (),
) -> pd.DataFrame:
    """A CSV, TSV, Excel, Stata, SPSS or Parquet file, gzipped or not, as a DataFrame.

    The settings are found from the file. Where it is ambiguous, the error names the one to give.

    Parameters
    ----------
    encoding
        Of a text file that is neither UTF-8 nor UTF-16, such as "cp1252".
    separator
        The character between a text file's fields.
    decimal
        "." or ",". The other one then separates thousands.
    header
        The number of the line or row that names the columns, from 1; or 0 if there is none.
    sheet
        A workbook's sheet, by name.
    missing
        Codes for a missing value, such as -9, beside the empty cell, NA, "." and the like. In a
        Stata or SPSS file, text is matched to the value labels, as in "Refused".
    """
    return read(Path(path), Options.of(encoding, separator, decimal, header, sheet, missing))


def read_as_written(path: Path, **settings: Any) -> pd.DataFrame:
    """The same rows and columns, with each cell of a text file as its own text."""
    return read(path, dataclasses.replace(Options.of(**settings), as_written=True))


def read(path: Path, options: Options) -> pd.DataFrame:
    raw = _unpacked(path)
    reader = binary.reader_for(raw, path) or delimited.read
    return reader(raw, path, options)


def _unpacked(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            stream, parts, size = gzip.GzipFile(fileobj=file) if packed else file, [], 0
            size_known = 0 if packed else os.fstat(file.fileno()).st_size
            while max(size, size_known) <= _limits.FILE_BYTES and (part := stream.read(1 << 24)):
                parts.append(part)
                size += len(part)
    except FileNotFoundError:
        raise InputError(f"There is no such file: {path}. Check the path.") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Pack it again.") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give a table's path.") from error
    binary.check_size(max(size, size_known), path)
    return b"".join(parts)
