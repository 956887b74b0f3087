"""A margin's distribution function and quantiles, over the covariates that are not given."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcopula._analysis.questions import ends
from jaxcopula._analysis.questions.arguments import read_column, read_levels
from jaxcopula._analysis.questions.covariates import FEW, Contexts, read_covariates
from jaxcopula._analysis.questions.ensemble import ESTIMATE, Ensemble
from jaxcopula._analysis.questions.margins import AbstractDrawnMargin
from jaxcopula._data.conditions import read_box
from jaxcopula._errors import InputError
from jaxcopula._fit import progress
from jaxcopula._margins.formula import Context

_MOST_UNSEEN = 3.7  # of n values, the share that may lie beyond the last is this over n


def cdf(
    ensemble: Ensemble, name: Hashable, values: object, given: object
) -> tuple[pd.DataFrame, list[str]]:
    """The results, and any warnings."""
    run = ensemble.run
    j = read_column(run, name)
    column = run.columns[j]
    listed = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    if not listed or any(x is None or not pd.api.types.is_scalar(x) for x in listed):
        raise InputError(f"`values` must list values of column {column.name!r}, not {values!r}.")
    x = np.array(
        [read_box(run.dataset, {column.name: (None, x)}, False)[column.name][1] for x in listed]
    )
    contexts = Contexts.of(run, [j], read_covariates(run, given, "cdf"))
    margin = ensemble.margin(j)
    if contexts.size == 1:
        below = np.exp(margin.tails(x, True, contexts.repeated(len(x))).log)
    else:
        below = np.column_stack([_mixed_cdf(margin, contexts, value) for value in x])
    found = pd.DataFrame(ensemble.summary(below).T, pd.Index(listed, name="value"), ESTIMATE)
    doubts = []
    for side, unknown in (1, "lower_95"), (-1, "upper_95"):
        is_past = [np.isfinite(value) and ends.is_past(column, side, value) for value in x]
        if any(is_past):
            doubts.append(ends.doubt(column, side))
            found.loc[is_past, unknown] = np.nan
    return found, doubts


def quantile(
    ensemble: Ensemble, name: Hashable, levels: object, given: object
) -> tuple[pd.DataFrame, list[str]]:
    """The results, and any warnings."""
    run = ensemble.run
    j = read_column(run, name)
    column = run.columns[j]
    below = read_levels("levels", levels)
    contexts = Contexts.of(run, [j], read_covariates(run, given, "quantile"))
    margin = ensemble.margin(j)
    if contexts.size == 1:
        values = _by_draw(margin, len(ensemble), below, contexts.repeated(len(below)))
    else:
        values = np.column_stack(
            [_mixed_quantile(margin, len(ensemble), contexts, u) for u in below]
        )
    found = pd.DataFrame(ensemble.summary(values).T, pd.Index(below, name="level"), ESTIMATE)
    doubts = []
    count = column.margin.counts.sum()
    for side, beyond, end in (1, 1 - below, "upper_95"), (-1, below, "lower_95"):
        if ends.has_end(column, side):
            is_last = found[end] == ends.last_value(column, side)
            is_past = is_last & (
                (beyond * count < _MOST_UNSEEN) | (not column.margin.is_atom.all())
            )
            if is_past.any():
                doubts.append(ends.doubt(column, side))
                found.loc[is_past, end] = side * np.inf
    if column.draws_levels and not doubts:
        found = found.apply(lambda own: column.restore(own.to_numpy()).array)
    return found, doubts


def _by_draw(
    margin: AbstractDrawnMargin, draws: int, below: np.ndarray, context: Context
) -> Float[np.ndarray, "draw row"]:
    shown = progress.present()
    shown.stage("Finding the quantiles", draws)
    found = np.empty((draws, len(below)))
    for draw in range(draws):
        found[draw] = margin.quantile(draw, below, 1 - below, context)
        shown.advance(1)
    return found


def _tails(
    margin: AbstractDrawnMargin, contexts: Contexts, x: np.ndarray | float
) -> Float[np.ndarray, "2 draw context"]:
    """The chances up to `x`, and beyond it. It may differ by draw."""
    by_context = np.reshape(x, (-1, 1)).repeat(contexts.size, axis=1)
    return np.exp(margin.tails(by_context, True, contexts.values))


def _few(margin: AbstractDrawnMargin, contexts: Contexts, x: float) -> tuple[Contexts, int]:
    """Contexts that give the smaller tail at `x` just as all do, at the central point; and which
    tail that is."""
    parts = _tails(margin.only(slice(1)), contexts, x)[:, 0]
    totals = parts @ contexts.weights
    side = int(totals.argmin())
    if contexts.size <= FEW:
        return contexts, side
    few = contexts.telling(parts[side, None])
    rough = _tails(margin.only(slice(1)), few, x)[side, 0] @ few.weights
    return few._replace(weights=few.weights * (totals[side] / rough if rough else 1)), side


def _mixed_cdf(margin: AbstractDrawnMargin, contexts: Contexts, x: float) -> np.ndarray:
    few, side = _few(margin, contexts, x)
    tail = (_tails(margin, few, x)[side] @ few.weights).clip(max=1)
    return 1 - tail if side else tail


def _mixed_quantile(
    margin: AbstractDrawnMargin, draws: int, contexts: Contexts, below: float
) -> np.ndarray:
    side = int(below > 0.5)
    (central,) = _root(margin.only(slice(1)), 1, contexts, below, side)
    few, side = _few(margin, contexts, central)
    found = _root(margin, draws, few, below, side)
    found[0] = central
    return found


def _root(
    margin: AbstractDrawnMargin, draws: int, contexts: Contexts, below: float, side: int
) -> Float[np.ndarray, " draw"]:
    """By halving the gap between the contexts' own quantiles. It halves the floats' bit patterns,
    which are in their order, and so ends exactly on any atom."""
    own = _by_draw(margin, draws, np.full(contexts.size, below), contexts.values)
    low, high = _ordered(own.min(1).view(np.int64)) - 1, _ordered(own.max(1).view(np.int64))
    while (low + 1 < high).any():
        middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
        tail = _tails(margin, contexts, _ordered(middle).view(float))[side] @ contexts.weights
        is_reached = tail <= 1 - below if side else tail >= below
        low, high = (
            np.where(is_reached, low, np.minimum(middle, high - 1)),
            np.where(is_reached, middle, high),
        )
    return _ordered(high).view(float) + 0.0


def _ordered(bits: np.ndarray) -> np.ndarray:
    """The bits of floats as whole numbers in the same order, and back."""
    return np.where(bits < 0, bits ^ np.iinfo(np.int64).max, bits)
