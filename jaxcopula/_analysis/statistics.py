"""The measures themselves, each a function of one coded table. An undefined one is NaN."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads the slow `scipy.stats` when it is first used
from jaxtyping import Bool, Float, Int, Real
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

_PAIRS_TOGETHER = 28  # of columns, whose ranks go into one matrix product
_CACHED_CELLS = 1 << 16
_CACHED_COMPARISONS = 1 << 19  # of rows, which are made together
_SHORT_ROWS = 2500  # up to which all pairs of rows may be compared
_MOST_COMPARISONS = 1 << 27


class Measure(NamedTuple):
    name: str
    wheres: Sequence[str]  # the columns, pairs or windows over which it was taken
    values: Float[np.ndarray, " where"]


def ratio(above: ArrayLike, below: ArrayLike, least: float = 0.0) -> Any:
    """NaN unless the divisor is over `least`."""
    return np.divide(above, np.where(np.greater(below, least), below, np.nan))


def row_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`(a * b).sum(1)`, in one pass and without the threads that BLAS would start."""
    return np.einsum("jk,jk->j", a, b)


def descriptives(values: np.ndarray, counts: np.ndarray) -> dict[str, np.ndarray]:
    """By column, with the usual small-sample corrections. A normal's kurtosis is 3."""
    x = np.where(np.isfinite(values), values, 0.0)
    weights = np.asarray(counts, float)
    n = weights.sum(1)
    mean = row_products(weights, x) / n
    gap = x - mean[:, None]
    square = gap * gap
    weighted = weights * square
    m2 = weighted.sum(1) / n
    m3 = row_products(weighted, gap) / n
    m4 = row_products(weighted, square) / n
    excess = (n - 1) / ((n - 2) * (n - 3)) * ((n + 1) * m4 / m2**2 - 3 * (n - 1))
    return {
        "mean": mean,
        "median": medians(x, weights),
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
    is_short = rows <= _SHORT_ROWS and rows * codes.size <= _MOST_COMPARISONS
    if pairs is not None and pairs < rows * (rows - 1) // 2:
        tau = _tau_of_neighbours(codes, weights, counts.shape[1], chosen, -(-pairs // rows))
    elif is_short and weights is None:  # which is quicker than loading `scipy.stats`
        tau = _tau_of_neighbours(codes, weights, counts.shape[1], chosen, rows - 1)
    else:
        tau = np.array([_exact_tau(codes[i], codes[j], weights) for i, j in chosen])
    return np.array([_rho(codes, weights, counts, chosen), tau])


def _rho(
    codes: np.ndarray,
    weights: np.ndarray | None,
    counts: np.ndarray,
    chosen: Sequence[tuple[int, int]],
) -> np.ndarray:
    running = counts.cumsum(1)
    centred = 2.0 * running - (counts + running[:, -1:])  # twice the mid-ranks, less their mean
    norms = np.sqrt(row_products(counts * centred, centred))
    products = []
    for start in range(0, len(chosen), _PAIRS_TOGETHER):
        columns, sides = np.unique(chosen[start : start + _PAIRS_TOGETHER], return_inverse=True)
        gram = np.zeros((len(columns), len(columns)))
        step = _CACHED_CELLS // len(columns)
        for row in range(0, codes.shape[1], step):
            ranks = centred.take(codes[columns, row : row + step])
            gram += (ranks if weights is None else ranks * weights[row : row + step]) @ ranks.T
        products.append(gram[sides[:, 0], sides[:, 1]])
    return np.concatenate(products) / norms.take(chosen).prod(1)


def _comparisons(codes: np.ndarray, width: int, lags: int) -> np.ndarray:
    """Whether each of the next `lags` rows, around a circle, lies above a row, and whether below.

    The answers are bits, as (above or below, column, lag, word). The columns are laid end to end,
    since NumPy is several times as fast on one long array.
    """
    columns, rows = codes.shape
    length = -(-(rows + lags) // 64) * 64
    flat = np.zeros(columns * length + lags, np.min_scalar_type(width))
    places = flat[:-lags].reshape(columns, length)
    # The casts wrap, and so does the difference, which lies below `width`.
    places[:, :rows] = codes
    places -= (width * np.arange(columns)).astype(flat.dtype)[:, None]
    places[:, rows : rows + lags] = places[:, :lags]
    windows = sliding_window_view(flat, columns * length)
    words = np.empty((2, columns, lags, length // 64), np.uint64)
    is_row = np.packbits(np.arange(length) < rows).view(np.uint64)
    step = max(_CACHED_COMPARISONS // (lags * length), 1)
    for j in range(0, columns, step):
        some = windows[:, j * length : (j + step) * length]
        for found, compare in zip(words, (np.greater, np.less), strict=True):
            packed = np.packbits(compare(some[1:], some[0], order="C")).view(np.uint64)
            found[j : j + step] = packed.reshape(lags, -1, length // 64).swapaxes(0, 1)
    words &= np.tile(is_row, (lags, 1))
    return words


def _tau_of_neighbours(
    codes: np.ndarray,
    weights: np.ndarray | None,
    width: int,
    chosen: Sequence[tuple[int, int]],
    lags: int,
) -> np.ndarray:
    """From each row against the next `lags`."""
    above, below = _comparisons(codes, width, lags)
    if weights is not None:
        later = sliding_window_view(np.append(weights[1:], weights[:lags]), len(weights))
        weights = later * weights

    def total(words: np.ndarray) -> np.ndarray:
        if weights is None:
            return np.bitwise_count(words).sum((1, 2), dtype=np.uint32).astype(float)
        flags = (np.unpackbits(own.view(np.uint8), 1, codes.shape[1]) for own in words)
        return np.array([np.einsum("ij,ij", weights, own) for own in flags])

    first, second = np.transpose(chosen)
    untied = above | below
    neither_tied = untied[first] & untied[second]
    disagree = total((above[first] ^ above[second]) & neither_tied)
    each = total(untied)
    return (total(neither_tied) - 2 * disagree) / np.sqrt(each[first] * each[second])


def _exact_tau(a: np.ndarray, b: np.ndarray, weights: np.ndarray | None) -> float:
    if weights is None:
        return scipy.stats.kendalltau(a, b).statistic
    return scipy.stats.weightedtau(a, b, False, weights.item, additive=False).statistic


def shorrocks(moved: Real[np.ndarray, "pair level level"], is_class: np.ndarray) -> np.ndarray:
    """From the counts of moves between classes, and which of those classes each pair has."""
    staying = np.where(is_class, np.diagonal(moved, axis1=1, axis2=2) / moved.sum(2), 0.0)
    classes = is_class.sum(1).astype(float)
    return np.where(classes > 1, (classes - staying.sum(1)) / (classes - 1), np.nan)


def poverty_gaps(values: np.ndarray, line: np.ndarray, alpha: float) -> np.ndarray:
    """`((line - y) / line)**alpha` where `y < line`, and otherwise 0."""
    poor = values < line
    return np.where(poor, (1 - np.where(poor, values, 0.0) / line) ** alpha, 0.0)


def is_chronic(poor: Bool[np.ndarray, "period unit"], cutoff: float) -> Bool[np.ndarray, " unit"]:
    """Who is poor in at least the share `cutoff` of the periods."""
    return poor.sum(0, dtype=np.min_scalar_type(len(poor))) >= cutoff * len(poor) - 1e-9
