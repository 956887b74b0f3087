"""Which reader a file needs, by its first bytes and whatever its name."""

import contextlib
import functools
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxcopula._errors import InputError
from jaxcopula._reading import delimited, footers, packages, workbooks
from jaxcopula._reading.codes import without_codes
from jaxcopula._reading.options import ReadOptions
from jaxcopula._reading.sizes import check_size

Reader = Callable[[bytes, Path, ReadOptions], pd.DataFrame]

_IN_R = "In R, load it and save it with write.csv(table, 'table.csv', row.names = FALSE)"
_IN_PYTHON = "Load it in Python, and give jaxcopula.fit the DataFrame or save that as CSV"
_REFUSED = (
    (rb"[XAB]\n\x00*[\x02\x03]\x00|A\n[23]\n\d{6}\n", "an R data file (.rds)", _IN_R),
    (rb"RD[XAB][23]\n", "an R workspace (.RData)", _IN_R),
    (rb"\x89HDF|CDF[\x01\x02\x05]", "an HDF5 or netCDF file", _IN_PYTHON),
    (rb"MATLAB \d", "a MATLAB file", "Save its table with writetable"),
    (rb"\x93NUMPY", "a NumPy file", _IN_PYTHON),
    (rb"\x80[\x02-\x05]", "a pickle, which could run code", _IN_PYTHON),
    (rb"SQLite format|\x00\x01\x00\x00Standard (Jet|ACE)", "a database", "Export the table as CSV"),
    (rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', "a JSON file", _IN_PYTHON),
    (rb"(?i:\s*<(\?xml|!doctype|html|table))", "an HTML or XML file", "Save its table as CSV"),
    (rb"%PDF-", "a PDF file", "Save its table as CSV"),
    (rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\x00 ]", "a 7z, RAR or tar archive", "Unpack it first"),
)


class _Format(NamedTuple):
    mark: bytes
    kind: str
    reader: Reader
    blanks_codes: bool = False  # whether the reader does so itself


def _labelled(mark: bytes, kind: str, function: str) -> _Format:
    return _Format(mark, kind, functools.partial(packages.read_labelled, function), True)


_ZIP = _Format(b"PK\x03\x04", "a workbook or ZIP archive", workbooks.read)
_FORMATS = (
    _ZIP,
    _Format(rb"\xd0\xcf\x11\xe0", "a workbook", workbooks.read),
    _labelled(rb"\$FL[23]", "an SPSS file", "read_sav"),
    _labelled(rb".{400,520}SPSSPORT", "an SPSS portable file", "read_por"),
    _labelled(rb"HEADER RECORD\*{7}LIB", "a SAS transport file", "read_xport"),
    _labelled(rb"\x00{12}\xc2\xea\x81\x60", "a SAS file", "read_sas7bdat"),
    _Format(rb"PAR1", "a Parquet file", packages.read_parquet),
    _Format(rb"ARROW1|FEA1", "a Feather file", packages.read_feather),
    _labelled(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", "a Stata file", "read_dta"),
)


def read(raw: bytes, path: Path, options: ReadOptions) -> pd.DataFrame:
    with _read_as(_ZIP.kind, path):
        raw = _unzipped(raw, path)
    start = raw[:1000]
    for mark, kind, remedy in _REFUSED:
        if re.match(mark, start, re.S):
            raise InputError(f"{path} is {kind}, and jaxcopula does not read those. {remedy}.")
    format = next((each for each in _FORMATS if re.match(each.mark, start, re.S)), None)
    if format is None:
        frame = delimited.read(raw, path, options)
    else:
        with _read_as(format.kind, path):
            frame = format.reader(raw, path, options)
    if options.as_written:
        return frame
    footers.warn_of_summaries(frame, path)
    if format is not None and format.blanks_codes:
        return frame
    return without_codes(frame, options.codes, spared=options.spared)


@contextlib.contextmanager
def _read_as(kind: str, path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, Warning, MemoryError):
        raise
    except Exception as error:  # each library has exceptions of its own for a damaged file
        raise InputError(
            f"Cannot read {path} as {kind}: {str(error).rstrip('.')}. Save it again, with no "
            "password, or as CSV."
        ) from error


def _unzipped(raw: bytes, path: Path) -> bytes:
    """The one file in a ZIP archive. Any other file, and a zipped workbook, stays as it is."""
    if not raw.startswith(_ZIP.mark):
        return raw
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        check_size(sum(entry.file_size for entry in archive.infolist()), path)
        names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", n)]
        if {"[Content_Types].xml", "mimetype"} & set(names):
            return raw
        if len(names) != 1 or names[0].lower().endswith(".zip"):
            listed = ", ".join(names[:5])
            raise InputError(
                f"{path} is a ZIP archive of {listed}. Unpack the table that you want."
            )
        return _unzipped(archive.read(names[0]), path)
