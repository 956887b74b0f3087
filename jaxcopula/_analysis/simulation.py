"""Tables simulated from a fit: populations under uncertain margins, and replicas of the sample."""

import functools

import jax
import numpy as np
from jax import Array

from jaxcopula._analysis.coding import Codebook
from jaxcopula._analysis.shifts import newton_steps
from jaxcopula._copulas.base import AbstractFamily
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.spec import Spec
from jaxcopula._fit.storage import Run

_CHUNK = 2048
Stream = tuple[int, int]
_SHARED = (2, 0)  # the stream that every posterior draw's population uses
_LEVELS_A_ROW = 8  # of the sample, at which a quantile function is tabulated
_SINGLE_ROWS = 50_000  # up to which float32, several times as fast, resolves those levels


class Simulator:
    """Draw `d` pairs a posterior draw with a Bayesian bootstrap of the margins."""

    def __init__(self, run: Run, book: Codebook, draws: int, seed: int) -> None:
        self.run, self.book, self.draws, self.seed = run, book, draws, seed
        self.dtype = np.dtype("float32" if run.rows <= _SINGLE_ROWS else run.settings["dtype"])
        with jax.enable_x64(self.dtype == np.float64):
            self.template: Mixture = Spec.parse(run.spec).template(len(run.columns))
        self.blocks, self.shared_noise = self.template._blocks, functools.cache(self._noise)
        free = run.geometry.draws
        self.free = free[np.linspace(0, len(free) - 1, draws).round().astype(int)]

    def rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose])

    def _bootstrap_counts(self, draw: int) -> np.ndarray:
        """Whole rows are weighted, which keeps the dependence between the columns' errors."""
        weights = self.rng(0, draw).exponential(size=self.run.rows)
        return self.book.counts(self.book.sample, weights / weights.mean())

    @functools.cached_property
    def shifted(self) -> np.ndarray:
        """The posterior draws, each moved to suit its own margins."""
        counts = np.array([self._bootstrap_counts(draw) for draw in range(self.draws)])
        sizes = enumerate(len(column.margin.values) for column in self.run.columns)
        return self.free + newton_steps(self.run, [counts[:, j, :size] for j, size in sizes])

    def population(self, draw: int, rows: int, stream: int) -> np.ndarray:
        """A large table. Those of one `stream` share their random numbers."""
        u = self._uniforms(self.shifted[draw], (np.arange(rows) + 0.5) / rows, (2, stream))
        running, levels = self._bootstrap_counts(draw).cumsum(1), _LEVELS_A_ROW * self.run.rows
        ends = (running * (levels / running[:, -1:])).round().astype(int)
        widths = np.diff(ends, prepend=0)
        table, order = np.empty(u.shape, np.intp), self.rng(1, stream).permutation(rows)
        for j, codes in enumerate(np.arange(ends.size).reshape(ends.shape)):
            places = (u[j].take(order) * levels).astype(np.intp)
            codes.repeat(widths[j]).take(places, out=table[j], mode="clip")
        return table

    def replica(self, draw: int) -> np.ndarray:
        """The sample's own values and gaps, arranged as the model would arrange them."""
        rng = self.rng(3, draw)
        u = self._uniforms(self.free[draw], np.sort(rng.random(self.run.rows)), (5, draw))
        u = u.take(rng.permutation(self.run.rows), axis=1)
        u[self.book.missing[:, rng.permutation(self.run.rows)]] = 2.0
        table = np.empty_like(self.book.sample)
        np.put_along_axis(table, u.argsort(1), self.book.sorted, axis=1)
        return table

    def resample(self, draw: int) -> np.ndarray:
        return self.book.sample[:, self.rng(4, draw).integers(self.run.rows, size=self.run.rows)]

    def compile(self) -> None:
        for place in range(len(self.template.components)):
            self._chunk(place, self.free[0], _SHARED, 0)

    def _noise(self, place: int, stream: Stream, first: int) -> tuple[np.ndarray, np.ndarray]:
        """A seed, and a variate a cell: NumPy draws those several times as fast as XLA."""
        rng = self.rng(*stream, place, first)
        law = getattr(rng, f"standard_{self.template.components[place]._noise_law}")
        seed = rng.integers(2**32, size=4, dtype=np.uint32)
        return seed, law((_CHUNK, len(self.run.columns)), self.dtype)

    def _chunk(self, place: int, free: np.ndarray, stream: Stream, first: int) -> np.ndarray:
        noise = (self.shared_noise if stream == _SHARED else self._noise)(place, stream, first)
        own = free[self.blocks[place]].astype(self.dtype)
        with jax.enable_x64(self.dtype == np.float64):
            return np.asarray(_sample(self.template.components[place], own, *noise))

    def _uniforms(self, free: np.ndarray, choices: np.ndarray, stream: Stream) -> np.ndarray:
        """(column, row), where a row's uniform in the rising `choices` picks its component.

        Each component fills one stretch, so a row keeps its random numbers when the weights move.
        """
        odds, rows = np.exp(np.append(free[self.blocks[-1]], 0.0)), len(choices)
        ends = [0, *np.searchsorted(choices, odds.cumsum()[:-1] / odds.sum()), rows]
        u = np.empty((len(self.run.columns), rows), self.dtype)
        for k in range(len(odds)):
            for first in range(ends[k] // _CHUNK * _CHUNK, ends[k + 1], _CHUNK):
                start, stop = max(first, ends[k]), min(first + _CHUNK, ends[k + 1])
                u[:, start:stop] = self._chunk(k, free, stream, first)[
                    :, start - first : stop - first
                ]
        return u


@jax.jit
def _sample(like: AbstractFamily, free: Array, seed: Array, noise: Array) -> Array:
    # Every chunk has a seed of its own, so this generator's simple way of splitting keys is enough.
    key = jax.random.wrap_key_data(seed, impl="unsafe_rbg")
    return like._from_free(free)[0]._from_noise(key, noise).T
