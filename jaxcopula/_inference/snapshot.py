"""Chains in progress as plain facts and named arrays, and back."""

import zlib
from typing import Any

import jax
import numpy as np

from jaxcopula._copulas.base import replace
from jaxcopula._inference.blocks import Draws
from jaxcopula._inference.chains import Chains
from jaxcopula._inference.sampler import Info

Arrays = dict[str, np.ndarray]


def take_snapshot(chains: Chains) -> tuple[dict[str, Any], Arrays]:
    """Every process must call it, if the chains span several."""
    tuning = replace(chains.sampler, model=None)
    trees = {"tuning": tuning, "state": chains.states, "draws": chains.draws()}
    facts = {
        "steps": chains.steps,
        "began": chains.began,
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

    tuning = filled("tuning", replace(chains.sampler.with_form(facts["form"]), model=None))
    chains.sampler = replace(tuning, model=chains.sampler.model)
    chains.steps, chains.began = facts["steps"], facts["began"]
    chains.held = [filled("draws", Draws(np.zeros(0), Info(*np.zeros(3))))]
    whole, states = facts["slots"] == _slots(chains), chains.states
    position = arrays["state.position"]
    chains.states = filled("state", states) if whole else states._replace(position=position)
    return whole


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _slots(chains: Chains) -> list[int]:
    model = chains.sampler.model
    orders = (np.ascontiguousarray(model.chunks.parts[index].slot_of) for index in model.latent)
    return [*model.chunks.weight.shape, *(zlib.crc32(order.data) for order in orders)]
