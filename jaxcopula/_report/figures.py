"""One of the report's figures, by its name."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from jaxcopula._analysis import likeness, measures, portraits
from jaxcopula._analysis.yardstick import Yardstick
from jaxcopula._errors import InputError
from jaxcopula._report import pictures, plots, side_by_side, tails
from jaxcopula._runs.run import Run


def _imputed(run: Run) -> Figure:
    if not (found := likeness.imputed(run)):
        raise InputError("The plot 'imputed' needs a table with gaps, and the fitted one has none.")
    return side_by_side.figure("imputed", found)


OF_THE_FIT = {
    "margins": plots.margins,
    "traces": plots.traces,
    "posteriors": plots.posteriors,
    "correlations": plots.correlations,
    "tail_dependence": lambda run: tails.figure(tails.of_closest_pairs(run)),
    "synthetic": lambda run: side_by_side.figure("synthetic", likeness.synthetic(run)),
    "imputed": _imputed,
}
OF_THE_DATA = ("distributions", "pairs", "mobility", "transitions", "dynamics")
_OF_MEASURES = ("measures", "checks", "transitions", "dynamics")
_SIMULATION = ("draws", "seed")


def settings_for(name: str, given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of the measures, and those of their simulation. One that is of no use is refused."""
    simulation = {key: value for key, value in given.items() if key in _SIMULATION}
    unused = () if name in _OF_MEASURES else simulation if name == "mobility" else given
    if unused:
        raise InputError(f"The plot {name!r} takes no such setting. Leave out `{min(unused)}`.")
    return {key: value for key, value in given.items() if key not in _SIMULATION}, simulation


def of_the_data(
    name: str, runs: Mapping[str, Run], yardstick: Yardstick, draws: int = 400, seed: int = 0
) -> Figure:
    """`runs` are named as `pictures` takes them."""
    needed = {"distributions": 1, "pairs": 2}.get(name, 0)
    if (count := len(yardstick.calendar.order)) < needed:
        raise InputError(
            f"The plot {name!r} needs {('one column', 'two columns')[needed - 1]} with an order, "
            f"and this fit has {count}."
        )
    if name == "distributions":
        return pictures.distributions({x: portraits.distributions(runs[x]) for x in runs})
    if name == "pairs":
        return pictures.pairs({x: portraits.pairs(run) for x, run in runs.items()})
    yardstick.calendar.check_is_panel(f"plot({name!r})")
    if name == "mobility":
        return pictures.mobility({x: portraits.mobility(run, yardstick) for x, run in runs.items()})
    tables = {x: measures.built_in(run, yardstick, draws, seed).table() for x, run in runs.items()}
    return pictures.transitions(tables) if name == "transitions" else pictures.dynamics(tables)
