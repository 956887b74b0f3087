"""All that a result holds."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.prior import Prior
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._data.columns import Column
from jaxcopula._data.dataset import Dataset
from jaxcopula._margins.marginals import PRIOR
from jaxcopula._mcmc.latent.normals import Draw
from jaxcopula._numerics import cache
from jaxcopula._optimise.modes import COMPARABLE_MASS
from jaxcopula._runs.origin import Origin


class Geometry(NamedTuple):
    """The posterior in free coordinates: first the copula's, and then the margins'."""

    draws: Float[np.ndarray, "draw free"]  # after maximum likelihood, from its normal limit
    centre: Float[np.ndarray, " free"]  # the best mode
    root: Float[np.ndarray, "free direction"]  # a factor of Laplace's covariance there


@dataclasses.dataclass(frozen=True)
class Run:
    spec: CopulaSpec
    dataset: Dataset
    periods: list[int] | None  # the columns in order of time, if they are periods
    settings: dict[str, Any]
    diagnostics: dict[str, Any]
    geometry: Geometry
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    summary: pd.DataFrame  # with the margins taken as known
    estimated: pd.DataFrame | None = None  # the summary that allows for them, if it is worked out
    latent: list[Draw] | None = None  # of the imputer's fit: each draw as its sampler held it
    origin: Origin = dataclasses.field(default_factory=Origin)
    device: jax.Device | None = None  # of the fit; never stored. Without it, JAX's default serves.
    kept: dict[str, Any] = dataclasses.field(default_factory=dict)  # work that may serve again

    def __getstate__(self) -> dict[str, object]:
        """A device and what lies on it belong to their process, and cannot be pickled."""
        return self.__dict__ | {"device": None, "kept": {}}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update({"kept": {}} | state)

    @property
    def columns(self) -> list[Column]:
        return self.dataset.columns

    @property
    def values(self) -> np.ndarray:
        return self.dataset.data.values

    @property
    def rows(self) -> int:
        return len(self.values)

    @contextlib.contextmanager
    def as_fitted(self) -> Iterator[None]:
        """A context in which JAX computes as the fit did: in its precision, and on its device."""
        device = self.device or jax.config.jax_default_device  # type: ignore[attr-defined]
        device = device or jax.local_devices()[0]  # as in a fit, whose cached code then serves
        is_double = self.settings["dtype"] == "float64"
        with jax.enable_x64(is_double), jax.default_device(device), cache.keeping():
            yield

    @functools.cached_property
    def template(self) -> Mixture:
        with self.as_fitted():
            return self.spec.template(len(self.columns))

    @property
    def prior(self) -> Prior:
        given = self.settings.get("prior", {})
        own = {key: value for key, value in given.items() if key not in PRIOR}
        return Prior.resolve(own, self.spec.names, self.template, self.dataset.owners)

    @property
    def is_maximum(self) -> bool:
        """Whether the fit gave one estimate, and not draws from a posterior."""
        return self.settings["method"] == "ml"

    @property
    def shown(self) -> pd.DataFrame:
        """The summary that a user gets by default."""
        return self.summary if self.estimated is None else self.estimated

    @property
    def is_posterior(self) -> bool:
        return self.settings["method"] == "mcmc"

    @property
    def is_bootstrap(self) -> bool:
        return self.settings["method"] == "bootstrap"

    @property
    def has_one_mode(self) -> bool:
        """Whether the draws keep to one place: no labels or signs switch, and no mode rivals it."""
        others = self.diagnostics["modes"][1:]
        has_rivals = any(mode.get("mass", 0) > COMPARABLE_MASS for mode in others)
        return self._is_labelled and not has_rivals

    @property
    def _is_labelled(self) -> bool:
        return self.template.traits.is_identified and not self.spec.twins

    @property
    def draws(self) -> Float[np.ndarray, "draw free"]:
        """The free vectors under which to predict. Maximum likelihood has just one."""
        return self.geometry.centre[None] if self.is_maximum else self.geometry.draws

    def some_draws(self, count: int) -> Float[np.ndarray, "draw free"]:
        """Up to `count` of those, evenly spaced."""
        return evenly_spaced(self.draws, min(count, len(self.draws)))

    @property
    def central(self) -> Float[np.ndarray, " free"]:
        """A posterior's median, unless labels or signs can switch. Otherwise it is the mode."""
        if self.is_posterior and self._is_labelled:
            return np.median(self.draws, axis=0)
        return self.geometry.centre


def evenly_spaced(draws: np.ndarray, count: int) -> np.ndarray:
    """`count` of the `draws`, some of them more than once if there are fewer."""
    return draws[np.linspace(0, len(draws) - 1, count).round().astype(int)]
