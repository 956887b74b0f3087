"""What every method of fitting hands back."""

import dataclasses
from typing import Any

import pandas as pd
import xarray as xr

from jaxcopula._runs.run import Geometry

KEPT_DRAWS = 1000


@dataclasses.dataclass(frozen=True)
class Estimate:
    geometry: Geometry
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    summary: pd.DataFrame
    diagnostics: dict[str, Any]
    doubts: list[str]
    shortfall: str | None  # why it has not converged, with the remedy
