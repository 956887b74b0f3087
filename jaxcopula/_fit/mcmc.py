"""Fit by MCMC: warm up, then sample for a set length or until the chains have converged."""

import dataclasses
import time
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxcopula._copulas.base import check_count
from jaxcopula._fit import diagnostics
from jaxcopula._fit.estimate import KEPT_DRAWS, Estimate, Geometry, Problem
from jaxcopula._fit.progress import Progress
from jaxcopula._inference.chains import BLOCK, Chains, Draws, join
from jaxcopula._inference.modes import COMPARABLE_MASS, Mode, shares
from jaxcopula._inference.sampler import AbstractSampler
from jaxcopula._inference.setup import set_up

MAX_DRAWS = 20_000
_FIRST_DRAWS = 1200  # over all chains, before the first check
_TRIAL_DRAWS = 1000  # a chain, before a sampler is judged unable to converge
_SLOW_DRAWS = 12_000  # a chain: a sampler that would need more is strengthened at any cost
_STRONG_DRAWS = 600  # a chain, with warm-up: about what a strengthened sampler needs
_COMPILING = 3e7  # in the units of a sampler's `cost`
_MOST_STRENGTHENINGS = 2


@dataclasses.dataclass(frozen=True)
class Settings:
    sampler: str
    chains: int
    warmup: int | None
    draws: int | None
    max_draws: int
    seed: int

    def __post_init__(self) -> None:
        for name, least in {
            "chains": 1,
            "warmup": 0,
            "draws": 1,
            "max_draws": 1,
            "seed": 0,
        }.items():
            if getattr(self, name) is not None or name not in ("warmup", "draws"):
                check_count(name, getattr(self, name), least)


def sample_posterior(problem: Problem, settings: Settings, progress: Progress) -> Estimate:
    clock = [time.perf_counter()]
    progress.stage("Finding the modes and compiling the sampler")
    setup = set_up(problem.model, problem.cells, settings.sampler, settings.chains, settings.seed)
    chains = Chains(setup.sampler, setup.starts, settings.seed, progress.advance)
    clock.append(time.perf_counter())
    _warm_up(chains, settings, progress)
    clock.append(time.perf_counter())
    if settings.draws is None:
        draws, table = _until_converged(problem, chains, settings, progress)
    else:
        progress.stage(f"Sampling {settings.draws} draws a chain", settings.draws * settings.chains)
        draws, table = chains.run(settings.draws), None
    clock.append(time.perf_counter())

    names, series = problem.scalars(draws.position)
    table = diagnostics.diagnose(series) if table is None else table
    summary = diagnostics.summarise(names, series, table)
    moves, kept = chains.sampler.move_names(problem.spec.labels), draws.position.shape[1]
    posterior = problem.dataset(draws.position)
    stats = xr.Dataset(
        {
            "diverging": (("chain", "draw"), draws.info.divergent > 0),
            "acceptance_rate": (("chain", "draw", "move"), draws.info.acceptance),
        },
        coords={"chain": posterior["chain"], "draw": posterior["draw"], "move": moves},
    )
    divergent = int(stats["diverging"].sum())
    report = {
        "converged": diagnostics.shortfall(table) < 1,
        "max_r_hat": float(table["r_hat"].max()),
        "min_ess_bulk": float(table["ess_bulk"].min()),
        "min_ess_tail": float(table["ess_tail"].min()),
        "divergences": divergent,
        "acceptance": dict(zip(moves, draws.info.acceptance.mean((0, 1)).tolist(), strict=True)),
        "step": chains.sampler.description,
        "warmup": chains.steps - kept,
        "modes": _describe_modes(problem, setup.modes),
        "seconds": dict(zip(("modes", "warmup", "sampling"), np.diff(clock).tolist(), strict=True)),
    }
    doubts = problem.table_doubts(draws.position)
    if divergent > 0.05 * kept * settings.chains:
        doubts.append(
            f"{divergent} of {kept * settings.chains} draws met a divergent trajectory, so part "
            "of the posterior may be missed. Use a longer `warmup`, or drop a component whose "
            "weight is near 0."
        )
    shortfall = None if report["converged"] else _shortfall(summary, settings, kept, setup.modes)
    free = np.concatenate(draws.position).astype(float)
    chosen = np.linspace(0, len(free) - 1, min(len(free), KEPT_DRAWS)).round().astype(int)
    geometry = Geometry(free[chosen], setup.modes[0].position, setup.modes[0].root)
    return Estimate(
        chains.sampler.model, geometry, posterior, stats, summary, report, doubts, shortfall
    )


