"""Uniforms from a copula at many free vectors, on random numbers that those can share."""

import enum
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcopula._analysis import host_draws
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._numerics.arrays import Leaf
from jaxcopula._numerics.programs import brief_program, program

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
    IMPORTANCE = 8


Stream = tuple[Use, int]
SHARED = (Use.POPULATION, 0)  # the stream that every posterior draw's population uses


ByColumn = Float[Leaf, "column row"]


class Noise(NamedTuple):
    cells: np.ndarray  # a variate for each
    rest: np.ndarray  # for what a row's cells share: uniforms, or for compiled code a seed


def inside_unit(u: ByColumn) -> Float[np.ndarray, "row column"]:
    """So far from 0 and 1 that every quantile is finite."""
    top = 3e-8 if u.dtype == np.float32 else 1e-15
    return np.asarray(u).T.astype(float).clip(1e-12, 1 - top)


class Uniforms:
    def __init__(self, spec: CopulaSpec, dim: int, dtype: np.dtype, seed: int) -> None:
        self.dim = dim
        self.dtype = dtype
        self.seed = seed
        with jax.enable_x64(dtype == np.float64):
            self.template = spec.template(dim)
        self.blocks = self.template.blocks
        self._shared_noise = functools.cache(lambda k, first: self._noise(k, SHARED, first, _CHUNK))
        self._shared_order = functools.cache(lambda rows: self._order(rows, 0))

    def rng(self, use: Use, *numbers: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, use, *numbers])

    def compile(self, free: np.ndarray) -> None:
        for place in range(len(self.template.components)):
            self._fill(np.empty((self.dim, 1)), place, free, SHARED, 0)

    def population(self, free: np.ndarray, rows: int, stream: int) -> ByColumn:
        """With the rows in random order. Each component has just its share of the rows."""
        u = self._draw(free, (np.arange(rows) + 0.5) / rows, (Use.POPULATION, stream))
        return u.take(self._order(rows, stream) if stream else self._shared_order(rows), axis=1)

    def _order(self, rows: int, stream: int) -> np.ndarray:
        return self.rng(Use.ORDER, stream).permutation(rows)

    def replica(self, free: np.ndarray, rows: int, draw: int, rng: np.random.Generator) -> ByColumn:
        """With independent rows, each of which draws its component."""
        u = self._draw(free, np.sort(rng.random(rows)), (Use.REPLICA, draw))
        return u.take(rng.permutation(rows), axis=1)

    def _draw(self, free: np.ndarray, choices: np.ndarray, stream: Stream) -> np.ndarray:
        """(column, row), where a row's uniform in the rising `choices` picks its component.

        Each component fills one stretch, so a row keeps its random numbers when the weights move.
        """
        odds = np.exp(np.append(free[self.blocks[-1]], 0.0))
        rows = len(choices)
        ends = [0, *np.searchsorted(choices, odds.cumsum()[:-1] / odds.sum()), rows]
        u = np.empty((self.dim, rows), self.dtype)
        for place, (low, high) in enumerate(itertools.pairwise(ends)):
            if low < high:
                self._fill(u[:, low:high], place, free, stream, low)
        return u

    def _fill(self, u: np.ndarray, place: int, free: np.ndarray, stream: Stream, low: int) -> None:
        """With one component's draws for the rows from `low` on, a chunk at a time."""
        copula = self.template.components[place]
        own = free[self.blocks[place]].astype(self.dtype)
        high = low + u.shape[1]
        cuts = [low, *range((low // _CHUNK + 1) * _CHUNK, high, _CHUNK), high]
        with jax.enable_x64(self.dtype == np.float64):
            draw = host_draws.at(copula, own) if host_draws.serves(copula) else None
            for start, stop in itertools.pairwise(cuts):
                if stream == SHARED:
                    first = start // _CHUNK * _CHUNK
                    noise = self._shared_noise(place, first)
                else:
                    first = start
                    noise = self._noise(place, stream, first, stop - start)
                rows = slice(start - first, stop - first)
                if draw is None:
                    drawn = np.asarray(_sample(copula, own, *noise))[:, rows]
                else:
                    drawn = draw(noise.cells[:, rows], noise.rest[:, rows])
                u[:, start - low : stop - low] = drawn

    def _noise(self, place: int, stream: Stream, first: int, rows: int) -> Noise:
        """NumPy draws a variate a cell several times as fast as XLA."""
        rng = self.rng(*stream, place, first)
        copula = self.template.components[place]
        law = functools.partial(copula.traits.noise.on_host, rng, dtype=self.dtype)
        if host_draws.serves(copula):
            return Noise(law((self.dim, rows)), host_draws.shared_uniforms(rng, rows))
        cells = np.ones((_CHUNK, self.dim), self.dtype)  # compiled code takes one shape
        law(out=cells[:rows])
        return Noise(cells, rng.integers(2**32, size=4, dtype=np.uint32))


class DeviceUniforms(Uniforms):
    """For an accelerator, which makes a whole table in one call, from random numbers of its own,
    and keeps it."""

    def compile(self, free: np.ndarray) -> None:
        """Nothing yet, since the code depends on a table's length."""

    def population(self, free: np.ndarray, rows: int, stream: int) -> Array:
        return self._table(free, rows, (Use.POPULATION, stream), is_even=True)

    def replica(self, free: np.ndarray, rows: int, draw: int, rng: np.random.Generator) -> Array:
        return self._table(free, rows, (Use.REPLICA, draw), is_even=False)

    def _table(self, free: np.ndarray, rows: int, stream: Stream, is_even: bool) -> Array:
        seed = self.rng(*stream).integers(2**32, size=2, dtype=np.uint32)
        own = free[: self.template.size].astype(self.dtype)
        with jax.enable_x64(self.dtype == np.float64):
            return _sample_table(self.template, own, seed, np.bool_(is_even), int(rows), self.dim)


@program
def _sample_table(
    template: Mixture, free: Array, seed: Array, is_even: Array, rows: int, dim: int
) -> Array:
    """Every component draws every row, so a row keeps its random numbers when the weights move."""
    mixture = template.from_free(free)[0]
    root = jax.random.wrap_key_data(seed, impl="threefry2x32")
    choosing, *keys = jax.random.split(root, 1 + len(mixture.components))
    u = mixture.components[0].draw(keys[0], rows, dim)
    choices = jax.random.uniform(choosing, (rows,))
    ranks = choices.argsort().argsort()
    choices = jnp.where(is_even, (ranks + 0.5) / rows, choices)
    starts = mixture.weights.cumsum()
    for place, part in enumerate(mixture.components[1:]):
        is_later = choices >= starts[place]
        u = jnp.where(is_later[:, None], part.draw(keys[place + 1], rows, dim), u)
    return u.T


@brief_program
def _sample(like: Copula, free: Array, noise: Array, seed: Array) -> Array:
    # Every chunk has a seed of its own, so this generator's simple way of splitting keys is enough.
    key = jax.random.wrap_key_data(seed, impl="unsafe_rbg")
    return like.from_free(free)[0].from_noise(key, noise).T
