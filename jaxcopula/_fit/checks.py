"""Faults and doubts in a table, a model and the settings, found before any fitting."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.spec import Spec, family_name, positive_numbers
from jaxcopula._errors import InputError, suggest
from jaxcopula._fit.sample import Sample
from jaxcopula._margins.marginals import PRIOR


def table_doubts(sample: Sample, order: list[int] | None) -> list[str]:
    """Those that hold under any model. `order` is that of the periods, if there are any."""
    doubts, (rows, count) = list(sample.doubts), sample.data.values.shape
    if rows < max(2 * count, 10):
        doubts.append(
            f"The table has only {rows} rows for {count} columns, so the prior dominates the fit. "
            "Use more rows, fewer columns or a structured correlation."
        )
    return doubts + _code_doubts(sample) + _copy_doubts(sample) + _period_doubts(sample, order)


def _code_doubts(sample: Sample) -> list[str]:
    suspects = defaultdict(list)
    for column in sample.columns:
        for code in _suspect_codes(column.margin.values) if column.levels is None else ():
            suspects[code].append(repr(column.name))
    return [
        f"The value {code:.0f} in {', '.join(names[:6])}{' and others' * (len(names) > 6)} looks "
        f"like a survey's code for a missing answer. If it is one, give --missing={code:.0f} "
        "(`missing` in Python)."
        for code, names in suspects.items()
    ]


def _suspect_codes(values: np.ndarray) -> list[float]:
    """A few negative whole numbers below all the rest, or nines far above them."""
    low, rest = values[values < 0], values[values >= 0]
    nines = [x for x in rest[-3:] if re.fullmatch(r"9+[789]?\.0", str(x))]
    top = max(rest[: len(rest) - len(nines)], default=np.inf)
    coded = all(re.fullmatch(r"-(\d|9+[6-9]|([78])\2+)\.0", str(x)) for x in low[:10])
    scale = (np.isin(-low, rest).all() and (not len(low) or -low[0] == top)) or len(rest) < 2
    coded &= len(low) < 10 and not scale
    return [*(low if coded else ()), *(x for x in nines if x >= max(1.5 * top, top + 3))]


def _copy_doubts(sample: Sample) -> list[str]:
    columns, (corr, shared), doubts = sample.columns, sample.rank_correlation, []
    for a, b in np.argwhere(np.triu(abs(corr) > 0.99, 1) & (shared >= 20)):
        pair = pd.DataFrame(sample.data.values[:, [a, b]], columns=[a, b]).dropna().rank()
        if abs(pair[a].corr(pair[b])) > 1 - 1e-14:
            text = (
                f"Columns {columns[a].name!r} and {columns[b].name!r} put the rows in the same or "
                "the reverse order, so their copula has no density. Leave one out with `columns`."
            )
            if pair[a].nunique() >= 20:
                raise InputError(text)
            doubts.append(text)
    return doubts


def _period_doubts(sample: Sample, order: list[int] | None) -> list[str]:
    columns, (corr, shared), doubts = sample.columns, sample.rank_correlation, []
    periods = order if order and len(order) > 2 else []
    for place, j in enumerate(periods):
        first = min(max(place - 1, 0), len(periods) - 3)
        near = [k for k in periods[first : first + 3] if k != j]
        own, between = abs(corr[j, near]).max(), corr[near[0], near[1]]
        if shared[j, near].min() >= 30 and between > 0.3 and own < between / 3:
            doubts.append(
                f"Period {columns[j].name!r} is nearly unrelated to {columns[near[0]].name!r} and "
                f"{columns[near[1]].name!r} (rank correlation {own:.2f}), which have {between:.2f} "
                "with each other. Its rows may have been sorted or merged apart from the rest."
            )
    return doubts


def sign_doubts(sample: Sample, spec: Spec) -> list[str]:
    """Whether the table has negative dependence that the model cannot describe."""
    columns, (corr, shared) = sample.columns, sample.rank_correlation
    evidence = np.where(corr < -0.1, corr * np.sqrt(shared), 0.0)
    a, b = divmod(int(evidence.argmin()), len(corr))
    positive = all(part._is_positive for part in spec.template(len(columns)).components)
    if not positive or evidence[a, b] >= -3.5:
        return []
    return [
        f"The copula {str(spec)!r} cannot describe negative dependence, but columns "
        f"{columns[a].name!r} and {columns[b].name!r} have a rank correlation of "
        f"{corr[a, b]:.2f}. Add a gaussian component, or reverse a column."
    ]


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
