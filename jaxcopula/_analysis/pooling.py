"""Rubin's rules, which combine the analyses of several completed tables."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from jaxcopula._errors import InputError

Results: TypeAlias = pd.DataFrame | Sequence[pd.Series] | Sequence[pd.DataFrame] | ArrayLike


def pool(estimates: Results, variances: Results, *, df: float | None = None) -> pd.DataFrame:
    """Combine the same analysis of several completed tables, by Rubin's rules.

    Parameters
    ----------
    estimates
        An entry for each table: a number, or a Series, dict or array of several. Or a DataFrame
        with a row for each table.
    variances
        The same for the squared standard errors. An entry may also be a covariance matrix.
    df
        The degrees of freedom that the analysis would have with no gaps, such as the rows less the
        coefficients. By default they are infinite, which suits only a long table.

    Returns
    -------
    DataFrame
        For each quantity: the `estimate`, its `se`, Barnard and Rubin's `df`, the 95% interval, the
        two-sided `p_value` against 0, and the share of its information that is missing.

    Examples
    --------
    >>> pooled = jc.pool([1.0, 1.2, 0.8], [0.04, 0.05, 0.03], df=100)
    >>> pooled[["estimate", "se", "missing_information"]].round(2).values.tolist()
    [[1.0, 0.31, 0.67]]
    """
    if df is not None and (isinstance(df, bool) or not isinstance(df, Real) or not df > 0):
        raise InputError(f"`df` must be a number above 0, or None, not {df!r}.")
    values = _by_table("estimates", estimates)
    squares = _matched(_by_table("variances", variances), values)
    count = len(values)
    estimate = values.mean()
    added = (1 + 1 / count) * values.var(ddof=1)
    total = squares.mean() + added
    share = (added / total).fillna(0.0)
    inverse = share**2 / (count - 1)
    if df is not None and df < np.inf:
        inverse += (df + 3) / ((df + 1) * df * (1 - share))
    freedom = 1 / inverse
    se = np.sqrt(total)
    reach = special.stdtrit(freedom, 0.975) * se
    found = {
        "estimate": estimate,
        "se": se,
        "df": freedom,
        "lower_95": estimate - reach,
        "upper_95": estimate + reach,
        "p_value": 2 * special.stdtr(freedom, -abs(estimate / se)),
        "missing_information": share + (1 - share) * 2 / (freedom + 3),
    }
    return pd.DataFrame(found)


def _by_table(name: str, given: object) -> pd.DataFrame:
    """A row for each table, and a column for each quantity."""
    if isinstance(given, pd.DataFrame):
        given = [row for _, row in given.iterrows()]
    if not np.iterable(given) or isinstance(given, str | Mapping):
        raise InputError(
            f"`{name}` must list a result for each completed table, not {given!r:.80}."
        )
    entries = [_entry(name, number, entry) for number, entry in enumerate(given, 1)]
    if len(entries) < 2:
        raise InputError(
            f"Pooling needs two or more completed tables, but `{name}` has {len(entries)}. Draw "
            "ten or more."
        )
    for number, entry in enumerate(entries, 1):
        if odd := entry.index.symmetric_difference(entries[0].index, sort=False).tolist():
            raise InputError(
                f"In `{name}`, only one of tables 1 and {number} has {odd[0]!r}. Run the same "
                "analysis on each."
            )
    return pd.DataFrame([entry[entries[0].index] for entry in entries]).reset_index(drop=True)


def _entry(name: str, number: int, entry: object) -> pd.Series:
    where = f"In `{name}`, table {number}"
    try:
        if isinstance(entry, Mapping):
            entry = pd.Series(entry)
        x = np.atleast_1d(np.asarray(entry, float))
    except (TypeError, ValueError):
        raise InputError(f"{where} must have numbers, not {entry!r:.80}.") from None
    if name == "variances" and x.ndim == 2 and len(x) == x.shape[1]:
        x = np.diag(x)
    if x.ndim > 1:
        raise InputError(f"{where} has the shape {x.shape}. Give one number for each quantity.")
    found = pd.Series(x, entry.index if isinstance(entry, pd.Series | pd.DataFrame) else None)
    if not found.index.is_unique:
        raise InputError(f"{where} names a quantity twice. Rename one.")
    if (wrong := ~np.isfinite(x) | ((x < 0) & (name == "variances"))).any():
        raise InputError(
            f"{where} has {x[wrong][0]:g} for {found.index[wrong][0]!r}. Each must be finite, and "
            "no variance below 0, so mend that table's analysis."
        )
    return found


def _matched(variances: pd.DataFrame, estimates: pd.DataFrame) -> pd.DataFrame:
    """By name if both have names, and otherwise by place."""
    if variances.shape != estimates.shape:
        raise InputError(
            "`estimates` has {} tables of {} quantities, but `variances` has {} of {}. Give a "
            "variance for each estimate.".format(*estimates.shape, *variances.shape)
        )
    if set(variances) == set(estimates):
        return variances[estimates.columns]
    if not any(list(own) == list(range(own.shape[1])) for own in (variances, estimates)):
        odd = next(name for name in estimates if name not in variances)
        raise InputError(f"`variances` has nothing for {odd!r}. Name both alike.")
    return variances.set_axis(estimates.columns, axis=1)
