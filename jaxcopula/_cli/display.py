"""Results as plain text for a terminal."""

import textwrap
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from jaxcopula._api.result import Fit
    from jaxcopula._data.columns import Description

_MOST_CORRELATIONS = 10


def margins_text(described: list["Description"], reasons: bool) -> str:
    """One line a column, from the output of `describe`, each with its reason if wanted."""
    width = max(len(column["name"]) for column in described)
    lines = []
    for column in described:
        atoms = ", ".join(f"{a['value']:.10g} ({a['share']:.1%})" for a in column["atoms"])
        detail = f"atoms at {atoms}" if atoms else "no atoms"
        if len(column["atoms"]) == column["distinct"]:
            detail = f"{column['distinct']} levels"
        detail += "".join(f"; {key} = {value}" for key, value in column["settings"].items())
        if column["missing"]:
            detail += f"; {column['missing']} missing"
        lines.append(f"  {column['name']:<{width}}  {column['kind']:<10}  {detail}")
        if reasons:
            lines.append(textwrap.indent(textwrap.fill(column["reason"], 74), " " * (width + 4)))
    return "\n".join(lines)


def fit_text(fit: "Fit") -> str:
    summary = fit.summary()
    report = fit.diagnostics
    correlations = summary.index.str.contains("_corr[", regex=False)
    hidden = correlations & (correlations.sum() > _MOST_CORRELATIONS)
    parts = [margins_text(fit.margins.reset_index().to_dict("records"), reasons=False)]
    if not hidden.all():
        parts.append(_table(summary[~hidden]))
    if hidden.any():
        means = summary["mean"][hidden]
        parts.append(
            f"{len(means)} correlations, from {means.min():.3f} to {means.max():.3f}, are in "
            "summary.csv."
        )
    if "search" in report:
        tried = pd.DataFrame(report["search"]).set_index("copula")
        parts.insert(1, f"The search tried, best first:\n{_table(tried)}")
    verdict = "Converged" if fit.converged else "NOT CONVERGED"
    if "aic" in report:
        lines = [
            f"{verdict}: log-likelihood {fit.log_likelihood:.2f}, AIC {fit.aic:.2f}, BIC "
            f"{fit.bic:.2f}."
        ]
        if "replicates" in report:
            lines.append(
                f"{report['replicates']} bootstrap replicates: {report['unconverged_replicates']} "
                f"have not converged, and {report['other_mode_replicates']} landed in another mode."
            )
    else:
        sizes = fit.posterior.sizes
        rates = ", ".join(f"{k} {v:.2f}" for k, v in report["acceptance"].items())
        masses = ", ".join(f"{mode['mass']:.2g}" for mode in report["modes"])
        lines = [
            f"{verdict}: {sizes['chain']} chains of {sizes['draw']} draws, R-hat at most "
            f"{report['max_r_hat']:.4f}, ESS at least {report['min_ess_bulk']:.0f} (bulk) and "
            f"{report['min_ess_tail']:.0f} (tail).",
            report["layout"] + (". R-hat is nested." if report["superchains"] else "."),
            f"Divergences: {report['divergences']}. Acceptance rates: {rates}.",
            f"Modes found, by share of the posterior's mass: {masses}.",
        ]
    return "\n\n".join([f"{fit.spec}\n\n{parts[0]}", *parts[1:], "\n".join(lines)])


def ranking_text(table: pd.DataFrame) -> str:
    shown = table[
        [c for c in table if not c.endswith("_diff") and c not in ("high_k_rows", "converged")]
    ]
    totals = "dic3", "p_loo", "bic", "aic", "log_likelihood"
    whole = {name: "{:.1f}".format for name in shown if name.startswith(totals)}
    text = shown.rename_axis(None).to_string(float_format="{:.4f}".format, formatters=whole)
    means, sums = ("cv and loo are", "dic3") if "loo" in table else ("cv is", "bic and aic")
    return (
        f"{text}\n\n{means} in nats a row, and higher is better; for {sums}, lower is. Each "
        "standard error\nis that of the difference from the first model."
    )


def _table(summary: pd.DataFrame) -> str:
    whole = {name: "{:.0f}".format for name in summary if name.startswith("ess")}
    return summary.rename_axis(None).to_string(float_format="{:.3f}".format, formatters=whole)
