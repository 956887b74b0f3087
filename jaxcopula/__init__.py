"""Copula models whose margins are continuous, discrete or both at once.

Names are imported on first use, so that the command line starts without loading JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxcopula import _loaded

if TYPE_CHECKING:
    from jaxcopula._analysis.comparison import compare
    from jaxcopula._analysis.pooling import pool
    from jaxcopula._api.algorithm import gibbs
    from jaxcopula._api.fitting import fit, fit_groups
    from jaxcopula._api.groups import GroupFits
    from jaxcopula._api.loading import load
    from jaxcopula._api.result import Fit
    from jaxcopula._cells.cells import Cells, Kind
    from jaxcopula._copulas.archimedean.base import Archimedean
    from jaxcopula._copulas.archimedean.clayton import Clayton
    from jaxcopula._copulas.archimedean.frank import Frank
    from jaxcopula._copulas.archimedean.gumbel import Gumbel
    from jaxcopula._copulas.archimedean.joe import Joe
    from jaxcopula._copulas.base import Copula
    from jaxcopula._copulas.elliptical.gaussian import Gaussian
    from jaxcopula._copulas.elliptical.student_t import StudentT
    from jaxcopula._copulas.functions import from_free, log_likelihood, to_free
    from jaxcopula._copulas.hidden_markov.copula import HiddenMarkov
    from jaxcopula._copulas.mixture import Mixture
    from jaxcopula._copulas.normal_mixture.copula import NormalMixture
    from jaxcopula._copulas.prepared.likelihood import Likelihood
    from jaxcopula._copulas.survival import Survival
    from jaxcopula._errors import ConvergenceWarning, FitWarning, InputError
    from jaxcopula._margins.family import Margin
    from jaxcopula._numerics.incomplete import log_beta_tails, log_gamma_tails
    from jaxcopula._reading.reader import read_table

__version__ = "0.1.0"

_HOMES = {
    "Archimedean": "_copulas.archimedean.base",
    "Cells": "_cells.cells",
    "Clayton": "_copulas.archimedean.clayton",
    "ConvergenceWarning": "_errors",
    "Copula": "_copulas.base",
    "Fit": "_api.result",
    "FitWarning": "_errors",
    "Frank": "_copulas.archimedean.frank",
    "Gaussian": "_copulas.elliptical.gaussian",
    "GroupFits": "_api.groups",
    "Gumbel": "_copulas.archimedean.gumbel",
    "HiddenMarkov": "_copulas.hidden_markov.copula",
    "InputError": "_errors",
    "Joe": "_copulas.archimedean.joe",
    "Kind": "_cells.cells",
    "Likelihood": "_copulas.prepared.likelihood",
    "Mixture": "_copulas.mixture",
    "NormalMixture": "_copulas.normal_mixture.copula",
    "StudentT": "_copulas.elliptical.student_t",
    "Survival": "_copulas.survival",
    "compare": "_analysis.comparison",
    "fit": "_api.fitting",
    "fit_groups": "_api.fitting",
    "from_free": "_copulas.functions",
    "gibbs": "_api.algorithm",
    "load": "_api.loading",
    "log_likelihood": "_copulas.functions",
    "Margin": "_margins.family",
    "log_beta_tails": "_numerics.incomplete",
    "log_gamma_tails": "_numerics.incomplete",
    "pool": "_analysis.pooling",
    "read_table": "_reading.reader",
    "to_free": "_copulas.functions",
}
__all__ = [
    "Archimedean",
    "Cells",
    "Clayton",
    "ConvergenceWarning",
    "Copula",
    "Fit",
    "FitWarning",
    "Frank",
    "Gaussian",
    "GroupFits",
    "Gumbel",
    "HiddenMarkov",
    "InputError",
    "Joe",
    "Kind",
    "Likelihood",
    "Margin",
    "Mixture",
    "NormalMixture",
    "StudentT",
    "Survival",
    "compare",
    "fit",
    "fit_groups",
    "from_free",
    "gibbs",
    "load",
    "log_beta_tails",
    "log_gamma_tails",
    "log_likelihood",
    "pool",
    "read_table",
    "to_free",
]


def __getattr__(name: str) -> Any:
    if name == "sklearn":
        return importlib.import_module("jaxcopula.sklearn")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxcopula' has no attribute {name!r}")
    with _loaded.importing():
        globals()[name] = getattr(importlib.import_module(f"jaxcopula.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
