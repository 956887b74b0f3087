"""Fit by the weighted bootstrap: maximum likelihood, and then independent replicates of it."""

import dataclasses
import threading
import time

import numpy as np
import pandas as pd
import xarray as xr

from jaxcopula._devices.planning import DevicePlan
from jaxcopula._errors import InputError
from jaxcopula._fit import edges
from jaxcopula._fit.method import AbstractMethod, Outcome
from jaxcopula._fit.ml import maximised
from jaxcopula._fit.problem import Problem
from jaxcopula._fit.progress import Progress
from jaxcopula._numerics.arrays import float_type
from jaxcopula._numerics.threads import in_parallel
from jaxcopula._posterior.naming import Naming, scalars
from jaxcopula._runs.checkpointer import Checkpointer
from jaxcopula._uncertainty.refits import Refitter, Replicate
from jaxcopula._uncertainty.summaries import SPREAD, widened

DRAWS = 200
_FEW_DRAWS = 40  # under which no draw need lie beyond a 95% interval
_MOST_FAILED = 0.025  # of the replicates: so many could make up one tail of an interval
_ROUND = 4  # replicates whose modes are looked for together
_MANY_CHUNKS = 8  # past which the cores share one replicate, to hold one copy of the table


class Bootstrap(AbstractMethod):
    is_bayesian = False

    def fit(
        self, problem: Problem, plan: DevicePlan, progress: Progress, checkpointer: Checkpointer
    ) -> Outcome:
        settings = problem.settings
        wanted = settings.draws or max(DRAWS, len(checkpointer.replicates))
        if len(checkpointer.replicates) > wanted:
            raise InputError(
                f"The run already holds {len(checkpointer.replicates)} replicates, so `draws` "
                f"cannot be {wanted}. Raise it, or leave it out."
            )
        clock = [time.perf_counter()]
        objective, naming = problem.build(plan, checkpointer.recall)
        outcome, found = maximised(problem, objective, naming, progress)
        progress.stage("Preparing the replicates")
        copies = problem.copies()
        refitter = Refitter(problem.dataset, copies, objective, found, naming.held, settings.seed)
        clock.append(time.perf_counter())
        replicates = _draw(refitter, wanted, progress, checkpointer)
        positions = np.array([each.position for each in replicates])
        heights = np.zeros(len(replicates))
        if not checkpointer.signal:
            progress.stage("Looking for replicates in other modes")
            heights = _other_heights(refitter, positions)
        clock.append(time.perf_counter())
        seconds = dict(zip(("maximum", "replicates"), np.diff(clock).tolist(), strict=True))
        outcome.run.diagnostics["seconds"] = seconds
        converged = np.array([each.converged for each in replicates])
        outcome = _with_replicates(problem, outcome, naming, positions, converged, heights)
        if len(replicates) < wanted:
            stopped = f"The run was stopped after {len(replicates)} replicates. Resume it to go on."
            outcome.doubts.append(stopped)
        return outcome


def _draw(
    refitter: Refitter, wanted: int, progress: Progress, checkpointer: Checkpointer
) -> list[Replicate]:
    """The first `wanted` replicates, or as many as come before a signal."""
    done = {d: Replicate(row[1:], bool(row[0])) for d, row in enumerate(checkpointer.replicates)}
    in_order = list(checkpointer.replicates)
    lock = threading.Lock()

    def draw(batch: range) -> None:
        if checkpointer.signal:
            return
        found = refitter.refit(batch)
        progress.advance(len(batch))
        with lock:
            done.update(zip(batch, found, strict=True))
            while (following := done.get(len(in_order))) is not None:
                in_order.append(np.r_[following.converged, following.position])
            checkpointer.keep_replicates(in_order)

    width = refitter.width
    batches = [range(d, min(d + width, wanted)) for d in range(len(done), wanted, width)]
    progress.stage(f"Climbing to {wanted} bootstrap replicates", wanted - len(done))
    checkpointer.signals.patient = True
    if width == 1 and refitter.objective.posterior.count <= _MANY_CHUNKS:
        in_parallel(draw, batches)
    else:
        for batch in batches:
            draw(batch)
    checkpointer.finish_replicates(in_order)
    return [done[d] for d in range(len(in_order))]


