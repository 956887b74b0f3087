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
from jaxcopula._cells.cells import Kind
from jaxcopula._copulas.base import check_count, replace
from jaxcopula._copulas.spec import Prior, Spec
from jaxcopula._errors import ConvergenceWarning, FitWarning, InputError, suggest
from jaxcopula._fit import checks, mcmc
from jaxcopula._fit.columns import as_frame, pick_columns
from jaxcopula._fit.intake import read_sample
from jaxcopula._fit.long import Long
from jaxcopula._fit.periods import column_times, time_order
from jaxcopula._fit.problem import Problem, plan_for
from jaxcopula._fit.progress import Progress, shown_if
from jaxcopula._fit.sample import Sample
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
    copulas: Sequence[str] | Mapping[str, Any] = PAPERS_MODELS,
    *,
    columns: Sequence[Hashable] | None = None,
    id: Hashable | None = None,
    time: Hashable | None = None,
    value: Hashable | Sequence[Hashable] | None = None,
    missing: Sequence[float] | Mapping[Hashable, Sequence[float]] = (),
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
        The specs to compare; by default, the paper's seven. To compare margins too, give a dict
        from a name to that model's own `copula` and `margins`. Scores are then of kind "joint".
    folds
        The number of folds, in each of which the margins and the copula are fitted again. With 0
        there is no cross-validation, and `loo` ranks the models.
    groups
        A column's name, or a label for each row. A group's rows share a fold.
    """
    models, dtype, frame = _read_models(copulas, margins), checks.dtype_name(dtype), as_frame(frame)
    settings = Settings(chains=chains, warmup=warmup, draws=draws, seed=seed)
    devices = processes.find_devices(device)
    if draws is not None and draws * (chains or 4) < 100:
        raise InputError("PSIS-LOO needs at least 100 draws over all chains. Raise `draws`.")
    if groups is not None and np.isscalar(groups):
        layout, name = Long.of(frame, id, time, value), groups
        groups = pick_columns(layout.widen(frame, (), [name]) if layout else frame, [name])[0]
        frame = frame if layout else frame.drop(columns=name)
    prior, margin_prior = checks.split_prior(prior)
    read = [
        read_sample(frame, columns, own, long=(id, time, value), missing=missing)
        for _, own in models.values()
    ]
    (first, order), specs = read[0], [spec for spec, _ in models.values()]
    for name, (sample, _) in zip(models, read, strict=True):
        if fingerprint(sample) != fingerprint(first):
            raise InputError(
                f"The scores of {name!r} and {next(iter(models))!r} would be against different "
                "measures. Give them the same `columns`, with the same ones parametric and the "
                "same cells discrete."
            )
    times = column_times(first, None)
    specs, group = [spec.at_times(times) for spec in specs], _group_numbers(groups, order)
    fold = _deal_folds(group, folds, seed)
    for doubt in checks.table_doubts(first, time_order(times)):
        warnings.warn(doubt, FitWarning, stacklevel=2)

    by_row, facts = {}, {}
    with (
        jax.enable_x64(dtype == "float64"),
        jax.default_device(processes.local_device(devices)),
        shown_if(progress) as shown,
    ):
        priors = _share_prior(prior, specs, len(first.columns))
        for name, spec, own, (sample, rows) in zip(models, specs, priors, read, strict=True):
            shown.stage(f"Fitting {name}", 1 + folds)
            sample, place = dataclasses.replace(sample, prior=margin_prior), np.argsort(order)[rows]
            problem = Problem.build(
                spec, own, sample, settings, plan_for(spec, sample, settings, devices)
            )
            found, facts[name] = _assess(problem, fold[place], settings, shown)
            by_row[name] = {key: values[np.argsort(place)] for key, values in found.items()}
    table = _rank(by_row, group, "cv" if folds else "loo").join(
        pd.DataFrame.from_dict(facts, "index")
    )
    table.attrs = {"measure": fingerprint(first)}
    _warn(table)
    return table


def fingerprint(sample: Sample) -> str:
    """Names the table, its discrete cells and its parametric columns. Scores are comparable only
    where it is the same."""
    marginals, data = dataclasses.replace(sample).marginals, sample.data
    points = marginals.kinds(data) == Kind.POINT
    table = np.c_[np.where(np.isnan(data.values), np.inf, data.values + 0.0), points]
    return hashlib.sha256(
        table[np.lexsort(table.T)].tobytes() + bytes(marginals.module.parametric)
    ).hexdigest()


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
        training = problem.sample.refitted(~held * 1.0)
        masked = Problem.build(
            problem.spec, problem.model.prior, training, brief, plan, held_out=held, like=problem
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
    table, model = problem.target.table, replace(problem.model, measure="joint")
    found = [
        criterion(
            log_likelihoods(model, number, free) - (model.margins is None) * cells.log_width.sum(1)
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


def _read_models(copulas: Any, margins: Any) -> dict[str, tuple[Spec, Any]]:
    """Each model's spec and margins, by name."""
    if not isinstance(copulas, Mapping):
        specs = map(Spec.parse, [copulas] if isinstance(copulas, str) else copulas)
        copulas = {str(spec): {"copula": str(spec)} for spec in specs}
    if not copulas:
        raise InputError("`copulas` is empty. List specs such as ['gaussian', 'gaussian+clayton'].")
    for name, own in copulas.items():
        if not isinstance(own, Mapping) or "copula" not in own or set(own) - {"copula", "margins"}:
            raise InputError(
                f"The model {name!r} must be a dict of `copula` and, if it has its own, `margins`."
            )
    return {
        str(n): (Spec.parse(own["copula"]), own.get("margins", margins))
        for n, own in copulas.items()
    }


def _share_prior(prior: Any, specs: list[Spec], dim: int) -> list[Prior]:
    """Each model takes the entries that name its parameters."""
    priors = [
        Prior.resolve(spec.own_entries(prior, dim), spec.names, spec.template(dim))
        for spec in specs
    ]
    known = {key for spec in specs for key in Prior.keys(spec.names, spec.template(dim))}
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
