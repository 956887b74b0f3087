"""What every method of fitting starts from, and what it hands back."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from jaxcopula._cells.cells import Cells
from jaxcopula._copulas.spec import Prior, Spec
from jaxcopula._fit import posterior
from jaxcopula._fit.columns import Column
from jaxcopula._inference.exact import Tabulated
from jaxcopula._inference.model import Model, pad_rows
from jaxcopula._margins.empirical import to_cells

KEPT_DRAWS = 1000


@dataclasses.dataclass(frozen=True)
class Problem:
    model: Model
    cells: Cells
    spec: Spec
    columns: list[str]

    @classmethod
    def build(
        cls,
        spec: Spec,
        prior: Prior,
        columns: list[Column],
        values: np.ndarray,
        held_out: np.ndarray | None = None,
        like: "Problem | None" = None,
    ) -> Self:
        """Rows that are `held_out` have likelihoods, but add nothing to the posterior."""
        cells, real = pad_rows(to_cells([column.margin for column in columns], values))
        if held_out is not None:
            real[: len(values)] = ~held_out
        template = spec.template(len(columns))
        model = Model.build(template, cells, real, prior, like=like.model if like else None)
        return cls(model, cells, spec, [str(column.name) for column in columns])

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
        for label, part, block in zip(
            self.spec.labels, self.model.parts, self.model.blocks, strict=False
        ):
            if isinstance(part, Tabulated):
                visited = free[..., block.start].ravel()
                if visited.max() > part.grid.stop - 0.5:
                    doubts.append(
                        f"{label}_theta has reached the largest value that a fit allows, about "
                        f"{np.exp(part.grid.stop):.0f}. Some columns are nearly copies of each "
                        "other; drop one."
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
    model: Model  # with its proposals tuned
    geometry: Geometry
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    summary: pd.DataFrame
    diagnostics: dict[str, Any]
    doubts: list[str]
    shortfall: str | None  # why it has not converged, with the remedy
