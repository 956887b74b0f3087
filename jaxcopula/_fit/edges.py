"""Why a maximum likelihood estimate has no standard error, and what to do about it."""

import itertools
import re

import numpy as np
import pandas as pd

from jaxcopula._fit.problem import Problem
from jaxcopula._margins.parametric import Parametric

_NO_WEIGHT = 0.01
_FEW_OF_A_LEVEL = 10  # rows


def unseen_pairs(problem: Problem) -> list[str]:
    """The names of the free correlations of columns that never share a row."""
    names = [str(c.name) for c in problem.dataset.columns]
    shared = problem.dataset.rank_correlation[1]
    unseen = [f"{names[a]}, {names[b]}" for a, b in np.argwhere(np.triu(shared == 0, 1))]
    found = []
    for label, term in zip(problem.spec.labels, problem.spec.terms, strict=True):
        if term.name.endswith("normal_mixture"):
            found += [f"{label}_rank_corr[{pair}]" for pair in unseen]
        elif term.option in (None, "full"):
            found += [f"{label}_corr[{pair}]" for pair in unseen]
    return found


def doubts(problem: Problem, summary: pd.DataFrame) -> list[str]:
    """A warning for each cause."""
    blank = summary["mean"][summary["sd"].isna()]
    within = _pairs_of_levels(problem)
    blank = blank.drop([name for name in blank.index if name.endswith(within)])
    unseen = set(unseen_pairs(problem))
    causes = {
        name: "its columns are never seen in one row."
        if name in unseen
        else _cause(problem, summary["mean"], str(name), value)
        for name, value in blank.items()
    }
    found = _rare_level_doubts(problem)
    for cause, group in itertools.groupby(sorted(causes, key=causes.__getitem__), causes.get):
        names = list(map(str, group))
        listed = ", ".join(names[:5]) + (" and others" if len(names) > 5 else "")
        lacking = "sound interval" if problem.settings.method == "bootstrap" else "standard error"
        found.append(f"There is no {lacking} for {listed}: {cause}")
    return found


def _rare_level_doubts(problem: Problem) -> list[str]:
    """A few rows can be told from the rest exactly, which puts the maximum at an edge."""
    least = max(_FEW_OF_A_LEVEL, problem.dim)
    counts = np.nansum(problem.dataset.data.values, axis=0)
    each = zip(problem.dataset.columns, counts, strict=True)
    rare = [str(column.name) for column, count in each if column.whole and count < least]
    if not rare:
        return []
    listed = ", ".join(rare[:5]) + (" and others" if len(rare) > 5 else "")
    return [
        f"Under {least} rows have {listed}. Maximum likelihood overstates the dependence of so "
        "rare a level, and its intervals are too narrow. Merge levels, or use method='mcmc'."
    ]


def _pairs_of_levels(problem: Problem) -> tuple[str, ...]:
    """How the names end of the correlations between one column's levels. These only fit the levels'
    shares, so it is no fault if the data leave them free."""
    return tuple(
        f"[{whole.label(a)}, {whole.label(b)}]"
        for whole in problem.dataset.unordered.values()
        for a, b in itertools.combinations(whole.asked[:-1], 2)
    )


def _cause(problem: Problem, means: pd.Series, name: str, value: float) -> str:
    if name.startswith("margins["):
        return _of_margin(problem, means, name)
    labels = problem.spec.labels
    if empty := [label for label in labels if means.get(f"weights[{label}]", 1) < _NO_WEIGHT]:
        owner = max((label for label in labels if name.startswith(label)), key=len, default=None)
        if owner is None or owner in empty:
            return f"the data give next to no weight to {' and '.join(empty)}. Drop it."
    for label, part in zip(labels, problem.spec.terms, strict=True):
        ranges = part.given.ranges if part.given and not part.is_built_in else {}
        for key, ends in ranges.items():
            if name.partition("[")[0] == f"{label}_{key}":
                return _of_own_family(value, ends)
    independence = 1 if re.search("gumbel|joe", name) else 0
    if name.endswith("_theta") and value - independence < 0.05:
        return (
            "the estimate is independence, at the edge of its range. The table has none of the "
            "positive dependence that this family describes; try gaussian."
        )
    if name.endswith("_theta") and abs(value) > 1000:
        return "the estimate is perfect dependence. The columns are nearly copies of each other."
    if name.endswith("_df") and value > 50:
        return (
            "the tails are no heavier than a Gaussian copula's, so df has no limit. Use gaussian."
        )
    if ("_corr[" in name or name.endswith("_rho")) and abs(value) > 0.97:
        return (
            "the estimate is perfect dependence, at the edge of its range. One column is nearly a "
            "copy of another, or a combination of their levels never occurs. Drop one, or use "
            "method='mcmc'."
        )
    shares = [f"{label}_{s}" for label in labels for s in ("permanent", "persistent", "transitory")]
    for share in shares:
        if means.get(share, 1) < _NO_WEIGHT and name.startswith(share.rpartition("_")[0]):
            return f"{share} is 0, at the edge of its range. Try the structure ar1 or exchangeable."
    simpler = "Drop a component" if len(labels) > 1 else "Fit fewer parameters"
    return (
        f"the data do not tell it apart from the other parameters. {simpler}, or use method='mcmc'."
    )


def _of_own_family(value: float, ends: tuple[float, float]) -> str:
    if min(abs(value - end) for end in ends) < 0.05 or abs(value) > 1000:
        return (
            "the estimate is at an end of its range, so the table's dependence may be beyond this "
            "family's reach. Try another family, or use method='mcmc'."
        )
    return (
        "the data do not tell it apart from the other parameters. Fit fewer, or use method='mcmc'."
    )


def _of_margin(problem: Problem, means: pd.Series, name: str) -> str:
    for column, own in zip(problem.dataset.columns, problem.dataset.marginals.columns, strict=True):
        if not isinstance(own, Parametric):
            continue
        for shape in own.family.shapes:
            start = f"margins[{column.name}: "
            is_shape = shape not in own.family.scales and name.startswith(start)
            if is_shape and means.get(f"{start}{shape}]", 0) > 100:
                limit = own.alternative
                return (
                    f"the margin's {shape} grows without end, since the column has less spread or "
                    f"a lighter tail than this family can give. Use {limit}."
                )
    return (
        "the data do not fix this parameter of the margin. Use a simpler family or fewer "
        "covariates, or use method='mcmc'."
    )
