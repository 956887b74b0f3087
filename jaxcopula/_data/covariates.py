"""Which covariates are categories, and their levels."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from numbers import Real

import pandas as pd

from jaxcopula._data.columns import pick_columns
from jaxcopula._data.dataset import Levels
from jaxcopula._margins.spec import MarginSpec


def levels_of(frame: pd.DataFrame, specs: Sequence[MarginSpec]) -> Levels:
    """The levels of the covariates that hold text or categories, or that stand in a `C()`."""
    names = list(dict.fromkeys(name for spec in specs for name in spec.covariates))
    columns = dict(zip(names, pick_columns(frame, names), strict=True))
    declared = _declared(specs)
    levels = {
        name: _in_order(set(series.dropna().drop_duplicates().tolist()), series)
        for name, series in columns.items()
        if name in declared or series.dtype.kind not in "biufmM"
    }
    # Columns that share coefficients must code each covariate against the same levels.
    alike: dict[tuple[str | None, int], list[str]] = defaultdict(list)
    for spec in specs:
        for place, name in enumerate(spec.covariates):
            if spec.shared and spec.format > 1 and name in levels:
                alike[spec.shared, place].append(name)
    for group in alike.values():
        pooled = {level for name in group for level in levels[name]}
        levels |= {name: _in_order(pooled, columns[group[0]]) for name in group}
    return levels


def doubts(frame: pd.DataFrame, specs: Sequence[MarginSpec], levels: Levels) -> list[str]:
    """Doubts of numbers that were taken as categories, as one stray word makes a column text."""
    found = []
    for name in sorted(set(levels) - _declared(specs)):
        is_number = pd.to_numeric(pd.Series(levels[name], dtype=object), errors="coerce").notna()
        if is_number.sum() > 2 and pick_columns(frame, [name])[0].dtype != "category":
            words = [level for level, own in zip(levels[name], is_number, strict=True) if not own]
            cause = f"holds {words[0]!r} among its numbers" if words else "is not of a numeric type"
            found.append(
                f"The covariate {name!r} {cause}, so it was taken as {len(is_number)} categories. "
                f"Make it numbers, or write C({name}) if that is meant."
            )
    return found


def _declared(specs: Sequence[MarginSpec]) -> set[str]:
    return {name for spec in specs for formula in spec.formulas for name in formula.categories}


def _in_order(levels: set[Hashable], series: pd.Series) -> list[Hashable]:
    """As `series` declares them; failing that, numbers first and then each other type."""
    is_category = isinstance(series.dtype, pd.CategoricalDtype)
    known = series.cat.categories.tolist() if is_category else []
    first = [level for level in known if level in levels]
    rest = levels - set(first)
    return first + sorted(rest, key=lambda v: ("" if isinstance(v, Real) else type(v).__name__, v))
