"""Facts about a family from which the engine chooses how to fit and simulate it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxcopula import _limits
from jaxcopula._errors import InputError


class Noise(NamedTuple):
    """Two ways to draw the one variate that each simulated cell takes."""

    on_device: Callable[..., Array]  # from a key and a shape
    on_host: Callable[..., np.ndarray]  # from a generator, a shape and a dtype


EXPONENTIAL = Noise(jax.random.exponential, np.random.Generator.standard_exponential)
NORMAL = Noise(jax.random.normal, np.random.Generator.standard_normal)


class Traits(NamedTuple):
    noise: Noise = EXPONENTIAL
    free_range: tuple[float, float] | None = None  # over which to tabulate a lone parameter
    matrices: tuple[str, ...] = ()  # the reported parameters that run over pairs of columns
    is_positive: bool = False  # it describes positive dependence only
    is_own_survival: bool = False  # the family holds the survival copula of each member
    is_identified: bool = True  # no two free vectors give one copula, as labels and signs do
    is_penalised: bool = False  # maximum likelihood keeps the prior, or might find no maximum
    has_latents: bool = False  # `pack` gives `AbstractSimulatedRows`
    has_gibbs_block: bool = False  # `pack` gives a `Proposal`, so Gibbs sweeps can move its matrix
    has_rough_form: bool = False  # `rough` gives a copy that works in float32
    needs_float64: bool = False  # its formulas are in plain arithmetic, and not in logs
    has_slow_boxes: bool = False  # so that their code is worth compiling well
    work_a_cell: int = 0  # about how many numbers a gradient holds for each cell, if that is many
    box_error: float = 1e-8  # the most, as a share of a box's chance, that `log_rows` does not give
    depth: int = 1  # of the copulas within each other

    @classmethod
    def of_mixture(cls, parts: Sequence["Traits"]) -> Self:
        return cls(
            is_positive=all(part.is_positive for part in parts),
            is_identified=all(part.is_identified for part in parts),
            is_penalised=any(part.is_penalised for part in parts),
            has_latents=any(part.has_latents for part in parts),
            has_rough_form=any(part.has_rough_form for part in parts),
            needs_float64=any(part.needs_float64 for part in parts),
            has_slow_boxes=any(part.has_slow_boxes for part in parts),
            work_a_cell=sum(part.work_a_cell for part in parts),
            box_error=max(part.box_error for part in parts),
            depth=1 + max(part.depth for part in parts),
        )


def check_nesting(inner: Traits) -> None:
    """Refuse to wrap one more copula around one that is deep already."""
    if inner.depth > _limits.NESTING:
        raise InputError(
            f"Copulas can be nested at most {_limits.NESTING} deep. List them in one Mixture."
        )
