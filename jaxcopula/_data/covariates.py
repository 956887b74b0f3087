"""Which covariates are categories, and their levels."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import pandas as pd

from jaxcopula._data.columns import pick_columns
from jaxcopula._data.dataset import Levels
from jaxcopula._margins.spec import Rule


def levels_of(frame: pd.DataFrame, rules: Sequence[Rule]) -> Levels:
    """For the covariates that hold text or categories, or that a formula puts in `C()`."""
    names = list(dict.fromkeys(name for rule in rules for name in rule.covariates))
    columns, declared = dict(zip(names, pick_columns(frame, names), strict=True)), _declared(rules)
    levels = {
        name: _in_order(set(series.dropna().drop_duplicates().tolist()), series)
        for name, series in columns.items()
        if name in declared or series.dtype.kind not in "biufmM"
    }
    # Columns that share coefficients must code each covariate against the same levels.
    alike: dict[Any, list[str]] = defaultdict(list)
    for rule in (rule for rule in rules if rule.shared and rule.format > 1):
        for place, name in enumerate(rule.covariates):
            if name in levels:
                alike[rule.shared, place].append(name)
    for group in alike.values():
        pooled = {level for name in group for level in levels[name]}
        levels |= {name: _in_order(pooled, columns[group[0]]) for name in group}
    return levels


def doubts(frame: pd.DataFrame, rules: Sequence[Rule], levels: Levels) -> list[str]:
    """Of numbers that were taken as categories, since one stray word makes a column text."""
    found = []
    for name in sorted(set(levels) - _declared(rules)):
        is_number = pd.to_numeric(pd.Series(levels[name], dtype=object), errors="coerce").notna()
        if is_number.sum() > 2 and pick_columns(frame, [name])[0].dtype != "category":
            words = [level for level, own in zip(levels[name], is_number, strict=True) if not own]
            cause = f"holds {words[0]!r} among its numbers" if words else "is not of a numeric type"
            found.append(
                f"The covariate {name!r} {cause}, so it was taken as {len(is_number)} categories. "
                f"Make it numbers, or write C({name}) if that is meant."
            )
    return found


def _declared(rules: Sequence[Rule]) -> set[str]:
    return {name for rule in rules for formula in rule.formulas for name in formula.categories}


def _in_order(levels: set[Any], series: pd.Series) -> list[Any]:
    """As `series` declares them; failing that, numbers first and then each other type."""
    is_category = isinstance(series.dtype, pd.CategoricalDtype)
    known: Iterable[Any] = series.cat.categories.tolist() if is_category else []
    first = [level for level in known if level in levels]
    rest = levels - set(first)
    return first + sorted(rest, key=lambda v: ("" if isinstance(v, Real) else type(v).__name__, v))
