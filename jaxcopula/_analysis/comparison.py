"""`jaxcopula.compare`."""

import dataclasses
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcopula._analysis import criteria
from jaxcopula._analysis.contest import prepare
from jaxcopula._data.periods import chosen_columns
from jaxcopula._devices import processes
from jaxcopula._devices.planning import with_chains
from jaxcopula._errors import ConvergenceWarning, FitWarning
from jaxcopula._fit import mcmc
from jaxcopula._fit.problem import Problem, plan_for
from jaxcopula._fit.progress import Progress, shown_if
from jaxcopula._fit.settings import Settings
from jaxcopula._numerics.arrays import replace
from jaxcopula._posterior.predictive import log_likelihoods
from jaxcopula._validate import check_flags, dtype_name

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
_FOLD_CHAINS, _FOLD_LENGTH, _FOLD_DRAWS = 2, 400, 200
_FOLD_RHAT = 1.2


def compare(
    frame: Any,
    copulas: Sequence[str] | Mapping[str, Any] = PAPERS_MODELS,
    *,
    columns: Sequence[Hashable] | None = None,
    periods: Sequence[Hashable] | bool | None = None,
    id: Hashable | None = None,
    time: Hashable | None = None,
    value: Hashable | Sequence[Hashable] | None = None,
    missing: Sequence[float] | Mapping[Hashable, Sequence[float]] = (),
    margins: Mapping[Hashable, Any] | str | None = None,
    prior: Mapping[str, Any] | None = None,
    folds: int = FOLDS,
    groups: Any = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    dtype: Any = "float64",
    device: Any = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Rank models of one table by cross-validation, PSIS-LOO and DIC3; the best comes first.

    `cv` and `loo` are mean log predictive scores in nats a row, as in `Fit.score`, and higher is
    better. `dic3` is a total, and lower is better. Each has its difference from the first model,
    with a standard error. The other settings are those of `jaxcopula.fit`.

    Parameters
    ----------
    copulas
        The specs to compare; by default, the paper's seven. To compare margins too, give a dict
        from a name to that model's own `copula` and `margins`. Scores are then of kind "joint".
    folds
        The number of folds, in each of which the margins and the copula are fitted again. With 0
        there is no cross-validation, and `loo` ranks the models.
    groups
        A column's name, or a label for each row. A group's rows share a fold.
    """
    settings = Settings(chains=chains, warmup=warmup, draws=draws, seed=seed)
    dtype, devices = dtype_name(dtype), processes.find_devices(device)
    check_flags(progress=progress)
    reading = {
        "names": chosen_columns(columns, periods),
        "long": (id, time, value),
        "missing": missing,
    }
    contest = prepare(frame, copulas, reading, margins, prior, folds, groups, settings, periods)
    for doubt in contest.doubts:
        warnings.warn(doubt, FitWarning, stacklevel=2)

    by_row, facts = {}, {}
    with (
        jax.enable_x64(dtype == "float64"),
        jax.default_device(processes.local_device(devices)),
        shown_if(progress) as shown,
    ):
        for name, (spec, own, dataset, place) in contest.entries.items():
            shown.stage(f"Fitting {name}", 1 + folds)
            dataset = dataclasses.replace(dataset)  # whose margins are then built in this precision
            problem = Problem.build(
                spec, own, dataset, settings, plan_for(spec, dataset, settings, devices)
            )
            found, facts[name] = _assess(problem, contest.fold[place], settings, shown)
            by_row[name] = {key: values[np.argsort(place)] for key, values in found.items()}
    table = _rank(by_row, contest.group, "cv" if folds else "loo").join(
        pd.DataFrame.from_dict(facts, "index")
    )
    table.attrs = {"measure": contest.measure}
    _warn(table)
    return table


def _assess(
    problem: Problem,
    fold: np.ndarray,
    settings: Settings,
    shown: Progress,
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """One model's criteria by row, and its diagnostics."""
    whole = mcmc.sample_posterior(problem, settings, Progress())
    loo, k, dic3, within = _by_row(
        problem,
        whole.geometry.draws,
        lambda logs: [*criteria.psis_loo(logs), criteria.dic3(logs), criteria.log_mean(logs)],
    )
    shown.advance(1)
    by_row, converged = (
        {"cv": np.nan * loo, "loo": loo, "dic3": dic3},
        whole.diagnostics["converged"],
    )
    layout = problem.plan.layout
    plan = problem.plan._replace(layout=with_chains(layout, min(_FOLD_CHAINS, layout.chains)))
    brief = dataclasses.replace(settings, draws=_FOLD_LENGTH)
    for held in (fold == number for number in range(fold.max() + 1)):
        # Held-out rows stay in the table, masked, so that every fold has the whole fit's shapes.
        training = problem.dataset.refitted(~held * 1.0)
        masked = Problem.build(
            problem.spec,
            problem.posterior.prior,
            training,
            brief,
            plan,
            held_out=held,
            like=problem,
        )
        estimate = mcmc.sample_posterior(masked, brief, Progress())
        free = estimate.geometry.draws[:: max(1, len(estimate.geometry.draws) // _FOLD_DRAWS)]
        by_row["cv"][held] = _by_row(masked, free, criteria.log_mean)[held]
        converged &= estimate.diagnostics["max_r_hat"] < _FOLD_RHAT
        shown.advance(1)
    facts = {
        "p_loo": (within - loo).sum(),
        "max_pareto_k": k.max(),
        "high_k_rows": int((k > _HIGH_K).sum()),
        "converged": bool(converged),
    }
    return by_row, facts


def _by_row(
    problem: Problem, free: np.ndarray, criterion: Callable[[np.ndarray], Any]
) -> np.ndarray:
    """A criterion of the scores (draw, row), which are held for one chunk of rows at a time."""
    table, posterior = problem.objective.chunked, replace(problem.posterior, measure="joint")
    found = [
        criterion(
            log_likelihoods(posterior, number, free)
            - (posterior.margins is None) * cells.log_width.sum(1)
        )
        for number, cells in enumerate(table.chunks)
    ]
    return table.in_order(found)[..., problem.copy_of]


def _rank(by_row: dict[str, dict[str, np.ndarray]], group: np.ndarray, key: str) -> pd.DataFrame:
    specs = sorted(by_row, key=lambda spec: -by_row[spec][key].sum())
    sizes = np.bincount(group)
    columns: dict[str, np.ndarray] = {}
    for name in ("cv", "loo", "dic3")[key != "cv" :]:
        rows = np.array([by_row[spec][name] for spec in specs])
        gaps, unit = rows - rows[0], 1 if name == "dic3" else len(group)
        # Rows of one group are not independent, so the error comes from the groups' totals.
        totals = np.array([np.bincount(group, gap - gap.mean()) for gap in gaps])
        error = np.sqrt((totals**2).sum(1) * len(sizes) / (len(sizes) - 1))
        found = {name: rows.sum(1), f"{name}_diff": gaps.sum(1), f"{name}_diff_se": error}
        columns |= {label: total / unit for label, total in found.items()}
    return pd.DataFrame(columns, pd.Index(specs, name="copula"))


def _warn(table: pd.DataFrame) -> None:
    if len(slow := table.index[~table["converged"]]):
        warnings.warn(
            f"The chains have not converged for {', '.join(slow)}, so those scores are rough. "
            "Fit the model alone to see why.",
            ConvergenceWarning,
            stacklevel=3,
        )
    if len(heavy := table.index[table["high_k_rows"] > 0]):
        warnings.warn(
            f"Some rows have a Pareto k above {_HIGH_K} under {', '.join(heavy)}, so `loo` may be "
            "too high there. Rely on `cv`.",
            FitWarning,
            stacklevel=3,
        )
