"""Where a column's Pareto tail begins, whether it ends in a top code, and whether it can be had."""

import dataclasses

import numpy as np

from jaxcopula._errors import InputError
from jaxcopula._margins.detect import Decision
from jaxcopula._margins.spec import MarginSpec

LEAST_VALUES = 20  # above the threshold
_LEAST_DISTINCT = 3
_VALUES_A_ROOT = 2.0  # of the number of values, that the default threshold leaves above it
_MOST_CUT = 0.1  # the share of the tail's cells that may be brackets which the threshold cuts


def with_top_code(
    spec: MarginSpec, values: np.ndarray, counts: np.ndarray, decision: Decision
) -> tuple[MarginSpec, Decision]:
    """A pile at the column's largest value stands for all beyond it, and so is censored there."""
    if len(values) and decision.is_atom.all():
        raise InputError(
            f"Column {spec.column!r} is taken as {decision.kind} ({decision.reason}), and a Pareto "
            "tail is for a continuous one. Give this column the margin 'auto', or if it is "
            "continuous but rounded, say so with {'tail': 'pareto', 'family': 'continuous'}."
        )
    if not len(values) or spec.censor_above is not None:
        return spec, decision
    is_detected = spec.family == "auto" and spec.atoms is None
    is_pile = counts[-1] > 2 * counts[-11:-1].max(initial=1)
    if not (decision.is_atom[-1] or (is_detected and is_pile)):
        return spec, decision
    reason = (
        f"{decision.reason}; the {counts[-1]} cells at {values[-1]:.10g} are taken as top-coded"
    )
    coded = dataclasses.replace(spec, censor_above=float(values[-1]))
    return coded, dataclasses.replace(decision, reason=reason)


def with_threshold(
    spec: MarginSpec, low: np.ndarray, high: np.ndarray, atoms: np.ndarray
) -> MarginSpec:
    """With the user's threshold checked, or else one chosen. The cells lie from `low` to `high`."""
    is_bounded = np.isfinite(high)
    atoms = atoms[np.isin(atoms, low[low == high])]
    threshold = spec.threshold
    if threshold is None:
        threshold = _default(low, high, atoms)
    where = f"Column {spec.column!r}"
    if (atoms > threshold).any():
        raise InputError(
            f"{where} has an atom at {atoms.max():.10g}, above its `threshold` of "
            f"{threshold:.10g}, and a Pareto tail has none. Raise the threshold to that value, or "
            "list the real atoms in `atoms`."
        )
    is_above = is_bounded & (high > threshold)
    count, distinct = is_above.sum(), len(np.unique(high[is_above]))
    if count < LEAST_VALUES or distinct < _LEAST_DISTINCT:
        remedy = "Use more rows, or" if spec.threshold is None else "Lower `threshold`, or use"
        raise InputError(
            f"{where} has too few values above the threshold {threshold:.10g} for a Pareto tail: "
            f"{count} that are not censored, with {distinct} distinct, where it takes "
            f"{LEAST_VALUES} and {_LEAST_DISTINCT}. {remedy} a parametric margin."
        )
    if (is_above & (low < threshold)).sum() > _MOST_CUT * count:
        raise InputError(
            f"{where} has brackets that the threshold {threshold:.10g} cuts in two. Set "
            "`threshold` to the end of a bracket."
        )
    return dataclasses.replace(spec, threshold=float(threshold))


def _default(low: np.ndarray, high: np.ndarray, atoms: np.ndarray) -> float:
    """The share of values in the tail falls as they grow in number, and the bias with it.

    Cells at a top code say little of the shape, so twice as many are wanted below the code.
    """
    ends = np.sort(high[np.isfinite(high)])
    if not len(ends):
        return float(low.max())
    free = ends[ends > atoms.max(initial=-np.inf)]
    if not len(free):
        return float(ends[-1])
    coded = (np.isinf(high) & (low >= ends[-1])).sum()
    wanted = min(max(_VALUES_A_ROOT * (len(free) + coded) ** 0.5, 2 * coded), len(free) / 2)
    least_inside = min(
        free[-min(max(round(wanted), LEAST_VALUES), len(free))], *np.unique(free)[-_LEAST_DISTINCT:]
    )
    return float(ends[ends < least_inside].max(initial=ends[0]))
