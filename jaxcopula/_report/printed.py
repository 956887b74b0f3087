"""A table as it is printed: headings, and numbers with the digits that their intervals warrant."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

UNDEFINED = "\N{EN DASH}"
MINUS = "\N{MINUS SIGN}"
_MOST_DECIMALS = 6
_LARGE = 1e10
_ONE_SCALE = 100  # the ratio of two intervals' widths, up to which they get the same digits


class Cell(NamedTuple):
    text: str
    interval: str = ""
    is_number: bool = True


class Row(NamedTuple):
    label: str
    cells: list[Cell]


class Panel(NamedTuple):
    heading: str  # or "" if the table needs none
    rows: list[Row]


class Printed(NamedTuple):
    caption: str
    stub: str  # the heading over the rows' labels
    columns: list[str]
    panels: list[Panel]


def number(value: float, decimals: int) -> str:
    if math.isnan(value):
        return UNDEFINED
    if math.isinf(value):
        return "\N{INFINITY}" if value > 0 else f"{MINUS}\N{INFINITY}"
    is_extreme = abs(value) >= _LARGE or (value and decimals > _MOST_DECIMALS)
    text = f"{value:.2e}" if is_extreme else f"{value:z,.{min(decimals, _MOST_DECIMALS)}f}"
    return text.replace("-", MINUS)


def shown(value: object) -> str:
    """A lone value: a number has about three decimals."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return number(float(value), 0)
    if not isinstance(value, float | np.floating):
        return UNDEFINED if value is None else str(value)
    size = abs(float(value))
    if 0 < size < 0.01:
        return number(float(value), 1 - math.floor(math.log10(size)))
    return number(float(value), 0 if size >= 1000 else 1 if size >= 100 else 3)


def estimates(
    values: Float[np.ndarray, "row column 3"], decimals: int | None = None, by_row: bool = False
) -> list[list[Cell]]:
    """Cells from estimates and their intervals' ends. Rows of one scale get the same digits."""
    if decimals is not None:
        digits = [decimals] * len(values)
    else:
        widths = values[..., 2] - values[..., 1]
        typical = np.where(widths > 0, widths, 0).max(1)
        typical = typical[typical > 0]
        if by_row or (len(typical) and typical.max() > _ONE_SCALE * typical.min()):
            digits = [_decimals(row) for row in values]
        else:
            digits = [_decimals(values)] * len(values)
    return [
        [_cell(each, own) for each in row] for row, own in zip(values.tolist(), digits, strict=True)
    ]


def _cell(values: Sequence[float], decimals: int) -> Cell:
    estimate, lower, upper = (number(value, decimals) for value in values)
    return Cell(estimate, "" if UNDEFINED in (estimate, lower, upper) else f"[{lower}, {upper}]")


def _decimals(values: np.ndarray) -> int:
    """Enough to give a typical interval's width two digits, or failing that, a value three."""
    widths = values[..., 2] - values[..., 1]
    sizes = np.abs(values[..., 0])
    largest = sizes[np.isfinite(sizes)].max(initial=0)
    widths = widths[np.isfinite(widths) & (widths > 1e-9 * largest)]
    scale = np.median(widths) if len(widths) else largest / 10 or 0.1
    return max(1 - math.floor(math.log10(scale)), 0)
