"""Results laid out as printed tables. Several results with one index stand side by side."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxcopula._report.printed import Cell, Panel, Printed, Row, estimates, number, shown
from jaxcopula._report.titles import TOPICS, heading, title, topic

Sides = Mapping[str, pd.DataFrame]
"""By their headings, tables with three columns: an estimate, and the ends of its interval."""

ESTIMATE = ["mean", "lower_95", "upper_95"]
MARK = "\N{DAGGER}"
_SAMPLE = ["sample", "sample_lower_95", "sample_upper_95"]
_BRACKETS = "95% intervals are in brackets."
_MOVE = re.compile(r"(.*): (\d+) to (\d+)", re.DOTALL)
_MOST_HEADLINES = 6


def model_and_sample(measures: pd.DataFrame) -> Sides:
    return {"Model": measures[ESTIMATE], "Sample": measures[_SAMPLE]}


def plain(caption: str, frame: pd.DataFrame) -> Printed:
    columns = [
        [Cell(shown(x), "", own.dtype.kind in "iuf") for x in own] for _, own in frame.items()
    ]
    rows = [Row(str(label), cells) for label, *cells in zip(frame.index, *columns, strict=True)]
    headings = [heading(str(name)) for name in frame.columns]
    return Printed(caption, heading(str(frame.index.name)), headings, [Panel("", rows)])


def parameters(caption: str, sides: Sides, others: pd.DataFrame | None = None) -> Printed:
    """`others` are further columns, with a row for each of the first side's."""
    index = pd.concat(sides.values(), axis=1).index
    rows = list(map(Row, map(_parameter, index), estimates(_stacked(sides, index), by_row=True)))
    headings = list(sides)
    for name, column in () if others is None else others.items():
        headings.append(heading(name))
        for row, value in zip(rows, column, strict=True):
            row.cells.append(Cell(number(value, 0) if name.startswith("ess") else shown(value)))
    return Printed(f"{caption}. {_BRACKETS}", "Parameter", headings, [Panel("", rows)])


def by_topic(sides: Sides, suffix: str = "") -> dict[str, Printed]:
    """A table for each topic that has a measure. `suffix` goes on the end of their captions."""
    index = next(iter(sides.values())).index
    values = _stacked(sides, index)
    names, wheres = (index.get_level_values(level) for level in range(2))
    found = {}
    for name, listed in TOPICS.items():
        present = [measure for measure in names.unique() if topic(measure) == name]
        present.sort(key=lambda measure: not measure.startswith("average_"))
        caption = f"{name.capitalize()}{suffix}. {_BRACKETS}"
        if present and "transition" in listed:
            chosen = np.concatenate([np.flatnonzero(names == measure) for measure in present])
            found[name] = _matrices(caption, list(sides), wheres[chosen], values[chosen])
        elif present:
            panels = [
                Panel(title(x), _rows(wheres[names == x], values[names == x])) for x in present
            ]
            found[name] = Printed(caption, "", list(sides), panels)
    return found


def headline(
    sides: Sides, chosen: Sequence[tuple[str, str]], missed: Collection[str] = (), suffix: str = ""
) -> Printed:
    """The `chosen` measures, each in a row. Those that the model has `missed` are marked."""
    values = _stacked(sides, pd.MultiIndex.from_tuples(chosen))
    marks = [MARK if name.removeprefix("average_") in missed else "" for name, _ in chosen]
    labels = [
        f"{title(name).removesuffix(' by lag')}, {where}{mark}"
        for (name, where), mark in zip(chosen, marks, strict=True)
    ]
    caption = f"Main findings{suffix}. {_BRACKETS}"
    if any(marks):
        caption += f" {MARK} The checks find that the model misses this: quote the sample's value."
    rows = list(map(Row, labels, estimates(values, by_row=True)))
    return Printed(caption, "", list(sides), [Panel("", rows)])


