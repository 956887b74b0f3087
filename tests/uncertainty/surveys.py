"""Samples from known populations, drawn simply or by a design, with NumPy alone."""

import numpy as np
import pandas as pd
from scipy import special

TRUTH = {"clayton": 3.0, "gumbel": 2.0, "gaussian": 0.8}
DESIGN = {"clusters": "village", "strata": "region", "survey_weights": "w"}
_SHARES = np.array([0.15, 0.35, 0.35, 0.15])  # of the population, in each stratum
_WITHIN = 0.55  # the correlation of two rows of a cluster, on the normal scale


def _clayton(first, other, theta=TRUTH["clayton"]):
    """From two independent uniforms."""
    second = (first**-theta * (other ** (-theta / (1 + theta)) - 1) + 1) ** (-1 / theta)
    return np.column_stack([first, second])


def _as_incomes(u, zeros):
    return pd.DataFrame(np.where(u < zeros, 0.0, np.exp(special.ndtri(u) / 2)), columns=["a", "b"])


def simple(family, zeros, seed, rows=500):
    rng = np.random.default_rng(seed)
    if family == "clayton":
        u = _clayton(*rng.random((2, rows)))
    elif family == "gumbel":  # whose frailty is Levy's
        u = np.exp(-np.sqrt(rng.exponential(size=(rows, 2)) * 2 * rng.normal(size=(rows, 1)) ** 2))
    else:
        corr = [[1, TRUTH["gaussian"]], [TRUTH["gaussian"], 1]]
        u = special.ndtr(rng.multivariate_normal([0, 0], corr, rows))
    return _as_incomes(u, zeros)


def survey(seed, clusters=25, size=10):
    """Of a Clayton population in which a fifth are zeros.

    The strata run from poor villages to rich ones. Each gives the same number of `clusters`, so
    without its weights the sample has another copula.
    """
    rng = np.random.default_rng(seed)
    region = np.arange(len(_SHARES)).repeat(clusters)
    place = _SHARES.cumsum()[region] - _SHARES[region] * rng.random(len(region))
    shared = np.array([special.ndtri(place), rng.normal(size=len(region))]).repeat(size, axis=1)
    z = _WITHIN**0.5 * shared + (1 - _WITHIN) ** 0.5 * rng.normal(size=shared.shape)
    return _as_incomes(_clayton(*special.ndtr(z)), 0.2).assign(
        village=(np.arange(len(region)) % clusters).repeat(size),  # numbered afresh in each stratum
        region=np.array(list("NESW"))[region].repeat(size),
        w=_SHARES[region].repeat(size),
    )


def linearised_error(frame, values):
    """The textbook's standard error of a weighted mean (Cochran 1977, sections 6.11 and 11.9)."""
    residual = frame["w"] * (values - np.average(values, weights=frame["w"])) / frame["w"].sum()
    totals = residual.groupby([frame["region"], frame["village"]]).sum().groupby("region")
    return (totals.size() * totals.var()).sum() ** 0.5
