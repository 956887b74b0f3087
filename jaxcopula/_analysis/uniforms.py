"""Uniforms from a copula at many free vectors, on random numbers that those can share."""

import enum
import functools

import jax
import numpy as np
from jax import Array

from jaxcopula._copulas.base import AbstractFamily
from jaxcopula._copulas.spec import Spec

_CHUNK = 2048


class Use(enum.IntEnum):
    """What a stream of random numbers is for."""

    WEIGHTS = 0
    ORDER = 1
    POPULATION = 2
    ARRANGEMENT = 3
    RESAMPLE = 4
    REPLICA = 5
    THINNING = 6
    MARGINS = 7


Stream = tuple[Use, int]
SHARED = (Use.POPULATION, 0)  # the stream that every posterior draw's population uses


class Uniforms:
    def __init__(self, spec: Spec, dim: int, dtype: np.dtype, seed: int) -> None:
        self.dim, self.dtype, self.seed = dim, dtype, seed
        with jax.enable_x64(dtype == np.float64):
            self.template = spec.template(dim)
        self.blocks, self.shared_noise = self.template._blocks, functools.cache(self._noise)

    def rng(self, use: Use, *numbers: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, use, *numbers])

    def compile(self, free: np.ndarray) -> None:
        for place in range(len(self.template.components)):
            self._chunk(place, free, SHARED, 0)

    def draw(self, free: np.ndarray, choices: np.ndarray, stream: Stream) -> np.ndarray:
        """(column, row), where a row's uniform in the rising `choices` picks its component.

        Each component fills one stretch, so a row keeps its random numbers when the weights move.
        """
        odds, rows = np.exp(np.append(free[self.blocks[-1]], 0.0)), len(choices)
        ends = [0, *np.searchsorted(choices, odds.cumsum()[:-1] / odds.sum()), rows]
        u = np.empty((self.dim, rows), self.dtype)
        for k in range(len(odds)):
            for first in range(ends[k] // _CHUNK * _CHUNK, ends[k + 1], _CHUNK):
                start, stop = max(first, ends[k]), min(first + _CHUNK, ends[k + 1])
                chunk = self._chunk(k, free, stream, first)
                u[:, start:stop] = chunk[:, start - first : stop - first]
        return u

    def _noise(self, place: int, stream: Stream, first: int) -> tuple[np.ndarray, np.ndarray]:
        """A seed, and a variate a cell: NumPy draws those several times as fast as XLA."""
        rng = self.rng(*stream, place, first)
        law = getattr(rng, f"standard_{self.template.components[place]._noise_law}")
        return rng.integers(2**32, size=4, dtype=np.uint32), law((_CHUNK, self.dim), self.dtype)

    def _chunk(self, place: int, free: np.ndarray, stream: Stream, first: int) -> np.ndarray:
        noise = (self.shared_noise if stream == SHARED else self._noise)(place, stream, first)
        own = free[self.blocks[place]].astype(self.dtype)
        with jax.enable_x64(self.dtype == np.float64):
            return np.asarray(_sample(self.template.components[place], own, *noise))


@jax.jit
def _sample(like: AbstractFamily, free: Array, seed: Array, noise: Array) -> Array:
    # Every chunk has a seed of its own, so this generator's simple way of splitting keys is enough.
    key = jax.random.wrap_key_data(seed, impl="unsafe_rbg")
    return like._from_free(free)[0]._from_noise(key, noise).T
