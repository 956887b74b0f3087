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
_STRIDE = 8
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
    amounts: Float[Leaf, "column row"],
    fifths: Int[Leaf, "column row"],
    weights: Float[np.ndarray, " row"] | None,
    is_rough: bool,
) -> Percentiles:
    """In the order of `Sets.names`.

    A negative amount must be NaN, and one in no fifth has `FIFTHS`. If it `is_rough`, a
    percentile may be a few rows out, which is nothing in a long simulated table.
    """
    xp = amounts.__array_namespace__()
    first, second = np.transpose(sets.pairs)
    if is_rough and isinstance(amounts, np.ndarray) and isinstance(fifths, np.ndarray):
        keys = np.array([_thinned(amounts[i], amounts[j], fifths[i]) for i, j in sets.pairs])
        starts = np.floor(keys / 2)
        shares = keys - 2 * starts
    else:
        starts, later = fifths[first], amounts[second]
        shares = later / (amounts[first] + later)
    # A key is a share plus twice the number of its set, so one sort puts each set in order.
    lags = sorted(set(sets.lags))
    of_lags = (FIFTHS + 2) * np.searchsorted(lags, sets.lags)[:, None]
    count = (FIFTHS + 2) * len(lags)
    numbers = of_lags, of_lags + 1 + starts, count + np.arange(len(first))[:, None]
    keys = xp.concat([shares + 2 * number for number in numbers])
    listed = [number for number in range(count) if (number + 1) % (FIFTHS + 2)]  # those in a fifth
    return _of_sets(keys, np.array([*listed, *range(count, count + len(first))]), weights)


def _thinned(before: np.ndarray, after: np.ndarray, fifths: np.ndarray) -> np.ndarray:
    """One in so many of the keys by fifth. In their order, each stands for its neighbours."""
    keys = after / (before + after)
    keys += 2 * fifths
    keys.sort()
    return keys[_STRIDE // 2 :: _STRIDE]


def _of_sets(
    keys: Float[Leaf, "_ row"], numbers: np.ndarray, weights: np.ndarray | None
) -> Percentiles:
    xp = keys.__array_namespace__()
    if weights is None:
        ordered = xp.sort(keys.ravel())
    else:
        order = keys.ravel().argsort()
        ordered = keys.ravel()[order]
        running = np.append(0.0, weights[order % len(weights)].cumsum())
    ends = (2 * numbers + np.array([[0], [1]])).astype(keys.dtype)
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
