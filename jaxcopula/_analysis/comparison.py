"""`jaxcopula.compare`."""

import dataclasses
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int
from numpy.typing import ArrayLike, DTypeLike

from jaxcopula._analysis import criteria
from jaxcopula._analysis.contest import enter
from jaxcopula._copulas.base import Copula
from jaxcopula._devices.planning import with_chains
from jaxcopula._errors import ConvergenceWarning, FitWarning
from jaxcopula._fit.mcmc import sample_posterior
from jaxcopula._fit.prepare import applied
from jaxcopula._fit.problem import Problem, plan_for
from jaxcopula._fit.progress import Progress, shown_if
from jaxcopula._fit.settings import Settings, uses
from jaxcopula._margins.family import Margin
from jaxcopula._numerics.arrays import replace
from jaxcopula._numerics.threads import blas_threads_for
from jaxcopula._posterior.objective import Objective
from jaxcopula._posterior.predictive import log_likelihoods
from jaxcopula._runs.checkpointer import Checkpointer

PAPERS_MODELS = (
    "clayton",
    "gumbel",
    "gaussian",
    "gaussian+clayton",
    "gaussian+gumbel",
    "clayton+gumbel",
    "gaussian+clayton+gumbel",
)
FOLDS = 5
_HIGH_K = 0.7
# A fold's score is a posterior mean of a smooth function, which takes few draws.
_FOLD_CHAINS = 2
_FOLD_LENGTH = 400
_FOLD_DRAWS = 200
_FOLD_RHAT = 1.2


def compare(
    frame: pd.DataFrame,
    copulas: Sequence[str | Copula] | Mapping[str, Mapping[str, object]] = PAPERS_MODELS,
    *,
    columns: Sequence[Hashable] | None = Settings.columns,
    periods: Sequence[Hashable] | bool | None = Settings.periods,
    id: Hashable | None = Settings.id,
    time: Hashable | None = Settings.time,
    value: Hashable | Sequence[Hashable] | None = Settings.value,
    missing: Sequence[float] | Mapping[Hashable, Sequence[float]] = Settings.missing,
    margins: Mapping[Hashable, object] | str | Margin | None = Settings.margins,
    prior: Mapping[str, object] | None = Settings.prior,
    folds: int = FOLDS,
    groups: Hashable | ArrayLike | None = None,
    chains: int | None = Settings.chains,
    warmup: int | None = Settings.warmup,
    draws: int | None = Settings.draws,
    seed: int = Settings.seed,
    dtype: DTypeLike = Settings.dtype,
    device: str | jax.Device | Sequence[jax.Device] | None = Settings.device,
    progress: bool = Settings.progress,
) -> pd.DataFrame:
    """Rank models of one table by cross-validation, PSIS-LOO and DIC3.

    Parameters
    ----------
    frame
        The table.
    copulas
        The specs or copulas to compare; by default, the paper's seven. To compare margins too, give
        a dict from a name to that model's own `copula` and `margins`. Scores are then of the kind
        "joint".
    folds
        The number of folds, in each of which the margins and the copula are fitted again. With 0
        there is no cross-validation, and `loo` ranks the models.
    groups
        A column's name, or a label for each row. A group's rows share a fold.
    columns, periods, id, time, value, missing, margins
        How the table is read, as in `fit`.
    prior, chains, warmup, draws, seed, dtype, device, progress
        How each model is fitted, as in `fit`. A model takes the entries of `prior` that suit it.

    Returns
    -------
    DataFrame
        A row for each model, the best first. `cv` and `loo` are mean log predictive scores in nats
        a row, as in `Fit.score`, and higher is better. `dic3` is a total, and lower is better. Each
        has its difference from the first model, with a standard error.

    Examples
    --------
    >>> frame = pd.DataFrame(jc.Clayton(2.0).sample(jax.random.key(0), 300, 2), columns=["a", "b"])
    >>> list(jc.compare(frame, ["gumbel", "clayton"], folds=0).index)
    ['clayton', 'gumbel']
    """
    given = locals()
    with applied(Settings(**{name: given[name] for name in uses("compare")})) as settings:
        contest = enter(frame, copulas, folds, groups, settings)
        for doubt in contest.doubts:
            warnings.warn(doubt, FitWarning, stacklevel=2)
        by_row = {}
        facts = {}
        with shown_if(progress) as shown:
            for name, problem in contest.problems.items():
                shown.stage(f"Fitting {name}", 1 + folds)
                places = contest.places(problem)
                with blas_threads_for(problem.template.size):
                    found, facts[name] = _assess(problem, contest.fold[places], shown)
                by_row[name] = {key: values[np.argsort(places)] for key, values in found.items()}
    ranking = _rank(by_row, contest.group, "cv" if folds else "loo")
    ranking = ranking.join(pd.DataFrame.from_dict(facts, "index"))
    ranking.attrs = {"measure": contest.measure}
    _warn(ranking)
    return ranking


