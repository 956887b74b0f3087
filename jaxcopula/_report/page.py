"""The report of one fit: gather its analysis, and lay it out."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxcopula._analysis import checks, likeness, margin_checks, measures, portraits
from jaxcopula._analysis.contest import fingerprint
from jaxcopula._analysis.options import MeasureOptions
from jaxcopula._analysis.questions import partial_correlations
from jaxcopula._analysis.questions.ensemble import Ensemble, in_double
from jaxcopula._analysis.yardstick import Yardstick
from jaxcopula._data.columns import Description, describe
from jaxcopula._errors import InputError
from jaxcopula._numerics.threads import in_background
from jaxcopula._report import latex, layouts, pictures, plots, side_by_side, tails, verdict
from jaxcopula._report.layouts import ESTIMATE
from jaxcopula._report.writing import Report
from jaxcopula._runs.run import Run

DRAWS = 200
_MOST_PARTIALS = 100


def write(
    run: Run,
    folder: Path,
    options: MeasureOptions,
    comparison: pd.DataFrame | None,
    plain: Run | None,
) -> Path:
    """Write the report, and return its page's path. `plain` is the fit that ignores the atoms."""
    measure = comparison.attrs.get("measure") if isinstance(comparison, pd.DataFrame) else None
    if comparison is not None and measure != fingerprint(run.dataset):
        raise InputError(
            "The comparison was not made on this fit's table with its atoms, so their scores are "
            "against different measures. Run compare with the same columns and margins."
        )
    yardstick = measures.yardstick_of(run, options)
    options.check_against(yardstick.calendar)
    is_panel = yardstick.calendar.is_panel

    def measure_both() -> list[pd.DataFrame]:
        return [measures.built_in(x, yardstick, DRAWS, 0).table() for x in (run, plain) if x]

    # The analysis is mostly native code, which leaves the plots a core.
    report = Report()
    data = portraits.Portraits.of(run, yardstick)
    measuring = in_background(measure_both)
    draw_data(report, {"": data})
    _draw_fit(report, run)
    measured, *ignoring = measuring.result()
    checking = in_background(lambda: checks.check(run, yardstick, DRAWS, 0))
    report.figure("measures", plots.measures(measured, *ignoring))
    if is_panel:
        draw_panel(report, {"": measured})
    sides = layouts.model_and_sample(measured)
    report.tables("measures", layouts.by_topic(sides), measured)
    if is_panel:
        report.table("transitions", None, layouts.transition_matrices(measured))
        list_classes(report, yardstick)
    if len(run.dataset.ordered) > 1:
        dependence = tails.of_closest_pairs(run)
        report.figure("tail_dependence", tails.figure(dependence))
        report.table("tail_dependence", tails.printed(dependence), dependence)
    _list_partial_correlations(report, run)
    for name, found in ("synthetic", likeness.synthetic(run)), ("imputed", likeness.imputed(run)):
        if found:
            table = likeness.table(found, side_by_side.HEADINGS[name])
            report.figure(name, side_by_side.figure(name, found))
            report.table(name, side_by_side.printed(name, table), table)
    checked = checking.result()
    run.kept["checks"] = checked
    report.figure("checks", plots.checks(checked))
    report.table("checks", layouts.checks(checked), checked)

    leading = layouts.leading([measured], is_panel)
    findings = layouts.headline(sides, leading, verdict.missed(checked))
    report.table("findings", findings, measured.loc[leading])
    margin_fit = _list_fit(report, run, comparison)
    if plain is not None:
        _list_without_atoms(report, run, plain, measured, ignoring[0])
    return report.write(
        folder,
        "fit.html",
        run=run,
        verdicts=verdict.findings(run, checked, comparison, margin_fit),
        selective=None if run.dataset.attrition else margin_checks.selective_gaps(run),
        unlike=measures.unlike_sample(run),
        explained=explained(run),
        yardstick=yardstick,
    )


def draw_data(report: Report, groups: dict[str, portraits.Portraits]) -> None:
    first = next(iter(groups.values()))
    if first.distributions:
        drawn = pictures.distributions({name: own.distributions for name, own in groups.items()})
        report.figure("distributions", drawn)
    if first.pairs:
        report.figure("pairs", pictures.pairs({name: own.pairs for name, own in groups.items()}))
    if first.mobility is not None:
        drawn = pictures.mobility({name: own.mobility for name, own in groups.items()})
        report.figure("mobility", drawn)


def draw_panel(report: Report, groups: dict[str, pd.DataFrame]) -> None:
    report.figure("transitions", pictures.transitions(groups))
    report.figure("dynamics", pictures.dynamics(groups))


def list_classes(report: Report, yardstick: Yardstick) -> None:
    limits = yardstick.class_limits()
    printed = limits.assign(poverty_line=yardstick.lines[yardstick.calendar.order])
    caption = "The classes' upper limits, which belong to them, and the poverty line."
    report.table("classes", layouts.plain(caption, printed), limits)


