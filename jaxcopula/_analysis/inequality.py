"""The Gini index, percentile ratios and top shares of sorted values."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Real

from jaxcopula._analysis.statistics import ratio, row_products

RATIOS = {"p90_p10": (2, 0), "p90_p50": (2, 1), "p50_p10": (1, 0)}  # places among the percentiles
_PERCENTILES = np.array([0.1, 0.5, 0.9])[:, None] * [1 - 1e-12, 1 + 1e-12]
_TOPS = {"top_10_share": 0.1, "top_1_share": 0.01}

Table = Float[np.ndarray, "column place"]


def inequality(values: Table, counts: Table, with_shares: bool = True) -> dict[str, np.ndarray]:
    """For each row of `values`, which rise. Any that are NaN come last, and have no count."""
    amounts = np.where(counts > 0, values, 0.0) * counts
    running = counts.cumsum(1)
    people = running[:, -1]
    gaps, total = _gini_parts(amounts, counts, running)
    found = {"gini": ratio(gaps, total)}
    rows = np.arange(len(values))[:, None]
    shares = np.append(_PERCENTILES, 1 - np.array([*_TOPS.values()]))
    places = np.array([own.searchsorted(shares * own[-1], "right") for own in running])
    places = places.clip(max=values.shape[1] - 1)
    at = np.where(people[:, None] > 0, values[rows, places], np.nan)
    percentiles = at[:, : _PERCENTILES.size].reshape(len(at), -1, 2).mean(2).T
    for name, (high, low) in RATIOS.items():
        found[name] = ratio(percentiles[high], percentiles[low])
    for k, (name, top) in enumerate(_TOPS.items() if with_shares else (), _PERCENTILES.size):
        # The value on the edge counts for just that part of its holders who lie above it.
        each = zip(amounts, places[:, k], strict=True)
        above = np.array([own[place + 1 :].sum() for own, place in each])
        edge = at[:, k] * (running[rows[:, 0], places[:, k]] - (1 - top) * people)
        found[name] = ratio(above + edge, total)
    return found


def among_positive(values: Table, counts: Table) -> dict[str, np.ndarray]:
    found = inequality(values, counts * (values > 0), with_shares=False)
    return {f"{name}_positive": value for name, value in found.items()}


def of_incomes(incomes: Float[np.ndarray, " row"], weights: np.ndarray | None) -> dict[str, float]:
    """Of a value for each row, or NaN."""
    if weights is None:
        ordered, counts = np.sort(incomes), np.ones(len(incomes))
    else:
        order = incomes.argsort()
        ordered, counts = incomes[order], weights[order]
    found = inequality(ordered[None], (counts * ~np.isnan(ordered))[None])
    return {name: value[0] for name, value in found.items()}


def mean_gini(values: Table, counts: Real[np.ndarray, "..."], factors: Sequence[float]) -> float:
    """Of several periods, each of which counts by its share of their total under the `factors`."""
    people = np.asarray(counts, float)
    gaps, totals = _gini_parts(np.where(people > 0, values, 0.0) * people, people, people.cumsum(1))
    return float(ratio(gaps @ np.array(factors), totals @ np.array(factors)))


def _gini_parts(amounts: Table, counts: Table, running: Table) -> tuple[np.ndarray, np.ndarray]:
    """The index is the first over the second, which is the total amount."""
    total = amounts.sum(1)
    # Twice a value's mid-rank is twice its running count, less its own.
    twice_ranked = 2 * row_products(amounts, running) - row_products(amounts, counts)
    return twice_ranked / running[:, -1] - total, total
