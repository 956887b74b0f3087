"""The Gini index, percentile ratios and top shares of sorted values."""

import numpy as np
from jaxtyping import Float, Real

from jaxcopula._analysis.statistics import ratio, row_products

RATIOS = {"p90_p10": (2, 0), "p90_p50": (2, 1), "p50_p10": (1, 0)}  # places among the percentiles
_PERCENTILES = np.array([0.1, 0.5, 0.9])[:, None] * [1 - 1e-12, 1 + 1e-12]
TOPS = {"top_10_share": 0.1, "top_1_share": 0.01}

ByColumn = Float[np.ndarray, " column"]


class Distributions:
    """One for each row of `values`, which rise. Any that are NaN come last, and have no count."""

    def __init__(
        self, values: Float[np.ndarray, "column place"], counts: Real[np.ndarray, "column place"]
    ) -> None:
        self.values = values
        self.counts = np.asarray(counts, float)
        self.running = counts.cumsum(1).astype(float, copy=False)  # whole numbers add up faster
        self.people = self.running[:, -1]
        self.amounts = np.where(np.isnan(values), 0.0, values) * self.counts
        self.total = self.amounts.sum(1)
        self.twice_ranks = 2 * self.running - self.counts

    def gini(self) -> ByColumn:
        return ratio(row_products(self.amounts, self.twice_ranks), self.people * self.total) - 1

    def inequality(self) -> dict[str, ByColumn]:
        found = {"gini": self.gini()} | self._ratios(np.zeros(len(self.values)))
        tops = np.array([*TOPS.values()])
        below = self.people[:, None] * (1 - tops)
        places = self._places(below)
        each = zip(self.amounts, places.tolist(), strict=True)
        above = np.array([[own[place + 1 :].sum() for place in edges] for own, edges in each])
        # The value on the edge counts for just that part of its holders who lie above it.
        rows = np.arange(len(places))[:, None]
        edge = self.values[rows, places] * (self.running[rows, places] - below)
        return found | dict(zip(TOPS, ratio((above + edge).T, self.total), strict=True))

    def among_positive(self) -> dict[str, ByColumn]:
        """The Gini index and the ratios, of the positive values alone."""
        firsts = np.array([own.searchsorted(0, "right") for own in self.values])
        others = np.where(firsts > 0, self.running[np.arange(len(firsts)), firsts - 1], 0.0)
        amounts = self.amounts if not (self.values[:, 0] < 0).any() else self.amounts.clip(min=0)
        total = amounts.sum(1)
        twice_ranked = row_products(amounts, self.twice_ranks) - 2 * others * total
        found = {"gini": ratio(twice_ranked, (self.people - others) * total) - 1}
        return {f"{name}_positive": x for name, x in (found | self._ratios(others)).items()}

    def _ratios(self, skipped: ByColumn) -> dict[str, ByColumn]:
        """Among all but the lowest so many people."""
        people = self.people - skipped
        places = self._places(skipped[:, None] + people[:, None] * _PERCENTILES.ravel())
        sides = self.values[np.arange(len(places))[:, None], places].T
        percentiles = np.where(people > 0, (sides[::2] + sides[1::2]) / 2, np.nan)
        high, low = np.transpose([*RATIOS.values()])
        return dict(zip(RATIOS, ratio(percentiles[high], percentiles[low]), strict=True))

    def _places(self, levels: Float[np.ndarray, "column level"]) -> np.ndarray:
        """Of the first values whose running counts pass the `levels`."""
        each = zip(self.running, levels, strict=True)
        places = np.array([own.searchsorted(wanted, "right") for own, wanted in each])
        return np.minimum(places, self.values.shape[1] - 1)


def of_incomes(incomes: Float[np.ndarray, " row"], weights: np.ndarray | None) -> dict[str, float]:
    """The inequality of a value for each row, or NaN."""
    if weights is None:
        ordered = np.sort(incomes)
        counts = (~np.isnan(ordered)).astype(int)
    else:
        order = incomes.argsort()
        ordered = incomes[order]
        counts = weights[order] * ~np.isnan(ordered)
    found = Distributions(ordered[None], counts[None]).inequality()
    return {name: value[0] for name, value in found.items()}
