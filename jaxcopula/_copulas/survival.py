"""The survival copula: the law of `1 - U`."""

from collections.abc import Callable
from typing import Self, final

import numpy as np
from jax import Array

from jaxcopula._cells.cells import Cells, flip
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.contract import Term
from jaxcopula._copulas.parameters import Hyper
from jaxcopula._copulas.traits import Traits, check_nesting
from jaxcopula._errors import InputError
from jaxcopula._numerics.arrays import Leaf, replace
from jaxcopula._numerics.logspace import Prob


@final
class Survival(Copula):
    """The copula of `1 - U`, in which the two tails have changed places.

    Parameters
    ----------
    base
        The copula of `U`.

    Examples
    --------
    >>> round(float(jc.Survival(jc.Clayton(2.0)).log_prob([0.7, 0.4])), 3)
    -0.148
    """

    base: Copula

    def __init__(self, base: Copula) -> None:
        if not isinstance(base, Copula):
            raise InputError(f"Survival takes a copula, such as Clayton(2.0), not {base!r}.")
        check_nesting(base.traits)
        self.base = base

    def log_rows(self, cells: Cells, points: int) -> tuple[Array, Leaf]:
        return self.base.log_rows(flip(cells), points)

    def _among(self, columns: Array) -> Self | None:
        base = self.base._among(columns)
        return None if base is None else replace(self, base=base)

    def terms(self) -> list[Term]:
        return [term._replace(is_flipped=not term.is_flipped) for term in self.base.terms()]

    def log_density(self, u: Prob) -> Array:
        return self.base.log_density(u.flip())

    def draw(self, key: Array, n: int, dim: int) -> Array:
        return 1 - self.base.draw(key, n, dim)

    def from_noise(self, key: Array, noise: Array) -> Array:
        return 1 - self.base.from_noise(key, noise)

    def draw_cell(
        self, u: Prob, known: Array, column: Array, cell: Cells, uniform: Array
    ) -> tuple[Prob, Array]:
        drawn, log_mass = self.base.draw_cell(u.flip(), known, column, flip(cell), uniform)
        return drawn.flip(), log_mass

    def doubts(self, cells: Callable[[int], Cells]) -> list[str]:
        return self.base.doubts(lambda most: flip(cells(most)))

    def from_free(self, free: Array) -> tuple[Self, Array]:
        base, log_jacobian = self.base.from_free(free)
        return replace(self, base=base), log_jacobian

    # The rest does not depend on which way up the copula is.

    def check_dim(self, dim: int) -> None:
        self.base.check_dim(dim)

    def is_valid(self) -> Array:
        return self.base.is_valid()

    def to_free(self) -> Array:
        return self.base.to_free()

    def start(self, corr: np.ndarray, strong: bool) -> np.ndarray:
        return self.base.start(corr, strong)

    def parameters(self) -> dict[str, Array]:
        return self.base.parameters()

    def log_prior(self, hyper: Hyper) -> Array:
        return self.base.log_prior(hyper)

    @property
    def dim(self) -> int | None:
        return self.base.dim

    @property
    def size(self) -> int:
        return self.base.size

    @property
    def default_prior(self) -> Hyper:
        return self.base.default_prior

    @property
    def traits(self) -> Traits:
        return self.base.traits._replace(
            has_latents=False, has_gibbs_block=False, depth=self.base.traits.depth + 1
        )
