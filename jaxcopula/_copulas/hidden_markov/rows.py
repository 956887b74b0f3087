"""A table's rows under the hidden Markov copula.

Cells are independent given the states, so any kind of cell is exact and no corner is summed.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcopula._cells.cells import Cells, Kind, is_discrete
from jaxcopula._cells.groups import padded_size
from jaxcopula._copulas.elliptical.distributions import Scores, to_scores
from jaxcopula._copulas.hidden_markov import forward
from jaxcopula._copulas.hidden_markov.chain import (
    Chain,
    Margins,
    floored_log,
    leaving,
    product,
    simulate,
)
from jaxcopula._copulas.hidden_markov.forward import Period, depth, emitted, log_densities
from jaxcopula._copulas.rows import AbstractLatentRows, AbstractSerialRows, AbstractSummedRows
from jaxcopula._copulas.splits import Query, Splits
from jaxcopula._numerics import normal, truncated
from jaxcopula._numerics.arrays import in_single, is_concrete, is_single, replace, take
from jaxcopula._numerics.logspace import Prob
from jaxcopula._numerics.lookup import gather_padded
from jaxcopula._numerics.threads import stack_results

_OPEN = 1e4  # an absent bound on the latent scale


class HasChain(Protocol):
    """What the rows ask of a `HiddenMarkov`."""

    def chain(self, dim: int) -> Chain: ...


class _Listed(NamedTuple):
    """A column's discrete cells."""

    source: Int[np.ndarray, " listed"]  # each one's row
    slot: Int[np.ndarray, " row"]  # each row's place among them, or -1


class MarkovRows(
    AbstractLatentRows[HasChain], AbstractSerialRows[HasChain], AbstractSummedRows[HasChain]
):
    """Each column lists its discrete cells, equal ones once."""

    points: Float[Array, "column row"]  # normal scores
    is_point: Bool[Array, "column row"]
    slot: Int[Array, "column row"]  # a cell's place in the list, or one past its end
    source: Int[Array, "column listed"]  # a listed cell's row
    listed: Scores
    log_width: Float[Array, " row"]

    @classmethod
    def of(cls, cells: Cells) -> Self:
        if is_concrete(cells.kind):
            return cls._arranged(cells, _list_cells(cells, is_concrete(cells)))
        every = np.tile(np.arange(cells.shape[0], dtype=np.int32), (cells.shape[1], 1))
        return _filled(cells, jnp.where(is_discrete(cells).T, every, cells.shape[0]), every)

    @classmethod
    def stack(cls, chunks: Sequence[Cells], fixed: bool) -> Self:
        """Equal cells stay equal only if they are `fixed`."""
        lists = [_list_cells(cells, fixed) for cells in chunks]
        most = max(len(source) for each in lists for source, _ in each)
        return stack_results(lambda i: cls._arranged(chunks[i], lists[i], most), range(len(chunks)))

    @classmethod
    def _arranged(cls, cells: Cells, lists: list[_Listed], most: int = 0) -> Self:
        size = padded_size(max(most, *(len(source) for source, _ in lists)), steps=2)
        source = np.array([np.resize(rows, size) for rows, _ in lists], np.int32)
        slot = np.array([np.where(place < 0, size, place) for _, place in lists], np.int32)
        return _filled(cells, slot, source)

    def moved(self, cells: Cells) -> Self:
        return _filled(cells, self.slot, self.source)

    def estimate(self, copula: HasChain, free: Array, uniforms: Array) -> Array:
        return (forward.log_ratios(*self._inputs(copula)) + self.log_width)[None]

    def total(self, copula: HasChain, uniforms: Array, weights: Array) -> Array:
        widths = jnp.where(weights > 0, weights * self.log_width, 0.0).sum()
        return forward.total_log_ratio(*self._inputs(copula), weights) + widths

    def _inputs(self, copula: HasChain) -> tuple[Chain, Period]:
        chain = copula.chain(len(self.points))
        inputs = chain, self._on_timeline(chain)[0]
        return in_single(inputs) if chain.is_rough else inputs

    def complete(self, copula: HasChain, key: Array) -> tuple[Array, Prob]:
        """By sampling the states backward from the last period."""
        chain = copula.chain(len(self.points))
        periods, bounds = self._on_timeline(chain)
        state_key, cell_key = jax.random.split(key)
        log_rows, (weights, _, _) = forward.run(chain, periods)

        def earlier(
            onward: Array, each: tuple[Array, Period, Array, Array]
        ) -> tuple[Array, tuple[Array, Array]]:
            period, own, before, u = each
            joint = product(own.switch.mT, before) * emitted(chain, own) * onward
            running = joint.reshape(-1, len(u)).cumsum(0)
            level, regime = jnp.divmod((running < u * running[-1]).sum(0), len(chain.noise))
            move = leaving(chain.move, jnp.maximum(period - 1, 0))
            return move[:, None, level] * own.switch[level, :, regime].T, (level, regime)

        choices = jax.random.uniform(state_key, periods.y.shape, minval=1e-7)
        steps = chain.periods, periods, weights, choices
        level, regime = jax.lax.scan(earlier, jnp.ones_like(weights[0]), steps, reverse=True)[1]
        centre = chain.levels[level] + chain.offsets[regime]
        noise = chain.noise[regime]
        lower, upper = (
            jnp.take_along_axis(bound, periods.slot, 1, mode="fill", fill_value=end)
            for bound, end in zip(bounds, (-_OPEN, _OPEN), strict=True)
        )
        box = truncated.Interval(lower, upper, upper - lower).shift(centre).scale(1 / noise)
        u = jax.random.uniform(cell_key, noise.shape, minval=1e-7, maxval=1 - 1e-7)
        y = jnp.where(periods.is_point, periods.y, centre + noise * truncated.draw(box, u)[0])
        by_column = take((periods.chances, y), np.array(chain.times))
        u = jax.lax.map(lambda each: chain.cdf(*each), by_column)
        return log_rows + self.log_width, Prob(u.log.T, u.log_c.T)

    def ahead(self, copula: HasChain, key: Array, periods: int, draws: int) -> Array:
        """The forward recursion gives each row's states in the first of them."""
        chain = copula.chain(len(self.points))
        timeline = self._on_timeline(chain)[0]
        weights = forward.run(chain, timeline)[1].weights[-periods]
        rows = weights.shape[2]
        running = product(timeline.switch[-periods].mT, weights).reshape(-1, rows).cumsum(0)
        start_key, path_key, noise_key = jax.random.split(key, 3)
        choices = jax.random.uniform(start_key, (draws, rows), minval=1e-7)
        states = jax.lax.map(lambda u: (running < u * running[-1]).sum(0, dtype="int32"), choices)
        future = replace(
            chain,
            first=timeline.chances[-periods],
            move=chain.move[-1:],
            switch=chain.switch[-1:],
            times=tuple(range(periods)),
        )
        noise = jax.random.normal(noise_key, (periods, draws * rows))
        u = simulate(future, path_key, noise, jnp.divmod(states.ravel(), len(chain.noise)))
        return u.reshape(periods, draws, rows).swapaxes(0, 1)

    def splits(self, copula: HasChain, query: Query) -> Splits:
        """Given the rest of its row, a cell is a mixture of normals over its period's states."""
        chain = copula.chain(len(self.points))
        timeline = self._on_timeline(chain)[0]
        log_rows, kept = forward.run(chain, timeline)
        states = forward.smoothed(chain, timeline, kept, jnp.array(chain.times)[query.column])
        margins = Margins.of(chain, chain.marginals())
        own = Margins(
            margins.nodes, *take((margins.scores, margins.log_slopes), query.column[None])
        )
        y = own.latent(query.scores.reshape(1, -1)).reshape(query.scores.shape)
        below = jax.lax.map(
            lambda y: (states * normal.tails(chain.standardised(y))[0]).sum((0, 1)), y.T
        )
        return Splits(log_rows + self.log_width, below.T)

    def _on_timeline(self, chain: Chain) -> tuple[Period, tuple[Array, Array]]:
        """The periods, and the bounds of their listed cells."""
        marginals = chain.marginals()
        own = self.listed
        size = self.source.shape[1]
        y = Margins.of(chain, marginals).latent(jnp.hstack([own.lower, own.upper, self.points]))
        lower = jnp.where(own.has_lower, y[:, :size], -_OPEN)
        upper = jnp.where(own.has_upper, y[:, size : 2 * size], _OPEN)
        parts = y[:, 2 * size :], self.is_point, self.slot, lower, upper
        missing = 0.0, False, size, -_OPEN, _OPEN
        y, is_point, slot, lower, upper = (
            part.at[chain.columns].get(mode="fill", fill_value=value, unique_indices=True)
            for part, value in zip(parts, missing, strict=True)
        )
        logs = jax.vmap(_log_masses, (None, 0, 0))(chain, lower, upper)
        logs = jnp.pad(logs, [(0, 0), (0, 0), (0, 0), (0, 1)])
        later = jnp.arange(len(y))[:, None, None, None] > 0
        switches = jnp.where(later, jnp.roll(chain.switch, 1, 0), jnp.eye(len(chain.noise)))
        return Period(y, is_point, slot, logs, marginals, switches), (lower, upper)


