"""A fit as a notebook shows it."""

import pandas as pd

from jaxcopula._analysis import margin_checks
from jaxcopula._report import layouts, verdict
from jaxcopula._report.layouts import ESTIMATE
from jaxcopula._report.templating import render
from jaxcopula._report.verdict import Finding
from jaxcopula._runs.run import Run

_MOST_ESTIMATES = 8
_MOST_WARNINGS = 3


def summary(run: Run, heading: str, checks: pd.DataFrame | None) -> str:
    """HTML. `checks` are the latest that were asked for, as they take too long to run unasked."""
    if checks is None:
        detail = "Call checks() or report(folder) to see whether the model describes the table."
        findings = [verdict.convergence(run), Finding("Does it fit?", "Not checked", detail, None)]
    else:
        findings = verdict.findings(run, checks, None, margin_checks.if_parametric(run))
    estimates = run.shown[ESTIMATE]
    is_correlation = estimates.index.str.contains("_corr[", regex=False)
    strongest = estimates[is_correlation].sort_values("mean", key=abs, ascending=False)
    leading = pd.concat([estimates[~is_correlation], strongest])[:_MOST_ESTIMATES]
    return render(
        "notebook.html",
        heading=heading,
        findings=findings,
        warnings=run.diagnostics["warnings"],
        most_warnings=_MOST_WARNINGS,
        table=layouts.parameters("Estimates", {"Estimate": leading}) if len(leading) else None,
        others=len(estimates) - len(leading),
    )
