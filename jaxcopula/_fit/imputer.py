"""The fit behind the imputer: short chains of one flexible model, within a time budget.

Each chain has a scale and settles on a mixture of its own, so together they average over models.
"""

import collections
import dataclasses
import time

import numpy as np
import xarray as xr
from scipy import special

from jaxcopula._copulas.normal_mixture.copula import free_of_shared
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._data.dataset import Dataset
from jaxcopula._data.periods import Timeline
from jaxcopula._fit import progress
from jaxcopula._margins.tilted import Tilted
from jaxcopula._mcmc import diagnostics
from jaxcopula._mcmc.latent.chain import Chain
from jaxcopula._mcmc.latent.normals import Draw, Normals
from jaxcopula._mcmc.latent.scale import Scale
from jaxcopula._mcmc.latent.table import Bounds, Table, within
from jaxcopula._numerics.threads import blas_threads_for
from jaxcopula._posterior.naming import scalars
from jaxcopula._runs.run import Geometry, Run

CHAINS = 10
MOST_DRIFT = 1.5  # posterior sds, by which a moment may move from one round to the next
_BLENDS = np.linspace(0.45, 0.95, CHAINS).tolist()  # of each one's scale
_KEPT = 10  # draws of a chain, which make a round
_THINNING = 5
_ROUND = _KEPT * _THINNING  # sweeps
_ROUNDS = 3, 12  # the least and the most
_MOST_COMPONENTS = 24
_ROWS_A_COMPONENT = 20
_MOST_MEANS = 600  # over all components
_CELLS_A_SECOND = 1500  # that the least rounds can take, on a slow core
_LEAST_ROWS = 2000


