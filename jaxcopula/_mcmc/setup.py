"""From a table to a target, and from that to a tuned sampler and its chains' starting points."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxcopula._devices.layout import Layout
from jaxcopula._devices.processes import from_leader, span_processes
from jaxcopula._mcmc.chains import Chains
from jaxcopula._mcmc.gibbs import Choice, GibbsSampler
from jaxcopula._mcmc.joint import JointSampler
from jaxcopula._mcmc.paper import PaperSampler
from jaxcopula._mcmc.sampler import AbstractSampler
from jaxcopula._numerics.arrays import replace
from jaxcopula._numerics.threads import in_background
from jaxcopula._optimise.modes import COMPARABLE_MASS, Mode, find_modes, shares
from jaxcopula._posterior.objective import Objective

SAMPLERS = ("auto", "paper", "paper-single")
_MANY_CHAINS, _SUPERCHAINS = 32, 8


class Setup(NamedTuple):
    objective: Objective  # with its proposals tuned
    sampler: AbstractSampler
    starts: np.ndarray
    modes: list[Mode]


def superchains(chains: int) -> int | None:
    """Many chains form groups that share a start, so that nested R-hat can judge short runs."""
    return _SUPERCHAINS if chains >= _MANY_CHAINS else None


def set_up(objective: Objective, name: str, layout: Layout, seed: int) -> Setup:
    """Of several processes only the leader searches and tunes, and the rest get the result."""
    posterior = objective.posterior
    likely: AbstractSampler
    if not posterior.suits_gibbs:
        likely = JointSampler.untuned(posterior)
    elif name == "auto":
        likely = GibbsSampler.untuned(posterior, Choice.from_layout(posterior))
    else:
        likely = PaperSampler.build(
            posterior, objective.chunked.chunks, single=name == "paper-single"
        )
    if not span_processes(layout.devices):
        return _tuned(objective, likely, layout, seed)

    def without_shared_data() -> tuple[Any, ...]:
        _, sampler, starts, modes = _tuned(objective, likely, layout, seed)
        proposals = {index: sampler.posterior.chunks.proposal(index) for index in posterior.latent}
        return proposals, replace(sampler, posterior=None), starts, modes

    proposals, tuning, starts, modes = from_leader(layout.devices, without_shared_data)
    posterior = likely.posterior.with_proposals(proposals)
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
    sampler = likely.at_modes(objective.posterior, modes)
    return Setup(objective, sampler, _starts(modes, layout.chains, rng), modes)


def strengthened(sampler: AbstractSampler, positions: np.ndarray) -> AbstractSampler | None:
    """What to try after `sampler` drew `positions` and mixed too slowly.

    Joint HMC alone rests on a normal approximation. Where that has failed, Gibbs sweeps return.
    """
    posterior = sampler.posterior
    if isinstance(sampler, JointSampler) and posterior.suits_gibbs and sampler.rotation.falls_short:
        return GibbsSampler.with_joint_move(posterior, positions.mean(0))
    return sampler.strengthened(positions)


def _starts(modes: list[Mode], chains: int, rng: np.random.Generator) -> np.ndarray:
    """At twice the Laplace spread around each mode of comparable mass, so that R-hat tests whether
    the chains cross between them."""
    rivals = [
        mode for mode, share in zip(modes, shares(modes), strict=True) if share > COMPARABLE_MASS
    ]
    starts = []
    for group in range(superchains(chains) or chains):
        mode = rivals[group % len(rivals)]
        offset = 2 * mode.root @ rng.normal(size=len(mode.position))
        # Where the posterior is flat, Laplace's spread reaches far beyond the prior's mass.
        starts.append(mode.position + offset / max(1.0, np.abs(offset).max(initial=0) / 1.5))
    return np.resize(starts, (chains, len(modes[0].position)))
