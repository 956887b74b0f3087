"""Design matrices on a standard scale, so that one prior suits covariates in any unit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import optimize

from jaxcopula._errors import InputError
from jaxcopula._margins.formula import Context, Formula

_SEPARATION_ROWS = 5000


def raw_design(
    formula: Formula, context: Context, levels: Mapping[str, Sequence[Any]], needed: np.ndarray
) -> tuple[list[str], np.ndarray]:
    """A covariate may be missing only on a row that is not `needed`."""
    names, matrix = formula.matrix(context, levels, len(needed))
    wrong = ~np.isfinite(matrix) & needed[:, None]
    if wrong.any():
        row, place = np.argwhere(wrong)[0]
        absent = [name for name in formula.names if np.isnan(context[name][row])]
        fault = (
            f"covariate {absent[0]!r} is missing"
            if absent
            else f"term {names[place]} is not finite"
        )
        raise InputError(
            f"Column {formula.owner!r}, data row {row + 1}: its {fault}. Fill it in, or drop "
            "the row."
        )
    return names, np.where(np.isfinite(matrix), matrix, 0.0)


def to_standard(names: list[str], matrix: np.ndarray, intercept: bool, owner: Any) -> np.ndarray:
    """The matrix that turns standard coefficients into the formula's own."""
    centres = matrix.mean(0) * intercept * (np.arange(len(names)) > 0)
    spreads = np.sqrt(((matrix - centres) ** 2).mean(0))
    flat = spreads <= 1e-13 * np.abs(centres)
    triangle = np.linalg.qr((matrix - centres) / np.where(flat, np.inf, spreads), mode="r")
    left = np.zeros(len(names))
    left[: len(triangle)] = np.abs(np.diag(triangle)) / len(matrix) ** 0.5
    if (left < 1e-7).any():
        culprit = names[int((left < 1e-7).argmax())]
        raise InputError(
            f"The covariates of column {owner!r} are collinear: {culprit} is constant, or a "
            "combination of the terms before it, where that column is observed. Drop it from the "
            "formula."
        )
    change = np.diag(1 / spreads)
    change[:1] -= centres / spreads
    return change


def check_separation(
    names: list[str], design: np.ndarray, level: np.ndarray, owner: Any, what: str
) -> None:
    """Refuse covariates that put ordered outcomes in perfect order, which has no finite fit."""
    slopes = [place for place, name in enumerate(names) if name != "intercept"]
    distinct, level = np.unique(level, return_inverse=True)
    if not slopes or len(distinct) < 2:
        return
    cuts, x = np.eye(len(distinct) - 1), design[:, slopes]
    high, low = level > 0, level < len(cuts)
    rows = np.vstack([np.c_[x[high], -cuts[level[high] - 1]], np.c_[-x[low], cuts[level[low]]]])
    chosen, bounds = (
        rows[:: -(-len(rows) // _SEPARATION_ROWS)],
        [(-1, 1)] * len(slopes) + [(-1e3, 1e3)] * len(cuts),
    )
    while True:
        direction = optimize.linprog(-rows.mean(0), -chosen, np.zeros(len(chosen)), bounds=bounds).x
        margins = rows @ direction
        if margins.min() > -1e-6:
            break
        chosen = np.vstack([chosen, rows[np.argsort(margins)[:200]]])
    if margins.max() > 1e-4:
        culprit = names[slopes[int(np.abs(direction[: len(slopes)]).argmax())]]
        raise InputError(
            f"Perfect separation in column {owner!r}: {culprit}, alone or with other covariates, "
            f"predicts {what} exactly in some rows, so its coefficient would be infinite. Drop it "
            "from the formula, or merge its rare values."
        )
