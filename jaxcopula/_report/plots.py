"""Matplotlib figures of a fit. None of them touches pyplot or any global setting.

A user's text is drawn with `parse_math=False`: a name with two dollar signs is not a formula.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxcopula._posterior import naming
from jaxcopula._runs.run import Run

MODEL, SAMPLE, ALERT, OTHER = "#1f5fa8", "#333333", "#c2410c", "#8a8a2a"
_WIDTH = 8.0
_MOST_TRACES = 6
_MOST_TICKS = 13
TITLES = {
    "mean": "Mean",
    "median": "Median",
    "sd": "Standard deviation",
    "skewness": "Skewness",
    "kurtosis": "Kurtosis",
    "zero_share": "Share of zeros",
    "spearman": "Spearman's rho",
    "kendall": "Kendall's tau",
    "zero_to_positive": "From zero to positive",
    "positive_to_zero": "From positive to zero",
    "shorrocks": "Shorrocks mobility",
    "transition": "Class transitions",
    "foster_headcount": "Foster headcount",
    "both_low": "Both in the lower tail",
    "both_high": "Both in the upper tail",
    "zeros_in_row": "Zeros in a row",
}


def title(measure: str) -> str:
    name, _, alpha = measure.partition("_")
    return TITLES.get(measure) or f"{'FGT' if name == 'fgt' else 'Foster'}, alpha {alpha}"


def _grid(
    count: int, across: int, height: float, left: float, bottom: float
) -> tuple[Figure, list[Axes]]:
    """Margins are in inches and fixed, since automatic layout would draw the figure twice."""
    across = min(count, across)
    down = -(-count // across)
    total = down * (height + bottom + 0.35)
    figure = Figure((_WIDTH, total))
    spacing = {"hspace": (bottom + 0.35) / height, "wspace": 0.26, "right": 0.98}
    edges = {"left": left / _WIDTH, "bottom": bottom / total, "top": 1 - 0.35 / total}
    grid = figure.add_gridspec(down, across, **spacing, **edges)
    panels = [figure.add_subplot(grid[i]) for i in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.yaxis.set_major_locator(MaxNLocator(4, min_n_ticks=3))
    return figure, panels


def _short(name: object, most: int = 16) -> str:
    text = " ".join(str(name).split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def _name(axes: Axes, text: str) -> None:
    axes.set_title(_short(text, 34), fontsize=10, loc="left", y=1.0, parse_math=False)


def _ticks(axis: Axis, names: Sequence[object], most: int = _MOST_TICKS, slant: int = 0) -> None:
    places = range(0, len(names), -(-len(names) // most))
    style = {"rotation": slant, "ha": "right", "rotation_mode": "anchor"} if slant else {}
    labels = [_short(names[place]) for place in places]
    axis.set_ticks(places, labels, minor=False, parse_math=False, **style)


def margins(run: Run) -> Figure:
    """Each column's distribution function, as a bar on which the atoms are marked."""
    figure, (axes,) = _grid(1, 1, min(0.22 * len(run.columns) + 0.2, 6.0), left=1.4, bottom=0.55)
    for place, column in enumerate(run.columns):
        margin = column.margin
        shares = margin.counts / margin.counts.sum()
        starts = (shares.cumsum() - shares)[margin.is_atom]
        widths = shares[margin.is_atom]
        spans = [(0, 1), *zip(starts, widths, strict=True)]
        colours = ["#d5dde8", *(MODEL for _ in starts)]
        axes.broken_barh(spans, (place - 0.4, 0.8), facecolors=colours, edgecolor="white")
        wide = (widths > 0.06) & (len(run.columns) <= 26)
        for start, width, value in np.c_[starts, widths, margin.values[margin.is_atom]][wide]:
            own = column.categories
            label = own.levels[own.nearest(value)] if own else f"{value:.6g}"
            text = axes.text(start + width / 2, place, _short(label, 10), parse_math=False)
            text.set(color="white", ha="center", va="center", fontsize=8)
    _ticks(axes.yaxis, [column.name for column in run.columns], most=26)
    axes.set(xlim=(0, 1), ylim=(len(run.columns) - 0.5, -0.5), xticks=[0, 0.25, 0.5, 0.75, 1])
    axes.set_xlabel("share of the column, from lowest to highest")
    _name(axes, "Atoms (dark), by value")
    return figure


