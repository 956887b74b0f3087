"""Faults and doubts in a table, a model and the settings, found before any fitting."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.spec import family_name, positive_numbers
from jaxcopula._errors import InputError, suggest
from jaxcopula._fit.columns import Column
from jaxcopula._fit.sample import Sample
from jaxcopula._margins.marginals import PRIOR


def table_doubts(sample: Sample, source: np.ndarray) -> list[str]:
    """`source` is the table's row for each of the sample's."""
    columns, (rows, count) = sample.columns, sample.data.values.shape
    doubts = []
    if rows < max(2 * count, 10):
        doubts.append(
            f"The table has only {rows} rows for {count} columns, so the prior dominates the fit. "
            "Use more rows, fewer columns or a structured correlation."
        )
    for column, x in zip(columns, sample.data.values.T, strict=True):
        if rows >= 20 and x[0] - source[0] in (0, 1) and (x - source == x[0] - source[0]).all():
            doubts.append(
                f"Column {column.name!r} counts the rows, like an id. If it is one, leave it out "
                "with `columns`."
            )
    return doubts


def dependence_doubts(
    columns: Sequence[Column], values: np.ndarray, spec: str, positive: bool
) -> list[str]:
    """`positive` says that every component of the model describes positive dependence only."""
    ranks, seen = pd.DataFrame(values).rank(pct=True), (~np.isnan(values)).astype(float)
    corr, shared = np.nan_to_num(ranks.corr().to_numpy()), seen.T @ seen
    for a, b in itertools.combinations(range(len(columns)), 2):
        if abs(corr[a, b]) > 0.99:
            pair = ranks[[a, b]].dropna().rank()
            if pair[a].nunique() >= 20 and abs(pair[a].corr(pair[b])) > 1 - 1e-14:
                raise InputError(
                    f"Columns {columns[a].name!r} and {columns[b].name!r} put the rows in the "
                    "same or the reverse order, so their copula has no density. Leave one out "
                    "with `columns`."
                )
    evidence = np.where(corr < -0.1, corr * np.sqrt(shared), 0.0)
    a, b = divmod(int(evidence.argmin()), len(corr))
    if positive and evidence[a, b] < -3.5:
        return [
            f"The copula {spec!r} cannot describe negative dependence, but columns "
            f"{columns[a].name!r} and {columns[b].name!r} have a rank correlation of "
            f"{corr[a, b]:.2f}. Add a gaussian component, or reverse a column."
        ]
    return []


def check_combination(sample: Sample, sampler: str, two_stage: bool) -> None:
    truncated = [column.name for column in sample.columns if column.rule.is_truncated]
    if two_stage and (truncated or sample.attrition):
        cause = f"The truncation of column {truncated[0]!r}" if truncated else "`attrition`"
        raise InputError(f"{cause} biases any margin that is fitted alone. Leave out `two_stage`.")
    if sampler != "auto" and (
        sample.data.weights is not None or (sample.has_parameters and not two_stage)
    ):
        raise InputError(
            "The paper's samplers take neither survey weights nor margins that move. Use "
            "sampler='auto', or `two_stage` for parametric margins."
        )


def check_sampler(template: Mixture, sampler: str) -> None:
    for part in template.components if sampler != "auto" else ():
        if not (part._has_gibbs_block or part._size == 1):
            raise InputError(
                f"The paper's samplers cannot fit {family_name(part)}. Use sampler='auto'."
            )


def split_prior(prior: Any) -> tuple[Any, dict[str, float]]:
    """The entries for the copula, and the standard deviations for the margins."""
    if not isinstance(prior, Mapping):
        return prior, dict(PRIOR)
    own = {key: positive_numbers(key, prior.get(key, sd), 1, False)[0] for key, sd in PRIOR.items()}
    return {key: value for key, value in prior.items() if key not in PRIOR}, own


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"Unknown {name} {value!r}. {suggest(value, choices)}")


def dtype_name(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = dtype
    check_choice("dtype", name, ("float64", "float32"))
    return name
