"""Fit by maximum likelihood, with standard errors and information criteria."""

import math

import numpy as np
import xarray as xr

from jaxcopula._fit import edges
from jaxcopula._fit.estimate import KEPT_DRAWS, Estimate
from jaxcopula._fit.problem import Problem
from jaxcopula._fit.progress import Progress
from jaxcopula._fit.standard_errors import summarise
from jaxcopula._numerics.arrays import float_type
from jaxcopula._optimise.maximum import maximum_likelihood
from jaxcopula._runs.run import Geometry


def maximise_likelihood(problem: Problem, seed: int, progress: Progress) -> Estimate:
    progress.stage("Maximising the likelihood from several starts")
    found = maximum_likelihood(problem.objective, problem.spec.twins, seed)
    if problem.first is not None:
        centre, root = problem.normal_limit(found.position, found.root)
        flat = np.pad(found.flat, ((0, len(centre) - len(found.flat)), (0, 0)))
        height = found.log_likelihood + problem.first.log_density
        found = found._replace(position=centre, root=root, flat=flat, log_likelihood=height)
    summary = summarise(problem, found)
    summary.loc[summary.index.isin(edges.unseen_pairs(problem)), summary.columns[1:]] = np.nan
    size, rows = len(found.position), problem.posterior.rows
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
    doubts += edges.doubts(problem, summary)
    simpler = "fewer components" if len(problem.spec.terms) > 1 else "a simpler model"
    shortfall = f"The optimiser has not converged. Try another `seed`, {simpler}, or method='mcmc'."
    noise = np.random.default_rng(seed).normal(size=(KEPT_DRAWS, found.root.shape[1]))
    return Estimate(
        Geometry(found.position + noise @ found.root.T, found.position, found.root),
        problem.labelled(position),
        xr.Dataset(),
        summary,
        report,
        doubts,
        None if found.converged else shortfall,
    )
