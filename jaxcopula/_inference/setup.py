"""From a model to a tuned sampler and its chains' starting points."""

from typing import NamedTuple

import numpy as np

from jaxcopula._cells.cells import Cells
from jaxcopula._inference.chains import Chains
from jaxcopula._inference.default import Choice, DefaultSampler
from jaxcopula._inference.model import Model
from jaxcopula._inference.modes import COMPARABLE_MASS, Mode, find_modes, shares
from jaxcopula._inference.paper import PaperSampler
from jaxcopula._inference.sampler import AbstractSampler
from jaxcopula._numerics.threads import in_background

SAMPLERS = ("auto", "paper", "paper-single")


class Setup(NamedTuple):
    sampler: AbstractSampler
    starts: np.ndarray
    modes: list[Mode]


def set_up(model: Model, cells: Cells, name: str, chains: int, seed: int) -> Setup:
    """Chains start at twice the Laplace spread around each mode of comparable mass, so that R-hat
    tests whether they cross between them."""
    rng = np.random.default_rng(seed)
    likely: AbstractSampler
    if name == "auto":
        likely = DefaultSampler.untuned(model, Choice.from_layout(model))
    else:
        likely = PaperSampler.build(model, cells, single=name == "paper-single")
    # Compile the sampler that will most likely be chosen while the optimiser runs.
    compiling = in_background(
        Chains(likely, np.zeros((chains, model.template._size)), seed).compile
    )
    tuned, modes = find_modes(model, cells, rng)
    sampler = DefaultSampler.at_modes(tuned, modes) if name == "auto" else likely
    compiling.result()

    rivals = [
        mode for mode, share in zip(modes, shares(modes), strict=True) if share > COMPARABLE_MASS
    ]
    starts = []
    for chain in range(chains):
        mode = rivals[chain % len(rivals)]
        offset = 2 * mode.root @ rng.normal(size=len(mode.position))
        # Where the posterior is flat, Laplace's spread reaches far beyond the prior's mass.
        starts.append(mode.position + offset / max(1.0, np.abs(offset).max() / 1.5))
    return Setup(sampler, np.array(starts), modes)
