"""What a table cannot say, or may say wrongly: warnings that come before any fitting."""

import math
import re
from collections import defaultdict

import numpy as np
import pandas as pd

from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._data.columns import Column
from jaxcopula._data.dataset import Dataset
from jaxcopula._data.periods import Timeline
from jaxcopula._errors import InputError

_FEW_ROWS = 10
_FEW_WEIGHTED_ROWS = 30
_MOST_NAMED = 6
_MARKS = {"?", "-", "--", ".", "n/a", "nan", "null", "<na>", "missing"}


def table_doubts(dataset: Dataset, timeline: Timeline) -> list[str]:
    """The doubts that hold under any model."""
    return [
        *dataset.doubts,
        *_size_doubts(dataset),
        *dataset.design.doubts(),
        *_pair_doubts(dataset),
        *_code_doubts(dataset),
        *_mark_doubts(dataset),
        *_spread_doubts(dataset),
        *_copy_doubts(dataset),
        *_period_doubts(dataset, timeline),
    ]


def of_imputing(dataset: Dataset) -> list[str]:
    """The doubts that matter to the imputer, whose priors see it through few rows and copies."""
    codes = _code_doubts(dataset, "make those cells missing")
    return [*_pair_doubts(dataset), *codes, *_mark_doubts(dataset)]


def _size_doubts(dataset: Dataset) -> list[str]:
    rows, count = dataset.data.values.shape
    weights = dataset.data.weights
    if rows < max(2 * count, _FEW_ROWS):
        return [
            f"The table has only {rows} rows for {count} columns, so the prior dominates the fit, "
            "and maximum likelihood may have no maximum. Use more rows, fewer columns or a "
            "structured correlation."
        ]
    enough = min(max(2 * count, _FEW_WEIGHTED_ROWS), rows / 2)
    if weights is None or (size := weights.sum()) >= enough:
        return []
    return [
        f"The survey weights leave the {rows} rows an effective size (Kish's) of {size:.3g}: the "
        f"heaviest row has {weights.max() / size:.1%} of all weight. The fit rests on a few rows, "
        "and its intervals are not to be trusted. Check the weights, or trim them."
    ]


def _pair_doubts(dataset: Dataset) -> list[str]:
    shared = dataset.rank_correlation[1][np.ix_(dataset.firsts, dataset.firsts)]
    columns = dataset.variables
    doubts = []
    is_few = (shared > 0) & (shared < _FEW_ROWS) & (shared < len(dataset.data) / 2)
    for wrong, fault in (
        (shared == 0, "are never seen in one row, so the table says nothing"),
        (is_few, f"are seen together in under {_FEW_ROWS} rows, so the table says little"),
    ):
        if len(pairs := np.argwhere(np.triu(wrong, 1))):
            names = [[repr(columns[j].name) for j in pair] for pair in pairs[:_MOST_NAMED]]
            listed = "; ".join(map(" and ".join, names))
            if len(pairs) > len(names):
                listed += f"; and {len(pairs) - len(names)} more pairs"
            doubts.append(
                f"Columns {listed} {fault} of their dependence. What the fit gives for it comes "
                "from the model's form or its prior. Add rows that hold both, or choose a "
                "structure that you trust to link them."
            )
    return doubts


def _spread_doubts(dataset: Dataset) -> list[str]:
    """Of counts too narrow for a negative binomial margin. Covariates only narrow them more."""
    doubts = []
    for column in dataset.columns:
        spec = column.spec
        is_plain = not (spec.atoms or spec.is_censored or spec.is_truncated)
        if spec.family != "negative_binomial" or not is_plain:
            continue
        values, counts = column.margin.values, column.margin.counts
        mean = np.average(values, weights=counts)
        if (variance := np.average((values - mean) ** 2, weights=counts)) <= mean:
            doubts.append(
                f"The variance of column {column.name!r}, {variance:.3g}, is below its mean, "
                f"{mean:.3g}. A negative binomial margin has more spread than that, so its size "
                "grows without end. A Poisson margin is its limit and suits better, as does an "
                "empirical one."
            )
    return doubts


def _code_doubts(dataset: Dataset, in_python: str = "`missing`") -> list[str]:
    suspects = defaultdict(list)
    for column in filter(_has_own_numbers, dataset.columns):
        for code in _suspect_codes(column.margin.values):
            suspects[code].append(repr(column.name))
    doubts = []
    for code, names in suspects.items():
        listed = ", ".join(names[:_MOST_NAMED])
        if len(names) > _MOST_NAMED:
            listed += " and others"
        doubts.append(
            f"The value {code:.0f} in {listed} looks like a survey's code for a missing answer. If "
            f"it is one, give --missing={code:.0f} ({in_python} in Python)."
        )
    return doubts


