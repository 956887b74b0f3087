"""The measures themselves, each a function of one coded table. An undefined one is NaN."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats


def descriptives(values: np.ndarray, counts: np.ndarray) -> dict[str, np.ndarray]:
    """By column, with the usual small-sample corrections. A normal's kurtosis is 3."""
    x, n = np.nan_to_num(values), counts.sum(1).astype(float)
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
    running, rows = counts.cumsum(1), np.arange(len(values))
    half = running[:, -1:] / 2
    ends = [values[rows, (running > half * share).argmax(1)] for share in (1 - 1e-12, 1 + 1e-12)]
    return np.where(half[:, 0] > 0, (ends[0] + ends[1]) / 2, np.nan)


def centred_ranks(counts: np.ndarray) -> np.ndarray:
    """Each value's mid-rank less the mean rank, from the values' counts along the last axis."""
    return counts.cumsum(-1) - (counts + counts.sum(-1, keepdims=True)) / 2


def _later(table: np.ndarray, pairs: int) -> np.ndarray:
    """For about `pairs` pairs of shuffled rows, the second of each, as (column, lag, first)."""
    lags, rows = -(-pairs // table.shape[1]), table.shape[1]
    return sliding_window_view(np.hstack([table[:, 1:], table[:, :lags]]), rows, axis=1)


def signs(table: np.ndarray, pairs: int) -> np.ndarray:
    """Which row of each such pair is the larger, in each column."""
    small = table.astype(np.min_scalar_type(table.max()))
    later = _later(small, pairs)
    found = (later > small[:, None]).view(np.int8) - (later < small[:, None]).view(np.int8)
    return found.reshape(len(table), -1)


def _exact_tau(a: np.ndarray, b: np.ndarray, weights: np.ndarray | None) -> float:
    if weights is None:
        return stats.kendalltau(a, b).statistic
    return stats.weightedtau(a, b, False, weights.item, additive=False).statistic


def rank_correlations(
    table: np.ndarray,
    weights: np.ndarray | None,
    counts: np.ndarray,
    chosen: list[tuple[int, int]],
    pairs: int | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Spearman's rho and Kendall's tau-b for the `chosen` columns of a table that has no gaps.

    With `pairs`, tau is estimated from about that many pairs of rows.
    """
    rows, (first, second) = table.shape[1], np.array(chosen).T
    if rows < 2:
        return np.full(len(chosen), np.nan), np.full(len(chosen), np.nan)
    centred = centred_ranks(counts)
    ranks, squares = centred.take(table), (counts * centred * centred).sum(1)
    weighted = ranks if weights is None else ranks * weights
    rho = np.array([np.einsum("i,i", weighted[i], ranks[j]) for i, j in chosen])
    rho /= np.sqrt(squares[first] * squares[second])
    if pairs is None or pairs >= rows * (rows - 1) // 2:
        return rho, np.array([_exact_tau(table[i], table[j], weights) for i, j in chosen])
    order, count = signs(table, pairs), np.count_nonzero
    if weights is not None:
        count = (_later(weights[None], pairs) * weights).ravel().dot  # type: ignore[assignment]
    untied = np.array([count(row != 0) for row in order], float)
    products = (order[i] * order[j] for i, j in chosen)
    balance = [count(both > 0) - count(both < 0) for both in products]
    return rho, balance / np.sqrt(untied[first] * untied[second])


def shorrocks(matrices: np.ndarray) -> np.ndarray:
    classes = matrices.shape[-1]
    return (classes - np.trace(matrices, axis1=-2, axis2=-1)) / np.float64(classes - 1)


def poverty_gaps(values: np.ndarray, line: float, alpha: float) -> np.ndarray:
    """`((line - y) / line)**alpha` where `y < line`, and otherwise 0."""
    poor = values < line
    return np.where(poor, (1 - np.where(poor, values, 0.0) / line) ** alpha, 0.0)


def is_chronic(poor: np.ndarray, cutoff: float) -> np.ndarray:
    """Who is poor in at least the share `cutoff` of the periods, from (period, unit)."""
    return poor.sum(0) >= cutoff * len(poor) - 1e-9
