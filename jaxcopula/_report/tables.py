"""Tables as CSV and LaTeX. A user's text stays text in both."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxcopula._reading.grid import FORMULA_MARKS

_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # after a row's end these would read as options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
}


def _as_text(value: object) -> object:
    """A spreadsheet would run text that starts like a formula, but not after an apostrophe."""
    if not (isinstance(value, str) and value.lstrip().startswith(FORMULA_MARKS)):
        return value
    return value if re.fullmatch(r"[+-]?[\d.]+([eE][+-]?\d+)?", value) else f"'{value}"


def csv_text(frame: pd.DataFrame) -> str:
    """The frame as CSV, without its index."""
    safe = frame.copy()
    for place, (_, column) in enumerate(frame.items()):
        if column.dtype.kind not in "biufmM":
            safe.isetitem(place, pd.Series(map(_as_text, column), frame.index, dtype=object))
    names = [_as_text(str(name)) for name in frame.columns]
    return safe.set_axis(names, axis=1).to_csv(index=False, lineterminator="\n")


def shown(value: object) -> str:
    """A cell for reading: a number has about three decimals, and an undefined one is a dash."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float | np.floating):
        return str(value)
    size = abs(float(value))
    if np.isnan(size):
        return "-"
    if size >= 1000:
        return f"{value:.0f}"
    return f"{value:.1f}" if size >= 100 else f"{value:.3f}"


def latex_text(frame: pd.DataFrame) -> str:
    """A `longtable`, which needs that package and `booktabs`."""

    def line(cells: Iterable[object]) -> str:
        return " & ".join(shown(cell).translate(str.maketrans(_LATEX)) for cell in cells) + r" \\"

    layout = "".join("r" if dtype.kind in "iuf" else "l" for dtype in frame.dtypes)
    head = [rf"\begin{{longtable}}{{{layout}}}", r"\toprule", line(frame), r"\midrule", r"\endhead"]
    rows = map(line, frame.itertuples(index=False))
    return "\n".join([*head, *rows, r"\bottomrule", r"\end{longtable}", ""])


def as_files(tables: dict[str, pd.DataFrame]) -> dict[str, str]:
    """Each table's two texts, by the names of their files."""
    return {
        f"{name}.{kind}": text_of(frame.reset_index())
        for name, frame in tables.items()
        for kind, text_of in (("csv", csv_text), ("tex", latex_text))
    }
