"""Checks of the arguments that several questions take."""

import numpy as np
from jaxtyping import Float

from jaxcopula._data.columns import find_names
from jaxcopula._errors import InputError
from jaxcopula._runs.run import Run


def read_column(run: Run, name: object) -> int:
    """Its place among the fit's."""
    return next(find_names([name], [column.name for column in run.columns], "fit"))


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
