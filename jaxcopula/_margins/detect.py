"""Decide which of a column's values are point masses.

The rules read only the distinct values and their counts, so row order cannot change them.
"""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np

from jaxcopula._errors import InputError

MOST_LEVELS = 20
MOST_COUNTS = 200
# The least count and share that make a tie an atom. Censoring and participation pile values at a
# column's ends and at zero, so less evidence is needed there; rounding piles them anywhere.
EDGE_ATOM = (5, 0.01)
INNER_ATOM = (10, 0.05)

_DISCRETE = ("discrete", "binary", "ordinal", "count")
_TOLD = "set by the user"
UNORDERED = "unordered"
TREATMENTS = ("auto", "continuous", *_DISCRETE, UNORDERED)


@dataclasses.dataclass(frozen=True)
class Decision:
    """How a column is treated, and why. `is_atom` runs over its sorted distinct values."""

    kind: str
    is_atom: np.ndarray
    reason: str


def decide(
    name: Hashable,
    values: np.ndarray,
    counts: np.ndarray,
    treatment: str,
    atoms: Sequence[float] | None,
    ordered: bool,
) -> Decision:
    """How to treat a column with these distinct `values`. `ordered`: it holds categories."""
    everywhere = np.ones(len(values), bool)
    if atoms is not None:
        return _with_atoms(name, values, atoms)
    if treatment != "auto":
        return Decision(treatment, everywhere & (treatment in _DISCRETE), _TOLD)
    distinct = len(values)
    total = counts.sum()
    whole = bool((values == np.round(values)).all())
    if ordered:
        return Decision("ordinal", everywhere, "declared as ordered categories")
    if distinct == 2 and total > 2:
        return Decision("binary", everywhere, "two distinct values")
    is_repeated = total >= (2 if whole else 5) * distinct
    if distinct <= MOST_LEVELS and is_repeated and (whole or np.median(counts) > 1):
        kind = "count" if whole and values[0] == 0 else "ordinal"
        return Decision(kind, everywhere, f"only {distinct} distinct values")
    if whole and distinct <= MOST_COUNTS and total >= 3 * distinct:
        adjacent = np.diff(values) == 1
        if counts[np.r_[adjacent, False] | np.r_[False, adjacent]].sum() >= 0.9 * total:
            return Decision("count", everywhere, f"{distinct} whole numbers, mostly consecutive")

    edge = (values == values[0]) | (values == values[-1]) | (values == 0)
    least_count, least_share = np.where(edge[:, None], EDGE_ATOM, INNER_ATOM).T
    is_atom = (counts >= least_count) & (counts / total >= least_share)
    reason = (
        f"{distinct} distinct values; an atom needs {INNER_ATOM[0]} cells and {INNER_ATOM[1]:.0%}, "
        f"or {EDGE_ATOM[0]} and {EDGE_ATOM[1]:.0%} at zero or an end"
    )
    tied = counts[~is_atom & (counts > 1)]
    if len(tied):
        reason += f"; {tied.sum()} cells in smaller ties (largest {tied.max()}) take mid-ranks"
    return Decision("mixed" if is_atom.any() else "continuous", is_atom, reason)


def matches_atom(x: np.ndarray | float, atom: np.ndarray | float) -> np.ndarray:
    """A value that was stored in single precision matches its decimal spelling."""
    return np.abs(x - atom) <= 1e-7 * np.abs(atom)


def _with_atoms(name: Hashable, values: np.ndarray, atoms: Sequence[float]) -> Decision:
    is_atom = np.zeros(len(values), bool)
    for atom in atoms:
        nearest = np.abs(values - atom).argmin()
        if not matches_atom(values[nearest], atom):
            raise InputError(
                f"Column {name!r} never takes the value {atom:.10g}, which is given as an atom. "
                f"Its nearest value is {values[nearest]:.10g}."
            )
        is_atom[nearest] = True
    return Decision("mixed" if is_atom.any() else "continuous", is_atom, _TOLD)
