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
    running, rows = counts.cumsum(1), np.arange(len(x))
    middle = [x[rows, (running > k[:, None]).argmax(1)] for k in ((n - 1) // 2, n // 2)]
    excess = (n - 1) / ((n - 2) * (n - 3)) * ((n + 1) * m4 / m2**2 - 3 * (n - 1))
    return {
        "mean": mean,
        "median": np.where(n > 0, (middle[0] + middle[1]) / 2, np.nan),
        "sd": np.sqrt(m2 * n / (n - 1)),
        "skewness": np.where(n > 2, np.sqrt(n * (n - 1)) / (n - 2) * m3 / m2**1.5, np.nan),
        "kurtosis": np.where(n > 3, excess + 3, np.nan),
    }


def centred_ranks(counts: np.ndarray) -> np.ndarray:
    """Each value's mid-rank less the mean rank, from the values' counts along the last axis."""
    return counts.cumsum(-1) - (counts + counts.sum(-1, keepdims=True)) / 2


def signs(table: np.ndarray, pairs: int) -> np.ndarray:
    """For about `pairs` pairs of shuffled rows, which is the larger in each column."""
    lags, rows = -(-pairs // table.shape[1]), table.shape[1]
    small = table.astype(np.min_scalar_type(table.max()))
    later = sliding_window_view(np.hstack([small[:, 1:], small[:, :lags]]), rows, axis=1)
    found = (later > small[:, None]).view(np.int8) - (later < small[:, None]).view(np.int8)
    return found.reshape(len(table), -1)


def rank_correlations(
    table: np.ndarray, counts: np.ndarray, chosen: list[tuple[int, int]], pairs: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Spearman's rho and Kendall's tau-b for the `chosen` columns of a table that has no gaps.

    With `pairs`, tau is estimated from about that many pairs of rows.
    """
    rows, (first, second) = table.shape[1], np.array(chosen).T
    if rows < 2:
        return np.full(len(chosen), np.nan), np.full(len(chosen), np.nan)
    centred = centred_ranks(counts)
    ranks, squares = centred.take(table), (counts * centred * centred).sum(1)
    rho = np.array([np.einsum("i,i", ranks[i], ranks[j]) for i, j in chosen])
    rho /= np.sqrt(squares[first] * squares[second])
    if pairs is None or pairs >= rows * (rows - 1) // 2:
        return rho, np.array([stats.kendalltau(table[i], table[j]).statistic for i, j in chosen])
    order = signs(table, pairs)
    untied = np.array([np.count_nonzero(row) for row in order], float)
    products = (order[i] * order[j] for i, j in chosen)
    balance = [2 * np.count_nonzero(both > 0) - np.count_nonzero(both) for both in products]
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
