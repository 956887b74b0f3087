"""`jaxcopula.compare`."""

import warnings
from collections.abc import Hashable, Mapping, Sequence

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike

from jaxcopula._analysis.assessment import ASSESSORS, HIGH_K
from jaxcopula._analysis.contest import enter
from jaxcopula._copulas.base import Copula
from jaxcopula._data.design import Design
from jaxcopula._errors import ConvergenceWarning, FitWarning
from jaxcopula._fit.prepare import applied
from jaxcopula._fit.progress import shown_if
from jaxcopula._fit.settings import Settings, uses
from jaxcopula._margins.family import Margin
from jaxcopula._numerics.threads import blas_threads_for
from jaxcopula._validate import check_choice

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
_TOTALS = ("dic3", "bic", "aic")  # of which less is better. The other criteria are means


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
    survey_weights: Hashable | ArrayLike | None = Settings.survey_weights,
    frequency_weights: Hashable | ArrayLike | None = Settings.frequency_weights,
    clusters: Hashable | ArrayLike | None = Settings.clusters,
    strata: Hashable | ArrayLike | None = Settings.strata,
    prior: Mapping[str, object] | None = Settings.prior,
    method: str = "mcmc",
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
    """Rank models of one table by cross-validation and by information criteria.

    Parameters
    ----------
    frame
        The table.
    copulas
        The specs or copulas to compare; by default, the paper's seven. To compare margins too, give
        a dict from a name to that model's own `copula` and `margins`. Scores are then of the kind
        "joint".
    method
        "mcmc", which also gives PSIS-LOO and DIC3, or "ml", which also gives BIC and AIC.
    folds
        The number of folds, in each of which the margins and the copula are fitted again. With 0
        there is no cross-validation, and `loo` or `bic` ranks the models.
    groups
        A column's name, or a label for each row. A group's rows share a fold, as a cluster's do.
    columns, periods, id, time, value, missing, margins
        How the table is read, as in `fit`.
    survey_weights, frequency_weights, clusters, strata
        How it was sampled, as in `fit`. The scores and their standard errors allow for that.
    prior, chains, warmup, draws, seed, dtype, device, progress
        How each model is fitted, as in `fit`. A model takes the entries of `prior` that suit it.

    Returns
    -------
    DataFrame
        A row for each model, the best first. `cv` and `loo` are mean log predictive scores in nats
        a row, as in `Fit.score`, and higher is better. `dic3`, `bic` and `aic` are totals, and
        lower is better. Each has its difference from the first model, with a standard error.

    Examples
    --------
    >>> frame = pd.DataFrame(jc.Clayton(2.0).sample(jax.random.key(0), 300, 2), columns=["a", "b"])
    >>> list(jc.compare(frame, ["gumbel", "clayton"], folds=0).index)
    ['clayton', 'gumbel']
    """
    given = locals()
    check_choice("method", method, list(ASSESSORS))
    asked = Settings(method=method, **{name: given[name] for name in uses("compare")})
    with applied(asked) as settings:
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
                    found, facts[name] = ASSESSORS[method](problem, contest.fold[places], shown)
                by_row[name] = {key: values[np.argsort(places)] for key, values in found.items()}
    ranking = _rank(by_row, contest.design, contest.dataset.weights)
    ranking = ranking.join(pd.DataFrame.from_dict(facts, "index"))
    ranking.attrs = {"measure": contest.measure}
    _warn(ranking, method)
    return ranking


def _rank(
    by_row: dict[str, dict[str, np.ndarray]], design: Design, weights: np.ndarray
) -> pd.DataFrame:
    """By the first criterion."""
    names = list(next(iter(by_row.values())))
    sign = 1 if names[0] in _TOTALS else -1
    specs = sorted(by_row, key=lambda spec: sign * by_row[spec][names[0]] @ weights)
    columns: dict[str, np.ndarray] = {}
    for name in names:
        rows = np.array([by_row[spec][name] for spec in specs])
        gaps = rows - rows[0]
        centred = gaps.T - np.average(gaps, 1, weights)
        error = np.linalg.norm(design.deviations(design.totals(centred * weights[:, None])), axis=0)
        found = {name: rows @ weights, f"{name}_diff": gaps @ weights, f"{name}_diff_se": error}
        unit = 1 if name in _TOTALS else weights.sum()
        columns |= {label: total / unit for label, total in found.items()}
    return pd.DataFrame(columns, pd.Index(specs, name="copula"))


def _warn(ranking: pd.DataFrame, method: str) -> None:
    subject = "The chains have" if method == "mcmc" else "The optimiser has"
    if len(slow := ranking.index[~ranking["converged"]]):
        warnings.warn(
            f"{subject} not converged for {', '.join(slow)}, so those scores are rough. "
            "Fit the model alone to see why.",
            ConvergenceWarning,
            stacklevel=3,
        )
    if method == "mcmc" and len(heavy := ranking.index[ranking["high_k_rows"] > 0]):
        warnings.warn(
            f"Some rows have a Pareto k above {HIGH_K} under {', '.join(heavy)}, so `loo` may be "
            "too high there. Rely on `cv`.",
            FitWarning,
            stacklevel=3,
        )
