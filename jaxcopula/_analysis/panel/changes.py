"""Changes between periods: their spread, skewness and kurtosis, all taken from percentiles.

A change from a to b is held as the share b / (a + b). Its log change and its arc percentage both
rise with that, so one sort serves both. A fall to zero is 0, a rise from zero is 1, and two zeros
give NaN, as a gap or a negative value does. The sums run in NumPy or JAX.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcopula._analysis.statistics import ratio
from jaxcopula._numerics.arrays import Leaf

FIFTHS = 5
_PERCENTILES = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
_NUDGES = np.array([1 - 1e-12, 1 + 1e-12])  # a percentile between two rows takes them both
_LEAST_SPREAD = 1e-9  # under which two percentiles differ only by rounding

Percentiles = Float[Leaf, "set 2 percentile 2"]
"""For each set of changes: without and with the zeros, the shares on each side of a percentile."""


class Sets(NamedTuple):
    """The sets of changes. Each lag has one in all and one for each fifth, and each pair one."""

    pairs: tuple[tuple[int, int], ...]  # of columns
    lags: tuple[int, ...]  # of those

    def names(self, pair_names: list[str]) -> list[str]:
        found = []
        for lag in sorted(set(self.lags)):
            found += [f"lag {lag}", *(f"lag {lag}: fifth {k + 1}" for k in range(FIFTHS))]
        return found + pair_names


def percentiles(
    sets: Sets,
    values: Float[Leaf, "column row"],
    fifths: Int[Leaf, "column row"],
    weights: Float[np.ndarray, " row"] | None,
) -> Percentiles:
    """In the order of `Sets.names`. A value that is in no fifth has `FIFTHS`."""
    xp = values.__array_namespace__()
    first, second = np.transpose(sets.pairs)
    amounts = xp.where(values >= 0, values, np.nan)
    later = amounts[second]
    shares = later / (amounts[first] + later)
    found = []
    for lag in sorted(set(sets.lags)):
        own = np.flatnonzero(np.equal(sets.lags, lag))
        pooled = shares if len(own) == len(first) else shares[own]
        found.append(_of_sets(pooled, 1, weights))
        found.append(_of_sets(pooled + 2 * fifths[first[own]], FIFTHS, weights))
    found.append(_of_sets(shares + 2 * np.arange(len(first))[:, None], len(first), weights))
    return xp.concat(found)


def _of_sets(keys: Float[Leaf, "pair row"], count: int, weights: np.ndarray | None) -> Percentiles:
    """A key is a share plus twice the number of its set, so one sort puts each set in order."""
    xp = keys.__array_namespace__()
    if weights is None:
        ordered = xp.sort(keys.ravel())
    else:
        order = keys.ravel().argsort()
        ordered = keys.ravel()[order]
        running = np.append(0.0, weights[order % len(weights)].cumsum())
    ends = (2 * np.arange(count) + np.array([[0], [1]])).astype(keys.dtype)
    before, past = (xp.searchsorted(ordered, ends, side=side) for side in ("left", "right"))
    start = xp.stack([past[0], before[0]], axis=1)[..., None, None]
    stop = xp.stack([before[1], past[1]], axis=1)[..., None, None]
    wanted = _PERCENTILES[:, None] * _NUDGES
    if weights is None:
        places = start + ((stop - start) * wanted).astype(start.dtype)
    else:
        levels = running[start] + (running[stop] - running[start]) * wanted
        places = np.searchsorted(running, levels, "right") - 1
    shares = ordered[xp.minimum(places, stop - 1)] - ends[0][:, None, None, None]
    return xp.where(stop > start, shares, np.nan)


def shapes(found: Percentiles) -> dict[str, np.ndarray]:
    """P90 - P10, Kelley's skewness, and Crow and Siddiqui's kurtosis, for each set."""
    shares = np.asarray(found)
    changes = {"log": np.log(shares[:, 0] / (1 - shares[:, 0])), "arc": 4 * shares[:, 1] - 2}
    measures: dict[str, np.ndarray] = {}
    for kind, sides in changes.items():
        p2, p10, p25, p50, p75, p90, p98 = sides.mean(2).T
        measures |= {
            f"{kind}_change_spread": p90 - p10,
            f"{kind}_change_skewness": ratio(p90 + p10 - 2 * p50, p90 - p10, _LEAST_SPREAD),
            f"{kind}_change_kurtosis": ratio(p98 - p2, p75 - p25, _LEAST_SPREAD),
        }
    return measures
