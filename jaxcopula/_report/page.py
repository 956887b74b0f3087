"""Gather a fit's analysis, and write it as one page and a folder of tables."""

import base64
import io
import warnings
from importlib import resources
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcopula import __version__
from jaxcopula._analysis import checks, margin_checks, measures
from jaxcopula._analysis.contest import fingerprint
from jaxcopula._analysis.options import MeasureOptions
from jaxcopula._data.columns import Description, describe
from jaxcopula._errors import InputError
from jaxcopula._files import write_whole
from jaxcopula._numerics.threads import in_background
from jaxcopula._report import plots, tables, verdict
from jaxcopula._runs.run import Run

_DRAWS = 200
_OPTIONAL = (
    "comparison",
    "classes",
    "without_atoms",
    "without_atoms_parameters",
    "margin_fit",
    "attrition",
    "search",
)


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

    def measure_both() -> tuple[pd.DataFrame, pd.DataFrame | None]:
        measured = measures.built_in(run, options, _DRAWS, 0)
        return measured, None if plain is None else measures.built_in(plain, options, _DRAWS, 0)

    # The analysis is mostly native code, which leaves the plots a core.
    measuring = in_background(measure_both)
    drawn = [plots.margins, plots.correlations]
    if run.is_posterior:
        drawn.append(plots.traces)
    if not run.is_maximum:
        drawn.append(plots.posteriors)
    images = {plot.__name__: _image(plot(run)) for plot in drawn}
    measured, ignoring = measuring.result()
    checking = in_background(lambda: checks.check(run, options, _DRAWS, 0))
    images["measures"] = _image(plots.measures(measured, ignoring))
    checked = checking.result()
    images["checks"] = _image(plots.checks(checked))

    found = {
        "margins": _margins(run),
        "parameters": run.shown,
        "measures": measured,
        "checks": checked,
    }
    with run.as_fitted():
        if any(column.spec.is_parametric for column in run.columns):
            found["margin_fit"] = margin_checks.parametric_fit(run)
        if run.dataset.attrition:
            found["attrition"] = margin_checks.attrition_moves(run)
    if comparison is not None:
        found["comparison"] = comparison
    if "search" in run.diagnostics:
        found["search"] = pd.DataFrame(run.diagnostics["search"]).set_index("copula")
    if "classes" in measured.attrs:
        found["classes"] = pd.DataFrame(measured.attrs["classes"]).T.rename_axis("period")
    if plain is not None:
        found["without_atoms_parameters"] = _beside(run.shown, plain.shown)
        found["without_atoms"] = _beside(measured, ignoring).join(measured["sample"])

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"shown": tables.shown, "named": plots.title}
    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = environment.from_string(source).render(
        run=run,
        findings=verdict.findings(run, checked, comparison, found.get("margin_fit")),
        selective=None if run.dataset.attrition else margin_checks.selective_gaps(run),
        unlike=measures.unlike_sample(run),
        explained=_explained(run),
        images=images,
        tables=found,
        parameters=run.shown.sort_index(key=_is_correlation, kind="stable"),
        version=__version__,
    )
    files = {f"tables/{name}": text for name, text in tables.as_files(found).items()}
    write_whole(folder, {"report.html": page, **files})
    for name in {f"tables/{n}.{kind}" for n in _OPTIONAL for kind in ("csv", "tex")} - set(files):
        (folder / name).unlink(missing_ok=True)
    return folder / "report.html"


def _image(figure: Figure) -> str:
    """As a data address, which keeps each picture's identifiers and text to itself."""
    svg = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator")))
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _is_correlation(names: pd.Index) -> np.ndarray:
    return names.str.contains("_corr[", regex=False)


def _explained(run: Run) -> list[str]:
    means = run.summary["mean"]
    return [
        sentence
        for label, part in zip(run.spec.labels, run.template.components, strict=True)
        for sentence in part.explain({n.removeprefix(f"{label}_"): x for n, x in means.items()})
    ]


def _margins(run: Run) -> pd.DataFrame:
    described = describe(run.columns, run.rows)
    frame = pd.DataFrame(described).set_index("name").rename_axis("column").drop(columns="reason")
    frame["atoms"] = [_atoms_text(column) for column in described]
    settings = (column["settings"].items() for column in described)
    frame["settings"] = ["; ".join(f"{key} = {value}" for key, value in own) for own in settings]
    return frame if frame["settings"].any() else frame.drop(columns="settings")


def _atoms_text(column: Description) -> str:
    if len(column["atoms"]) >= column["distinct"]:
        return "every value"
    return ", ".join(f"at {a['value']:.8g} ({a['share']:.1%})" for a in column["atoms"]) or "none"


def _beside(kept: pd.DataFrame, ignored: pd.DataFrame) -> pd.DataFrame:
    columns = ["mean", "lower_95", "upper_95"]
    return kept[columns].join(ignored[columns].add_prefix("ignored_"))