def _warm_up(chains: Chains, settings: Settings, progress: Progress) -> None:
    count = chains.sampler.default_warmup if settings.warmup is None else settings.warmup
    progress.stage(
        f"Warming up {settings.chains} chains; a step is {chains.sampler.description}",
        count * settings.chains,
    )
    chains.warm_up(count)


def _until_converged(
    problem: Problem, chains: Chains, settings: Settings, progress: Progress
) -> tuple[Draws, pd.DataFrame | None]:
    """The draws, and their diagnostics if those were all computed."""
    first = max(100, _FIRST_DRAWS // settings.chains)
    parts: list[Draws] = []
    kept, wanted, strengthenings = 0, first, 0
    while True:
        wanted = min(-(-wanted // BLOCK) * BLOCK, settings.max_draws)
        progress.stage(f"Sampling to {wanted} draws a chain", (wanted - kept) * settings.chains)
        parts, kept = [join([*parts, chains.run(wanted - kept)])], wanted
        if kept >= settings.max_draws:
            return parts[0], None
        series = problem.scalars(parts[0].position)[1]
        needed = diagnostics.shortfall(
            diagnostics.diagnose(series[diagnostics.likely_worst(series)])
        )
        if needed < 1:
            table = diagnostics.diagnose(series)
            if (needed := diagnostics.shortfall(table)) < 1:
                return parts[0], table
        wanted = int(kept * np.clip(1.1 * needed, 1.3, 2.5))
        stronger = _stronger(chains.sampler, problem.spec.labels, parts[0], needed, strengthenings)
        if stronger is not None:
            # Draws of two different kernels would mislead the ESS, so these become warm-up.
            chains.sampler, strengthenings = stronger, strengthenings + 1
            _warm_up(chains, settings, progress)
            parts, kept, wanted = [], 0, first


def _stronger(
    sampler: AbstractSampler, labels: list[str], draws: Draws, needed: float, times: int
) -> AbstractSampler | None:
    """A costlier sampler, if starting again with it should beat drawing `needed` times as many.

    Work is counted, never timed, so that the seed alone fixes the draws.
    """
    if needed < 3 or times == _MOST_STRENGTHENINGS:
        return None
    kept = draws.position.shape[1]
    stronger = sampler.strengthened(np.concatenate(draws.position).astype(float))
    if stronger is None or (kept >= _TRIAL_DRAWS and kept * needed > _SLOW_DRAWS):
        return stronger
    saving = kept * (needed - 1) * sampler.cost - _STRONG_DRAWS * stronger.cost
    # Only a new kind of move, unlike more of the same, can do more for its cost.
    novel = len(stronger.move_names(labels)) > len(sampler.move_names(labels))
    return stronger if novel and saving > _COMPILING else None


def _describe_modes(problem: Problem, modes: list[Mode]) -> list[dict[str, Any]]:
    described = []
    for mode, share in zip(modes, shares(modes), strict=True):
        names, values = problem.scalars(mode.position[None, None])
        leading = {
            n: v for n, v in zip(names, values.ravel().tolist(), strict=True) if "_corr[" not in n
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
    remedy = (
        "Raise `max_draws`"
        if settings.draws is None
        else "Raise `draws`, or leave it out to sample until converged"
    )
    if settings.sampler != "auto":
        remedy += "; the default sampler mixes faster"
    if (shares(modes) > COMPARABLE_MASS).sum() > 1 and summary["r_hat"].max() > 1.1:
        remedy += ". The posterior has several modes of comparable mass: try fewer components"
    return (
        f"The chains have not converged after {kept} draws each: {diagnostics.complaint(summary)}. "
        f"Do not rely on these estimates. {remedy}."
    )
