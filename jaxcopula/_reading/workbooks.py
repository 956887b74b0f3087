"""The workbooks of Excel and LibreOffice."""

import io
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from jaxcopula._errors import InputError, suggest
from jaxcopula._reading import footers, grid, numbers
from jaxcopula._reading.options import ReadOptions
from jaxcopula._reading.sizes import check_cells

# Calamine gives an error cell as an empty one. Marked as text instead, it keeps its message.
_ERROR_MARKS = {
    r"xl/worksheets/[^/]*\.xml": (b' t="e"', b' t="str"'),
    r"content\.xml": (b' office:string-value=""', b""),
}


def read(raw: bytes, path: Path, options: ReadOptions) -> pd.DataFrame:
    rows = _rows_of_sheet(_prepared(raw, path) if raw.startswith(b"PK") else raw, path, options)

    def texts(rows: Sequence[Sequence[object]]) -> list[list[str]]:
        return [[str(cell).removesuffix(".0") for cell in row] for row in rows]

    first = options.header
    if (first or 0) > len(rows):
        raise InputError(f"{path} has no header in its first {len(rows)} rows. Check --header.")
    first = grid.find_header(texts(rows[: grid.LOOK_AHEAD]), path) + 1 if first is None else first
    header = texts([rows[first - 1]])[0] if first else grid.numbered(len(rows[0]))
    top = texts(rows[first : first + grid.LOOK_AHEAD])
    rows = rows[first + grid.subheader_length(top, first, path, options.marks) :]
    rows = rows[: len(rows) - footers.footer_length(texts(rows[-footers.MOST_NOTES :]), top, path)]
    kept = [row for row in rows if any(str(cell).strip() for cell in row)]
    cells = pd.DataFrame(kept, columns=grid.column_names(header, path), dtype=object)
    if options.as_written:
        whole = [[int(x) if type(x) is float and x % 1 == 0 else x for x in row] for row in kept]
        cells = pd.DataFrame(whole, columns=cells.columns, dtype=object)
        return grid.without_blank_columns(cells.mask(cells == ""))
    columns = numbers.convert(cells, path, options, point_seen=False, point_usual=False)
    return grid.without_blank_columns(pd.DataFrame(columns))


def _rows_of_sheet(raw: bytes, path: Path, options: ReadOptions) -> Sequence[Sequence[object]]:
    """The rows of the sheet that is named, or of the one visible sheet that holds a table."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    listed = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    names = [each.name for each in listed]
    if options.sheet is not None and options.sheet not in names:
        raise InputError(f"{path} has no sheet {options.sheet!r}. {suggest(options.sheet, names)}")
    hidden = [each.name for each in listed if each.visible != SheetVisibleEnum.Visible]
    chosen = [options.sheet] if options.sheet else [name for name in names if name not in hidden]
    sheets = {name: book.get_sheet_by_name(name) for name in chosen}
    full = [name for name, sheet in sheets.items() if sheet.height > 1 and sheet.width > 1]
    full = full or [name for name, sheet in sheets.items() if sheet.height]
    if len(full) == 1:
        return sheets[full[0]].to_python(skip_empty_area=False)
    if not full and (options.sheet or not hidden):
        raise InputError(f"{path} is empty: it has no header and no rows.")
    found = "tables on the sheets" if full else "nothing but on the hidden sheets"
    raise InputError(
        f"{path} has {found} {', '.join(full or hidden)}. Choose one with --sheet (`sheet` in "
        "Python)."
    )


def _prepared(raw: bytes, path: Path) -> bytes:
    """A zipped workbook whose sheets are known not to be too large, with its errors as text."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        changed = {}
        for name in archive.namelist():
            for pattern, (error, text) in _ERROR_MARKS.items():
                if re.fullmatch(pattern, name):
                    _check_span(sheet := archive.read(name), path)
                    if error in sheet:
                        changed[name] = sheet.replace(error, text)
        if not changed:
            return raw
        with zipfile.ZipFile(rewritten := io.BytesIO(), "w") as copy:
            for name in archive.namelist():
                copy.writestr(name, changed.get(name) or archive.read(name))
        return rewritten.getvalue()


def _check_span(sheet: bytes, path: Path) -> None:
    """One stray cell far from the table would make its sheet fill the memory."""
    rows = columns = 0
    for cell in re.finditer(rb'<c r="([A-Z]{1,3})(\d+)"[^>]*[^/]>', sheet):
        place = sum((mark - 64) * 26**k for k, mark in enumerate(cell[1][::-1]))
        rows = max(rows, int(cell[2]))
        columns = max(columns, place)
    check_cells(rows, columns, path)
