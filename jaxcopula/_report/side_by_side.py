"""The report's figures and tables of imputed beside observed values, and synthetic beside real."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxcopula._analysis.likeness import Likeness
from jaxcopula._analysis.portraits import MOST_MARGINS
from jaxcopula._report import canvas
from jaxcopula._report.canvas import MODEL
from jaxcopula._report.printed import Cell, Panel, Printed, Row, shown

HEADINGS = {"imputed": ("observed", "imputed"), "synthetic": ("real", "synthetic")}
_CAPTIONS = {
    "imputed": "Imputed values beside the observed ones. They differ where who is missing depends "
    "on other columns, so a gap is no fault in itself.",
    "synthetic": "Synthetic rows beside the real ones, column by column. The predictive checks "
    "compare how the columns go together.",
}
_SHARES = np.linspace(0, 1, 101)[1:-1]
_OWN = "#b5b5b5"


def figure(name: str, found: list[Likeness]) -> Figure:
    """Of the first columns: the levels' shares, or else the distribution function."""
    found = found[:MOST_MARGINS]
    bottom = 0.75 if any(likeness.levels for likeness in found) else 0.3
    drawn, panels = canvas.grid(len(found), 3, 0.8, 0.6, bottom, keys=2, between=0.2)
    for axes, likeness in zip(panels, found, strict=True):
        _draw(axes, likeness)
        axes.set(ylim=(0, 1), yticks=[0, 0.5, 1] if axes in panels[::3] else [])
        canvas.name(axes, str(likeness.column.name))
    keys = [Patch(color=_OWN), Patch(color=MODEL)]
    canvas.legend(drawn, list(zip(keys, HEADINGS[name], strict=True)))
    return drawn


def _draw(axes: Axes, likeness: Likeness) -> None:
    levels = likeness.levels
    for side, colour, shift in (likeness.own, _OWN, -0.2), (likeness.drawn, MODEL, 0.2):
        if levels:
            shares = [side.share(x) for x in levels.values()]
            axes.bar(np.arange(len(levels)) + shift, shares, 0.4, color=colour)
        else:
            width = 3.5 if colour == _OWN else 1
            axes.plot(side.quantile(_SHARES), _SHARES, drawstyle="steps-post", c=colour, lw=width)
    if levels:
        canvas.ticks(axes.xaxis, [canvas.short(level, 11) for level in levels], most=6, slant=40)
        axes.tick_params("x", labelsize=8)


def printed(name: str, table: pd.DataFrame) -> Printed:
    panels = [
        Panel(
            column,
            [Row(label, [Cell(shown(x)) for x in row]) for (_, label), row in own.iterrows()],
        )
        for column, own in table.groupby("column", sort=False)
    ]
    return Printed(_CAPTIONS[name], "", [heading.capitalize() for heading in table], panels)
