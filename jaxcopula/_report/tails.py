"""The report's figure and table of tail dependence."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from jaxcopula._analysis.questions.ensemble import Ensemble, in_double
from jaxcopula._analysis.questions.tail_dependence import tail_dependence
from jaxcopula._numerics.programs import hastily
from jaxcopula._report import canvas, layouts
from jaxcopula._report.canvas import ALERT, MODEL, SAMPLE
from jaxcopula._report.printed import Panel, Printed, Row, estimates
from jaxcopula._runs.run import Run

_LEVELS = 0.7, 0.8, 0.9, 0.95, 0.975, 0.99
_MOST_PAIRS = 3
_DRAWS = 80


def of_closest_pairs(run: Run) -> pd.DataFrame:
    """`Fit.tail_dependence` of the pairs whose ranks are most alike."""
    ordered = np.array(run.dataset.ordered, int)
    first, second = ordered[np.array(np.triu_indices(len(ordered), 1))]
    closest = np.argsort(-run.dataset.rank_correlation[0][first, second], kind="stable")
    names = [column.name for column in run.columns]
    pairs = [(names[first[k]], names[second[k]]) for k in closest[:_MOST_PAIRS]]
    ensemble = Ensemble.of(run, _DRAWS, 0)
    with in_double(run):
        _ = ensemble.free  # whose code is the fit's own
        with hastily(not ensemble.template.traits.has_slow_boxes):
            return tail_dependence(ensemble, _LEVELS, pairs)


def figure(found: pd.DataFrame) -> Figure:
    """A panel for each pair and tail. The further right, the further out."""
    parts = _by_pair_and_tail(found)
    drawn, panels = canvas.grid(len(parts), 2, 1.15, left=0.5, bottom=0.5, keys=3, between=0.2)
    for axes, (name, own) in zip(panels, parts.items(), strict=True):
        x = 100 * (1 - own.index.get_level_values("level").to_numpy())
        axes.fill_between(x, own["lower_95"], own["upper_95"], color=MODEL, alpha=0.2, linewidth=0)
        axes.plot(x, own["mean"], color=MODEL, linewidth=1.2)
        colours = np.where(own["flagged"], ALERT, SAMPLE).tolist()
        axes.vlines(x, own["sample_lower_95"], own["sample_upper_95"], colours, linewidth=1)
        axes.scatter(x, own["sample"], 10, colours, zorder=3)
        axes.set(
            xscale="log", xlim=(1.25 * x.max(), x.min() / 1.25), ylim=(0, 1), yticks=[0, 0.5, 1]
        )
        axes.set_xticks(x, [f"{share:.3g}" for share in x])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set_xlabel("% of rows in the tail", size=9)
        canvas.name(axes, name)
    keys = [
        (Line2D([], [], color=MODEL), "model"),
        (Line2D([], [], color=SAMPLE, marker="o", markersize=3), "sample"),
        (Line2D([], [], color=ALERT, marker="o", markersize=3), "sample, missed"),
    ]
    canvas.legend(drawn, keys)
    return drawn


def printed(found: pd.DataFrame) -> Printed:
    panels = []
    for name, own in _by_pair_and_tail(found).items():
        sides = layouts.model_and_sample(own).values()
        cells = estimates(np.stack([side.to_numpy(float) for side in sides], axis=1), decimals=2)
        labels = [f"{level:g}" for level in own.index.get_level_values("level")]
        verdict = ", missed" if own["flagged"].any() else ""
        panels.append(Panel(name + verdict, list(map(Row, labels, cells))))
    caption = (
        "Tail dependence: the chance that one column lies in a tail, given that the other does. "
        "95% intervals are in brackets."
    )
    return Printed(caption, "Level", ["Model", "Sample"], panels)


def _by_pair_and_tail(found: pd.DataFrame) -> dict[str, pd.DataFrame]:
    groups = found.groupby(["column_a", "column_b", "tail"], sort=False)
    return {f"{tail.capitalize()}: {a}, {b}": own for (a, b, tail), own in groups}
