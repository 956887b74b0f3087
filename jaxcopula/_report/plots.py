"""Figures of a fit itself: its atoms, chains, estimates and checks."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxcopula._posterior import naming
from jaxcopula._report import canvas
from jaxcopula._report.canvas import ALERT, MODEL, OTHER, SAMPLE
from jaxcopula._report.titles import title
from jaxcopula._runs.run import Run

_MOST_TRACES = 6


def margins(run: Run) -> Figure:
    """Each column's distribution function, as a bar on which the atoms are marked."""
    columns = run.dataset.variables
    figure, (axes,) = canvas.grid(1, 1, min(0.22 * len(columns) + 0.2, 6.0), left=1.4, bottom=0.55)
    for place, column in enumerate(columns):
        margin = column.margin
        shares = margin.counts / margin.counts.sum()
        starts = (shares.cumsum() - shares)[margin.is_atom]
        widths = shares[margin.is_atom]
        spans = [(0, 1), *zip(starts, widths, strict=True)]
        colours = ["#d5dde8", *(MODEL for _ in starts)]
        axes.broken_barh(spans, (place - 0.4, 0.8), facecolors=colours, edgecolor="white")
        wide = (widths > 0.06) & (len(columns) <= 26)
        for start, width, value in np.c_[starts, widths, margin.values[margin.is_atom]][wide]:
            own = column.categories
            label = own.levels[own.nearest(value)] if own else f"{value:.6g}"
            text = axes.text(start + width / 2, place, canvas.short(label, 10), parse_math=False)
            text.set(color="white", ha="center", va="center", fontsize=8)
    canvas.ticks(axes.yaxis, [column.name for column in columns], most=26)
    axes.set(xlim=(0, 1), ylim=(len(columns) - 0.5, -0.5), xticks=[0, 0.25, 0.5, 0.75, 1])
    axes.set_xlabel("share of the column, from lowest to highest", size=9)
    canvas.name(axes, "Atoms (dark), by value")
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
    figure, panels = canvas.grid(len(leading), 2, 0.9, left=0.6, bottom=0.35)
    for axes, (name, chains) in zip(panels, leading.items(), strict=True):
        steps = np.arange(0, chains.shape[1], -(-chains.shape[1] // 250))
        axes.plot(steps, chains[:8, steps].T, linewidth=0.5, alpha=0.8)
        canvas.name(axes, name)
    return figure


def posteriors(run: Run) -> Figure:
    leading = _leading(run)
    figure, panels = canvas.grid(len(leading), 2, 0.9, left=0.3, bottom=0.35)
    for axes, (name, chains) in zip(panels, leading.items(), strict=True):
        axes.stairs(*np.histogram(chains, 30), fill=True, color=MODEL)
        axes.set_yticks([])
        canvas.name(axes, name)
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
    side = min(1.8 + 0.15 * len(names), 3.6)
    figure, panels = canvas.grid(len(matrices), 1, side, left=0.3, bottom=1.0)
    for axes, (name, matrix) in zip(panels, matrices.items(), strict=True):
        image = axes.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1, interpolation="none")
        canvas.ticks(axes.xaxis, names, slant=45)
        canvas.ticks(axes.yaxis, names)
        canvas.name(axes, name)
        figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.04, 1)), ticks=[-1, 0, 1])
    return figure


def measures(frame: pd.DataFrame, without_atoms: pd.DataFrame | None = None) -> Figure:
    """The model's intervals as a band, and the sample's as bars."""
    present = set(frame.index.get_level_values("measure"))
    wanted = ["spearman", "shorrocks", "zero_to_positive", "positive_to_zero", "fgt_0", "kendall"]
    chosen = [name for name in [*wanted, "level_share"] if name in present][:4] or ["mean", "sd"]
    figure, panels = canvas.grid(len(chosen), 2, 1.4, left=0.85, bottom=0.8, keys=3)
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
        canvas.ticks(axes.xaxis, list(part.index), most=4, slant=35)
        canvas.name(axes, title(name))
    handles, labels = panels[0].get_legend_handles_labels()
    canvas.legend(figure, list(zip(handles, labels, strict=True)))
    return figure


def checks(frame: pd.DataFrame) -> Figure:
    """How far each of the sample's measures lies from what the model predicts."""
    place, names = pd.factorize(frame.index.get_level_values("measure"))
    figure, (axes,) = canvas.grid(1, 1, 0.2 * len(names) + 0.2, left=2.5, bottom=0.55)
    z = frame["z"].clip(-12, 12).to_numpy()
    flagged = frame["flagged"].to_numpy()
    y = place + 0.5 * ((np.arange(len(z)) * 0.618) % 1 - 0.5)
    axes.axvspan(-1.96, 1.96, color="#e8edf4")
    for chosen, colour in (~flagged, MODEL), (flagged, ALERT):
        axes.plot(z[chosen], y[chosen], "o", color=colour, markersize=3.5, alpha=0.8)
    axes.set_yticks(range(len(names)), [title(name) for name in names])
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.set_xlabel("sample less model, in standard deviations (to 12)", size=9)
    canvas.name(axes, "Flagged values are orange")
    return figure
