"""What a method of fitting supplies. `prepare.METHODS` lists them."""

import abc
from typing import ClassVar, NamedTuple

import pandas as pd
import xarray as xr

from jaxcopula._devices.planning import DevicePlan
from jaxcopula._devices.processes import local_device
from jaxcopula._fit.problem import Problem
from jaxcopula._fit.progress import Progress
from jaxcopula._runs.checkpointer import Checkpointer
from jaxcopula._runs.run import Geometry, Run

KEPT_DRAWS = 1000  # of the free vector, from which later questions are answered


class Outcome(NamedTuple):
    run: Run  # whose `diagnostics` hold at least `converged`
    doubts: list[str]
    shortfall: str | None  # if it has not converged: why, and the remedy


class AbstractMethod(abc.ABC):
    is_bayesian: ClassVar[bool]  # whether it uses the prior, and runs chains

    @abc.abstractmethod
    def fit(
        self, problem: Problem, plan: DevicePlan, progress: Progress, checkpointer: Checkpointer
    ) -> Outcome: ...


def run_of(
    problem: Problem,
    diagnostics: dict[str, object],
    geometry: Geometry,
    posterior: xr.Dataset,
    sample_stats: xr.Dataset,
    summary: pd.DataFrame,
) -> Run:
    return Run(
        spec=problem.spec,
        dataset=problem.dataset,
        periods=problem.timeline.order,
        settings=problem.stored_settings(),
        diagnostics=diagnostics,
        geometry=geometry,
        posterior=posterior,
        sample_stats=sample_stats,
        summary=summary,
        device=local_device(problem.settings.devices),
    )