def _leading(run: Run) -> dict[str, np.ndarray]:
    """The slowest parameter, and the first others, with correlations last."""
    names, series = naming.scalars(run.posterior)
    draws = dict(zip(names, series, strict=True))
    slowest = run.summary.sort_values("ess_bulk").index[:1] if "ess_bulk" in run.summary else []
    chosen = dict.fromkeys([*slowest, *sorted(names, key=lambda name: "_corr[" in name)])
    return {name: draws[name] for name in list(chosen)[:_MOST_TRACES]}


def traces(run: Run) -> Figure:
    leading = _leading(run)
    figure, panels = _grid(len(leading), 3, 1.1, left=0.6, bottom=0.35)
    for axes, (name, chains) in zip(panels, leading.items(), strict=True):
        steps = np.arange(0, chains.shape[1], -(-chains.shape[1] // 250))
        axes.plot(steps, chains[:8, steps].T, linewidth=0.5, alpha=0.8)
        _name(axes, name)
    return figure


def posteriors(run: Run) -> Figure:
    leading = _leading(run)
    figure, panels = _grid(len(leading), 3, 1.1, left=0.3, bottom=0.35)
    for axes, (name, chains) in zip(panels, leading.items(), strict=True):
        axes.stairs(*np.histogram(chains, 30), fill=True, color=MODEL)
        axes.set_yticks([])
        _name(axes, name)
    return figure


def correlations(run: Run) -> Figure:
    """The posterior mean of each correlation matrix, or the sample's if the model has none."""
    matrices = {
        str(name): value.values.mean((0, 1))
        for name, value in run.posterior.items()
        if value.ndim == 4
    }
    if not matrices:
        matrices["Sample rank correlation"] = pd.DataFrame(run.values).corr("spearman").to_numpy()
    names = [column.name for column in run.columns]
    side = min(2 + 0.2 * len(names), 5.0)
    figure, panels = _grid(len(matrices), 1, side, left=0.3, bottom=1.0)
    for axes, (name, matrix) in zip(panels, matrices.items(), strict=True):
        image = axes.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1, interpolation="none")
        _ticks(axes.xaxis, names, slant=45)
        _ticks(axes.yaxis, names)
        _name(axes, name)
        figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.04, 1)), ticks=[-1, 0, 1])
    return figure


def measures(frame: pd.DataFrame, without_atoms: pd.DataFrame | None = None) -> Figure:
    """The model's intervals as a band, and the sample's as bars."""
    present = set(frame.index.get_level_values("measure"))
    wanted = ["spearman", "shorrocks", "zero_to_positive", "positive_to_zero", "fgt_0", "kendall"]
    chosen = [name for name in wanted if name in present][:4] or ["mean", "sd"]
    figure, panels = _grid(len(chosen), 2, 1.6, left=0.85, bottom=1.0)
    for axes, name in zip(panels, chosen, strict=True):
        part = frame.loc[name]
        x = np.arange(len(part))
        low, high = part["lower_95"], part["upper_95"]
        axes.bar(x, high - low, 0.7, low, color=MODEL, alpha=0.25)
        axes.hlines(part["mean"], x - 0.35, x + 0.35, MODEL, label="model")
        axes.vlines(x, part["sample_lower_95"], part["sample_upper_95"], SAMPLE, linewidth=1)
        axes.plot(x, part["sample"], "o", color=SAMPLE, markersize=3, label="sample")
        if without_atoms is not None:
            axes.plot(x, without_atoms.loc[name, "mean"], "x", color=OTHER, label="atoms ignored")
        axes.use_sticky_edges = False
        _ticks(axes.xaxis, list(part.index), most=6, slant=35)
        _name(axes, title(name))
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="lower center", ncols=3, frameon=False, borderpad=0)
    return figure


def checks(frame: pd.DataFrame) -> Figure:
    """How far each of the sample's measures lies from what the model predicts."""
    place, names = pd.factorize(frame.index.get_level_values("measure"))
    figure, (axes,) = _grid(1, 1, 0.28 * len(names) + 0.2, left=1.8, bottom=0.55)
    z = frame["z"].clip(-12, 12).to_numpy()
    flagged = frame["flagged"].to_numpy()
    y = place + 0.5 * ((np.arange(len(z)) * 0.618) % 1 - 0.5)
    axes.axvspan(-1.96, 1.96, color="#e8edf4")
    for chosen, colour in (~flagged, MODEL), (flagged, ALERT):
        axes.plot(z[chosen], y[chosen], "o", color=colour, markersize=3.5, alpha=0.8)
    axes.set_yticks(range(len(names)), [title(name) for name in names])
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.set_xlabel("sample less model, in standard deviations (to 12)")
    _name(axes, "Flagged values are orange")
    return figure
