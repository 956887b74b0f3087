"""From a table and settings to a `Problem`. Every fault is found here, before any fitting."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Mapping

import jax

from jaxcopula import _limits
from jaxcopula._copulas.spec import CopulaSpec, family_name
from jaxcopula._data.dataset import Dataset
from jaxcopula._data.periods import Timeline
from jaxcopula._devices.processes import find_devices, local_device
from jaxcopula._errors import InputError
from jaxcopula._fit.bootstrap import Bootstrap
from jaxcopula._fit.datasets import dataset_of
from jaxcopula._fit.mcmc import Mcmc
from jaxcopula._fit.method import AbstractMethod
from jaxcopula._fit.ml import MaximumLikelihood
from jaxcopula._fit.problem import Problem
from jaxcopula._fit.settings import Settings
from jaxcopula._mcmc.setup import PAPERS_SAMPLERS, SAMPLERS
from jaxcopula._numerics import cache
from jaxcopula._validate import check_choice, check_count, check_flags, dtype_name, positive_numbers

METHODS: dict[str, AbstractMethod] = {
    "mcmc": Mcmc(),
    "ml": MaximumLikelihood(),
    "bootstrap": Bootstrap(),
}


@contextlib.contextmanager
def applied(settings: Settings) -> Iterator[Settings]:
    """The settings checked and in plain types, while JAX has their precision and device."""
    check_choice("method", settings.method, list(METHODS))
    check_choice("sampler", settings.sampler, list(SAMPLERS))
    check_choice("shard", settings.shard, ("auto", "chains", "rows"))
    positive_numbers("search_seconds", settings.search_seconds, 1, spread=False, what="The setting")
    given = settings.keywords("fit")
    check_flags(**{name: given[name] for name in ("attrition", "two_stage", "resume", "progress")})
    for name, least in {"chains": 1, "warmup": 0, "draws": 1, "max_draws": 1, "seed": 0}.items():
        if given[name] is not None or name in ("max_draws", "seed"):
            check_count(name, given[name], least, _limits.STEPS if name == "warmup" else math.inf)
            given[name] = int(given[name])
    devices = find_devices(settings.device)
    given.update(
        device=devices, dtype=dtype_name(settings.dtype), two_stage=bool(settings.two_stage)
    )
    settings = Settings(**given)
    with (
        jax.enable_x64(settings.dtype == "float64"),
        jax.default_device(local_device(devices)),
        cache.keeping(),
    ):
        yield settings


def prepare(
    frame: object,
    settings: Settings,
    *,
    shares_prior: bool = False,
    format_1: Mapping[str, float] | None = None,
) -> Problem:
    """Call it within `applied`. Until a search has chosen a model, the problem has a Gaussian one.

    `format_1` is for a fit that began in that format, and whose checkpoint says how it counts time.
    """
    spec = CopulaSpec.of("gaussian" if settings.is_search else settings.copula)
    dataset, rows = dataset_of(frame, settings, format_1)
    _check_margins(dataset, settings)
    if len(dataset.columns) == 1:
        spec = CopulaSpec.parse("gaussian")  # which then has no parameter
        if not dataset.has_parameters:  # a lone Pareto tail leaves nothing to sample
            settings = dataclasses.replace(settings, method="ml")
    problem = Problem(
        dataset,
        rows,
        Timeline.of(dataset, settings.periods),
        spec,
        settings,
        METHODS[settings.method].is_bayesian,
        shares_prior or settings.is_search,
    )
    return with_copula(problem, spec.at_times(problem.timeline.times) if format_1 is None else spec)


def with_copula(problem: Problem, spec: CopulaSpec) -> Problem:
    """The same table and settings under another model, which must suit them."""
    problem = dataclasses.replace(problem, spec=spec)
    own = [term.family_name for term in spec.terms if not term.is_built_in]
    if own and problem.settings.dtype != "float64":
        raise InputError(
            f"The formulas of {own[0]} would lose too many digits in float32. Use dtype='float64'."
        )
    template = problem.template
    if not (template.size or problem.dataset.has_parameters or problem.dim == 1):
        raise InputError(
            f"The copula {spec} has no parameter to fit. Mix it with another, or give a column a "
            "parametric margin."
        )
    for part in template.components:
        suits_paper = part.traits.has_gibbs_block or part.size == 1
        if problem.settings.sampler in PAPERS_SAMPLERS and not suits_paper:
            raise InputError(
                f"The paper's samplers cannot fit {family_name(part)}. Use sampler='auto'."
            )
    _ = problem.prior, spec.start(problem.dim)  # each of which refuses what it cannot read
    return problem


def _check_margins(dataset: Dataset, settings: Settings) -> None:
    truncated = [column.name for column in dataset.columns if column.spec.is_truncated]
    if settings.two_stage and (truncated or dataset.attrition):
        cause = f"The truncation of column {truncated[0]!r}" if truncated else "`attrition`"
        raise InputError(f"{cause} biases any margin that is fitted alone. Leave out `two_stage`.")
    margins_move = dataset.has_parameters and not settings.two_stage
    if settings.sampler in PAPERS_SAMPLERS and (dataset.data.weights is not None or margins_move):
        raise InputError(
            "The paper's samplers take neither survey weights nor margins that move. Use "
            "sampler='auto', or `two_stage` for parametric margins."
        )
