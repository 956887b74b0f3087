"""Fit by MCMC: warm up, then sample for a set length or until the chains have converged."""

import functools
import time

import numpy as np
import pandas as pd
import xarray as xr

from jaxcopula._devices.planning import DevicePlan
from jaxcopula._devices.processes import from_leader
from jaxcopula._errors import InputError, Stopped
from jaxcopula._fit.doubts import interpolation_doubts
from jaxcopula._fit.forecast import Forecast
from jaxcopula._fit.method import KEPT_DRAWS, AbstractMethod, Outcome, run_of
from jaxcopula._fit.problem import Problem
from jaxcopula._fit.progress import Progress
from jaxcopula._fit.settings import Settings
from jaxcopula._mcmc import diagnostics
from jaxcopula._mcmc.blocks import BLOCK, Draws
from jaxcopula._mcmc.chains import Chains
from jaxcopula._mcmc.sampler import AbstractSampler
from jaxcopula._mcmc.selection import strengthened
from jaxcopula._mcmc.setup import PAPERS_SAMPLERS, Setup, set_up, superchains
from jaxcopula._optimise.modes import COMPARABLE_MASS, Mode, shares
from jaxcopula._posterior.naming import Naming, scalar_draws, scalars
from jaxcopula._posterior.objective import Objective
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._runs.checkpointer import Checkpointer
from jaxcopula._runs.run import Geometry, evenly_spaced

_FIRST_DRAWS = 1200  # over all chains, before the first check
_TRIAL_DRAWS = 4000  # over all chains, before a sampler is judged unable to converge
_SLOW_DRAWS = 48_000  # over all chains: a sampler that would need more is strengthened at any cost
_STRONG_DRAWS = 600  # a chain, with warm-up: about what a strengthened sampler needs
_COMPILING = 3e7  # in the units of a sampler's `cost`
_MOST_STRENGTHENINGS = 2


class Mcmc(AbstractMethod):
    is_bayesian = True

    def fit(
        self, problem: Problem, plan: DevicePlan, progress: Progress, checkpointer: Checkpointer
    ) -> Outcome:
        return sample_posterior(problem, plan, progress, checkpointer)[0]


def sample_posterior(
    problem: Problem,
    plan: DevicePlan,
    progress: Progress,
    checkpointer: Checkpointer,
    like: Posterior | None = None,
) -> tuple[Outcome, Objective]:
    """The run, and the objective with its proposals tuned, in the shapes of `like` if it can be.

    If a signal stops the chains after their warm-up, the run holds the draws so far.
    """
    settings = problem.settings
    objective, naming = problem.build(plan, checkpointer.recall, like)
    clock = [time.perf_counter()]
    progress.stage("Finding the modes and compiling the sampler")
    setup = set_up(objective, settings.sampler, plan.layout, settings.seed)
    del objective  # which frees the untuned proposals
    chains = Chains(setup.sampler, setup.starts, settings.seed, plan.layout, settings.warmup)
    checkpointer.watch(
        chains, Forecast(chains, settings.draws, settings.max_draws, progress).advance
    )
    if settings.draws is not None and chains.kept > settings.draws:
        raise InputError(
            f"The run already holds {chains.kept} draws a chain, so `draws` cannot be "
            f"{settings.draws}. Raise it, or leave it out."
        )
    clock.append(time.perf_counter())
    _warm_up(chains, progress)
    clock.append(time.perf_counter())
    try:
        schedule = checkpointer.facts.setdefault("schedule", {"wanted": 0, "strengthenings": 0})
        cap = from_leader(plan.layout.devices, lambda: min(settings.max_draws, plan.most_draws))
        diagnosed = _sample(naming, chains, settings.draws, cap, schedule, progress)
        checkpointer.finish(chains)
    except Stopped:
        if chains.kept < 1:
            raise
        diagnosed = None
    clock.append(time.perf_counter())
    seconds = dict(zip(("modes", "warmup", "sampling"), np.diff(clock).tolist(), strict=True))
    stopped = bool(checkpointer.signal)
    return _outcome(problem, naming, setup, chains, diagnosed, seconds, stopped), setup.objective