def explained(run: Run) -> list[str]:
    means = run.summary["mean"]
    return [
        sentence
        for label, part in zip(run.spec.labels, run.template.components, strict=True)
        for sentence in part.explain({n.removeprefix(f"{label}_"): x for n, x in means.items()})
    ]


def correlations_last(summary: pd.DataFrame) -> pd.DataFrame:
    return summary.iloc[
        np.argsort(summary.index.str.contains("_corr[", regex=False), kind="stable")
    ]


def _draw_fit(report: Report, run: Run) -> None:
    drawn = [plots.margins, plots.correlations]
    if run.is_posterior:
        drawn.append(plots.traces)
    if not run.is_maximum:
        drawn.append(plots.posteriors)
    for plot in drawn:
        report.figure(plot.__name__, plot(run))


def _list_partial_correlations(report: Report, run: Run) -> None:
    if not partial_correlations.components_with_matrices(run) or len(run.dataset.firsts) < 3:
        return
    with in_double(run):
        found = partial_correlations.partial_correlations(Ensemble.of(run, DRAWS, 0))
    strongest = found.sort_values("mean", key=abs, ascending=False)[:_MOST_PARTIALS]
    strongest.index = [f"{label}[{a}, {b}]" for label, a, b in strongest.index]
    caption = "The strongest partial correlations: those of two columns given all the others"
    report.table(
        "partial_correlations", layouts.parameters(caption, {"Estimate": strongest}), found
    )


def _list_fit(report: Report, run: Run, comparison: pd.DataFrame | None) -> pd.DataFrame | None:
    """The tables about the fit itself. Returns that of its parametric margins, if it has any."""
    summary = correlations_last(run.shown)
    printed = layouts.parameters(
        "Estimates", {"Estimate": summary[ESTIMATE]}, summary.drop(columns=ESTIMATE)
    )
    report.table("parameters", printed, run.shown)

    def listed(name: str, caption: str, frame: pd.DataFrame) -> None:
        report.table(name, layouts.plain(caption, frame), frame)

    listed("margins", "How each column was treated.", _margins(run))
    if (margin_fit := margin_checks.if_parametric(run)) is not None:
        listed("margin_fit", "The fit of the parametric margins.", margin_fit)
    if run.dataset.attrition and run.dataset.ordered:
        with run.as_fitted():
            moves = margin_checks.attrition_moves(run)
        listed("attrition", "Where allowing for attrition moved each margin most.", moves)
    if comparison is not None:
        listed("comparison", "Models compared, best first. Gaps are from the first.", comparison)
    if "search" in run.diagnostics:
        tried = pd.DataFrame(run.diagnostics["search"]).set_index("copula")
        listed("search", "The models that the search tried, best first.", tried)
    return margin_fit


def _list_without_atoms(
    report: Report, run: Run, plain: Run, measured: pd.DataFrame, ignoring: pd.DataFrame
) -> None:
    def sides(kept: pd.DataFrame, ignored: pd.DataFrame) -> dict[str, pd.DataFrame]:
        return {"With atoms": kept[ESTIMATE], "Atoms ignored": ignored[ESTIMATE]}

    def beside(kept: pd.DataFrame, ignored: pd.DataFrame) -> pd.DataFrame:
        return kept[ESTIMATE].join(ignored[ESTIMATE].add_prefix("ignored_"))

    printed = layouts.parameters(
        "Estimates with and without the atoms", sides(run.shown, plain.shown)
    )
    report.table("without_atoms_parameters", printed, beside(run.shown, plain.shown))
    three = sides(measured, ignoring) | {"Sample": layouts.model_and_sample(measured)["Sample"]}
    parts = layouts.by_topic(three, ", with and without the atoms")
    report.printed |= {f"{topic}_without_atoms": printed for topic, printed in parts.items()}
    frame = beside(measured, ignoring).join(measured["sample"])
    report.joined("without_atoms", list(map(latex.text, parts.values())), frame)


def _margins(run: Run) -> pd.DataFrame:
    described = describe(run.dataset.variables, run.rows)
    frame = pd.DataFrame(described).set_index("name").rename_axis("column").drop(columns="reason")
    frame["atoms"] = [_atoms_text(column) for column in described]
    settings = (column["settings"].items() for column in described)
    frame["settings"] = ["; ".join(f"{key} = {value}" for key, value in own) for own in settings]
    return frame if frame["settings"].any() else frame.drop(columns="settings")


def _atoms_text(column: Description) -> str:
    if len(column["atoms"]) >= column["distinct"]:
        return "every value"
    return ", ".join(f"at {a['value']:.8g} ({a['share']:.1%})" for a in column["atoms"]) or "none"
