"""The report of several groups' fits, side by side."""

from collections.abc import Hashable, Mapping
from pathlib import Path

import pandas as pd

from jaxcopula._analysis import checks, margin_checks, measures, portraits
from jaxcopula._analysis import groups as analysis
from jaxcopula._analysis.options import MeasureOptions
from jaxcopula._report import latex, layouts, page, verdict
from jaxcopula._report.layouts import ESTIMATE, Sides
from jaxcopula._report.page import DRAWS
from jaxcopula._report.writing import Report
from jaxcopula._runs.groups import Groups, name_of
from jaxcopula._runs.run import Run

ByGroup = Mapping[Hashable, pd.DataFrame]


def write(groups: Groups, folder: Path, options: MeasureOptions, reference: Hashable) -> Path:
    """Write the report, and return its page's path. Differences are from the `reference`."""
    yardstick = analysis.common_yardstick(groups, options)
    options.check_against(yardstick.calendar)
    is_panel = yardstick.calendar.is_panel
    runs = groups.runs
    found = analysis.measured(groups, yardstick, DRAWS, 0)
    measured = {label: own.table() for label, own in found.items()}
    gaps = {x: own.table() for x, own in analysis.differences(found, reference, 0).items()}
    checked = {label: checks.check(run, yardstick, DRAWS, 0) for label, run in runs.items()}
    missed = {name for own in checked.values() for name in verdict.missed(own)}

    report = Report()
    page.draw_data(report, {name_of(x): portraits.Portraits.of(runs[x], yardstick) for x in runs})
    if is_panel:
        page.draw_panel(report, {name_of(label): own for label, own in measured.items()})
        matrices = {label: layouts.transition_matrices(own) for label, own in measured.items()}
        report.table("transitions", None, analysis.stacked(matrices))
        page.list_classes(report, yardstick)

    leading = layouts.leading(list(measured.values()), is_panel)
    model, sample = (_sides(measured, side) for side in ("Model", "Sample"))
    frame = analysis.stacked({label: own.loc[leading] for label, own in measured.items()})
    report.table("findings", layouts.headline(model, leading, missed, " of the models"), frame)
    report.table("findings_sample", layouts.headline(sample, leading, (), " in the samples"))
    parts = layouts.by_topic(model, " under the models")
    parts |= {f"{x}_sample": own for x, own in layouts.by_topic(sample, " in the samples").items()}
    report.tables("measures", parts, analysis.stacked(measured))
    if gaps:
        less = f", less those of {name_of(reference)}"
        both = {
            f"{name_of(label)}: {side.lower()}": own
            for label, table in gaps.items()
            for side, own in layouts.model_and_sample(table).items()
        }
        report.table("findings_differences", layouts.headline(both, leading, missed, less))
        parts = {f"{x}_differences": own for x, own in layouts.by_topic(both, less).items()}
        report.tables("differences", parts, analysis.stacked(gaps))

    summaries = {name_of(x): page.correlations_last(run.shown)[ESTIMATE] for x, run in runs.items()}
    frame = analysis.stacked({label: run.shown for label, run in runs.items()})
    report.table("parameters", layouts.parameters("Estimates", summaries), frame)
    printed = {name_of(label): layouts.checks(own) for label, own in checked.items()}
    named = [own._replace(caption=f"{name}. {own.caption}") for name, own in printed.items()]
    report.joined("checks", list(map(latex.text, named)), analysis.stacked(checked))
    return report.write(
        folder,
        "groups.html",
        by=" and ".join(map(str, groups.by)),
        fits=[_described(name_of(x), run, checked[x], groups) for x, run in runs.items()],
        checks=printed,
        warnings=groups.doubts + measures.unlike_sample(runs[reference]),
        reference=name_of(reference),
        yardstick=yardstick,
    )


def _sides(tables: ByGroup, side: str) -> Sides:
    return {name_of(x): layouts.model_and_sample(table)[side] for x, table in tables.items()}


def _described(name: str, run: Run, checked: pd.DataFrame, groups: Groups) -> dict[str, object]:
    return {
        "name": name,
        "run": run,
        "verdicts": verdict.findings(run, checked, None, margin_checks.if_parametric(run)),
        "warnings": [doubt for doubt in run.diagnostics["warnings"] if doubt not in groups.doubts],
        "selective": None if run.dataset.attrition else margin_checks.selective_gaps(run),
        "explained": page.explained(run),
    }
