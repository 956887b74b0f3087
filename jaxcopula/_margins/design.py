"""Design matrices on a standard scale, so that one prior suits covariates in any unit."""

from collections.abc import Hashable

import numpy as np
import scipy  # which loads the slow `scipy.optimize` when it is first used
from jaxtyping import Float

from jaxcopula._errors import InputError
from jaxcopula._margins.formula import Context, Design, Formula, Levels

_SEPARATION_ROWS = 5000


def raw_design(formula: Formula, context: Context, levels: Levels, needed: np.ndarray) -> Design:
    """The design in the data's units. Only a row that is not `needed` may lack a covariate."""
    names, matrix = formula.matrix(context, levels, len(needed))
    wrong = ~np.isfinite(matrix) & needed[:, None]
    if wrong.any():
        row, place = np.argwhere(wrong)[0]
        absent = [name for name in formula.names if np.isnan(context[name][row])]
        fault = f"term {names[place]} is not finite"
        if absent:
            fault = f"covariate {absent[0]!r} is missing"
        raise InputError(
            f"Column {formula.owner!r}, data row {row + 1}: its {fault}. Fill it in, or drop "
            "the row."
        )
    return Design(names, np.where(np.isfinite(matrix), matrix, 0.0))


def to_standard(design: Design, intercept: bool, owner: Hashable) -> Float[np.ndarray, "k k"]:
    """The matrix that turns standard coefficients into the formula's own."""
    names, matrix = design
    is_centred = intercept & (np.arange(len(names)) > 0)
    centres = matrix.mean(0) * is_centred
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


def check_separation(design: Design, level: np.ndarray, owner: Hashable, what: str) -> None:
    """Refuse covariates that put ordered outcomes in perfect order, which has no finite fit."""
    slopes = [place for place, name in enumerate(design.names) if name != "intercept"]
    distinct, level = np.unique(level, return_inverse=True)
    if not slopes or len(distinct) < 2:
        return
    cuts = np.eye(len(distinct) - 1)
    x = design.matrix[:, slopes]
    high, low = level > 0, level < len(cuts)
    rows = np.vstack([np.c_[x[high], -cuts[level[high] - 1]], np.c_[-x[low], cuts[level[low]]]])
    chosen = rows[:: -(-len(rows) // _SEPARATION_ROWS)]
    bounds = [(-1, 1)] * len(slopes) + [(-1e3, 1e3)] * len(cuts)
    while True:
        direction = scipy.optimize.linprog(
            -rows.mean(0), -chosen, np.zeros(len(chosen)), bounds=bounds
        ).x
        margins = rows @ direction
        if margins.min() > -1e-6:
            break
        chosen = np.vstack([chosen, rows[np.argsort(margins)[:200]]])
    if margins.max() > 1e-4:
        culprit = design.names[slopes[int(np.abs(direction[: len(slopes)]).argmax())]]
        raise InputError(
            f"Perfect separation in column {owner!r}: {culprit}, alone or with other covariates, "
            f"predicts {what} exactly in some rows, so its coefficient would be infinite. Drop it "
            "from the formula, or merge its rare values."
        )
