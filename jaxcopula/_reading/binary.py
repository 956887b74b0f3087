"""Workbooks, and the files of Stata, SPSS and Parquet."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcopula import _limits
from jaxcopula._errors import FitWarning, InputError, suggest
from jaxcopula._reading import grid, numbers
from jaxcopula._reading.options import Options

Reader = Callable[[bytes, Path, Options], pd.DataFrame]
_NO_ANSWER = re.compile(
    r"(?i)\b(refus|declined|do(n.?t| not|es not) (know|apply)|no (answer|response)|missing|unknown"
    r"|not (applicable|asked|answered|stated|ascertained|in universe)|inap|(dk|n/?a|niu)\b)"
)


def reader_for(raw: bytes, path: Path) -> Reader | None:
    """By a file's first bytes, whatever its name. Old Stata files have no mark but that."""
    for start, kind, reader in (
        ((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), "workbook", _workbook),
        ((b"$FL2", b"$FL3"), "SPSS file", _spss),
        ((b"PAR1",), "Parquet file", _parquet),
        ((b"<stata_dta>",), "Stata file", _stata),
    ):
        if raw.startswith(start) or (reader is _stata and ".dta" in map(str.lower, path.suffixes)):
            return _guarded(reader, kind)
    return None


def check_size(size: int, path: Path) -> None:
    if size > _limits.FILE_BYTES:
        raise InputError(
            f"{path} holds over {_limits.FILE_BYTES / 2**30:.3g} GiB once unpacked, which is the "
            "most. Save only the columns that you need, or give jaxcopula.fit a DataFrame."
        )


def _check_cells(rows: int, columns: int, path: Path) -> None:
    if rows * columns > _limits.CELLS or columns > _limits.FILE_COLUMNS:
        raise InputError(
            f"{path} spans {rows} rows and {columns} columns, but the most is {_limits.CELLS:.0g} "
            f"cells and {_limits.FILE_COLUMNS} columns. Save only the part that you need."
        )


def _guarded(reader: Reader, kind: str) -> Reader:
    def read(raw: bytes, path: Path, options: Options) -> pd.DataFrame:
        try:
            return reader(raw, path, options)
        except (InputError, Warning):
            raise
        except Exception as error:  # each library has exceptions of its own for a damaged file
            raise InputError(
                f"Cannot read {path} as a {kind}: {str(error).rstrip('.')}. Save it again, with no "
                "password, or as CSV."
            ) from error

    return read


def _workbook(raw: bytes, path: Path, options: Options) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook

    if raw.startswith(b"PK"):
        _check_archive(raw, path)
    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    names = book.sheet_names
    if options.sheet is not None and options.sheet not in names:
        raise InputError(f"{path} has no sheet {options.sheet!r}. {suggest(options.sheet, names)}")
    sheets = {name: book.get_sheet_by_name(name) for name in names if options.sheet in (None, name)}
    full = [name for name, sheet in sheets.items() if sheet.height > 1 and sheet.width > 1]
    full = full or [name for name, sheet in sheets.items() if sheet.height]
    if len(full) != 1:
        raise InputError(
            f"{path} has tables on the sheets {', '.join(full)}. Choose one with --sheet (`sheet` "
            "in Python)."
            if full
            else f"{path} is empty: it has no header and no rows."
        )
    rows = sheets[full[0]].to_python(skip_empty_area=False)

    def texts(rows: list[list[Any]]) -> list[list[str]]:
        return [[str(cell).removesuffix(".0") for cell in row] for row in rows]

    first = options.header
    first = grid.find_header(texts(rows[: grid.LOOK_AHEAD]), path) + 1 if first is None else first
    header = (
        texts(rows[first - 1 : first])[0]
        if first
        else [f"column_{k + 1}" for k in range(len(rows[0]))]
    )
    rows = rows[first : len(rows) - grid.footer_length(texts(rows[first:][-20:]), path)]
    kept = [row for row in rows if any(str(cell).strip() for cell in row)]
    cells = pd.DataFrame(kept, columns=grid.column_names(header, path), dtype=object)
    frame = pd.DataFrame(numbers.convert(cells, path, options, False, False))
    return numbers.without_codes(grid.without_blank_columns(frame), options.codes)


def _check_archive(raw: bytes, path: Path) -> None:
    """One stray cell far from the table would make its sheet fill the memory."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        check_size(sum(entry.file_size for entry in archive.infolist()), path)
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
                rows = columns = 0
                for cell in re.finditer(rb'<c r="([A-Z]{1,3})(\d+)"[^>]*[^/]>', archive.read(name)):
                    place = sum((mark - 64) * 26**k for k, mark in enumerate(cell[1][::-1]))
                    rows, columns = max(rows, int(cell[2])), max(columns, place)
                _check_cells(rows, columns, path)


def _stata(raw: bytes, path: Path, options: Options) -> pd.DataFrame:
    import pyreadstat

    return _labelled(pyreadstat.read_dta, raw, path, options)


def _spss(raw: bytes, path: Path, options: Options) -> pd.DataFrame:
    import pyreadstat

    return _labelled(pyreadstat.read_sav, raw, path, options)


def _labelled(read: Any, raw: bytes, path: Path, options: Options) -> pd.DataFrame:
    """A column whose every value has a label becomes categories, in the order of their codes."""
    facts = read(io.BytesIO(raw), metadataonly=True, encoding=options.encoding)[1]
    _check_cells(facts.number_rows or 0, facts.number_columns, path)
    frame = read(io.BytesIO(raw), encoding=options.encoding)[0].infer_objects()
    frame = numbers.without_codes(frame, options.codes)
    doubtful: dict[str, str] = {}
    for name, labels in facts.variable_value_labels.items():
        declared = [code for code, label in labels.items() if label.strip() in options.marks]
        frame = numbers.without_codes(frame, declared, [name]) if declared else frame
        used = sorted(frame[name].dropna().unique())
        for label in (labels[code].strip() for code in used if code in labels):
            if _NO_ANSWER.search(label):
                doubtful.setdefault(label, name)
        if frame[name].dtype.kind in "iuf" and used and set(used) <= set(labels):
            unique = len({labels[code] for code in used}) == len(used)
            levels = [labels[code] if unique else f"{labels[code]} ({code:g})" for code in used]
            frame[name] = pd.Categorical(frame[name], used, ordered=True).rename_categories(levels)
    if doubtful:
        shown = list(doubtful)[:6]
        warnings.warn(
            f"{path} has values labelled "
            f"{', '.join(f'{label!r} (as in {doubtful[label]!r})' for label in shown)}, which were "
            f'read as answers. If they are none, give --missing="{",".join(shown)}" (`missing` in '
            "jaxcopula.read_table).",
            FitWarning,
            stacklevel=2,
        )
    return frame


def _parquet(raw: bytes, path: Path, options: Options) -> pd.DataFrame:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(f"To read {path}, install jaxcopula[parquet].") from None
    file = parquet.ParquetFile(io.BytesIO(raw))
    _check_cells(file.metadata.num_rows, file.metadata.num_columns, path)
    frame = file.read().to_pandas()
    frame = frame.reset_index(drop=not any(frame.index.names))
    return numbers.without_codes(frame, options.codes)
