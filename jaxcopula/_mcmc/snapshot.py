"""Chains in progress as plain facts and named arrays, and back."""

import zlib
from typing import Any

import jax
import numpy as np

from jaxcopula._mcmc import selection
from jaxcopula._mcmc.blocks import Draws
from jaxcopula._mcmc.chains import Chains
from jaxcopula._mcmc.sampler import Info
from jaxcopula._numerics.arrays import replace

Arrays = dict[str, np.ndarray]


def take_snapshot(chains: Chains) -> tuple[dict[str, Any], Arrays]:
    """Every process must call it, if the chains span several."""
    tuning = replace(chains.sampler, posterior=None)
    trees = {"tuning": tuning, "state": chains.states, "draws": chains.draws()}
    facts = {
        "steps": chains.steps,
        "began": chains.began,
        "warmup": chains.warmup,
        "form": chains.sampler.form,
        "slots": _slots(chains),
    }
    leaves = jax.tree.leaves_with_path(trees)
    return facts, {_name(path): np.asarray(leaf) for path, leaf in leaves}


def restore(chains: Chains, facts: dict[str, Any], arrays: Arrays) -> bool:
    """Returns whether the latent values could be restored too. They cannot if the cells have been
    put in another order, as rounding on other hardware can cause; they are then drawn afresh."""

    def filled(name: str, like: Any) -> Any:
        return jax.tree.map_with_path(lambda path, _: arrays[_name(path)], {name: like})[name]

    blank = selection.of_form(chains.sampler, facts["form"])
    tuning = filled("tuning", replace(blank, posterior=None))
    chains.sampler = replace(tuning, posterior=chains.sampler.posterior)
    chains.steps, chains.began, chains.warmup = facts["steps"], facts["began"], facts["warmup"]
    chains.held = [filled("draws", Draws(np.zeros(0), Info(*np.zeros(3))))]
    fresh = chains.blank_states(arrays["state.position"])
    states = filled("state", fresh)
    shapes = [[leaf.shape for leaf in jax.tree.leaves(each)] for each in (fresh, states)]
    if whole := facts["slots"] == _slots(chains) and shapes[0] == shapes[1]:
        chains.states = states
    else:
        chains.settle_at(fresh.position)
    return whole


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _slots(chains: Chains) -> list[int]:
    posterior = chains.sampler.posterior
    places = (posterior.chunks.proposal(index).slots.slot_of for index in posterior.latent)
    digests = (zlib.crc32(np.ascontiguousarray(each).data) for each in places)
    return [*posterior.chunks.weight.shape, *digests]
