"""Standard errors and intervals of what a maximum likelihood fit reports, by the delta method.

A wide table reports tens of thousands of correlations, so nothing here is as large as their number
squared.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxcopula._numerics.arrays import float_type
from jaxcopula._posterior.naming import Naming, is_correlation, scalar_draws, scalars

_REACH = special.ndtri(0.975)
_BATCH_NUMBERS = 1 << 21
_MOST_NUMBERS = 50_000_000  # that may be computed to map one end of every interval
_FLAT_SHARE = 0.3  # of a number's slope along flat directions, from which it has no error


def summarise(
    naming: Naming,
    position: Float[np.ndarray, " free"],
    root: Float[np.ndarray, "free firm"],
    flat: Float[np.ndarray, "free flat"],
    widening: float = 1.0,
) -> pd.DataFrame:
    """`root` is a factor of the covariance, without the `flat` directions.

    An interval's ends are mapped from the free scale, so they stay within their range. Where that
    would take too long, those of correlations are mapped from Fisher's z.
    """
    labelled = naming.labelled(position[None, None], relabel=False)
    names, values = scalars(labelled)
    estimate = values.ravel()
    loadings, is_flat = _loadings(naming, position, root, flat, len(names))
    error = np.sqrt(np.einsum("ij,ij->i", loadings, loadings))
    directions = np.divide(loadings, np.maximum(error, 1e-300)[:, None], out=loadings)

    # Under a structure, many numbers grow fastest in one direction, and so share their two points.
    marks = directions @ np.random.default_rng(0).normal(size=directions.shape[1])
    leader = _first_alike(marks.round(13))
    is_mapped = np.ones(len(names), bool)
    if len(np.unique(leader)) * len(names) > _MOST_NUMBERS:
        is_mapped = ~is_correlation(labelled)
    ends = np.empty((2, len(names)))
    ends[:, ~is_mapped] = _fisher_ends(estimate[~is_mapped], widening * error[~is_mapped])
    leaders = np.unique(leader[is_mapped])
    for batch in _batches(len(leaders), len(names)):
        reach = widening * _REACH * directions[leaders[batch]] @ root.T
        own = np.flatnonzero(is_mapped & np.isin(leader, leaders[batch]))
        place = np.searchsorted(leaders[batch], leader[own])
        ends[0, own] = _numbers_at(naming, position - reach)[own, place]
        ends[1, own] = _numbers_at(naming, position + reach)[own, place]
    if naming.posterior.template.traits.is_penalised:
        ends = _unbent(estimate, ends, widening * _REACH * error)

    columns = {"mean": estimate, "sd": error, "lower_95": ends[0], "upper_95": ends[1]}
    table = pd.DataFrame(columns, index=pd.Index(names, name="parameter"))
    table.loc[is_flat, ["sd", "lower_95", "upper_95"]] = np.nan
    return table


def _loadings(
    naming: Naming, position: np.ndarray, root: np.ndarray, flat: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each number's slopes along the columns of the covariance's factor, and whether it leans on
    a flat direction."""
    size = len(position)
    step = 1e-5 if float_type() == np.float64 else 1e-2
    slopes = np.empty((count, size))
    for batch in _batches(size, count):
        moves = step * (np.arange(size)[batch, None] == np.arange(size))
        above = _numbers_at(naming, position + moves)
        below = _numbers_at(naming, position - moves)
        slopes[:, batch] = (above - below) / (2 * step)
    is_flat = np.empty(count, bool)
    loadings = slopes[:, : root.shape[1]]  # which overwrite the slopes
    for batch in _batches(count, size):
        leaning = np.linalg.norm(slopes[batch] @ flat, axis=1)
        is_flat[batch] = leaning >= _FLAT_SHARE * np.linalg.norm(slopes[batch], axis=1)
        loadings[batch] = slopes[batch] @ root
    return loadings, is_flat


def _numbers_at(naming: Naming, free: np.ndarray) -> np.ndarray:
    """(number, vector), for free vectors in rows."""
    return scalar_draws(naming.labelled(free[None], relabel=False))[:, 0]


def _batches(count: int, width: int) -> Iterator[slice]:
    size = max(16, _BATCH_NUMBERS // max(width, 1))
    return (slice(first, first + size) for first in range(0, count, size))


def _first_alike(marks: np.ndarray) -> np.ndarray:
    """For each mark, the place of the first that equals it."""
    _, first, kind = np.unique(marks, return_index=True, return_inverse=True)
    return first[kind]


def _unbent(estimate: np.ndarray, ends: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """A straight step leaves a rich family's bent ridge, and may bring a number back towards its
    estimate, or past it. Such an end goes the whole `reach`, unless -1, 0 or 1 lies in the way."""
    sides = np.array([[-1], [1]])
    straight = estimate + sides * reach
    is_short = sides * (ends - estimate) < reach / 2
    is_free = np.digitize(straight, [-1, 0, 1]) == np.digitize(estimate, [-1, 0, 1])
    is_past = sides * (ends - estimate) < 0
    limit = np.where(sides < 0, np.floor(estimate).clip(max=1), np.ceil(estimate).clip(min=-1))
    return np.select([is_short & is_free, is_past], [straight, limit], ends)


def _fisher_ends(correlation: np.ndarray, error: np.ndarray) -> np.ndarray:
    inside = correlation.clip(-1 + 1e-15, 1 - 1e-15)
    reach = _REACH * error / (1 - inside**2)
    return np.tanh(np.arctanh(inside) + np.array([-reach, reach]))
