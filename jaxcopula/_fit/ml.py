"""Fit by maximum likelihood, with standard errors and information criteria."""

import math

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from jaxcopula._fit.estimate import KEPT_DRAWS, Estimate
from jaxcopula._fit.problem import Problem
from jaxcopula._fit.progress import Progress
from jaxcopula._fit.run import Geometry
from jaxcopula._inference.maximum import Maximum, maximum_likelihood
from jaxcopula._numerics.arrays import float_type


def maximise_likelihood(problem: Problem, seed: int, progress: Progress) -> Estimate:
    progress.stage("Maximising the likelihood from several starts")
    found = maximum_likelihood(problem.target, problem.spec.twins, seed)
    if problem.first is not None:
        centre, root = problem.normal_limit(found.position, found.root)
        flat = np.pad(found.flat, ((0, len(centre) - len(found.flat)), (0, 0)))
        height = found.log_likelihood + problem.first.log_density
        found = found._replace(position=centre, root=root, flat=flat, log_likelihood=height)
    summary = _summarise(problem, found)
    size, rows = len(found.position), problem.model.rows
    report = {
        "converged": bool(found.converged),
        "log_likelihood": found.log_likelihood,
        "parameters": size,
        "aic": 2 * size - 2 * found.log_likelihood,
        "bic": math.log(rows) * size - 2 * found.log_likelihood,
        "modes": [
            {"log_likelihood": float(value), "starts": starts} for value, starts in found.optima
        ],
    }
    position = found.position[None, None].astype(float_type())
    doubts = problem.interpolation_doubts(position)
    if len(blank := summary.index[summary["sd"].isna()]):
        doubts.append(
            "There is no standard error for "
            f"{', '.join(blank[:5])}{' and others' * (len(blank) > 5)}: the estimate is at the "
            "edge of its range or is not identified. Drop a component, or use method='mcmc'."
        )
    shortfall = (
        "The optimiser has not converged. Try another `seed`, fewer components, or method='mcmc'."
    )
    noise = np.random.default_rng(seed).normal(size=(KEPT_DRAWS, found.root.shape[1]))
    return Estimate(
        Geometry(found.position + noise @ found.root.T, found.position, found.root),
        problem.dataset(position),
        xr.Dataset(),
        summary,
        report,
        doubts,
        None if found.converged else shortfall,
    )


def _summarise(problem: Problem, found: Maximum) -> pd.DataFrame:
    """Standard errors by the delta method. An interval's ends are mapped from the free scale, so
    they stay within the parameter's range."""

    def at(offsets: np.ndarray) -> np.ndarray:
        return problem.scalars((found.position + offsets)[None], relabel=False)[1][:, 0]

    names, estimate = problem.scalars(found.position[None, None], relabel=False)
    step = 1e-5 if float_type() == np.float64 else 1e-2
    moves = step * np.eye(len(found.position))
    slopes = (at(moves) - at(-moves)) / (2 * step)
    loadings = slopes @ found.root
    error = np.linalg.norm(loadings, axis=1)
    reach = special.ndtri(0.975) * (loadings / np.maximum(error, 1e-300)[:, None]) @ found.root.T
    ends = {"sd": error, "lower_95": np.diag(at(-reach)), "upper_95": np.diag(at(reach))}
    flat = np.linalg.norm(slopes @ found.flat, axis=1) >= 0.3 * np.linalg.norm(slopes, axis=1)
    columns = {
        "mean": estimate.ravel(),
        **{key: np.where(flat, np.nan, value) for key, value in ends.items()},
    }
    return pd.DataFrame(columns, index=pd.Index(names, name="parameter"))
