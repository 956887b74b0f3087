"""From an objective and a sampler's name to that sampler, tuned, and its chains' starts."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcopula._copulas.rows import AbstractRows
from jaxcopula._devices.layout import Layout
from jaxcopula._devices.processes import from_leader, span_processes
from jaxcopula._mcmc import selection
from jaxcopula._mcmc.chains import Chains
from jaxcopula._mcmc.joint import JointSampler
from jaxcopula._mcmc.sampler import AbstractSampler
from jaxcopula._numerics.arrays import replace
from jaxcopula._numerics.threads import in_background
from jaxcopula._optimise.modes import COMPARABLE_MASS, Mode, find_modes, shares
from jaxcopula._posterior.objective import Objective

_MANY_CHAINS = 32
_SUPERCHAINS = 8


def _paper(objective: Objective, single: bool) -> AbstractSampler:
    from jaxcopula._mcmc.paper import PaperSampler  # which loads BlackJAX, as no other needs to

    if not objective.posterior.suits_gibbs:
        return JointSampler.untuned(objective.posterior)
    return PaperSampler.build(objective.posterior, objective.chunked.chunks, single)


SAMPLERS: dict[str, Callable[[Objective], AbstractSampler]] = {
    "auto": lambda objective: selection.untuned(objective.posterior),
    "paper": lambda objective: _paper(objective, single=False),
    "paper-single": lambda objective: _paper(objective, single=True),
}
"""For each name that a user may give, what builds that sampler before the modes are known."""
PAPERS_SAMPLERS = ("paper", "paper-single")  # which keep every unknown cell, and suit fewer models


class Setup(NamedTuple):
    objective: Objective  # with its proposals tuned
    sampler: AbstractSampler
    starts: Float[np.ndarray, "chain free"]
    modes: list[Mode]


def superchains(chains: int) -> int | None:
    """Many chains form groups that share a start, so that nested R-hat can judge short runs."""
    return _SUPERCHAINS if chains >= _MANY_CHAINS else None


def set_up(objective: Objective, name: str, layout: Layout, seed: int) -> Setup:
    """Of several processes only the leader searches and tunes, and the rest get the result."""
    likely = SAMPLERS[name](objective)
    if not span_processes(layout.devices):
        return _tuned(objective, likely, layout, seed)

    def own_parts() -> tuple[dict[int, AbstractRows], AbstractSampler, np.ndarray, list[Mode]]:
        _, sampler, starts, modes = _tuned(objective, likely, layout, seed)
        # The other processes hold the rest of the posterior already.
        proposals = {i: sampler.posterior.chunks.parts[i] for i in sampler.posterior.simulated}
        return proposals, replace(sampler, posterior=None), starts, modes

    proposals, tuning, starts, modes = from_leader(layout.devices, own_parts)
    posterior = likely.posterior.with_parts(proposals)
    objective = dataclasses.replace(objective, posterior=posterior)
    return Setup(objective, replace(tuning, posterior=posterior), starts, modes)


def _tuned(objective: Objective, likely: AbstractSampler, layout: Layout, seed: int) -> Setup:
    """The `likely` sampler is compiled during the search, if it will probably be the one used."""
    rng = np.random.default_rng(seed)

    def compile_likely() -> None:
        one_batch = dataclasses.replace(layout, chains=layout.batch)
        Chains(likely, np.zeros((layout.batch, likely.posterior.size)), seed, one_batch).compile()

    # On a long table the compiler's time is nothing beside the memory that this would take.
    early = likely.is_settled and not (objective.leads or span_processes(layout.devices))
    compiling = in_background(compile_likely) if early else None
    try:
        objective, modes = find_modes(objective, rng)
    finally:
        if compiling is not None:
            compiling.result()
    sampler = selection.at_modes(likely, objective.posterior, modes)
    return Setup(objective, sampler, _starts(modes, layout.chains, rng), modes)


def _starts(modes: list[Mode], chains: int, rng: np.random.Generator) -> np.ndarray:
    """At twice the Laplace spread around each mode of comparable mass, so that R-hat tests whether
    the chains cross between them."""
    rivals = list(itertools.compress(modes, shares(modes) > COMPARABLE_MASS))
    starts = []
    for group in range(superchains(chains) or chains):
        mode = rivals[group % len(rivals)]
        offset = 2 * mode.root @ rng.normal(size=len(mode.position))
        # Where the posterior is flat, Laplace's spread reaches far beyond the prior's mass.
        starts.append(mode.position + offset / max(1.0, np.abs(offset).max(initial=0) / 1.5))
    return np.resize(starts, (chains, len(modes[0].position)))
