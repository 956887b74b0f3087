"""Printed tables as LaTeX that fits an article's page. It needs only `longtable` and `booktabs`.

Widths are reckoned in ems, on the safe side. Long text wraps, an interval goes below its estimate
if it has no room beside it, and columns that still do not fit go on in a further table.
"""

import functools
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxcopula._report.printed import Cell, Printed

_PAGE = 38.0  # the text's width in the class `article`, at any of its sizes, in \footnotesize
_GAP = 1.0  # between two columns
_LEAST_STUB = 9.0
_MOST_TEXT = 12.0
_MOST_HEADING = 7.5
_UNBROKEN = 10  # rows, up to which a panel stays on one page
_WIDTHS = {
    **dict.fromkeys(" .,:;'![]ijl", 0.34),
    **dict.fromkeys("0123456789abcdefghknopqrstuvxyz-()/", 0.56),
    **dict.fromkeys("0123456789\N{EN DASH}", 0.51),
    **dict.fromkeys("MW\N{INFINITY}", 1.1),
}
_SPELT = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # after a row's end these would read as options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "\N{MINUS SIGN}": "$-$",
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "\N{INFINITY}": r"$\infty$",
    "\N{DAGGER}": r"$^\dagger$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "€": r"\texteuro{}",
    "£": r"\pounds{}",
    "ß": r"\ss{}",
    **{
        letter: rf"\{name}{{}}"
        for letter, name in zip("æÆøØłŁ", ["ae", "AE", "o", "O", "l", "L"], strict=True)
    },
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)


class _Column(NamedTuple):
    place: int
    heading: str
    is_number: bool
    text: float  # the width of its estimates, or of its text
    interval: float

    def width(self, is_stacked: bool) -> float:
        beside = self.text + _GAP + self.interval if self.interval else self.text
        cells = max(self.text, self.interval) if is_stacked else beside
        return max(cells, min(_width(self.heading), _MOST_HEADING))


def text(table: Printed) -> str:
    rows = [row for panel in table.panels for row in panel.rows]
    columns = [
        _measured(k, name, [row.cells[k] for row in rows]) for k, name in enumerate(table.columns)
    ]
    stub = max(_width(label) for label in [table.stub, *(row.label for row in rows)])
    room = _PAGE - min(stub, _LEAST_STUB)
    is_stacked = _total(columns, False) > room
    blocks: list[list[_Column]] = [[]]
    for column in columns:
        if blocks[-1] and _total([*blocks[-1], column], is_stacked) > room:
            blocks.append([])
        blocks[-1].append(column)
    lines = [r"\begingroup\footnotesize", rf"\setlength{{\tabcolsep}}{{{_GAP / 2}em}}"]
    for block in blocks:
        caption = rf"\caption{{{_breakable(table.caption, _MOST_TEXT)}}} \\"
        if block is not blocks[0]:
            caption = (
                r"\noalign{\global\advance\csname c@table\endcsname by -1}\caption[]{Continued} \\"
            )
        lines += _longtable(
            table, block, caption, min(stub, _PAGE - _total(block, is_stacked)), is_stacked
        )
    return "\n".join([*lines, r"\endgroup", ""])


def escaped(text: str) -> str:
    """Any text as text."""
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _longtable(
    table: Printed, columns: list[_Column], caption: str, stub: float, is_stacked: bool
) -> Iterator[str]:
    layout = "l"
    headings = [_wrapped(table.stub, stub)]
    for column in columns:
        own = (
            "l"
            if not column.is_number
            else "r"
            if not column.interval
            else "c"
            if is_stacked
            else "rl"
        )
        layout += own
        side, shape = ("c", "centering") if column.is_number else ("l", "raggedright")
        name = _wrapped(column.heading, column.width(is_stacked), shape, "b")
        headings.append(rf"\multicolumn{{{len(own)}}}{{{own if own == 'r' else side}}}{{{name}}}")
    head = [r"\toprule", _line(headings), r"\midrule"]
    yield rf"\begin{{longtable}}{{@{{}}{layout}}}"
    yield from [caption, *head, r"\endfirsthead", *head, r"\endhead", r"\bottomrule", r"\endfoot"]
    for number, panel in enumerate(table.panels):
        if panel.heading:
            space = r"\addlinespace " if number else ""
            heading = _wrapped(panel.heading, max(stub + _total(columns, is_stacked), _PAGE / 2))
            yield rf"{space}\multicolumn{{{len(layout)}}}{{@{{}}l}}{{\itshape {heading}}} \\*"
        for row in panel.rows:
            is_held = len(panel.rows) <= _UNBROKEN and row is not panel.rows[-1]
            end = "*" if is_held else ""  # which forbids a page break
            above, below = [_wrapped(row.label, stub)], [""]
            for column in columns:
                cell = row.cells[column.place]
                above.append(_wrapped(cell.text, column.text))
                if column.interval and not is_stacked:
                    above.append(escaped(cell.interval))
                below.append(escaped(cell.interval))
            if is_stacked and any(below):
                yield from [_line(above) + "*", _line(below) + end]
            else:
                yield _line(above) + end
    yield r"\end{longtable}"


def _measured(place: int, heading: str, cells: Sequence[Cell]) -> _Column:
    is_number = all(cell.is_number for cell in cells)
    widest = max((_width(cell.text) for cell in cells), default=0.0)
    interval = max((_width(cell.interval) for cell in cells), default=0.0)
    return _Column(
        place, heading, is_number, widest if is_number else min(widest, _MOST_TEXT), interval
    )


def _total(columns: Sequence[_Column], is_stacked: bool) -> float:
    return sum(column.width(is_stacked) + _GAP for column in columns) + _GAP / 2


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _width(text: str) -> float:
    return sum(_WIDTHS.get(x) or (4.8 if "Umathchar" in _character(x) else 0.9) for x in text)


def _wrapped(text: str, width: float, shape: str = "raggedright", anchor: str = "t") -> str:
    if _width(text) <= width:
        return escaped(text)
    return rf"\parbox[{anchor}]{{{width:.1f}em}}{{\{shape}\strut {_breakable(text, width)}\strut}}"


def _breakable(text: str, width: float) -> str:
    """A word that is over the `width` may break anywhere."""
    words = []
    for word in unicodedata.normalize("NFC", text).split():
        joint = r"\hfil\penalty500\hfilneg{}" if _width(word) > width else ""
        words.append(joint.join(map(_character, word)))
    return " ".join(words)


@functools.cache
def _character(character: str) -> str:
    """pdflatex has only Latin letters. It shows any other by its code, and XeLaTeX as it is."""
    if character in _SPELT:
        return _SPELT[character]
    if character.isspace() or not character.isprintable():
        return " "
    if character.isascii():
        return character
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]]}{{{letter}}}"
    return rf"{{\ifdefined\Umathchar {character}\else(U+{ord(character):04X})\fi}}"
