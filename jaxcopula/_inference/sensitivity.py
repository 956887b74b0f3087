"""How the posterior's gradient changes when the margins move and the cells' kinds do not."""

from collections.abc import Callable

import jax
import numpy as np

from jaxcopula._cells.cells import Cells
from jaxcopula._copulas.base import replace
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.spec import Prior
from jaxcopula._inference import modes
from jaxcopula._inference.exact import Direct, DistinctRows, Tabulated
from jaxcopula._inference.model import Model, pad_rows


def gradient_at(
    template: Mixture, prior: Prior, cells: Cells, free: np.ndarray
) -> Callable[[Cells], np.ndarray]:
    """The gradient at `free`, as a function of cells near `cells`.

    The model has the shapes of the one that was fitted, so its compiled gradient serves again.
    """
    padded, real = pad_rows(cells)
    parts = tuple(c._proposal(padded) or Direct(padded) for c in template.components)
    model = Model(template, parts, jax.device_put(real), prior).tuned(free, padded)
    distinct = DistinctRows(padded)

    def gradient(moved: Cells) -> np.ndarray:
        moved = pad_rows(moved)[0]
        parts = tuple(
            part.moved(moved)
            if part.width
            else Tabulated.tangent(copula, distinct, moved, free[block.start])
            for part, copula, block in zip(
                model.parts, template.components, model.blocks, strict=False
            )
        )
        return modes.objective(replace(model, parts=parts), 2, with_prior=True)(free)[1]

    return gradient
