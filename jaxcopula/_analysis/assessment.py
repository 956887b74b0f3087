"""One model's part in a comparison: its criteria row by row, by MCMC or maximum likelihood."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcopula._analysis import criteria
from jaxcopula._cells.chunked import dealt_rows
from jaxcopula._devices.planning import with_chains
from jaxcopula._fit.mcmc import sample_posterior
from jaxcopula._fit.ml import maximised
from jaxcopula._fit.problem import Problem, plan_for
from jaxcopula._fit.progress import Progress
from jaxcopula._numerics.arrays import replace
from jaxcopula._optimise.maximum import maximum_nearby
from jaxcopula._posterior.objective import Objective
from jaxcopula._posterior.predictive import log_likelihoods, log_likelihoods_at
from jaxcopula._runs.checkpointer import Checkpointer

HIGH_K = 0.7
# A fold's score is a posterior mean of a smooth function, which takes few draws.
_FOLD_CHAINS = 2
_FOLD_LENGTH = 400
_FOLD_DRAWS = 200
_FOLD_RHAT = 1.2

Assessed = tuple[dict[str, np.ndarray], dict[str, object]]
"""The criteria by row, of which the first ranks the models, and the fits' diagnostics."""
Folds = Int[np.ndarray, " row"]


def by_mcmc(problem: Problem, fold: Folds, shown: Progress) -> Assessed:
    def every_criterion(logs: np.ndarray, weights: np.ndarray) -> np.ndarray:
        loo = criteria.psis_loo(logs, weights)
        return np.array([*loo, criteria.dic3(logs), criteria.log_mean(logs)])

    plan = plan_for(problem)
    outcome, whole = sample_posterior(problem, plan, Progress(), Checkpointer())
    run = outcome.run
    loo, k, dic3, within = _over_draws(problem, whole, run.draws, every_criterion)
    converged = run.diagnostics["converged"]
    shown.advance(1)

    cv = np.full_like(loo, np.nan)
    plan = plan._replace(layout=with_chains(plan.layout, min(_FOLD_CHAINS, plan.layout.chains)))
    brief = dataclasses.replace(problem.settings, draws=_FOLD_LENGTH)
    for held, masked in _folds(dataclasses.replace(problem, settings=brief), fold):
        outcome, objective = sample_posterior(
            masked, plan, Progress(), Checkpointer(), whole.posterior
        )
        run = outcome.run
        free = run.draws[:: max(1, len(run.draws) // _FOLD_DRAWS)]
        means = _over_draws(masked, objective, free, lambda logs, _: criteria.log_mean(logs))
        cv[held] = means[held]
        converged &= run.diagnostics["max_r_hat"] < _FOLD_RHAT
        shown.advance(1)
    facts = {
        "p_loo": (within - loo) @ problem.dataset.weights,
        "max_pareto_k": k.max(),
        "high_k_rows": int((k > HIGH_K).sum()),
        "converged": bool(converged),
    }
    return _with_cv(cv, fold, loo=loo, dic3=dic3), facts


def by_maximum(problem: Problem, fold: Folds, shown: Progress) -> Assessed:
    """Each fold climbs from the whole table's maximum."""
    plan = plan_for(problem)
    whole, naming = problem.build(plan)
    outcome, found = maximised(problem, whole, naming, Progress())
    report = outcome.run.diagnostics
    deviance = -2 * _at(problem, whole.tuned(found.position), found.position)
    # The rows share out the penalty, so that their totals are the fit's own criteria.
    weights = problem.dataset.weights
    totals = {
        name: deviance + (report[name] - deviance @ weights) / weights.sum()
        for name in ("bic", "aic")
    }
    converged = found.converged
    shown.advance(1)

    cv = np.full_like(deviance, np.nan)
    for held, masked in _folds(problem, fold):
        objective = masked.build(plan, like=whole.posterior)[0].tuned(found.position)
        top = maximum_nearby(objective, found)
        cv[held] = _at(masked, objective, top.position)[held]
        converged &= top.converged
        shown.advance(1)
    facts = {name: report[name] for name in ("log_likelihood", "parameters")}
    return _with_cv(cv, fold, **totals), facts | {"converged": bool(converged)}


ASSESSORS = {"mcmc": by_mcmc, "ml": by_maximum}


def _folds(problem: Problem, fold: Folds) -> Iterator[tuple[Bool[np.ndarray, " row"], Problem]]:
    """Held-out rows stay in the table, masked, so that every fold has the whole fit's shapes."""
    for number in range(fold.max() + 1):
        held = fold == number
        training = problem.dataset.refitted(~held * problem.dataset.weights)
        yield held, dataclasses.replace(problem, dataset=training, held_out=held)


def _with_cv(cv: np.ndarray, fold: Folds, **others: np.ndarray) -> dict[str, np.ndarray]:
    return {"cv": cv, **others} if fold.max() >= 0 else others


def _over_draws(
    problem: Problem,
    objective: Objective,
    free: np.ndarray,
    criterion: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """A criterion of the scores (draw, row) and the rows' weights, for one chunk at a time."""
    posterior = replace(objective.posterior, measure="joint")
    copies = problem.copies()
    weights = problem.dataset.weights[copies.is_first]
    found = []
    for number, own in enumerate(dealt_rows(weights, posterior.count)[1]):
        logs = log_likelihoods(posterior, number, free)
        found.append(criterion(logs - _widths(objective, number), own))
    return objective.chunked.in_order(found)[..., copies.place]


def _at(problem: Problem, objective: Objective, free: np.ndarray) -> Float[np.ndarray, " row"]:
    """The scores at one free vector."""
    posterior = replace(objective.posterior, measure="joint")
    found = [
        log_likelihoods_at(posterior, number, free) - _widths(objective, number)
        for number in range(posterior.count)
    ]
    return objective.chunked.in_order(found)[problem.copies().place]


def _widths(objective: Objective, number: int) -> np.ndarray | float:
    """What a score takes off a chunk's log-likelihoods, unless margins that move have done so."""
    if objective.posterior.margins is not None:
        return 0.0
    return np.asarray(objective.chunked.chunks[number].log_width).sum(1)
