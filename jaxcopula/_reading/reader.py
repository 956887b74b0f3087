"""`jaxcopula.read_table`: from a path to a DataFrame."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from jaxcopula._errors import InputError
from jaxcopula._reading import formats
from jaxcopula._reading.options import ReadOptions
from jaxcopula._reading.sizes import check_size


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
    """A CSV, TSV, Excel, Stata, SPSS, SAS, Parquet or Feather file, packed or not, as a DataFrame.

    The settings are found from the file. Where it is ambiguous, the error names the one to give.

    Parameters
    ----------
    path
        The file. Its first bytes decide how it is read, whatever its name.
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

    Returns
    -------
    pandas.DataFrame
        The table, without any title, notes or totals around it. A column whose every value has a
        label holds ordered categories.

    Examples
    --------
    >>> written = pd.DataFrame({"id": [1, 2, 3], "pay": ["1.250,50", "-9", "980,25"]})
    >>> written.to_csv("pay.csv", sep=";", index=False)
    >>> jc.read_table("pay.csv", missing=[-9])
       id      pay
    0   1  1250.50
    1   2      NaN
    2   3   980.25
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes a file's path, not {type(path).__name__}.")
    return read(Path(path), ReadOptions.of(encoding, separator, decimal, header, sheet, missing))


def read(path: Path, options: ReadOptions) -> pd.DataFrame:
    return formats.read(_unpacked(path), path, options)


def _unpacked(path: Path) -> bytes:
    from xopen import xopen

    try:
        with path.open("rb") as file:
            check_size(os.fstat(file.fileno()).st_size, path)
            # Without its name, what is in the file decides how it is unpacked.
            with xopen(open(file.fileno(), "rb", closefd=False), "rb", threads=0) as stream:
                parts = []
                size = 0
                while part := stream.read(1 << 24):
                    parts.append(part)
                    check_size(size := size + len(part), path)
    except FileNotFoundError:
        raise InputError(f"There is no such file: {path}. Check the path.") from None
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each unpacker has exceptions of its own
        if isinstance(error, OSError) and (cause := error.strerror):
            raise InputError(f"Cannot read {path}: {cause}. Give a table's path.") from error
        raise InputError(
            f"{path} is a damaged gzip, bzip2, xz or zstd file ({error}). Pack it again."
        ) from error
    return b"".join(parts)
