"""Where each parameter lies in the free vector."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcopula._copulas.elliptical.base import AbstractElliptical
from jaxcopula._copulas.mixture import Mixture


class Coordinates(NamedTuple):
    """The free vector holds each component's block, the weights' logits, and then the margins'."""

    template: Mixture
    margin_size: int

    @property
    def size(self) -> int:
        return self.template.size + self.margin_size

    @property
    def components(self) -> list[slice]:
        return self.template.blocks[:-1]

    @property
    def weights(self) -> slice:
        return self.template.blocks[-1]

    @property
    def margins(self) -> slice:
        return slice(self.template.size, self.size)

    def correlation(self, index: int) -> slice:
        """An elliptical component's block begins with its correlation matrix."""
        copula = self.template.components[index]
        assert isinstance(copula, AbstractElliptical)
        start = self.components[index].start
        return slice(start, start + copula.correlation.size)

    @property
    def plain(self) -> Int[np.ndarray, " plain"]:
        """The places of the one-parameter components that have exact rows, and of the weights."""
        parts = zip(self.template.components, self.components, strict=True)
        chosen = [block for part, block in parts if part.size == 1 and not part.traits.has_latents]
        chosen.append(self.weights)
        return np.concatenate([np.arange(block.start, block.stop) for block in chosen])

    def sort_twins(
        self, free: Float[np.ndarray, " free"], twins: Sequence[Sequence[int]]
    ) -> Float[np.ndarray, " free"]:
        """The same mixture, with each group of identical components in falling order of weight."""
        blocks = [free[block] for block in self.components]
        logits = np.append(free[self.weights], 0.0)
        order = np.arange(len(blocks))
        for group in map(np.asarray, twins):
            order[group] = group[np.argsort(-logits[group], kind="stable")]
        logits = logits[order[:-1]] - logits[order[-1]]
        return np.concatenate([*(blocks[i] for i in order), logits, free[self.margins]])