def _warm_up(chains: Chains, progress: Progress) -> None:
    if chains.kept < 0:
        chains.compile()  # first, lest the wait be taken for the pace of the steps
        progress.stage(f"Warming up; a step is {chains.sampler.description}", -chains.kept)
    chains.warm_up()


def _sample(
    naming: Naming,
    chains: Chains,
    length: int | None,
    cap: int,
    schedule: dict[str, int],
    progress: Progress,
) -> pd.DataFrame | None:
    """Draw to `length`, or until converged or at `cap`. Returns any diagnostics of all parameters.

    `schedule` holds all that has been decided, so that a resumed run takes the same course.
    """
    count = chains.layout.chains
    groups = superchains(count)
    first = max(10, 2 * _FIRST_DRAWS // count) if groups else 100
    unit = 5 if groups else BLOCK  # of draws a chain, between two checks
    while True:
        wanted = -(-max(schedule["wanted"], first, _FIRST_DRAWS // count) // unit) * unit
        wanted = length or max(min(wanted, cap), chains.kept)
        progress.stage(f"Sampling to {wanted} draws a chain", wanted - chains.kept)
        chains.advance_to(chains.warmup + wanted)
        if length is not None or wanted >= cap:
            return None
        draws = chains.draws(chains.warmup)
        judge = functools.partial(_judge, naming, draws, groups)
        needed, diagnosed = from_leader(chains.layout.devices, judge)
        if needed < 1:
            return diagnosed
        # The largest of many R-hats is noisy, so the next check comes half way to what it asks.
        schedule["wanted"] = int(wanted * np.clip(needed**0.5, 1.25, 2.5))
        choose = functools.partial(_stronger, chains.sampler, naming.spec.labels, draws, needed)
        may_strengthen = schedule["strengthenings"] < _MOST_STRENGTHENINGS
        if may_strengthen and (stronger := chains.agreed(choose)):
            # Draws of two different kernels would mislead the ESS, so these become warm-up.
            progress.stage("Compiling a stronger sampler")
            chains.restart(stronger)
            schedule |= {"wanted": 0, "strengthenings": schedule["strengthenings"] + 1}
            _warm_up(chains, progress)


def _judge(naming: Naming, draws: Draws, groups: int | None) -> tuple[float, pd.DataFrame]:
    """How many times as many draws are needed. If under 1, all parameters were diagnosed."""
    series = scalar_draws(naming.labelled(naming.with_margins(draws.position)))
    diagnosed = diagnostics.diagnose(series[diagnostics.likely_worst(series)], groups)
    if diagnostics.shortfall(diagnosed) < 1:
        diagnosed = diagnostics.diagnose(series, groups)
    return diagnostics.shortfall(diagnosed), diagnosed


def _stronger(
    sampler: AbstractSampler, labels: list[str], draws: Draws, needed: float
) -> AbstractSampler | None:
    """A costlier sampler, if starting again with it should beat drawing `needed` times as many.

    Work is counted, never timed, so that the seed alone fixes the draws.
    """
    count, kept = draws.position.shape[:2]
    if needed < 3 or kept < 100:
        return None
    stronger = strengthened(sampler, np.concatenate(draws.position).astype(float))
    total = max(count, 4) * kept
    if stronger is None or (total >= _TRIAL_DRAWS and total * needed > _SLOW_DRAWS):
        return stronger
    saving = kept * (needed - 1) * sampler.cost - _STRONG_DRAWS * stronger.cost
    # Only a new kind of move, unlike more of the same, can do more for its cost.
    novel = set(stronger.move_names(labels)) - set(sampler.move_names(labels))
    return stronger if novel and saving > _COMPILING else None


def _outcome(
    problem: Problem,
    naming: Naming,
    setup: Setup,
    chains: Chains,
    diagnosed: pd.DataFrame | None,
    seconds: dict[str, float],
    stopped: bool,
) -> Outcome:
    draws = chains.draws(chains.warmup)
    groups = superchains(len(setup.starts))
    positions = naming.with_margins(draws.position)
    posterior = naming.labelled(positions)
    names, series = scalars(posterior)
    diagnosed = diagnostics.diagnose(series, groups) if diagnosed is None else diagnosed
    summary = diagnostics.summarise(names, series, diagnosed)
    del series
    moves = chains.sampler.move_names(problem.spec.labels)
    count, kept = draws.position.shape[:2]
    stats = xr.Dataset(
        {
            "diverging": (("chain", "draw"), draws.info.divergent > 0),
            "acceptance_rate": (("chain", "draw", "move"), draws.info.acceptance),
        },
        coords={"chain": posterior["chain"], "draw": posterior["draw"], "move": moves},
    )
    divergent = int(stats["diverging"].sum())
    report = {
        "converged": diagnostics.shortfall(diagnosed) < 1,
        "max_r_hat": float(diagnosed["r_hat"].max()),
        "min_ess_bulk": float(diagnosed["ess_bulk"].min()),
        "min_ess_tail": float(diagnosed["ess_tail"].min()),
        "superchains": groups or 0,
        "divergences": divergent,
        "acceptance": dict(zip(moves, draws.info.acceptance.mean((0, 1)).tolist(), strict=True)),
        "step": chains.sampler.description,
        "layout": str(chains.layout),
        "warmup": chains.steps - kept,
        "modes": _describe_modes(naming, setup.modes),
        "sweeps": chains.sweeps,
        "seconds": {**seconds, "stepping": chains.seconds},
    }
    doubts = interpolation_doubts(problem.spec, setup.objective.posterior, draws.position)
    if divergent > 0.05 * kept * count:
        is_mixture = len(problem.spec.terms) > 1
        simpler = "drop a component whose weight is near 0" if is_mixture else "a tighter `prior`"
        doubts.append(
            f"{divergent} of {kept * count} draws met a divergent trajectory, so part "
            f"of the posterior may be missed. Use a longer `warmup`, or {simpler}."
        )
    if stopped:
        doubts.append(f"The run was stopped after {kept} draws a chain. Resume it to go on.")
    shortfall = None
    if not report["converged"]:
        shortfall = _shortfall(summary, problem.settings, kept, setup.modes)
    free = np.concatenate(positions).astype(float)
    chosen = evenly_spaced(free, min(len(free), KEPT_DRAWS))
    geometry = Geometry(chosen, *naming.normal_limit(setup.modes[0].position, setup.modes[0].root))
    return Outcome(run_of(problem, report, geometry, posterior, stats, summary), doubts, shortfall)


def _describe_modes(naming: Naming, modes: list[Mode]) -> list[dict[str, object]]:
    described = []
    for mode, share in zip(modes, shares(modes), strict=True):
        names, values = scalars(naming.labelled(mode.position[None, None]))
        leading = {
            n: v
            for n, v in zip(names, values.ravel().tolist(), strict=True)
            if "_corr[" not in n and not n.startswith("margins[")
        }
        described.append(
            {
                "mass": float(share),
                "log_posterior": float(mode.value),
                "starts": mode.starts,
                "parameters": leading,
            }
        )
    return described


def _shortfall(summary: pd.DataFrame, settings: Settings, kept: int, modes: list[Mode]) -> str:
    remedy = "Raise `max_draws`"
    if settings.draws is not None:
        remedy = "Raise `draws`, or leave it out to sample until converged"
    if settings.sampler in PAPERS_SAMPLERS:
        remedy += "; the default sampler mixes faster"
    if (shares(modes) > COMPARABLE_MASS).sum() > 1 and summary["r_hat"].max() > 1.1:
        remedy += ". The posterior has several modes of comparable mass: try fewer components"
    return (
        f"The chains have not converged after {kept} draws each: {diagnostics.complaint(summary)}. "
        f"Do not rely on these estimates. {remedy}."
    )
