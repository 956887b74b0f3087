"""Figures of the data beside the model. Each takes one fit's results, or several groups'.

A lone fit has the name "".
"""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator

from jaxcopula._analysis.portraits import Distribution, PairOfColumns, Scatter
from jaxcopula._report import canvas
from jaxcopula._report.canvas import ALERT, COLOURS, MODEL, SAMPLE
from jaxcopula._report.titles import title

_REACH = 3.3  # of the normal scores that are shown
_MOST_ATOMS = 12  # that are marked on one axis
_MOST_LABELLED = 6  # classes, up to which a heat map shows its numbers
MOST_GROUPS = 10  # that have heat maps and scatter plots of their own
_DYNAMICS = {  # each measure's places, and what its axis is called
    "gini": (r"(.*)", ""),
    "zero_share": (r"(.*)", ""),
    "zero_survival": (r"duration (\d+)", "than so many periods"),
    "poverty_survival": (r"duration (\d+)", "than so many periods"),
    "log_change_spread": (r"lag {lag}: fifth (\d)", "starting fifth, at lag {lag}"),
    "log_change_skewness": (r"lag {lag}: fifth (\d)", "starting fifth, at lag {lag}"),
}


def distributions(groups: Mapping[str, Sequence[Distribution]]) -> Figure:
    """Each margin's distribution function, from its 0.5% point to its 99.5%."""
    count = len(next(iter(groups.values())))
    figure, panels = canvas.grid(count, 4 if count > 9 else 3, 0.85, 0.4, 0.3, _keys(groups), 0.15)
    for colour, margins in zip(itertools.cycle(COLOURS), groups.values()):
        for axes, own in zip(panels, margins, strict=True):
            pale = colour if len(groups) > 1 else SAMPLE
            axes.plot(own.sample, own.shares, drawstyle="steps-post", color=pale, alpha=0.3, lw=3.5)
            axes.plot(own.model, own.shares, drawstyle="steps-post", color=colour, linewidth=1)
            canvas.name(axes, str(own.column.name))
    for axes in panels:
        axes.set(ylim=(0, 1), yticks=[0, 0.5, 1] if axes.get_subplotspec().is_first_col() else [])  # type: ignore[union-attr]
        axes.xaxis.set_major_locator(MaxNLocator(2))
        if np.abs(axes.get_xlim()).max() >= 1e4:
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    _legend(figure, groups, Line2D([], [], color=SAMPLE, alpha=0.3, linewidth=3.5))
    return figure


def pairs(groups: Mapping[str, Sequence[PairOfColumns]]) -> Figure:
    """Pairs of columns as normal scores: the sample, and then a table from the model."""
    shown = list(groups.items())[:MOST_GROUPS]
    is_brief = len(shown) > 2  # then a group has one pair, with the model beside the sample
    shown = [(group, listed[:1] if is_brief else listed) for group, listed in shown]
    count = len(shown[0][1])
    figure, panels = canvas.grid(2 * count * len(shown), max(count, 2), 1.45, 0.55, 0.45, 2, 0.36)
    places = iter(panels)
    for group, listed in shown:
        for side in "sample", "model":
            for pair in listed:
                axes = next(places)
                _scatter(axes, pair, pair.sample if side == "sample" else pair.model)
                canvas.name(axes, f"{group}: {side}" if group else side.capitalize())
    dots = [Line2D([], [], color=colour, marker=".", linestyle="") for colour in (MODEL, ALERT)]
    canvas.legend(figure, list(zip(dots, ["off the atoms", "spread over an atom"], strict=True)))
    return figure


def transitions(groups: Mapping[str, pd.DataFrame]) -> Figure:
    """Heat maps at the first and last lag. If classes differ by period, of two single pairs.

    Over two groups have only the last.
    """
    maps = [
        (f"{group}, {where}" if group else where, moves)
        for group, measures in list(groups.items())[:MOST_GROUPS]
        for where, moves in list(_moves(measures).items())[-1 if len(groups) > 2 else 0 :]
    ]
    figure, panels = canvas.grid(2 * len(maps), 2, 1.75, 0.55, 0.45, between=0.22)
    sides = itertools.product(maps, [("sample", "Sample"), ("mean", "Model")])
    for axes, ((where, moves), (column, side)) in zip(panels, sides, strict=True):
        matrix = moves[column].unstack().to_numpy()
        edges = (np.arange(size + 1) - 0.5 for size in matrix.shape[::-1])
        axes.pcolormesh(*edges, matrix, cmap="Blues", vmin=0, vmax=1)
        axes.invert_yaxis()
        for axis, size in zip((axes.yaxis, axes.xaxis), matrix.shape, strict=True):
            canvas.ticks(axis, range(1, size + 1), most=10)
        for (i, j), share in np.ndenumerate(matrix if max(matrix.shape) <= _MOST_LABELLED else []):
            if not np.isnan(share):
                colour = "white" if share > 0.55 else "black"
                axes.text(j, i, f"{share:.2f}", ha="center", va="center", size=9, color=colour)
        axes.set_xlabel("class later", size=9)
        axes.set_ylabel("class now", size=9)
        canvas.name(axes, f"{side}: {where}")
    return figure


