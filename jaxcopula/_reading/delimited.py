"""Delimited text. The layout is checked first, since pandas would hide its faults."""

import codecs
import csv
import io
import itertools
import warnings
from collections import Counter, deque
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from jaxcopula._errors import InputError
from jaxcopula._reading import footers, grid, numbers
from jaxcopula._reading.options import ReadOptions

if TYPE_CHECKING:
    from _csv import Reader

# From 3.1 pandas reads every digit unasked, and warns of the option.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
EXACT_FLOATS = {} if _PANDAS >= (3, 1) else {"float_precision": "round_trip"}
_SEPARATORS = "\t;|, "  # where several would serve, the earlier is meant
_ROW_NAMES = " "  # which no header can name, since its names are stripped


def read(raw: bytes, path: Path, options: ReadOptions) -> pd.DataFrame:
    text = _as_utf8(raw, path, options.encoding)
    try:
        separator = options.separator or _find_separator(text)
        names, body = _split(text, separator, path, options)
        del text

        def parse(**settings: object) -> pd.DataFrame:
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                return pd.read_csv(
                    io.BytesIO(body),
                    sep=separator,
                    names=names,
                    index_col=False,
                    keep_default_na=False,
                    skipinitialspace=True,
                    **settings,
                )

        if options.as_written:
            written = parse(na_values=[""], dtype=str).rename(columns={_ROW_NAMES: "row_name"})
            return grid.without_blank_columns(written)
        # Most files hold plain numbers, which pandas reads far quicker than it reads text.
        frame = parse(na_values=["", "NA", "."], **EXACT_FLOATS)
        other = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
        floats = [name for name, dtype in frame.dtypes.items() if dtype.kind == "f"]
        sure = {n for n in floats if options.decimal != "," and numbers.has_decimal_point(frame[n])}
        if other or separator != "," or options.decimal == ",":
            other += [name for name in floats if name not in sure]
        texts = parse(na_values=[""], dtype=str, usecols=other) if other else frame[[]]
    except (csv.Error, pd.errors.ParserError) as error:
        raise InputError(
            f"Cannot read {path} as CSV: {str(error).strip()}. Check its quotes."
        ) from error
    found = numbers.convert(texts, path, options, bool(sure), separator == ",")
    frame = pd.DataFrame({name: found.get(name, frame[name]) for name in names}, copy=False)
    if names[0] == _ROW_NAMES:
        frame = frame.set_index(_ROW_NAMES).rename_axis(None)
    return grid.without_blank_columns(frame)


def _as_utf8(raw: bytes, path: Path, encoding: str | None) -> bytes:
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16"}
    marks |= {codecs.BOM_UTF16_BE: "utf-16", codecs.BOM_UTF8: "utf-8"}
    marked = next((name for mark, name in marks.items() if raw.startswith(mark)), None)
    try:
        text = raw.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8, cp1252 or latin-1.") from None
    except UnicodeError as error:
        if not isinstance(error, UnicodeDecodeError) or (b"\0" in raw and not marked):
            raise _not_text(path) from error
        raise InputError(
            f"{path} is not {error.encoding} text (see byte {error.start}). Save it as UTF-8, or "
            "give its encoding: --encoding cp1252 suits most files from Windows."
        ) from error
    if "\0" in text:
        raise _not_text(path)
    if not text.strip('\ufeff\x1a" \t\r\n,;|'):
        raise InputError(f"{path} is empty: it has no header and no rows.")
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n").encode()


def _not_text(path: Path) -> InputError:
    return InputError(
        f"{path} is in no format that jaxcopula reads. Save it as CSV in UTF-8; or if it is "
        "UTF-16 text with no mark, give --encoding utf-16-le."
    )


def _records(stream: io.BytesIO, separator: str) -> "Reader":
    lines = map(bytes.decode, stream)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_separator(text: bytes) -> str:
    """The one that splits most of the first lines into equally many fields."""

    def agreeing(separator: str) -> int:
        rows = itertools.islice(_records(io.BytesIO(text), separator), grid.LOOK_AHEAD)
        try:
            widths = Counter(len(row) for row in rows if len(row) > 1 and grid.filled(row))
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    found = {separator: agreeing(separator) for separator in _SEPARATORS}
    likely = [each for each, count in found.items() if count > 0.7 * max(found.values())]
    return likely[0] if likely else ","


def _split(
    text: bytes, separator: str, path: Path, options: ReadOptions
) -> tuple[list[str], bytes]:
    """The columns' names, and the lines of the table's own rows."""
    header = options.header
    records = _records(io.BytesIO(text), separator)
    start = list(itertools.islice(records, max(grid.LOOK_AHEAD, header or 0)))
    if not any(map(grid.filled, start)) or (header or 0) > len(start):
        raise InputError(f"{path} has no header in its first {len(start)} lines. Check --header.")
    first = grid.find_header(start, path) + 1 if header is None else header
    given = start[first - 1] if first else grid.numbered(max(map(len, start)))
    names = grid.column_names(given or [""], path)
    top = start[first:]
    if first and _has_row_names(top, len(names), separator):
        names.insert(0, _ROW_NAMES)
    first += grid.subheader_length(top, first, path, options.marks)
    stream = io.BytesIO(text)
    reader = _records(stream, separator)
    deque(itertools.islice(reader, first), 0)
    begin = end = stream.tell()
    last: deque[tuple[list[str], int]] = deque(maxlen=footers.MOST_NOTES)
    blanks = []
    ragged = None  # the first uneven row's offset, line and number of fields
    for fields in reader:
        here, end = end, stream.tell()
        last.append((fields, here))
        if not (fields and fields[0].strip()) and not grid.filled(fields):
            if not (options.keeps_empty_rows and len(fields) == len(names)):
                blanks.append((here, end))
        elif len(fields) != len(names) and not ragged:
            spare = len(fields) > len(names) and not grid.filled(fields[len(names) :])
            ragged = None if spare else (here, reader.line_num, len(fields))
    if notes := footers.footer_length([fields for fields, _ in last], top, path):
        end = last[-notes][1]
    if ragged and ragged[0] < end:
        raise InputError(
            f"Line {ragged[1]} of {path} has {ragged[2]} fields, but its header has {len(names)}. "
            f"Quote any value that holds {separator!r}, or give --separator or --header."
        )
    edges = [begin, *(edge for blank in blanks if blank[0] < end for edge in blank), end]
    return names, b"".join(text[a:b] for a, b in zip(edges[::2], edges[1::2], strict=True))


def _has_row_names(rows: list[list[str]], width: int, separator: str) -> bool:
    """As R writes them: a first field that the header leaves out, and that tells the rows apart."""
    rows = [row for row in rows if grid.filled(row)]
    if not all(len(row) == width + 1 for row in rows) or not any(row[-1].strip() for row in rows):
        return False
    names = [row[0].strip() for row in rows]
    if separator == ",":  # the extra field may as well come from a decimal comma with no quotes
        return len(names) > 2 and names == [str(k + 1) for k in range(len(names))]
    whole = all(name.isdecimal() or not numbers.is_number(name) for name in names)
    return whole and len(set(names)) == len(names)
