"""What every method of fitting starts from, and what it hands back."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from jaxcopula._cells.table import chunk_count
from jaxcopula._copulas.spec import Prior, Spec
from jaxcopula._fit import posterior
from jaxcopula._fit.columns import Column
from jaxcopula._fit.settings import Settings
from jaxcopula._inference.exact import Tabulated
from jaxcopula._inference.memory import Needs
from jaxcopula._inference.model import Model
from jaxcopula._inference.planning import Plan, plan
from jaxcopula._inference.processes import local_device
from jaxcopula._inference.setup import build_target
from jaxcopula._inference.target import Recall, Target
from jaxcopula._margins.empirical import to_cells

KEPT_DRAWS = 1000
_SAMPLE_ROWS = 20_000


def plan_for(
    spec: Spec, columns: list[Column], values: np.ndarray, settings: Settings, devices: Any
) -> Plan:
    sample = to_cells([c.margin for c in columns], values[:: -(-len(values) // _SAMPLE_ROWS)])
    needs = Needs.estimate(spec.template(len(columns)), sample, len(values), settings.augments)
    if settings.method == "ml":
        return plan(needs, [local_device(devices)], 1, 1, "chains")
    return plan(needs, devices, settings.chains, settings.draws, settings.shard)


@dataclasses.dataclass
class Problem:
    target: Target
    plan: Plan
    spec: Spec
    columns: list[str]
    copy_of: np.ndarray  # for each row of the table, the target's row that stands for it

    @classmethod
    def build(
        cls,
        spec: Spec,
        prior: Prior,
        columns: list[Column],
        values: np.ndarray,
        plan: Plan,
        *,
        collapse: bool = True,
        weights: np.ndarray | None = None,
        like: "Problem | None" = None,
        recall: Recall = Target.recall,
    ) -> Self:
        """From sorted rows. One of weight 0 has a likelihood, but adds nothing to the posterior.

        Identical rows `collapse` into one only if no component has latent values, since each copy
        would need its own.
        """
        template, margins = spec.template(len(columns)), [column.margin for column in columns]
        new = np.ones(len(values), bool)
        if collapse and not any(part._has_latents for part in template.components):
            same = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
            new[1:] = ~same.all(1)
        distinct, copy_of = values if new.all() else values[new], new.cumsum() - 1
        target = build_target(
            template,
            prior,
            lambda rows: to_cells(margins, distinct[rows]),
            np.bincount(copy_of, weights),
            chunk_count(len(distinct), len(columns), plan.layout.row_shards),
            recall,
            like.model if like else None,
        )
        return cls(target, plan, spec, [str(column.name) for column in columns], copy_of)

    @property
    def model(self) -> Model:
        return self.target.model

    def scalars(self, free: np.ndarray, relabel: bool = True) -> tuple[list[str], np.ndarray]:
        """The reported numbers' names, and their values (number, chain, draw) at free vectors."""
        named = posterior.name_draws(self.model, self.spec, free, relabel)
        return posterior.scalars(named, self.spec.labels, self.columns)

    def dataset(self, free: np.ndarray) -> xr.Dataset:
        named = posterior.name_draws(self.model, self.spec, free)
        return posterior.to_dataset(named, self.spec.labels, self.columns)

    def table_doubts(self, free: np.ndarray) -> list[str]:
        """Whether the interpolated likelihoods held over the values that `free` visited."""
        doubts = []
        model = self.model
        for label, copula, part, block in zip(
            self.spec.labels, model.components, model.chunks.parts, model.blocks, strict=False
        ):
            if isinstance(part, Tabulated):
                visited, (least, most) = free[..., block.start].ravel(), copula._free_range
                start = part.grid.start if part.grid.start > least else -np.inf
                if visited.max() > most - 0.5:
                    doubts.append(
                        f"{label}_theta has reached the largest value that a fit allows, about "
                        f"{np.exp(most):.0f}. Some columns are nearly copies of each "
                        "other; drop one."
                    )
                elif visited.min() < start + 0.02 or visited.max() > part.grid.stop - 0.02:
                    doubts.append(
                        f"{label}_theta has left the range that a subsample of the rows foretold, "
                        "so its estimate is unsound. Drop that component, or fit fewer rows."
                    )
                elif (error := part.error(visited)) > (1e-5 if free.dtype == np.float64 else 1e-2):
                    doubts.append(
                        f"The {label} likelihood of some rows is accurate only to {error:.1g} at "
                        "the fitted theta."
                    )
        return doubts


class Geometry(NamedTuple):
    """The posterior in free coordinates, from which measures and criteria are computed."""

    draws: np.ndarray  # at most `KEPT_DRAWS`; after maximum likelihood, from its normal limit
    centre: np.ndarray  # the best mode
    root: np.ndarray  # a factor of Laplace's covariance there


@dataclasses.dataclass(frozen=True)
class Estimate:
    geometry: Geometry
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    summary: pd.DataFrame
    diagnostics: dict[str, Any]
    doubts: list[str]
    shortfall: str | None  # why it has not converged, with the remedy