def fit_for_imputing(dataset: Dataset, seconds: float, seed: int) -> Run:
    """Its warnings are in the run's diagnostics. The seed fixes it, unless the time runs out."""
    deadline = time.perf_counter() + seconds
    rng = np.random.default_rng(seed)
    dim = len(dataset.columns)
    most = max(int(min(seconds, 1e9) * _CELLS_A_SECOND) // dim, _LEAST_ROWS)
    rows = np.sort(rng.permutation(len(dataset.data))[:most])
    count = max(min(len(rows) // _ROWS_A_COMPONENT, _MOST_MEANS // dim, _MOST_COMPONENTS), 2)
    margins = [column.margin for column in dataset.columns]
    bounds = Bounds.of(margins, dataset.data.values[rows])
    with blas_threads_for(dim):
        corr = _rough_correlation(bounds)
        tables = [Table(bounds.on(Scale(margins, blend)), count) for blend in _BLENDS]
        each = zip(tables, rng.spawn(CHAINS), strict=True)
        chains = [Chain(table, count, corr, own) for table, own in each]
        kept, drift = _sample(chains, deadline)
        run = _run_of(dataset, kept, seed)
    sweeps = chains[0].sweeps
    converged = drift < MOST_DRIFT and sweeps >= _ROUNDS[0] * _ROUND
    report = {
        "converged": converged,
        "drift": drift,
        "sweeps": sweeps,
        "rows_used": len(rows),
        "warnings": [*dataset.doubts, *([] if converged else [_shortfall(sweeps, seconds)])],
    }
    return dataclasses.replace(run, diagnostics=run.diagnostics | report)


def _rough_correlation(bounds: Bounds) -> np.ndarray:
    """Of the cells' middle scores, made positive definite."""
    is_seen = ~bounds.is_missing
    z = within(*bounds, np.full(is_seen.shape, 0.5))[0]
    squares = (z * z).T @ is_seen + 1
    values, vectors = np.linalg.eigh(z.T @ z / np.sqrt(squares * squares.T))
    return (vectors * np.maximum(values, 0.02)) @ vectors.T


def _sample(chains: list[Chain], deadline: float) -> tuple[list[list[Normals]], float]:
    """The last round's draws, each from every chain, and how far they had drifted.

    Rounds go on until the chains have forgotten their starts. Past the deadline none is thinned.
    """
    shown = progress.present()
    shown.stage("Fitting the imputer's model", _ROUNDS[0] * _KEPT)
    draws: collections.deque[list[Normals]] = collections.deque(maxlen=2 * _KEPT)
    drift = np.inf
    for done in range(1, _ROUNDS[1] + 1):
        for _ in range(_KEPT):
            sweeps = _THINNING if time.perf_counter() < deadline else 1
            for chain in chains * sweeps:
                chain.sweep()
            draws.append([chain.normals for chain in chains])
            shown.advance(1)
        is_late = time.perf_counter() > deadline
        if done >= _ROUNDS[0] or (is_late and done > 1):
            moments = np.array([[own.moments() for own in draw] for draw in draws])
            before, after = moments.reshape(2, _KEPT * len(chains), -1)
            drift = float((abs(after.mean(0) - before.mean(0)) / after.std(0)).max())
            if drift < MOST_DRIFT or is_late:
                break
    return list(draws)[-_KEPT:], drift


def _shortfall(sweeps: int, seconds: float) -> str:
    remedy = f"Allow more than {seconds:g} seconds"
    if sweeps == _ROUNDS[1] * _ROUND:
        remedy = "Leave out columns that are mostly missing, or that others settle exactly"
    return (
        f"The imputer's chains had not settled after {sweeps} sweeps, so its values may be "
        f"biased. {remedy}."
    )


def _run_of(dataset: Dataset, kept: list[list[Normals]], seed: int) -> Run:
    """The latest draws come first, and neighbours are from different chains.

    Each draw's margins are its mixture's own, which the rest of the engine takes as tilted ones.
    """
    draws = [Draw(*each) for row in reversed(kept) for each in zip(row, _BLENDS, strict=True)]
    dataset = dataclasses.replace(dataset, attrition=True)
    copulas = [free_of_shared(x.weights, x.means, *x.scales_and_corr()) for x, _ in draws]
    free = np.hstack([copulas, *(_tilts(dataset, j, draws) for j in range(len(dataset.columns)))])
    posterior = _posterior(kept, [str(column.name) for column in dataset.columns])
    names, series = scalars(posterior)
    diagnosed = diagnostics.diagnose(series)
    report = {
        "max_r_hat": float(diagnosed["r_hat"].max()),
        "min_ess_bulk": float(diagnosed["ess_bulk"].min()),
        "min_ess_tail": float(diagnosed["ess_tail"].min()),
        "modes": [],
    }
    return Run(
        spec=CopulaSpec.parse(f"normal_mixture(components={len(kept[0][0].weights)},shared=1)"),
        dataset=dataset,
        periods=Timeline.of(dataset, None).order,
        settings={"method": "mcmc", "seed": seed, "two_stage": False, "dtype": "float64"},
        diagnostics=dict(report),
        geometry=Geometry(free, free[0], np.zeros((free.shape[1], 0))),
        posterior=posterior,
        sample_stats=xr.Dataset(),
        summary=diagnostics.summarise(names, series, diagnosed),
        latent=draws,
    )


def _tilts(dataset: Dataset, j: int, draws: list[Draw]) -> np.ndarray:
    """The free values of a column's margin under each draw."""
    tilted = dataset.marginals.columns[j]
    assert isinstance(tilted, Tilted)

    def new_shares(observed: np.ndarray) -> np.ndarray:
        scores = special.ndtri(observed)[:, None]
        z = {blend: Scale([tilted.margin], blend).latent(scores)[:, 0] for blend in _BLENDS}
        return np.array([normals.shares_below(j, z[blend]) for normals, blend in draws])

    return tilted.nearest(new_shares)


def _posterior(kept: list[list[Normals]], columns: list[str]) -> xr.Dataset:
    found = [own.dependence() for chain in zip(*kept, strict=True) for own in chain]
    low, high, corr = (
        np.reshape(part, (CHAINS, _KEPT, *np.shape(part[0]))) for part in zip(*found, strict=True)
    )
    lead = "chain", "draw"
    return xr.Dataset(
        {
            "normal_mixture_lower_tail": (lead, low),
            "normal_mixture_upper_tail": (lead, high),
            "normal_mixture_rank_corr": ((*lead, "column_a", "column_b"), corr),
        },
        {"chain": range(CHAINS), "draw": range(_KEPT), "column_a": columns, "column_b": columns},
    )
