"""What the report's Matplotlib figures share. None touches pyplot or any global setting.

A user's text is drawn with `parse_math=False`: a name with two dollar signs is not a formula.
"""

import contextlib
import io
import warnings
from collections.abc import Iterator, Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

MODEL, SAMPLE, ALERT, OTHER = "#1f5fa8", "#333333", "#c2410c", "#8a8a2a"
COLOURS = (
    MODEL,
    ALERT,
    "#15803d",
    "#7e3fa8",
    OTHER,
    "#0e8a99",
    "#b8306f",
    "#6b4a2b",
    "#777777",
    "#d19a00",
)
WIDTH = 6.0  # inches: that of a printed page's text
_TITLE = 0.3
_LEGEND_LINE = 0.22
_LEGEND_ACROSS = 3
_MOST_TICKS = 13


class Picture(Figure):
    """A figure that a notebook shows, whether or not pyplot has been set up there."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        with any_script():
            self.savefig(image, format="png", dpi=110)
        return image.getvalue()


@contextlib.contextmanager
def any_script() -> Iterator[None]:
    """A context in which a letter that the font lacks draws no warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        yield


def grid(
    count: int,
    across: int,
    height: float,
    left: float,
    bottom: float,
    keys: int = 0,
    between: float = 0.28,
) -> tuple[Figure, list[Axes]]:
    """Panels, above room for a legend of so many `keys`.

    Margins are in inches and fixed, since automatic layout would draw the figure twice.
    """
    across = min(count, across)
    down = -(-count // across)
    legend = _LEGEND_LINE * -(-keys // _LEGEND_ACROSS)
    total = down * (height + bottom + _TITLE) + legend
    figure = Picture((WIDTH, total))
    spacing = {"hspace": (bottom + _TITLE) / height, "wspace": between, "right": 0.975}
    edges = {"left": left / WIDTH, "bottom": (bottom + legend) / total, "top": 1 - _TITLE / total}
    places = figure.add_gridspec(down, across, **spacing, **edges)
    panels = [figure.add_subplot(places[i]) for i in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.yaxis.set_major_locator(MaxNLocator(4, min_n_ticks=3))
    return figure, panels


def legend(figure: Figure, keys: Sequence[tuple[Artist, str]]) -> None:
    handles, labels = zip(*keys, strict=True)
    style = {"frameon": False, "borderpad": 0, "borderaxespad": 0.2, "fontsize": 9}
    blank = [" "] * len(labels)  # Matplotlib would drop a label that starts with an underscore
    drawn = figure.legend(handles, blank, loc="lower center", ncols=_LEGEND_ACROSS, **style)
    for text, label in zip(drawn.get_texts(), labels, strict=True):
        text.set(text=short(label, 22), parse_math=False)


def short(name: object, most: int = 16) -> str:
    text = " ".join(str(name).split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def name(axes: Axes, text: str) -> None:
    """A title, cut to the panel's width."""
    most = round(15 * WIDTH * axes.get_position().width)
    axes.set_title(short(text, most), fontsize=9.5, loc="left", y=1.0, parse_math=False)


def ticks(axis: Axis, names: Sequence[object], most: int = _MOST_TICKS, slant: int = 0) -> None:
    places = range(0, len(names), -(-len(names) // most))
    style = {"rotation": slant, "ha": "right", "rotation_mode": "anchor"} if slant else {}
    labels = [short(names[place]) for place in places]
    axis.set_ticks(places, labels, minor=False, parse_math=False, **style)
