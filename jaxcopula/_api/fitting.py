"""`jaxcopula.fit`."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxcopula._api.result import Fit
from jaxcopula._copulas.prior import Prior
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._data.dataset import Dataset
from jaxcopula._data.doubts import sign_doubts, table_doubts
from jaxcopula._data.intake import read_dataset
from jaxcopula._data.periods import Timeline, chosen_columns
from jaxcopula._devices import processes
from jaxcopula._devices.memory import GIB
from jaxcopula._devices.planning import DevicePlan
from jaxcopula._errors import ConvergenceWarning, FitWarning, InputError
from jaxcopula._files import as_path
from jaxcopula._fit import checks, mcmc, ml, search
from jaxcopula._fit.estimate import Estimate
from jaxcopula._fit.problem import Problem, plan_for
from jaxcopula._fit.progress import Progress, shown_if
from jaxcopula._fit.settings import MAX_DRAWS, Settings
from jaxcopula._margins.family import Margin
from jaxcopula._runs import checkpoints, migration, storage
from jaxcopula._runs.checkpointer import Checkpointer
from jaxcopula._runs.run import Run
from jaxcopula._validate import check_flags, dtype_name, positive_numbers


def fit(
    frame: Any,
    *,
    copula: str = "gaussian+clayton+gumbel",
    search_seconds: float = 300,
    columns: Sequence[Hashable] | None = None,
    periods: Sequence[Hashable] | bool | None = None,
    id: Hashable | None = None,
    time: Hashable | None = None,
    value: Hashable | Sequence[Hashable] | None = None,
    missing: Sequence[float] | Mapping[Hashable, Sequence[float]] = (),
    margins: Mapping[Hashable, Any] | str | Margin | None = None,
    survey_weights: Any = None,
    frequency_weights: Any = None,
    attrition: bool = False,
    two_stage: bool = False,
    prior: Mapping[str, Any] | None = None,
    method: str = "mcmc",
    sampler: str = "auto",
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    max_draws: int = MAX_DRAWS,
    seed: int = 0,
    dtype: Any = "float64",
    device: Any = None,
    shard: str = "auto",
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = False,
) -> Fit:
    """Fit a copula and its margins to a DataFrame that has one row a unit.

    Parameters
    ----------
    copula
        Families joined by "+": gaussian, student_t, clayton, gumbel, frank, joe, or one of them
        after "survival_". gaussian and student_t take a correlation structure in brackets:
        exchangeable, ar1, panel or factors=K. Richer families are hidden_markov(regimes=K), for
        panels, and normal_mixture(components=K). "auto" searches among all of these.
    search_seconds
        The time for that search, after which it takes the best so far.
    columns
        The columns to model; by default, all but ids and dates.
    periods
        Whether the columns are one outcome's periods, or a list of those columns in order. By
        default names such as y1980, wave3 or 2014Q3 say so, and give their times. Panel measures
        need periods. With False, a lag counts columns.
    id, time, value
        For a long table: the columns of the unit, the period, and one outcome or several. The
        modelled columns are then named like pay_1980, and `dataset` and `impute` answer as long.
    missing
        Codes for a missing value, such as [-9, 99999], for all columns or by column.
    margins
        By column, with "*" for the rest, or one for all. Where none is given the margin is
        empirical, with its atoms detected. An entry is "continuous", "discrete", a family such as
        "dagum", a `jaxcopula.Margin`, or a dict with the keys family, atoms, location, atom_odds,
        shared, censor_below, censor_above, censored, bracket, truncate_below and truncate_above.
    survey_weights, frequency_weights
        A column's name, or a number for each row. Survey weights may have any scale. Frequency
        weights are whole numbers, and repeat their rows.
    attrition
        Whether to re-estimate the empirical margins under the copula, as is needed when who is
        missing depends on their other cells.
    two_stage
        Whether to fit parametric margins first and then hold them, which is faster.
    prior
        Hyperparameters by name, such as {"clayton_theta": (2, 0.5), "corr": 2, "weights": 1}.
    method
        "mcmc", or "ml" for maximum likelihood, which ignores the prior and the chains' settings.
    sampler
        "auto", or the paper's own: "paper" (block updates), "paper-single" (one-margin updates).
    chains, warmup, draws
        `chains` follows the hardware unless given. `draws` is the exact number kept from each
        chain. Without it, sampling goes on until every R-hat is under 1.01 and every ESS at least
        400, or to `max_draws` a chain.
    seed
        The same seed gives the same draws, whatever the order of the rows.
    dtype
        "float64" or "float32", whatever JAX's global setting.
    device, shard
        "cpu", "gpu", "tpu" or a list of JAX devices; by default, all of JAX's default kind. Several
        share out the "chains", the "rows", or ("auto") whichever suits.
    out, resume
        A run folder in which to keep checkpoints and save the result, and whether to go on from
        its last checkpoint. Raising `draws` or `max_draws` then extends a finished run.
    progress
        Whether to show progress on standard error.
    """
    searching = isinstance(copula, str) and copula.strip().lower() == "auto"
    spec, dtype = CopulaSpec.of("gaussian" if searching else copula), dtype_name(dtype)
    positive_numbers("search_seconds", search_seconds, 1, spread=False, what="The setting")
    check_flags(attrition=attrition, two_stage=two_stage, resume=resume, progress=progress)
    settings = Settings(
        method, sampler, chains, warmup, draws, max_draws, seed, shard, bool(two_stage)
    )
    devices = processes.find_devices(device)
    prior, margin_prior = checks.split_prior(prior)
    if searching:
        search.check_prior(prior)

    with (
        _checkpointer(out, resume, devices) as checkpointer,
        jax.enable_x64(dtype == "float64"),
        jax.default_device(processes.local_device(devices)),
        contextlib.ExitStack() as working,
    ):
        earlier = checkpointer.facts.get("identity")
        if chains is None and earlier:
            chains = earlier["settings"].get("chains")
        format_1 = migration.format_1_periods(earlier)
        dataset, _ = read_dataset(
            frame,
            chosen_columns(columns, periods),
            margins,
            survey_weights,
            frequency_weights,
            long=(id, time, value),
            missing=missing,
            format_1=format_1,
        )
        dataset = dataclasses.replace(dataset, attrition=bool(attrition), prior=margin_prior)
        checks.check_combination(dataset, sampler, two_stage)
        dim, timeline = len(dataset.columns), Timeline.of(dataset, periods)
        spec = spec if dim > 1 else CopulaSpec.of("gaussian")  # which then has no parameter
        doubts = _warned(table_doubts(dataset, timeline) + timeline.doubts([spec]))

        shown = working.enter_context(shown_if(progress and checkpointer.leader))
        working.enter_context(checkpointer.signals.caught())
        notes: dict[str, Any] = {}
        if searching and dim > 1:
            times = timeline.times if timeline.is_panel else None
            # The clock has a say in a search, so a resumed run must not repeat it.
            checkpointer.facts["search"] = checkpointer.facts.get("search") or checkpointer.attend(
                search.rank_models, dataset, times, prior, seed, search_seconds, devices, shown
            )
            notes = {"search": checkpointer.facts["search"]}
            spec = CopulaSpec.of(notes["search"][0]["copula"])
            prior = spec.own_entries(prior, dim)
        begun = CopulaSpec.of(earlier["settings"]["copula"]) if earlier and format_1 else None
        # A fit that began in format 1 goes on counting time as it did.
        if begun and spec in (begun, begun.without_times()):
            spec = begun
        else:
            spec = spec.at_times(timeline.times)
        checks.check_sampler(spec.template(dim), sampler)
        resolved = Prior.resolve(prior, spec.names, spec.template(dim))
        doubts += _warned(sign_doubts(dataset, spec))

        plan = plan_for(spec, dataset, dataclasses.replace(settings, chains=chains), devices)
        settings = dataclasses.replace(settings, chains=plan.layout.chains)
        stored = settings.stored() | {"dtype": dtype}
        if method == "mcmc":
            stored["prior"] = resolved.as_dict(spec.names)
            stored["prior"] |= margin_prior if dataset.has_parameters else {}
        if checkpointer.folder is not None:
            identity = checkpoints.identify(dataset, {"copula": str(spec), **stored})
            earlier = checkpointer.facts.setdefault("identity", identity)
            checkpoints.check_same(checkpointer.folder, earlier, identity)

        estimate = checkpointer.attend(
            _estimate, spec, resolved, dataset, settings, plan, shown, checkpointer
        )
        shortfall = [estimate.shortfall] if estimate.shortfall else []
        notes["warnings"] = doubts + estimate.doubts + shortfall
        run = Run(
            spec=spec,
            dataset=dataset,
            periods=timeline.order,
            settings=stored,
            diagnostics=estimate.diagnostics | notes,
            geometry=estimate.geometry,
            posterior=estimate.posterior,
            sample_stats=estimate.sample_stats,
            summary=estimate.summary,
            device=processes.local_device(devices),
        )
        if checkpointer.folder is not None and checkpointer.leader:
            storage.write(run, checkpointer.folder)
    _warned(estimate.doubts)
    _warned(shortfall, ConvergenceWarning)
    return Fit(run)


def _estimate(
    spec: CopulaSpec,
    prior: Prior,
    dataset: Dataset,
    settings: Settings,
    plan: DevicePlan,
    shown: Progress,
    checkpointer: Checkpointer,
) -> Estimate:
    how = f"{plan.layout}, in" if settings.method == "mcmc" else "In"
    shown.stage(
        f"Preparing {spec} for {len(dataset.data)} rows and {len(dataset.columns)} columns. "
        f"{how} about {plan.peak / GIB:.1f} GiB"
    )
    problem = Problem.build(spec, prior, dataset, settings, plan, recall=checkpointer.recall)
    if settings.method == "ml":
        estimate = ml.maximise_likelihood(problem, settings.seed, shown)
    else:
        estimate = mcmc.sample_posterior(problem, settings, shown, checkpointer)
    estimate.doubts.extend(problem.family_doubts(estimate.geometry.centre))
    return estimate


@contextlib.contextmanager
def _checkpointer(out: Any, resume: bool, devices: Sequence[Any]) -> Iterator[Checkpointer]:
    """Of several processes, the leader claims the folder for all."""
    leader = devices[0].process_index == jax.process_index()
    if out is None:
        if resume:
            raise InputError("`resume` needs `out`, the folder of the run to go on with.")
        yield Checkpointer(leader=leader)
        return
    folder = as_path(out, "out")
    with storage.claimed(folder, resume, leader):
        earlier = checkpoints.read_latest(folder)
        if processes.span_processes(devices):
            # This also keeps the leader from writing before the others have looked.
            found = checkpoints.stored(folder)
            if np.ptp(processes.exchange([int(found[-1].stem) if found else 0])):
                raise InputError(
                    f"The processes see different checkpoints in {folder}. Share that folder."
                )
        yield Checkpointer(folder, earlier, leader)


def _warned(doubts: list[str], category: type[Warning] = FitWarning) -> list[str]:
    for doubt in doubts:
        warnings.warn(doubt, category, stacklevel=3)
    return doubts
