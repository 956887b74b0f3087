"""The report's opening: has the fit converged, does the model fit, and what should come next."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcopula._report.plots import title
from jaxcopula._runs.run import Run


class Finding(NamedTuple):
    question: str
    answer: str
    detail: str
    good: bool | None


def findings(
    run: Run, checks: pd.DataFrame, comparison: pd.DataFrame | None, margins: pd.DataFrame | None
) -> list[Finding]:
    missed = list(dict.fromkeys(checks.index[checks["misfit"]].get_level_values("measure")))
    count = f"{checks['flagged'].sum()} of {checks['z'].notna().sum()} values are flagged"
    if missed:
        worst = checks.loc[missed, "z"].abs().fillna(np.inf).idxmax()
        row = checks.loc[worst]
        detail = (
            f"It misses: {'; '.join(map(title, missed))}. {count}. The worst is {title(worst[0])} "
            f"at {worst[1]}: {row['sample']:.3g} in the sample, against {row['lower_95']:.3g} to "
            f"{row['upper_95']:.3g} under the model."
        )
    else:
        detail = f"No measure is missed as a whole. {count}, and chance alone flags up to 5%."
    advice = _advice(run, missed, comparison)
    wrong = [] if margins is None else list(margins.index[margins["misfit"]])
    if wrong:
        detail = f"The margin misses its column: {', '.join(wrong)}. {detail}"
        if run.diagnostics["converged"]:
            remedy = "Try another family, more covariates or an empirical margin."
            advice = "Mend the margins first", remedy
    good = not (missed or wrong)
    fits = Finding("Does it fit?", "No misfit found" if good else "No", detail, good)
    return [_convergence(run), fits, Finding("What next?", *advice, None)]


def _convergence(run: Run) -> Finding:
    report = run.diagnostics
    if run.settings["method"] == "ml":
        detail = f"Maximum likelihood: log-likelihood {report['log_likelihood']:.2f}."
    else:
        sizes = run.posterior.sizes
        detail = (
            f"{sizes['chain']} chains of {sizes['draw']} draws. R-hat is at most "
            f"{report['max_r_hat']:.4f} (target: under 1.01), and ESS at least "
            f"{min(report['min_ess_bulk'], report['min_ess_tail']):.0f} (target: 400). "
            f"Divergences: {report['divergences']}."
        )
    good = report["converged"]
    return Finding("Converged?", "Yes" if good else "No", detail, good)


def _advice(run: Run, missed: list[str], comparison: pd.DataFrame | None) -> tuple[str, str]:
    if not run.diagnostics["converged"]:
        return "Fit again", "Do not use these figures. The warning below gives the remedy."
    names = [str(run.spec), str(run.spec.without_times())]
    if comparison is not None and (listed := [name for name in names if name in comparison.index]):
        key = "cv" if "cv" in comparison else "loo"
        own = comparison.loc[listed[0]]
        if -own[f"{key}_diff"] > 2 * own[f"{key}_diff_se"]:
            return f"Fit {comparison.index[0]}", "It predicts clearly better than this model."
    if not missed:
        return "Use the estimates", "They assume that any missing cells are missing at random."
    quote = "For the measures that it misses, quote the sample's own value and interval."
    if "search" in run.diagnostics:
        return "Use it with care", f"The search found no better model. {quote}"
    return "Try a richer model", f'Fit with --copula auto, or copula="auto" in Python. {quote}'
