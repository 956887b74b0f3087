"""The survival copula: the law of `1 - U`."""

from typing import Any, Self, final

import numpy as np
from jax import Array

from jaxcopula._cells.cells import Cells, flip
from jaxcopula._copulas.base import AbstractCopula, AbstractFamily, check_nesting
from jaxcopula._copulas.parameters import Hyper
from jaxcopula._errors import InputError
from jaxcopula._numerics.logspace import Prob


@final
class Survival(AbstractFamily):
    """The copula of `1 - U`, where `U` follows `base`: its two tails change places."""

    base: Any

    def __init__(self, base: AbstractCopula) -> None:
        if not isinstance(base, AbstractCopula):
            raise InputError(f"Survival takes a copula, such as Clayton(2.0), not {base!r}.")
        check_nesting(base)
        self.base = base

    def _log_rows(self, cells: Cells, points: int) -> tuple[Array, Array]:
        return self.base._log_rows(flip(cells), points)

    def _log_density(self, u: Prob) -> Array:
        return self.base._log_density(u.flip())

    def _sample(self, key: Array, n: int, dim: int) -> Array:
        return 1 - self.base._sample(key, n, dim)

    @property
    def _noise_law(self) -> str:
        return self.base._noise_law

    def _from_noise(self, key: Array, noise: Array) -> Array:
        return 1 - self.base._from_noise(key, noise)

    def _draw_cell(self, u: Prob, known: Array, cell: Cells, uniform: Array) -> tuple[Prob, Array]:
        drawn, log_mass = self.base._draw_cell(u.flip(), known, flip(cell), uniform)
        return drawn.flip(), log_mass

    def _from_free(self, free: Array) -> tuple[Self, Array]:
        base, log_jacobian = self.base._from_free(free)
        return Survival(base), log_jacobian

    # The rest does not depend on which way up the copula is.

    def _check_dim(self, dim: int) -> None:
        self.base._check_dim(dim)

    def _is_valid(self) -> Array:
        return self.base._is_valid()

    def _to_free(self) -> Array:
        return self.base._to_free()

    def _start(self, corr: np.ndarray, strong: bool) -> np.ndarray:
        return self.base._start(corr, strong)

    def _parameters(self) -> dict[str, Array]:
        return self.base._parameters()

    def _log_prior(self, hyper: Hyper) -> Array:
        return self.base._log_prior(hyper)

    @property
    def _dim(self) -> int | None:
        return self.base._dim

    @property
    def _size(self) -> int:
        return self.base._size

    @property
    def _default_prior(self) -> Hyper:
        return self.base._default_prior

    @property
    def _free_range(self) -> tuple[float, float] | None:
        return self.base._free_range

    @property
    def _is_positive(self) -> bool:
        return self.base._is_positive