def _other_heights(refitter: Refitter, positions: np.ndarray) -> np.ndarray:
    """The furthest replicates are tried first, until a whole round of them leads back home."""
    heights = np.zeros(len(positions))
    furthest = np.argsort(-refitter.distances(positions), kind="stable")
    for first in range(0, len(positions), _ROUND):
        some = furthest[first : first + _ROUND]
        heights[some] = refitter.other_heights(positions[some])
        if not heights[some].any():
            break
    return heights


def _with_replicates(
    problem: Problem,
    outcome: Outcome,
    naming: Naming,
    positions: np.ndarray,
    converged: np.ndarray,
    heights: np.ndarray,
) -> Outcome:
    """The maximum's run, with the replicates as its draws. None of them is left out."""
    run = outcome.run
    posterior = naming.labelled(positions[None].astype(float_type()))
    flags = {"converged": converged, "other_mode": heights != 0}
    stats = xr.Dataset(
        {name: (("chain", "draw"), flag[None]) for name, flag in flags.items()},
        coords={"chain": posterior["chain"], "draw": posterior["draw"]},
    )
    summary = _summary(posterior, problem.dataset.design.widening)
    summary.loc[summary.index.isin(edges.unseen_pairs(problem)), SPREAD] = np.nan

    count, failed = len(positions), int((~converged).sum())
    doubts = outcome.doubts + _doubts(count, heights)
    shortfall = outcome.shortfall
    if failed:
        told = (
            f"{failed} of {count} bootstrap replicates have not converged. They are kept where "
            "they stopped, and `sample_stats` marks them."
        )
        if failed > _MOST_FAILED * count:
            shortfall = shortfall or f"{told} Do not rely on the intervals. Try a simpler model."
        doubts += [] if shortfall and told in shortfall else [told]
    report = run.diagnostics | {
        "converged": shortfall is None,
        "replicates": count,
        "unconverged_replicates": failed,
        "other_mode_replicates": int(np.count_nonzero(heights)),
    }
    run = dataclasses.replace(
        run,
        diagnostics=report,
        geometry=run.geometry._replace(draws=positions),
        posterior=posterior,
        sample_stats=stats,
        estimated=summary,
    )
    return Outcome(run, doubts, shortfall)


def _summary(posterior: xr.Dataset, widening: float) -> pd.DataFrame:
    names, series = scalars(posterior)
    draws = pd.DataFrame(series[:, 0].T, columns=pd.Index(names, name="parameter"))
    # This rule leaves 2.5% beyond each end on average, however few the draws.
    ends = np.quantile(widened(draws.to_numpy(), widening), [0.025, 0.975], 0, method="weibull")
    columns = {"mean": draws.mean(), "sd": draws.std(), "lower_95": ends[0], "upper_95": ends[1]}
    return pd.DataFrame(columns)


def _doubts(count: int, heights: np.ndarray) -> list[str]:
    doubts = []
    if count < _FEW_DRAWS:
        doubts.append(
            f"{count} replicates are too few for a 95% interval. Raise `draws` to {DRAWS}."
        )
    if heights.any():
        doubt = (
            f"{np.count_nonzero(heights)} of {count} bootstrap replicates landed in another mode "
            "of the likelihood. They are kept, so the intervals span those modes, and "
            "`sample_stats` marks them."
        )
        if heights.max() > 0:
            doubt += (
                f" One mode is {heights.max():.1f} nats above the estimate's. Try another `seed`, "
                "or a simpler model."
            )
        doubts.append(doubt)
    return doubts
