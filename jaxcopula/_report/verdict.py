"""The report's opening: has the fit converged, does the model fit, and what should come next."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._errors import InputError
from jaxcopula._fit.imputer import MOST_DRIFT
from jaxcopula._report.titles import title
from jaxcopula._runs.run import Run

_MOST_NAMED = 4


class Finding(NamedTuple):
    question: str
    answer: str
    detail: str
    good: bool | None
    command: str | None = None  # to run next


def missed(checks: pd.DataFrame) -> list[str]:
    """The measures that the model misses, the worst first."""
    squares = checks["z"][checks["misfit"]].fillna(np.inf) ** 2
    return list(squares.groupby("measure").mean().sort_values(ascending=False, kind="stable").index)


def findings(
    run: Run, checks: pd.DataFrame, comparison: pd.DataFrame | None, margins: pd.DataFrame | None
) -> list[Finding]:
    misses = missed(checks)
    count = f"{checks['flagged'].sum()} of {checks['z'].notna().sum()} values are flagged"
    if misses:
        named = "; ".join(map(title, misses[:_MOST_NAMED]))
        if len(misses) > _MOST_NAMED:
            named += f"; and {len(misses) - _MOST_NAMED} more"
        worst = checks.loc[misses, "z"].abs().fillna(np.inf).idxmax()
        row = checks.loc[worst]
        detail = (
            f"It misses: {named}. {count}. The worst is {title(worst[0])} "
            f"at {worst[1]}: {row['sample']:.3g} in the sample, against {row['lower_95']:.3g} to "
            f"{row['upper_95']:.3g} under the model."
        )
    else:
        detail = f"No measure is missed as a whole. {count}, and chance alone flags up to 5%."
    advice = _advice(run, misses, comparison)
    wrong = [] if margins is None else list(margins.index[margins["misfit"]])
    if wrong:
        detail = f"The margin misses its column: {', '.join(wrong)}. {detail}"
        if run.diagnostics["converged"]:
            remedy = "Try another family, more covariates or an empirical margin."
            advice = "Mend the margins first", remedy, None
    good = not (misses or wrong)
    fits = Finding("Does it fit?", "No misfit found" if good else "No", detail, good)
    answer, reason, command = advice
    return [convergence(run), fits, Finding("What next?", answer, reason, None, command)]


def convergence(run: Run) -> Finding:
    report = run.diagnostics
    if run.latent is not None:
        detail = (
            f"The imputer's {run.posterior.sizes['chain']} chains, of {report['sweeps']} sweeps. "
            f"In their last round no moment moved by over {report['drift']:.2f} sds (target: under "
            f"{MOST_DRIFT}). That serves for imputing, but they are too short for estimates."
        )
    elif not run.is_posterior:
        detail = f"Maximum likelihood: log-likelihood {report['log_likelihood']:.2f}."
        if run.is_bootstrap:
            detail += (
                f" Of {report['replicates']} bootstrap replicates, "
                f"{report['unconverged_replicates']} have not converged, and "
                f"{report['other_mode_replicates']} landed in another mode."
            )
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


def _advice(
    run: Run, misses: list[str], comparison: pd.DataFrame | None
) -> tuple[str, str, str | None]:
    """What to do, why, and the command that does it."""

    def bootstrap(suffix: str, copula: object, **others: object) -> str:
        return run.origin.command(suffix, copula=str(copula), method="bootstrap", **others)

    if run.latent is not None:
        return "Use it to impute", "For estimates to publish, fit a model of your choice.", None
    if not run.diagnostics["converged"]:
        reason = "Do not use these figures. The warning below gives other remedies."
        seed = {} if run.is_posterior else {"seed": run.settings["seed"] + 1}
        return "Fit again", reason, bootstrap("again", run.spec, **seed)
    names = [str(run.spec), str(run.spec.without_times())]
    if comparison is not None and (listed := [name for name in names if name in comparison.index]):
        key = next(key for key in ("cv", "loo", "bic") if key in comparison)
        own, best = comparison.loc[listed[0]], comparison.index[0]
        if abs(own[f"{key}_diff"]) > 2 * own[f"{key}_diff_se"]:
            command = bootstrap("best", best) if _is_spec(best) else None
            return f"Fit {best}", "It predicts clearly better than this model.", command
    if not misses:
        return (
            "Use the estimates",
            "They assume that any missing cells are missing at random.",
            None,
        )
    quote = "For the measures that it misses, quote the sample's own value and interval."
    if "search" not in run.diagnostics:
        return "Try a richer model", f"This searches for one. {quote}", bootstrap("auto", "auto")
    if any(trial["bic"] is None for trial in run.diagnostics["search"]):
        longer = bootstrap("longer", "auto", search_seconds=3600)
        return "Search for longer", f"The search ran out of time. {quote}", longer
    return "Use it with care", f"The search found no better model. {quote}", None


def _is_spec(name: str) -> bool:
    """A compared model that has margins of its own may have any name."""
    try:
        CopulaSpec.parse(name)
    except InputError:
        return False
    return True
