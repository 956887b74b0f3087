"""`jaxcopula.compare`."""

import dataclasses
import hashlib
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcopula._analysis import criteria
from jaxcopula._copulas.base import check_count
from jaxcopula._copulas.spec import Prior, Spec
from jaxcopula._errors import ConvergenceWarning, FitWarning, InputError, suggest
from jaxcopula._fit import checks, mcmc
from jaxcopula._fit.columns import Column, as_frame, pick_columns, read_columns
from jaxcopula._fit.estimate import Problem, plan_for
from jaxcopula._fit.progress import Progress, shown_if
from jaxcopula._fit.settings import Settings
from jaxcopula._inference import processes
from jaxcopula._inference.planning import with_chains
from jaxcopula._inference.predictive import log_likelihoods

PAPERS_MODELS = (
    "clayton",
    "gumbel",
    "gaussian",
    "gaussian+clayton",
    "gaussian+gumbel",
    "clayton+gumbel",
    "gaussian+clayton+gumbel",
)
_HIGH_K = 0.7
# A fold's score is a posterior mean of a smooth function, which takes few draws.
_FOLD_CHAINS, _FOLD_LENGTH, _FOLD_DRAWS = 2, 400, 200
_FOLD_RHAT = 1.2


def compare(
    frame: Any,
    copulas: Sequence[str] = PAPERS_MODELS,
    *,
    columns: Sequence[Hashable] | None = None,
    margins: Mapping[Hashable, Any] | str | None = None,
    prior: Mapping[str, Any] | None = None,
    folds: int = 5,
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
        The specs to compare; by default, the paper's seven.
    folds
        The number of folds, in each of which the margins and the copula are fitted again. With 0
        there is no cross-validation, and `loo` ranks the models.
    groups
        A column's name, or a label for each row. A group's rows share a fold.
    """
    specs, dtype, frame = _read_specs(copulas), checks.dtype_name(dtype), as_frame(frame)
    settings = Settings(chains=chains, warmup=warmup, draws=draws, seed=seed)
    devices = processes.find_devices(device)
    if draws is not None and draws * (chains or 4) < 100:
        raise InputError("PSIS-LOO needs at least 100 draws over all chains. Raise `draws`.")
    if groups is not None and np.isscalar(groups):
        columns = [name for name in frame if name != groups] if columns is None else columns
        groups = pick_columns(frame, [groups])[0]
    modelled, values = read_columns(frame, columns, margins)
    order = np.lexsort(values.T)
    values, group = values[order], _group_numbers(groups, order)
    fold = _deal_folds(group, folds, seed)
    for doubt in checks.table_doubts(modelled, values):
        warnings.warn(doubt, FitWarning, stacklevel=2)
    checks.dependence_doubts(modelled, values, "", positive=False)

    by_row, facts = {}, {}
    with (
        jax.enable_x64(dtype == "float64"),
        jax.default_device(processes.local_device(devices)),
        shown_if(progress) as shown,
    ):
        for spec, own in zip(specs, _share_prior(prior, specs, len(modelled)), strict=True):
            shown.stage(f"Fitting {spec}", 1 + folds)
            plan = plan_for(spec, modelled, values, settings, devices)
            problem = Problem.build(spec, own, modelled, values, plan)
            by_row[str(spec)], facts[str(spec)] = _assess(
                problem, modelled, values, fold, settings, shown
            )
    table = _rank(by_row, group, "cv" if folds else "loo").join(
        pd.DataFrame.from_dict(facts, "index")
    )
    table.attrs = {"measure": fingerprint(modelled, values)}
    _warn(table)
    return table


def fingerprint(columns: Sequence[Column], values: np.ndarray) -> str:
    """Names the table and its atoms. Scores are comparable only where it is the same."""
    atoms = np.concatenate([column.margin.is_atom for column in columns])
    table = np.where(np.isnan(values), np.inf, values + 0.0)
    return hashlib.sha256(table[np.lexsort(table.T)].tobytes() + atoms.tobytes()).hexdigest()


def _assess(
    problem: Problem,
    columns: list[Column],
    values: np.ndarray,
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
        refitted = [_refit(c, x) for c, x in zip(columns, values[~held].T, strict=True)]
        masked = Problem.build(
            problem.spec, problem.model.prior, refitted, values, plan, weights=~held, like=problem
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
    table = problem.target.table
    found = [
        criterion(log_likelihoods(problem.model, number, free) - cells.log_width.sum(1))
        for number, cells in enumerate(table.chunks)
    ]
    return table.in_order(found)[..., problem.copy_of]


def _refit(column: Column, x: np.ndarray) -> Column:
    """The margin of the training rows, with the atoms that the whole table decided."""
    if np.isnan(x).all():
        raise InputError(f"Column {column.name!r} is empty outside one fold. Use more `folds`.")
    return dataclasses.replace(column, margin=column.margin.refitted(x))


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


def _read_specs(copulas: Any) -> list[Spec]:
    specs = [Spec.parse(text) for text in ([copulas] if isinstance(copulas, str) else copulas)]
    if not specs:
        raise InputError("`copulas` is empty. List specs such as ['gaussian', 'gaussian+clayton'].")
    return list(dict.fromkeys(specs))


def _share_prior(prior: Any, specs: list[Spec], dim: int) -> list[Prior]:
    """Each model takes the entries that name its parameters."""
    if prior is not None and not isinstance(prior, Mapping):
        raise InputError(f"`prior` must be a dict such as {{'theta': (2, 0.5)}}, not {prior!r}.")
    priors, known = [], set()
    for spec in specs:
        template = spec.template(dim)
        keys = Prior.keys(spec.names, template)
        own = {key: value for key, value in (prior or {}).items() if key in keys}
        priors.append(Prior.resolve(own, spec.names, template))
        known |= set(keys)
    for key in set(prior or {}) - known:
        raise InputError(f"No model has a prior called {key!r}. {suggest(key, sorted(known))}")
    return priors


def _group_numbers(groups: Any, order: np.ndarray) -> np.ndarray:
    if groups is None:
        return np.arange(len(order))
    if np.shape(groups) != order.shape or pd.isna(groups).any():
        raise InputError(
            f"`groups` needs one label for each of the {len(order)} rows, none missing."
        )
    return np.unique(np.asarray(groups).astype(str), return_inverse=True)[1][order]


def _deal_folds(group: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Each row's fold, or -1 for all if there are none."""
    check_count("folds", folds, least=0)
    count = group.max() + 1
    if folds == 1 or max(folds, 2) > count:
        raise InputError(
            f"`folds` must be 0, or from 2 to the number of rows or groups ({count}), not {folds}."
        )
    return np.random.default_rng(seed).permutation(count)[group] % folds if folds else 0 * group - 1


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
