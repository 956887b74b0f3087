"""Which sampler runs: the one that a name stands for, and the changes that "auto" then makes.

"auto" is Gibbs sweeps where the posterior suits them, and otherwise joint HMC. A lone Gaussian or t
suits both, and may pass from one to the other at the modes, or after it has mixed too slowly.
"""

from collections.abc import Mapping
from typing import TypeGuard

import numpy as np

from jaxcopula._mcmc.gibbs import Choice, GibbsSampler, crawls, is_long
from jaxcopula._mcmc.joint import JointSampler
from jaxcopula._mcmc.sampler import AbstractSampler
from jaxcopula._optimise.modes import Mode
from jaxcopula._posterior.posterior import Posterior


def untuned(posterior: Posterior) -> GibbsSampler | JointSampler:
    """The sampler that "auto" begins with, before the posterior's shape is known."""
    if posterior.suits_gibbs:
        return GibbsSampler.untuned(posterior, Choice.from_layout(posterior))
    return JointSampler.untuned(posterior)


def at_modes(sampler: AbstractSampler, posterior: Posterior, modes: list[Mode]) -> AbstractSampler:
    """Ready to run. Sweeps that would crawl give way to joint HMC, if that can run alone."""
    if _may_give_way(sampler) and crawls(posterior, modes[0]):
        sampler = JointSampler.untuned(posterior)
    return sampler.at_modes(posterior, modes)


def strengthened(sampler: AbstractSampler, positions: np.ndarray) -> AbstractSampler | None:
    """What to try after `sampler` drew `positions` and mixed too slowly.

    Joint HMC alone rests on a normal approximation. Where that has failed, Gibbs sweeps return.
    """
    posterior = sampler.posterior
    if isinstance(sampler, JointSampler) and posterior.suits_gibbs and sampler.hmc.falls_short:
        return GibbsSampler.with_joint_move(posterior, positions.mean(0))
    if _may_give_way(sampler) and not (sampler.choice.joint or sampler.prefers_more_sweeps):
        sampler = JointSampler.untuned(posterior).around(positions.mean(0), sampler.joint.root)
    return sampler.strengthened(positions)


def of_form(sampler: AbstractSampler, form: Mapping[str, bool]) -> AbstractSampler:
    """The sampler, not yet tuned, that a run of `sampler` had come to when it stored `form`."""
    if not form.keys() <= sampler.form.keys():  # it had passed to the other of the two
        if isinstance(sampler, GibbsSampler):
            sampler = JointSampler.untuned(sampler.posterior)
        else:
            sampler = untuned(sampler.posterior)
    return sampler.with_form(form)


def _may_give_way(sampler: AbstractSampler) -> TypeGuard[GibbsSampler]:
    """Whether these are Gibbs sweeps on a posterior that may be nearly normal."""
    posterior = sampler.posterior
    is_lone = len(posterior.coordinates.plain) == 0
    return isinstance(sampler, GibbsSampler) and is_lone and is_long(posterior)
