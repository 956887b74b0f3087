"""Simulate the income panel that a config describes."""

import inspect

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxcopula import _limits
from jaxcopula._cli.config import Component, Simulation
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.spec import FAMILIES, CopulaSpec
from jaxcopula._copulas.survival import Survival
from jaxcopula._errors import InputError
from jaxcopula._validate import check_count


def simulate(recipe: Simulation) -> pd.DataFrame:
    """A cell is 0 where its uniform is under `zero_share`, and otherwise log-normal."""
    check_count("seed", recipe.seed, least=0, most=2**63 - 1)
    check_count("rows", recipe.rows, least=1, most=_limits.CELLS // recipe.columns)
    with jax.enable_x64(True):
        parts = [_component(entry, recipe.columns) for entry in recipe.component]
        copula = Mixture(parts, [entry.weight for entry in recipe.component])
        u = np.asarray(copula.sample(jax.random.key(recipe.seed), recipe.rows, recipe.columns))
    rank = (u - recipe.zero_share) / (1 - recipe.zero_share)
    incomes = np.where(rank > 0, np.exp(3 + 0.6 * special.ndtri(rank.clip(1e-300, 1))), 0.0)
    return pd.DataFrame(
        incomes, columns=[f"y{recipe.first_period + t}" for t in range(recipe.columns)]
    )


def _component(entry: Component, dim: int) -> Copula:
    term, *others = CopulaSpec.parse(entry.family).terms
    if others or term.option:
        raise InputError(
            f"A simulated component has one family and no option, not {entry.family!r}. Give each "
            "family a [[simulate.component]] of its own, and any correlation as `corr`."
        )
    name = term.name
    family = FAMILIES[term.family_name]
    given = entry.model_dump(exclude={"family", "weight"}, exclude_none=True)
    wanted = {
        key
        for key, p in inspect.signature(family.__init__).parameters.items()
        if p.default is p.empty
    } - {"self"}
    if set(given) != wanted:
        raise InputError(
            f"A simulated {name} component takes {' and '.join(sorted(wanted))}, but was given "
            f"{sorted(given)}."
        )
    if entry.corr:
        lag = np.abs(np.subtract.outer(np.arange(dim), np.arange(dim)))
        given["corr"] = entry.corr.permanent + (1 - entry.corr.permanent) * entry.corr.decay**lag
    return Survival(family(**given)) if name.startswith("survival_") else family(**given)