def mobility(groups: Mapping[str, pd.DataFrame]) -> Figure:
    """From `portraits.mobility`."""
    figure, panels = canvas.grid(2, 2, 1.7, 0.5, 0.45, _keys(groups))
    for axes, name in zip(panels, ("average_spearman", "average_shorrocks"), strict=True):
        for colour, frame in zip(itertools.cycle(COLOURS), groups.values()):
            own = frame.loc[name]
            _curve(axes, own.index.str.removeprefix("lag ").astype(int), own, colour, len(groups))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.set_xlabel("lag", size=9)
        canvas.name(axes, title(name))
    _legend(figure, groups, Line2D([], [], color=SAMPLE, marker="o", markersize=3, linestyle=""))
    return figure


def dynamics(groups: Mapping[str, pd.DataFrame]) -> Figure:
    """A panel's inequality, spells and changes, with the model's intervals."""
    first = next(iter(groups.values()))
    present = first.index.unique("measure")
    lag = first.loc["average_spearman"].index[0].removeprefix("lag ")
    chosen = [name for name in _DYNAMICS if name in present] or ["mean"]
    figure, panels = canvas.grid(len(chosen), 2, 1.3, 0.55, 0.45, _keys(groups))
    for axes, name in zip(panels, chosen, strict=True):
        pattern, label = (text.format(lag=lag) for text in _DYNAMICS.get(name, ("(.*)", "")))
        found = [re.fullmatch(pattern, where, re.DOTALL) for where in first.loc[name].index]
        places = [match[1] for match in found if match]
        for colour, frame in zip(itertools.cycle(COLOURS), groups.values()):
            own = frame.loc[name][[match is not None for match in found]]
            _curve(axes, np.arange(len(own)), own, colour, len(groups))
        canvas.ticks(axes.xaxis, places, most=6 if label else 3)
        axes.set_xlabel(label, size=9)
        canvas.name(axes, title(name))
    _legend(figure, groups, Line2D([], [], color=SAMPLE, marker="o", markersize=3, linestyle=""))
    return figure


def _curve(axes: Axes, x: np.ndarray, frame: pd.DataFrame, colour: str, groups: int) -> None:
    if len(frame) > 1:
        axes.fill_between(x, frame["lower_95"], frame["upper_95"], color=colour, alpha=0.18, lw=0)
    else:
        axes.vlines(x, frame["lower_95"], frame["upper_95"], colour, alpha=0.3, linewidth=12)
    axes.plot(x, frame["mean"], color=colour, linewidth=1.3, marker="_" if len(frame) == 1 else "")
    axes.plot(x, frame["sample"], "o", color=colour if groups > 1 else SAMPLE, markersize=3)


def _scatter(axes: Axes, pair: PairOfColumns, points: Scatter) -> None:
    bands: list[Callable[..., object]] = [axes.axvspan, axes.axhspan]
    for band, atoms in zip(bands, pair.atoms, strict=True):
        for low, high in atoms if len(atoms) <= _MOST_ATOMS else ():
            band(low, high, facecolor="#f6ece6", edgecolor="#dcc3b5", linewidth=0.5, zorder=0)
    on_atom = points.is_atom.any(0)
    for chosen, colour in (~on_atom, MODEL), (on_atom, ALERT):
        x, y = points.scores[:, chosen]
        axes.plot(x, y, "o", color=colour, markersize=1.8, markeredgewidth=0, alpha=0.65)
    ends = -_REACH, _REACH
    axes.set(xlim=ends, ylim=ends, xticks=[-2, 0, 2], yticks=[-2, 0, 2], aspect="equal")
    for axis, name in zip((axes.xaxis, axes.yaxis), pair.names, strict=True):
        axis.set_label_text(canvas.short(name, 20), size=9, parse_math=False)
        axis.labelpad = 1


def _moves(measures: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The matrices to show, by their names. Each has a row for each class now and later."""
    is_pooled = "average_transition" in measures.index.unique("measure")
    moves = measures.loc["average_transition" if is_pooled else "transition"]
    parts = moves.index.str.extract(r"(?s)(.*): (\d+) to (\d+)$")
    moves = moves.set_axis(pd.MultiIndex.from_frame(parts[[1, 2]].astype(int)))
    names = parts[0].unique()
    chosen = dict.fromkeys([names[0], names[-1]])
    return {name: moves[(parts[0] == name).to_numpy()] for name in chosen}


def _keys(groups: Mapping[str, object]) -> int:
    return 2 + len(groups) if len(groups) > 1 else 2


def _legend(figure: Figure, groups: Mapping[str, object], sample: Line2D) -> None:
    keys = [
        (sample, "sample"),
        (Line2D([], [], color=SAMPLE if len(groups) > 1 else MODEL), "model"),
    ]
    if len(groups) > 1:
        lines = (Line2D([], [], color=colour, linewidth=5) for colour in itertools.cycle(COLOURS))
        keys += zip(lines, groups, strict=False)
    canvas.legend(figure, keys)