def leading(tables: Sequence[pd.DataFrame], is_panel: bool) -> list[tuple[str, str]]:
    """The few measures with which a report opens, of those that all these samples define."""
    sample = pd.concat([table["sample"] for table in tables], axis=1).dropna().iloc[:, 0]
    wheres = {name: list(own.index.get_level_values(1)) for name, own in sample.groupby(level=0)}
    if not is_panel:
        if "spearman" in wheres:
            strongest = sample["spearman"].abs().nlargest(_MOST_HEADLINES).index
            return [("spearman", where) for where in strongest]
        names = "mean", "median", "gini", "cramers_v", "level_share"
        return [(name, wheres[name][0]) for name in names if name in wheres]
    found = []
    for name in "zero_share", "gini":
        found += [(name, wheres[name][end]) for end in (0, -1) if name in wheres]
    for name in "single_period_gini", "long_run_gini":
        found += [(name, where) for where in wheres.get(name, [])[:1]]
    for name in "average_spearman", "average_shorrocks":
        found += [(name, wheres[name][end]) for end in (0, -1) if name in wheres]
    for name in "log_change_spread", "zero_exit", "poverty_exit":
        pooled = [x for x in wheres.get(name, ()) if re.fullmatch(r"(lag|duration) \d+", x)]
        found += [(name, where) for where in pooled[:1]]
    for name in "zero_spell_length", "poverty_spell_length", "foster_headcount":
        found += [(name, where) for where in wheres.get(name, [])[-1:]]
    return list(dict.fromkeys(found)) or [sample.index[0]]


def checks(frame: pd.DataFrame) -> Printed:
    panels = []
    for name, part in frame.groupby("measure", sort=False):
        alone = part[["sample"]].assign(lower=np.nan, upper=np.nan)
        values = np.stack([alone.to_numpy(), part[ESTIMATE].to_numpy()], axis=1)
        rows = _rows(part.index.get_level_values("where"), values)
        for row, z, is_flagged in zip(rows, part["z"], part["flagged"], strict=True):
            row.cells.extend([Cell(number(z, 1)), Cell("yes" if is_flagged else "", "", False)])
        verdict = ", missed" if part["misfit"].any() else ""
        flagged = f"{part['flagged'].sum()} of {len(part)} flagged"
        panels.append(Panel(f"{title(name)}: {flagged}{verdict}", rows))
    caption = "Predictive checks. The middle 95% of the tables that the model gives is in brackets."
    return Printed(caption, "", ["Sample", "Model", "z", "Flagged"], panels)


def transition_matrices(measures: pd.DataFrame) -> pd.DataFrame:
    """For a spreadsheet: a row for each starting class, and a column for each later one."""
    names = measures.index.get_level_values("measure")
    moves = measures[names.str.endswith("transition")]
    parts = moves.index.get_level_values("where").str.extract(_MOVE)
    keys = [parts[0], parts[1].astype(int), parts[2].astype(int)]
    moves = moves.set_axis(pd.MultiIndex.from_arrays(keys, names=["where", "from", "to"]))
    matrices = {
        (where, figure): own[figure].droplevel("where").unstack("to")
        for where, own in moves.groupby("where", sort=False)
        for figure in moves.columns
    }
    return pd.concat(matrices, names=["where", "figure"]).sort_index(axis=1).add_prefix("to_")


def _matrices(caption: str, sides: list[str], wheres: pd.Index, values: np.ndarray) -> Printed:
    moves = wheres.str.extract(_MOVE)
    start, end = (moves[k].astype(int).to_numpy() for k in (1, 2))
    blank = [Cell("")] * end.max()
    panels = []
    for where, own in moves.groupby(0, sort=False).indices.items():
        for place, side in enumerate(sides):
            matrix = values[own, place].reshape(start[own].max(), end[own].max(), 3)
            cells = enumerate(estimates(matrix, decimals=2), 1)
            rows = [Row(str(k), row + blank[len(row) :]) for k, row in cells]
            panels.append(Panel(f"{where}: {side}", rows))
    caption += " A row gives the shares of one class that are in each class later; 1 is the lowest."
    return Printed(caption, "From", [f"To {k + 1}" for k in range(end.max())], panels)


def _rows(wheres: pd.Index, values: np.ndarray) -> list[Row]:
    return list(map(Row, wheres, estimates(values)))


def _stacked(sides: Sides, index: pd.Index) -> np.ndarray:
    return np.stack([side.reindex(index).to_numpy(float) for side in sides.values()], axis=1)


def _parameter(name: str) -> str:
    """Any part in brackets holds a user's own names."""
    ours, bracket, theirs = name.partition("[")
    words = ours.replace("_", " ").capitalize().replace("markov", "Markov")
    return f"{words} {bracket}{theirs}".rstrip()
