"""One whole fit: claim its folder, prepare, search, estimate, and store."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator

import jax
import numpy as np

from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._data.doubts import sign_doubts, table_doubts
from jaxcopula._devices import processes
from jaxcopula._devices.memory import GIB
from jaxcopula._devices.planning import DevicePlan
from jaxcopula._errors import ConvergenceWarning, FitWarning, InputError
from jaxcopula._files import as_path
from jaxcopula._fit import search
from jaxcopula._fit.doubts import family_doubts
from jaxcopula._fit.method import Outcome
from jaxcopula._fit.prepare import METHODS, applied, prepare, with_copula
from jaxcopula._fit.problem import Problem, plan_for
from jaxcopula._fit.progress import Progress, shown_if
from jaxcopula._fit.settings import Settings
from jaxcopula._numerics.threads import blas_threads_for
from jaxcopula._runs import checkpoints, migration, storage
from jaxcopula._runs.checkpointer import Checkpointer
from jaxcopula._runs.origin import Origin
from jaxcopula._runs.run import Run
from jaxcopula._uncertainty import summaries


def fit_run(frame: object, settings: Settings, origin: Origin | None = None) -> Run:
    """`origin` is the command that asks for the fit. Without it, Python does."""
    with (
        applied(settings) as settings,
        _checkpointer(settings) as checkpointer,
        contextlib.ExitStack() as working,
    ):
        if settings.is_search:
            search.check_prior(settings.prior)
        earlier = checkpointer.facts.get("identity")
        if earlier and settings.chains is None:
            settings = dataclasses.replace(settings, chains=earlier["settings"].get("chains"))
        format_1 = migration.format_1_periods(earlier)
        problem = prepare(frame, settings, format_1=format_1)
        settings = problem.settings
        doubts = _warned(table_doubts(problem.dataset, problem.timeline) + problem.time_doubts)

        progress = working.enter_context(shown_if(settings.progress and checkpointer.leader))
        working.enter_context(checkpointer.signals.caught())
        if settings.is_search and problem.dim > 1:
            problem = _searched(problem, progress, checkpointer, counts_time=not format_1)
        if earlier and format_1:
            problem = _as_begun(problem, CopulaSpec.parse(earlier["settings"]["copula"]))
        doubts += _warned(sign_doubts(problem.dataset, problem.spec))

        working.enter_context(blas_threads_for(problem.template.size))
        plan = plan_for(problem)
        settings = dataclasses.replace(settings, chains=plan.layout.chains)
        problem = dataclasses.replace(problem, settings=settings)
        _check_same_fit(problem, checkpointer)
        outcome = checkpointer.attend(_estimate, problem, plan, progress, checkpointer)

        run = dataclasses.replace(outcome.run, origin=origin or Origin(settings.as_typed()))
        run = checkpointer.attend(summaries.with_design, run)
        run = summaries.with_tails(run)
        later = outcome.doubts + checkpointer.attend(family_doubts, run)
        shortfall = [] if outcome.shortfall is None else [outcome.shortfall]
        if "search" in checkpointer.facts:
            run.diagnostics["search"] = checkpointer.facts["search"]
        run.diagnostics["warnings"] = doubts + later + shortfall
        if checkpointer.folder is not None and checkpointer.leader:
            if not checkpointer.signal:  # a stopped fit is in a hurry, and `load` can do this
                run = checkpointer.attend(summaries.with_estimated, run)
            storage.write(run, checkpointer.folder)
    _warned(later)
    _warned(shortfall, ConvergenceWarning)
    return run


def _searched(
    problem: Problem, progress: Progress, checkpointer: Checkpointer, counts_time: bool
) -> Problem:
    """Under the best model. The clock has a say in a search, so a resumed run never repeats it."""
    facts = checkpointer.facts
    if not facts.get("search"):
        ranking = checkpointer.attend(search.rank_models, problem, progress)
        facts |= {"search": ranking.trials, "leads": [lead.tolist() for lead in ranking.leads]}
    best = CopulaSpec.parse(facts["search"][0]["copula"])
    problem = with_copula(problem, best.at_times(problem.timeline.times) if counts_time else best)
    return dataclasses.replace(problem, leads=tuple(map(np.array, facts.get("leads", ()))))


def _estimate(
    problem: Problem, plan: DevicePlan, progress: Progress, checkpointer: Checkpointer
) -> Outcome:
    how = f"{plan.layout}, in" if problem.is_bayesian else "In"
    progress.stage(
        f"Preparing {problem.spec} for {len(problem.rows)} rows and {problem.dim} columns. "
        f"{how} about {plan.peak / GIB:.1f} GiB"
    )
    return METHODS[problem.settings.method].fit(problem, plan, progress, checkpointer)


def _as_begun(problem: Problem, begun: CopulaSpec) -> Problem:
    """A fit that began in format 1 goes on counting time as it did."""
    is_same = problem.spec in (begun, begun.without_times())
    return with_copula(problem, begun) if is_same else problem


def _check_same_fit(problem: Problem, checkpointer: Checkpointer) -> None:
    """A folder's checkpoints serve only the table, model and settings that they began with."""
    if checkpointer.folder is not None:
        model: dict[str, object] = {"copula": str(problem.spec)}
        for name, signature in problem.spec.signatures(problem.dim).items():
            model[f"the formula of {name}"] = [f"{number:.6g}" for number in signature]
        identity = checkpoints.identify(problem.dataset, model | problem.stored_settings())
        earlier = checkpointer.facts.setdefault("identity", identity)
        checkpoints.check_same(checkpointer.folder, earlier, identity)


@contextlib.contextmanager
def _checkpointer(settings: Settings) -> Iterator[Checkpointer]:
    """Of several processes, the leader claims the folder for all."""
    devices = settings.devices
    leader = devices[0].process_index == jax.process_index()
    if settings.out is None:
        if settings.resume:
            raise InputError("`resume` needs `out`, the folder of the run to go on with.")
        yield Checkpointer(leader=leader)
        return
    folder = as_path(settings.out, "out")
    with storage.claimed(folder, settings.resume, leader):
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
        warnings.warn(doubt, category, stacklevel=5)  # the caller of `jaxcopula.fit`
    return doubts
