"""`jaxcopula.fit`."""

import dataclasses
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxcopula._api.result import Fit
from jaxcopula._copulas.spec import Prior, Spec
from jaxcopula._errors import ConvergenceWarning, FitWarning
from jaxcopula._fit import checks, mcmc, ml
from jaxcopula._fit.columns import read_columns
from jaxcopula._fit.estimate import Problem
from jaxcopula._fit.periods import chosen_columns, time_order
from jaxcopula._fit.progress import shown_if
from jaxcopula._fit.storage import Run
from jaxcopula._inference.setup import SAMPLERS


def fit(
    frame: Any,
    *,
    copula: str = "gaussian+clayton+gumbel",
    columns: Sequence[Hashable] | None = None,
    periods: Sequence[Hashable] | bool | None = None,
    margins: Mapping[Hashable, Any] | str | None = None,
    prior: Mapping[str, Any] | None = None,
    method: str = "mcmc",
    sampler: str = "auto",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    max_draws: int = mcmc.MAX_DRAWS,
    seed: int = 0,
    dtype: Any = "float64",
    progress: bool = False,
) -> Fit:
    """Fit a copula, with empirical margins, to a DataFrame that has one row a unit.

    Parameters
    ----------
    copula
        Families joined by "+": gaussian, student_t, clayton, gumbel, frank, joe, or one of them
        after "survival_". gaussian and student_t take a correlation structure in brackets:
        exchangeable, ar1, panel or factors=K.
    columns
        The columns to model; by default, all.
    periods
        Whether the columns are one outcome's periods, in order, or a list of those columns. By
        default names such as y1980 or wave3 say so. Panel measures need periods.
    margins
        By column, or one for all: "continuous", "discrete" or {"atoms": [values]}. Detected where
        not given.
    prior
        Hyperparameters by name, such as {"clayton_theta": (2, 0.5), "corr": 2, "weights": 1}.
    method
        "mcmc", or "ml" for maximum likelihood, which ignores the prior and the chains' settings.
    sampler
        "auto", or the paper's own: "paper" (block updates), "paper-single" (one-margin updates).
    chains, warmup, draws
        `draws` is the exact number kept from each chain. Without it, sampling goes on until every
        R-hat is under 1.01 and every ESS at least 400, or to `max_draws` a chain.
    seed
        The same seed gives the same draws, whatever the order of the rows.
    dtype
        "float64" or "float32", whatever JAX's global setting.
    progress
        Whether to show progress on standard error.
    """
    spec, dtype = Spec.parse(copula), checks.dtype_name(dtype)
    checks.check_choice("method", method, ("mcmc", "ml"))
    checks.check_choice("sampler", sampler, SAMPLERS)
    sampling = mcmc.Settings(sampler, chains, warmup, draws, max_draws, seed)
    modelled, values = read_columns(frame, chosen_columns(columns, periods), margins)
    order = time_order([column.name for column in modelled], periods)

    with jax.enable_x64(dtype == "float64"), shown_if(progress) as shown:
        template = spec.template(len(modelled))
        resolved = Prior.resolve(prior, spec.names, template)
        positive = all(part._is_positive for part in template.components)
        doubts = checks.table_doubts(modelled, values)
        doubts += checks.dependence_doubts(modelled, values, str(spec), positive)
        for doubt in doubts:
            warnings.warn(doubt, FitWarning, stacklevel=2)

        shown.stage(f"Preparing {spec} for {len(values)} rows and {len(modelled)} columns")
        values = values[np.lexsort(values.T)]
        problem = Problem.build(spec, resolved, modelled, values)
        settings = {"method": method, "seed": int(seed), "dtype": dtype}
        if method == "ml":
            estimate = ml.maximise_likelihood(problem, seed, shown)
        else:
            estimate = mcmc.sample_posterior(problem, sampling, shown)
            settings |= dataclasses.asdict(sampling) | {"prior": resolved.as_dict(spec.names)}

    for doubt in estimate.doubts:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    doubts += estimate.doubts
    if estimate.shortfall:
        warnings.warn(estimate.shortfall, ConvergenceWarning, stacklevel=2)
        doubts.append(estimate.shortfall)
    run = Run(
        spec=str(spec),
        columns=modelled,
        periods=order,
        values=values,
        settings=settings,
        diagnostics={**estimate.diagnostics, "warnings": doubts},
        geometry=estimate.geometry,
        posterior=estimate.posterior,
        sample_stats=estimate.sample_stats,
        summary=estimate.summary,
    )
    return Fit(run)
