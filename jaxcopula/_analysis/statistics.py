"""The measures themselves, each a function of one coded table. An undefined one is NaN."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import scipy  # which loads the slow `scipy.stats` when it is first used
from jaxtyping import Bool, Float, Int, Real
from numpy.lib.stride_tricks import sliding_window_view

_HELD_COLUMNS = 8  # whose ranks are kept for the pairs that follow


def descriptives(values: np.ndarray, counts: np.ndarray) -> dict[str, np.ndarray]:
    """By column, with the usual small-sample corrections. A normal's kurtosis is 3."""
    x = np.nan_to_num(values)
    n = counts.sum(1).astype(float)
    mean = (counts * x).sum(1) / n
    gap = x - mean[:, None]
    squares = counts * gap * gap
    m2, m3, m4 = (power.sum(1) / n for power in (squares, squares * gap, squares * gap * gap))
    excess = (n - 1) / ((n - 2) * (n - 3)) * ((n + 1) * m4 / m2**2 - 3 * (n - 1))
    return {
        "mean": mean,
        "median": medians(x, counts),
        "sd": np.sqrt(m2 * n / (n - 1)),
        "skewness": np.where(n > 2, np.sqrt(n * (n - 1)) / (n - 2) * m3 / m2**1.5, np.nan),
        "kurtosis": np.where(n > 3, excess + 3, np.nan),
    }


def medians(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of each row of sorted values. Where exactly half lies on each side, the two's mean."""
    running = counts.cumsum(1)
    rows = np.arange(len(values))
    half = running[:, -1:] / 2
    ends = [values[rows, (running > half * share).argmax(1)] for share in (1 - 1e-12, 1 + 1e-12)]
    return np.where(half[:, 0] > 0, (ends[0] + ends[1]) / 2, np.nan)


def _ranks(codes: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, float]:
    """A column's mid-ranks less their mean, and the root of their sum of squares."""
    centred = counts.cumsum() - (counts + counts.sum()) / 2
    return centred.take(codes), np.sqrt((counts * centred * centred).sum())


def _later(column: np.ndarray, pairs: int) -> np.ndarray:
    """For about `pairs` pairs of shuffled rows, the second of each, as (lag, first)."""
    lags = -(-pairs // len(column))
    return sliding_window_view(np.concatenate([column[1:], column[:lags]]), len(column))


def _signs(codes: np.ndarray, pairs: int) -> np.ndarray:
    """Which row of each such pair is the larger."""
    small = codes.astype(np.min_scalar_type(codes.max()))
    later = _later(small, pairs)
    return ((later > small).view(np.int8) - (later < small).view(np.int8)).ravel()


def _exact_tau(a: np.ndarray, b: np.ndarray, weights: np.ndarray | None) -> float:
    if weights is None:
        return scipy.stats.kendalltau(a, b).statistic
    return scipy.stats.weightedtau(a, b, False, weights.item, additive=False).statistic


def rank_correlations(
    codes: Int[np.ndarray, "column row"],
    weights: Float[np.ndarray, " row"] | None,
    counts: Real[np.ndarray, "column place"],
    chosen: Sequence[tuple[int, int]],
    pairs: int | None,
) -> Float[np.ndarray, "2 pair"]:
    """Spearman's rho and Kendall's tau-b for the `chosen` columns of a table that has no gaps.

    With `pairs`, tau is estimated from about that many pairs of rows.
    """
    rows = codes.shape[1]
    if rows < 2:
        return np.full((2, len(chosen)), np.nan)
    sampled = pairs if pairs is not None and pairs < rows * (rows - 1) // 2 else 0
    count: Callable[[np.ndarray], float | np.intp] = np.count_nonzero
    if sampled and weights is not None:
        count = (_later(weights, sampled) * weights).ravel().dot

    # One column at a time, which keeps the work on a long table in the cache.
    @functools.lru_cache(maxsize=_HELD_COLUMNS)
    def prepared(j: int) -> tuple[np.ndarray, float, np.ndarray]:
        places = codes[j] - j * counts.shape[1]
        return *_ranks(places, counts[j]), _signs(places, sampled) if sampled else np.zeros(0)

    def of_pair(i: int, j: int) -> tuple[float, float]:
        a, a_norm, a_signs = prepared(i)
        b, b_norm, b_signs = prepared(j)
        rho = np.einsum("i,i", a if weights is None else a * weights, b) / (a_norm * b_norm)
        if not sampled:
            return rho, _exact_tau(codes[i], codes[j], weights)
        both = a_signs * b_signs
        untied = float(count(a_signs != 0)) * count(b_signs != 0)
        return rho, (count(both > 0) - count(both < 0)) / np.sqrt(untied)

    return np.transpose([of_pair(i, j) for i, j in chosen])


def shorrocks(moved: Real[np.ndarray, "pair level level"], is_class: np.ndarray) -> np.ndarray:
    """From the counts of moves between classes, and which of those classes each pair has."""
    staying = np.where(is_class, np.diagonal(moved, axis1=1, axis2=2) / moved.sum(2), 0.0)
    classes = is_class.sum(1).astype(float)
    return np.where(classes > 1, (classes - staying.sum(1)) / (classes - 1), np.nan)


def poverty_gaps(values: np.ndarray, line: float, alpha: float) -> np.ndarray:
    """`((line - y) / line)**alpha` where `y < line`, and otherwise 0."""
    poor = values < line
    return np.where(poor, (1 - np.where(poor, values, 0.0) / line) ** alpha, 0.0)


def is_chronic(poor: Bool[np.ndarray, "period unit"], cutoff: float) -> Bool[np.ndarray, " unit"]:
    """Who is poor in at least the share `cutoff` of the periods."""
    return poor.sum(0) >= cutoff * len(poor) - 1e-9
