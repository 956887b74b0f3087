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


def csv_text(table: pd.DataFrame) -> str:
    """Without the index."""
    safe = table.copy()
    for place, (_, column) in enumerate(table.items()):
        if column.dtype.kind not in "biufmM":
            safe.isetitem(place, pd.Series(map(_as_text, column), table.index, dtype=object))
    names = [_as_text(str(name)) for name in table.columns]
    return safe.set_axis(names, axis=1).to_csv(index=False, lineterminator="\n")


def shown(value: object) -> str:
    """A cell for reading: a number has about three decimals, and an undefined one is a dash."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float | np.floating):
        return str(value)
    size = abs(float(value))
    return "-" if np.isnan(value) else f"{value:.{0 if size >= 1000 else 1 if size >= 100 else 3}f}"


def latex_text(table: pd.DataFrame) -> str:
    """A `longtable`, which needs that package and `booktabs`."""

    def line(cells: Iterable[object]) -> str:
        return " & ".join(shown(cell).translate(str.maketrans(_LATEX)) for cell in cells) + r" \\"

    layout = "".join("r" if dtype.kind in "iuf" else "l" for dtype in table.dtypes)
    head = [rf"\begin{{longtable}}{{{layout}}}", r"\toprule", line(table), r"\midrule", r"\endhead"]
    rows = map(line, table.itertuples(index=False))
    return "\n".join([*head, *rows, r"\bottomrule", r"\end{longtable}", ""])


def as_files(tables: dict[str, pd.DataFrame]) -> dict[str, str]:
    """Each table's two texts, by the names of their files."""
    return {
        f"{name}.{kind}": text_of(table.reset_index())
        for name, table in tables.items()
        for kind, text_of in (("csv", csv_text), ("tex", latex_text))
    }