def _mark_doubts(dataset: Dataset) -> list[str]:
    return [
        f"The level {level!r} of column {whole.name!r} looks like a mark for a missing answer. If "
        "it is one, give it to --missing, or make those cells missing."
        for whole in dataset.unordered.values()
        for level in whole.levels
        if str(level).strip().lower() in _MARKS
    ]


def _has_own_numbers(column: Column) -> bool:
    """A code that has a label is told apart by that label, as its file is read."""
    return column.categories is None or column.categories.levels == column.categories.codes


def _suspect_codes(values: np.ndarray) -> list[float]:
    """A few negative whole numbers below all the rest, or nines far above them."""
    low, rest = values[values < 0], values[values >= 0]
    nines = [x for x in rest[-3:] if re.fullmatch(r"9+[789]?\.0", str(x))]
    top = max(rest[: len(rest) - len(nines)], default=np.inf)
    coded = all(re.fullmatch(r"-(\d|9+[6-9]|([78])\2+)\.0", str(x)) for x in low[:10])
    scale = (np.isin(-low, rest).all() and (not len(low) or -low[0] == top)) or len(rest) < 2
    coded &= len(low) < 10 and not scale
    return [*(low if coded else ()), *(x for x in nines if x >= max(1.5 * top, top + 3))]


def _copy_doubts(dataset: Dataset) -> list[str]:
    columns = dataset.columns
    corr, shared = dataset.rank_correlation
    doubts = []
    for a, b in np.argwhere(np.triu(abs(corr) > 0.99, 1) & (shared >= 3)):
        # On a few rows, two of many columns fall in one order by chance.
        if shared[a, b] < 20 and math.factorial(int(shared[a, b])) < 20 * len(columns) ** 2:
            continue
        if columns[a].whole or columns[b].whole:  # one level may well settle another column's
            continue
        pair = pd.DataFrame(dataset.data.values[:, [a, b]], columns=[a, b]).dropna().rank()
        if abs(pair[a].corr(pair[b])) > 1 - 1e-14:
            text = (
                f"Columns {columns[a].name!r} and {columns[b].name!r} put the rows in the same or "
                "the reverse order. As copies of each other, their copula has no density. Leave "
                "one out with `columns`."
            )
            if pair[a].nunique() >= 20 or pair[a].nunique() == len(pair) >= _FEW_ROWS:
                raise InputError(text)
            doubts.append(text)
    return doubts


def _period_doubts(dataset: Dataset, timeline: Timeline) -> list[str]:
    columns = dataset.columns
    corr, shared = dataset.rank_correlation
    doubts = []
    periods = timeline.order if timeline.order and len(columns) > 2 else []
    times = np.array(timeline.times)
    for place, j in enumerate(periods):
        first = min(max(place - 1, 0), len(periods) - 3)
        near = [k for k in periods[first : first + 3] if k != j]
        own = abs(corr[j, near]).max()
        between = corr[near[0], near[1]]
        # Dependence may fade as fast as a power of the time between.
        fading = max(abs(times[near] - times[j]).min() / abs(times[near[0]] - times[near[1]]), 1)
        expected = max(between, 0) ** fading
        if shared[j, near].min() >= 30 and expected > 0.3 and own < expected / 3:
            doubts.append(
                f"Period {columns[j].name!r} is nearly unrelated to {columns[near[0]].name!r} and "
                f"{columns[near[1]].name!r} (rank correlation {own:.2f}), which have {between:.2f} "
                "with each other. Its rows may have been sorted or merged apart from the rest."
            )
    return doubts


def sign_doubts(dataset: Dataset, spec: CopulaSpec) -> list[str]:
    """Whether the table has negative dependence that the model cannot describe."""
    columns = dataset.columns
    if dataset.unordered:
        return _level_doubts(dataset, spec)
    corr, shared = dataset.rank_correlation
    evidence = np.where(corr < -0.1, corr * np.sqrt(shared), 0.0)
    a, b = divmod(int(evidence.argmin()), len(corr))
    positive = all(part.traits.is_positive for part in spec.template(len(columns)).components)
    if not positive or evidence[a, b] >= -3.5:
        return []
    return [
        f"The copula {str(spec)!r} cannot describe negative dependence, but columns "
        f"{columns[a].name!r} and {columns[b].name!r} have a rank correlation of "
        f"{corr[a, b]:.2f}. Add a gaussian component, or reverse a column."
    ]


def _level_doubts(dataset: Dataset, spec: CopulaSpec) -> list[str]:
    """Each level needs a dependence of its own, which only a free matrix gives."""
    if any(term.has_own_pairs for term in spec.terms):
        return []
    listed = ", ".join(repr(whole.name) for whole in dataset.unordered.values())
    return [
        f"The copula {str(spec)!r} ties all columns together in one way, so it cannot "
        f"tell the levels of {listed} apart, and may miss their shares. Add a "
        "gaussian component."
    ]
