"""Replicates of the sample: its own values, arranged as the model would arrange them.

A replicate's row has the covariates, limits and weight of the sample's row, and passes through all
that it did: truncation, censoring, brackets and gaps.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcopula._analysis.coding import Coded
from jaxcopula._analysis.completion import Completer
from jaxcopula._analysis.gaps import Gaps
from jaxcopula._analysis.recording import Recorder
from jaxcopula._analysis.uniforms import Uniforms, inside_unit
from jaxcopula._cells.cells import Cells
from jaxcopula._margins.marginals import Data
from jaxcopula._numerics.arrays import Leaf
from jaxcopula._runs.run import Run

_MOST_ROUNDS = 100
_RARELY_SEEN = 0.03  # the chance under which rows are drawn within their limits, not tried


class Replicates:
    """Of the run's `rows`, which `sample` holds."""

    def __init__(self, run: Run, rows: np.ndarray, sample: Coded, uniforms: Uniforms) -> None:
        self.run = run
        self.sample = sample
        self.uniforms = uniforms
        self.data = run.dataset.data[rows]
        self.gaps = Gaps(sample, run.periods, self.data.context, run.dataset.firsts)
        self.is_truncated = any(column.spec.is_truncated for column in run.columns)
        self._is_plain = run.dataset.is_plain
        self._codes = _in_order(sample)

    @property
    def are_selected(self) -> bool:
        """Whether the cells that are seen have another law than all the cells."""
        return self.is_truncated or self.gaps.are_selective

    def table(self, free: np.ndarray, draw: int, rng: np.random.Generator) -> Coded:
        table = self.with_uniforms(free, draw, rng)[0]
        if self._is_plain:
            return table
        # Kendall's tau compares rows that lie near each other, and the sample's are sorted.
        return table.pick(rng.permutation(table.rows))

    def with_uniforms(
        self, free: np.ndarray, draw: int, rng: np.random.Generator
    ) -> tuple[Coded, Float[Leaf, "column row"]]:
        """A replicate with its rows in the sample's order, and the uniforms behind it."""
        u = self.uniforms.replica(free, self.sample.rows, draw, rng)
        if self._is_plain and isinstance(u, Array) and not self.gaps.are_selective:
            orders = np.asarray(jnp.where(self.gaps.own, 2.0, u).argsort(axis=1))
            return self._arranged(lambda j, _: orders[j], u, rng), u
        drawn = np.array(u)
        if self._is_plain:

            def by_uniform(j: int, gaps: np.ndarray) -> np.ndarray:
                return np.where(gaps, 2, drawn[j]).argsort()

            return self._arranged(by_uniform, drawn, rng), drawn
        if self.is_truncated:
            drawn = self._within_limits(drawn, free, draw, rng)
        below = inside_unit(drawn)
        own = free[self.run.template.size :]
        values = self.run.dataset.marginals.quantiles(own, below, 1 - below, self.data.context)
        values = self._recorder.record(values, rng)

        def by_value(j: int, gaps: np.ndarray) -> np.ndarray:
            """Ties go by their uniforms. In the rows' order they would go alike in every column."""
            return np.lexsort([drawn[j], values[:, j], gaps])

        return self._arranged(by_value, drawn, rng), drawn

    def _arranged(
        self,
        rising: Callable[[int, np.ndarray], np.ndarray],
        u: Float[Leaf, "column row"],
        rng: np.random.Generator,
    ) -> Coded:
        """`rising` gives a column's rows in the order of their values, with the given gaps last.

        Unordered levels are drawn from `u` and not arranged, since a copula may miss their shares.
        """
        book = self.sample.book
        codes = np.empty_like(self._codes)
        for j in self.gaps.order:
            gaps = self.gaps.draw(j, codes, rng)
            whole = self.run.columns[j].whole
            if whole is None:
                codes[j, rising(j, gaps)] = self._codes[j]
                continue
            for cell in range(j, j + whole.width):
                answers = self.run.columns[cell].margin.quantile(np.asarray(u[cell], float))
                places = np.searchsorted(book.values[cell], answers)
                codes[cell] = np.where(gaps, book.missing[cell], book.starts[cell] + places)
                gaps = gaps | (answers == 1)
        return self.sample._replace(codes=codes)

    def _within_limits(
        self, u: np.ndarray, free: np.ndarray, draw: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Each round shares a table of tries among the rows that have not yet been seen."""
        windows = truncation_windows(self.run, self.data, free)
        count = u.shape[1]
        low, high = np.exp(windows.lower.log).T, np.exp(windows.upper.log).T
        waiting = np.flatnonzero(((u < low) | (u > high)).any(0))
        are_rarely_seen = len(waiting) >= (1 - _RARELY_SEEN) * count
        for round in range(0 if are_rarely_seen else _MOST_ROUNDS):
            if not len(waiting):
                break
            tries = np.asarray(self.uniforms.replica(free, count, draw + (round + 1 << 32), rng))
            rows = np.resize(waiting, count)
            seen = ((tries >= low[:, rows]) & (tries <= high[:, rows])).all(0)
            u[:, rows[seen]] = tries[:, seen]
            waiting = np.setdiff1d(waiting, rows[seen])
        if len(waiting):
            u = u.astype(float)
            u[:, waiting] = self._completer.draw(free, windows, rng)[0].T[:, waiting]
        return u

    @functools.cached_property
    def _recorder(self) -> Recorder:
        return Recorder(self.run.dataset.marginals, self.data)

    @functools.cached_property
    def _completer(self) -> Completer:
        centre = self.run.geometry.centre
        windows = jax.device_get(truncation_windows(self.run, self.data, centre))
        return Completer(self.run.template, self.run.prior, windows, centre)


def truncation_windows(run: Run, data: Data, free: np.ndarray) -> Cells:
    """Within which each row's cells had to lie for it to be seen."""
    marginals = run.dataset.marginals
    limits = [spec.limits("truncate", data.context, len(data)) for spec in marginals.specs]
    low, high = np.transpose(limits, (1, 2, 0))
    return marginals.cells((low, high), data.context, free[run.template.size :])


def _in_order(sample: Coded) -> Int[np.ndarray, "column row"]:
    """Each column's codes, rising, and then its gaps.

    With weights they are taken at even steps of the weighted distribution, so that the rows'
    weights add their noise but no bias.
    """
    if sample.weights is None:
        return np.sort(sample.codes)
    codes = np.empty_like(sample.codes)
    for j, (counts, seen) in enumerate(zip(sample.counts(), sample.seen.sum(1), strict=True)):
        steps = (np.arange(sample.rows) + 0.5) / seen * counts.sum()
        codes[j] = np.searchsorted(counts.cumsum(), steps).clip(max=len(counts) - 1)
    return codes + sample.book.starts
