"""Fit by maximum likelihood, with standard errors and information criteria."""

import math

import numpy as np
import xarray as xr

from jaxcopula._devices.planning import DevicePlan
from jaxcopula._fit import edges
from jaxcopula._fit.doubts import interpolation_doubts
from jaxcopula._fit.method import KEPT_DRAWS, AbstractMethod, Outcome, run_of
from jaxcopula._fit.problem import Problem
from jaxcopula._fit.progress import Progress
from jaxcopula._numerics.arrays import float_type
from jaxcopula._optimise.maximum import Maximum, maximum_likelihood
from jaxcopula._optimise.standard_errors import summarise
from jaxcopula._posterior.naming import Naming
from jaxcopula._posterior.objective import Objective
from jaxcopula._runs.checkpointer import Checkpointer
from jaxcopula._runs.run import Geometry


class MaximumLikelihood(AbstractMethod):
    is_bayesian = False

    def fit(
        self, problem: Problem, plan: DevicePlan, progress: Progress, checkpointer: Checkpointer
    ) -> Outcome:
        objective, naming = problem.build(plan, checkpointer.recall)
        return maximised(problem, objective, naming, progress)[0]


def maximised(
    problem: Problem, objective: Objective, naming: Naming, progress: Progress
) -> tuple[Outcome, Maximum]:
    """The run, and the objective's own maximum, which leaves out any margins that are held."""
    progress.stage("Maximising the likelihood from several starts")
    found = climbed = maximum_likelihood(objective, problem.spec.twins, problem.settings.seed)
    if naming.held is not None:
        centre, root = naming.normal_limit(found.position, found.root)
        flat = np.pad(found.flat, ((0, len(centre) - len(found.flat)), (0, 0)))
        height = found.log_likelihood + naming.held.log_density
        found = found._replace(position=centre, root=root, flat=flat, log_likelihood=height)
    summary = summarise(naming, found.position, found.root, found.flat)
    summary.loc[summary.index.isin(edges.unseen_pairs(problem)), summary.columns[1:]] = np.nan

    position = found.position[None, None].astype(float_type())
    doubts = interpolation_doubts(problem.spec, objective.posterior, position)
    doubts += edges.doubts(problem, summary)
    shortfall = None
    if not found.converged:
        simpler = "fewer components" if len(problem.spec.terms) > 1 else "a simpler model"
        shortfall = (
            f"The optimiser has not converged. Try another `seed`, {simpler}, or method='mcmc'."
        )
    size = len(found.position)
    report = {
        "converged": bool(found.converged),
        "log_likelihood": found.log_likelihood,
        "parameters": size,
        "aic": 2 * size - 2 * found.log_likelihood,
        "bic": math.log(objective.posterior.rows) * size - 2 * found.log_likelihood,
        "modes": [{"log_likelihood": float(x), "starts": starts} for x, starts in found.optima],
    }
    rng = np.random.default_rng(problem.settings.seed)
    draws = found.position + rng.normal(size=(KEPT_DRAWS, found.root.shape[1])) @ found.root.T
    geometry = Geometry(draws, found.position, found.root)
    run = run_of(problem, report, geometry, naming.labelled(position), xr.Dataset(), summary)
    return Outcome(run, doubts, shortfall), climbed