def _list_cells(cells: Cells, merge: bool) -> list[_Listed]:
    """For each column. With `merge`, equal cells are listed once."""
    lists = []
    marks = np.stack([*cells.lower, *cells.upper], axis=2) if merge else None
    for j, discrete in enumerate(np.asarray(is_discrete(cells)).T):
        rows = np.flatnonzero(discrete)
        slot = np.full(len(discrete), -1)
        first = place = np.arange(len(rows))
        if marks is not None and len(rows):
            _, first, place = np.unique(marks[rows, j], True, True, axis=0)
        slot[rows] = place.ravel()
        lists.append(_Listed(rows[first], slot))
    return lists


@jax.jit
def _filled(cells: Cells, slot: Array, source: Array) -> MarkovRows:
    scores = jax.tree.map(jnp.transpose, to_scores(cells))
    point = cells.kind.T == Kind.POINT
    size = source.shape[1]
    live = jnp.arange(size) <= jnp.where(slot < size, slot, -1).max(1, keepdims=True)
    listed = jax.tree.map(lambda part: jax.vmap(gather_padded)(part, source, live), scores)
    points = jnp.where(point, scores.upper, 0.0)
    return MarkovRows(points, point, slot, source, listed, cells.log_width.sum(1))


def _log_masses(chain: Chain, lower: Array, upper: Array) -> Array:
    lift = depth(chain, lower, upper)
    ends = chain.standardised(jnp.append(lower, upper))
    outer = jnp.where(ends < 0, -ends, ends)
    beyond = normal.scaled_tail(outer) * jnp.exp(jnp.append(lift, lift) - outer**2 / 2)
    a, b = jnp.split(ends, 2, axis=2)
    at_a, at_b = jnp.split(beyond, 2, axis=2)
    mass = jnp.where(a >= 0, at_a - at_b, jnp.where(b < 0, at_b - at_a, 1 - at_a - at_b))
    narrow = upper - lower < chain.noise.min() * (0.03 if is_single(lower) else 1e-4)
    middle = jnp.where(narrow, (lower + upper) / 2, 0.0)
    return jnp.where(narrow, log_densities(chain, middle), floored_log(mass))
