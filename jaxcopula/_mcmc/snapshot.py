"""Chains in progress as plain facts and named arrays, and back."""

import zlib
from typing import Any

import jax
import numpy as np

from jaxcopula._mcmc import selection
from jaxcopula._mcmc.blocks import Draws
from jaxcopula._mcmc.chains import Chains
from jaxcopula._mcmc.sampler import Info
from jaxcopula._mcmc.stored import from_arrays, to_arrays
from jaxcopula._numerics.arrays import replace

Arrays = dict[str, np.ndarray]


def take_snapshot(chains: Chains) -> tuple[dict[str, Any], Arrays]:
    """Every process must call it, if the chains span several."""
    arrays = to_arrays("draws", chains.draws())
    arrays |= to_arrays("state", chains.states)
    arrays |= to_arrays("tuning", replace(chains.sampler, posterior=None))
    facts = {
        "steps": chains.steps,
        "began": chains.began,
        "warmup": chains.warmup,
        "form": chains.sampler.form,
        "slots": _slots(chains),
    }
    return facts, arrays


def restore(chains: Chains, facts: dict[str, Any], arrays: Arrays) -> bool:
    """Returns whether the latent values could be restored too. They cannot if the cells have been
    put in another order, as rounding on other hardware can cause; they are then drawn afresh."""
    blank = selection.of_form(chains.sampler, facts["form"])
    tuning = from_arrays("tuning", replace(blank, posterior=None), arrays)
    chains.sampler = replace(tuning, posterior=chains.sampler.posterior)
    chains.steps = facts["steps"]
    chains.began = facts["began"]
    chains.warmup = facts["warmup"]
    chains.held = [from_arrays("draws", Draws(np.zeros(0), Info(*np.zeros(3))), arrays)]
    fresh = chains.blank_states(arrays["state.position"])
    states = from_arrays("state", fresh, arrays)
    same_shapes = jax.tree.map(np.shape, fresh) == jax.tree.map(np.shape, states)
    if same_shapes and facts["slots"] == _slots(chains):
        chains.states = states
        return True
    chains.settle_at(fresh.position)
    return False


def _slots(chains: Chains) -> list[int]:
    """A fingerprint of where the unknown cells lie."""
    posterior = chains.sampler.posterior
    places = (posterior.chunks.proposal(index).slots.slot_of for index in posterior.latent)
    digests = (zlib.crc32(np.ascontiguousarray(each).data) for each in places)
    return [*posterior.chunks.weight.shape, *digests]
