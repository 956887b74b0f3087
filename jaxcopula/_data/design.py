"""How the rows were sampled: in units, which are clusters or single rows, within strata.

Units are taken as drawn with replacement within each stratum, as is usual for a survey's first
stage. That errs on the safe side where a large share of them was drawn.
"""

import dataclasses
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse, special

from jaxcopula._errors import InputError
from jaxcopula._margins.marginals import Data

_LEAST_FREEDOM = 4
_AMPLE_FREEDOM = 30
_MANY_UNITS = 200  # in a stratum, past which the correction for their number is under 0.5%
_LEAST_FACTOR = 1e-3  # so that no value drops out of a margin, and every cell keeps its kind
_STREAM = 16  # keeps the factors' random numbers apart from all others of a seed


@dataclasses.dataclass(frozen=True)
class Design:
    unit: Int[np.ndarray, " row"]
    stratum: Int[np.ndarray, " unit"]
    has_clusters: bool
    has_strata: bool

    @classmethod
    def of(cls, data: Data) -> Self:
        unit = np.arange(len(data)) if data.clusters is None else _renumbered(data.clusters)
        stratum = np.zeros(unit.max() + 1, int)
        if data.strata is not None:
            stratum[unit] = _renumbered(data.strata)
        return cls(unit, stratum, data.clusters is not None, data.strata is not None)

    @property
    def is_simple(self) -> bool:
        return not (self.has_clusters or self.has_strata)

    @property
    def freedom(self) -> float:
        """The degrees of freedom of a variance: units less strata."""
        return np.inf if self.is_simple else float(len(self.stratum) - self.stratum.max() - 1)

    @property
    def widening(self) -> float:
        """Student's 97.5% point over the normal's, since a variance from few units is uncertain."""
        return (
            1.0 if self.is_simple else special.stdtrit(self.freedom, 0.975) / special.ndtri(0.975)
        )

    @property
    def tail(self) -> float:
        """The share of draws to leave beyond each end of a 95% interval, for the same reason."""
        return special.ndtr(special.ndtri(0.025) * self.widening)

    def factors(self, seed: int, draw: int) -> Float[np.ndarray, " unit"]:
        """One bootstrap draw's random weights, whose mean is 1 in each stratum.

        They are Dirichlet. With the shape `1 - 2 / n` in a stratum of `n` units, a weighted total
        has just the textbook's variance. Of two units, one then takes all the weight.

        A stored run keeps only its seed. So the variates are inverted from plain uniforms, which
        NumPy gives alike in every version.
        """
        u = np.random.default_rng([seed, _STREAM, draw]).random(len(self.stratum)) + 2.0**-54
        sizes = np.bincount(self.stratum)
        size = sizes[self.stratum]
        variates = -np.log(u)
        few = (size > 2) & (size <= _MANY_UNITS)
        variates[few] = special.gammainccinv(1 - 2 / size[few], u[few])
        if (paired := size == 2).any():
            variates[paired] = (u < np.bincount(self.stratum, u)[self.stratum] / 2)[paired]
        factors = variates * size / np.bincount(self.stratum, variates)[self.stratum]
        return _LEAST_FACTOR + (1 - _LEAST_FACTOR) * factors

    def totals(self, by_row: Float[np.ndarray, "row value"]) -> Float[np.ndarray, "unit value"]:
        return _sums(self.unit, by_row) if self.has_clusters else by_row

    def deviations(self, totals: Float[np.ndarray, "unit value"]) -> np.ndarray:
        """The units' totals, centred and scaled so that `d.T @ d` is their sum's covariance."""
        sizes = np.bincount(self.stratum)[:, None]
        means = _sums(self.stratum, totals) / sizes
        return (totals - means[self.stratum]) * np.sqrt(sizes / (sizes - 1).clip(min=1))[
            self.stratum
        ]

    def doubts(self) -> list[str]:
        if self.freedom >= _AMPLE_FREEDOM:
            return []
        return [
            f"There are few clusters: {self}, which leaves {self.freedom:.0f} degrees of freedom. "
            f"Intervals are widened by {self.widening - 1:.0%} for that, but with under "
            f"{_AMPLE_FREEDOM} they are rough. If the survey drew smaller units first, give those "
            "as `clusters`."
        ]

    def __str__(self) -> str:
        units = f"{len(self.stratum)} {'clusters' if self.has_clusters else 'rows'}"
        strata = self.stratum.max() + 1
        return units if strata == 1 else f"{units} in {strata} strata"


def numbered(
    clusters: pd.Series | None, strata: pd.Series | None, repeats: Float[np.ndarray, " row"]
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The labels as numbers, after a check of the design. Each row occurs `repeats` times.

    Surveys often number their clusters afresh in each stratum, so a cluster is a pair of labels.
    """
    if clusters is None and strata is None:
        return None, None
    used = repeats > 0
    stratum = np.zeros(len(used), int) if strata is None else _codes(strata, "strata", used)
    cluster = None
    units = np.bincount(stratum[used], repeats[used])
    if clusters is not None:
        cluster = _codes(clusters, "clusters", used) + len(used) * stratum
        units = np.bincount(np.unique(cluster[used]) // len(used))
    noun = "row" if clusters is None else "cluster"
    if strata is not None and (lonely := np.flatnonzero(units == 1)).size:
        label = strata.iloc[np.argmax(used & (stratum == lonely[0]))]
        others = f", as do {len(lonely) - 1} more" if len(lonely) > 1 else ""
        raise InputError(
            f"The stratum {str(label)!r} of column {strata.name!r} has only one {noun}{others}, so "
            "its variance cannot be estimated. Merge each such stratum with a similar one by "
            "giving both one label, or leave out `strata`."
        )
    count, groups = int(units.sum()), np.count_nonzero(units)
    if count - groups < _LEAST_FREEDOM:
        within = f" in {groups} strata" if groups > 1 else ""
        raise InputError(
            f"There are too few {noun}s for an interval: {count}{within}, where it takes at least "
            f"{groups + _LEAST_FREEDOM}. If the survey drew smaller units first, give those as "
            "`clusters`. If it took in every one of these groups, give them as `strata` instead."
        )
    return cluster, None if strata is None else stratum


def _codes(labels: pd.Series, what: str, used: np.ndarray) -> Int[np.ndarray, " row"]:
    """In the order of the labels' texts, and so the same in any order of rows."""
    codes, names = pd.factorize(labels)
    if (missing := used & (codes < 0)).any():
        raise InputError(
            f"Column {labels.name!r} is missing in data row {missing.argmax() + 1}, but `{what}` "
            "needs a label for each row. Fill it in, or drop that row."
        )
    return np.argsort(np.argsort([str(name) for name in names], kind="stable"))[codes]


def _renumbered(codes: np.ndarray) -> np.ndarray:
    """From 0, in the order in which they first occur, so that their names do not matter."""
    return pd.factorize(codes)[0]


def _sums(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    return sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group))))) @ values
