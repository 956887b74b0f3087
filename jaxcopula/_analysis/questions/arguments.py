"""Checks of the arguments that several questions take."""

import numpy as np
from jaxtyping import Float

from jaxcopula._data.columns import find_names
from jaxcopula._errors import InputError
from jaxcopula._runs.run import Run


def read_variable(run: Run, name: object) -> int:
    """Its place among the fit's, or that of its first cell."""
    known = [column.name for column in run.dataset.variables]
    return run.dataset.firsts[next(find_names([name], known, "fit"))]


def read_column(run: Run, name: object) -> int:
    """The place of one whose values have an order."""
    j = read_variable(run, name)
    if run.columns[j].whole is not None:
        raise InputError(
            f"The levels of column {name!r} have no order, so it has no quantile, tail or sum. "
            "Use `probability` or `predict` for the chance of a level."
        )
    return j


def read_levels(
    name: str, given: object, least: float = 0.0, most: float = 1.0, may_be_empty: bool = False
) -> Float[np.ndarray, " level"]:
    """Chances from `least` to `most`, and neither 0 nor 1."""
    try:
        levels = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        levels = np.full(1, np.nan)
    is_inside = (levels > 0) & (levels < 1) & (levels >= least) & (levels <= most)
    if levels.ndim > 1 or not is_inside.all() or not (len(levels) or may_be_empty):
        raise InputError(
            f"`{name}` must list chances between {least:.10g} and {most:.10g}, such as "
            f"[0.95, 0.99], but is {given!r}."
        )
    return levels
