"""What a method of fitting supplies. `prepare.METHODS` lists them."""

import abc
from typing import ClassVar

import pandas as pd
import xarray as xr

from jaxcopula._devices.planning import DevicePlan
from jaxcopula._devices.processes import local_device
from jaxcopula._fit.problem import Problem
from jaxcopula._fit.progress import Progress
from jaxcopula._runs.checkpointer import Checkpointer
from jaxcopula._runs.run import Geometry, Run

KEPT_DRAWS = 1000  # of the free vector, from which later questions are answered


class AbstractMethod(abc.ABC):
    is_bayesian: ClassVar[bool]  # whether it uses the prior, and runs chains

    @abc.abstractmethod
    def fit(
        self, problem: Problem, plan: DevicePlan, progress: Progress, checkpointer: Checkpointer
    ) -> Run:
        """The run, whose `diagnostics` hold at least `converged` and a list of `warnings`.

        If it has not converged, the last warning says why and gives the remedy.
        """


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
        device=local_device(problem.devices),
    )