def _assess(
    problem: Problem, fold: Int[np.ndarray, " row"], shown: Progress
) -> tuple[dict[str, np.ndarray], dict[str, object]]:
    """One model's criteria by row, and its diagnostics."""

    def every_criterion(logs: np.ndarray) -> np.ndarray:
        return np.array([*criteria.psis_loo(logs), criteria.dic3(logs), criteria.log_mean(logs)])

    plan = plan_for(problem)
    outcome, whole = sample_posterior(problem, plan, Progress(), Checkpointer())
    run = outcome.run
    loo, k, dic3, within = _by_row(problem, whole, run.draws, every_criterion)
    converged = run.diagnostics["converged"]
    shown.advance(1)

    cv = np.full_like(loo, np.nan)
    plan = plan._replace(layout=with_chains(plan.layout, min(_FOLD_CHAINS, plan.layout.chains)))
    brief = dataclasses.replace(problem.settings, draws=_FOLD_LENGTH)
    for number in range(fold.max() + 1):
        # Held-out rows stay in the table, masked, so that every fold has the whole fit's shapes.
        held = fold == number
        training = problem.dataset.refitted(~held * 1.0)
        masked = dataclasses.replace(problem, dataset=training, settings=brief, held_out=held)
        outcome, objective = sample_posterior(
            masked, plan, Progress(), Checkpointer(), whole.posterior
        )
        run = outcome.run
        free = run.draws[:: max(1, len(run.draws) // _FOLD_DRAWS)]
        cv[held] = _by_row(masked, objective, free, criteria.log_mean)[held]
        converged &= run.diagnostics["max_r_hat"] < _FOLD_RHAT
        shown.advance(1)
    facts = {
        "p_loo": (within - loo).sum(),
        "max_pareto_k": k.max(),
        "high_k_rows": int((k > _HIGH_K).sum()),
        "converged": bool(converged),
    }
    return {"cv": cv, "loo": loo, "dic3": dic3}, facts


def _by_row(
    problem: Problem,
    objective: Objective,
    free: np.ndarray,
    criterion: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """A criterion of the scores (draw, row), which are held for one chunk of rows at a time."""
    posterior = replace(objective.posterior, measure="joint")
    found = []
    for number, cells in enumerate(objective.chunked.chunks):
        logs = log_likelihoods(posterior, number, free)
        if posterior.margins is None:
            logs = logs - cells.log_width.sum(1)
        found.append(criterion(logs))
    return objective.chunked.in_order(found)[..., problem.distinct_rows()]


def _rank(by_row: dict[str, dict[str, np.ndarray]], group: np.ndarray, key: str) -> pd.DataFrame:
    specs = sorted(by_row, key=lambda spec: -by_row[spec][key].sum())
    sizes = np.bincount(group)
    columns: dict[str, np.ndarray] = {}
    for name in ("cv", "loo", "dic3") if key == "cv" else ("loo", "dic3"):
        rows = np.array([by_row[spec][name] for spec in specs])
        gaps = rows - rows[0]
        unit = 1 if name == "dic3" else len(group)
        # Rows of one group are not independent, so the error comes from the groups' totals.
        totals = np.array([np.bincount(group, gap - gap.mean()) for gap in gaps])
        error = np.sqrt((totals**2).sum(1) * len(sizes) / (len(sizes) - 1))
        found = {name: rows.sum(1), f"{name}_diff": gaps.sum(1), f"{name}_diff_se": error}
        columns |= {label: total / unit for label, total in found.items()}
    return pd.DataFrame(columns, pd.Index(specs, name="copula"))


def _warn(ranking: pd.DataFrame) -> None:
    if len(slow := ranking.index[~ranking["converged"]]):
        warnings.warn(
            f"The chains have not converged for {', '.join(slow)}, so those scores are rough. "
            "Fit the model alone to see why.",
            ConvergenceWarning,
            stacklevel=3,
        )
    if len(heavy := ranking.index[ranking["high_k_rows"] > 0]):
        warnings.warn(
            f"Some rows have a Pareto k above {_HIGH_K} under {', '.join(heavy)}, so `loo` may be "
            "too high there. Rely on `cv`.",
            FitWarning,
            stacklevel=3,
        )
