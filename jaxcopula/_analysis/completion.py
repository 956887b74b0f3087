"""Draw the unknown cells of rows given the rest, however unlikely that is.

A row's component is drawn by its likelihood. Its discrete cells are then drawn within their bounds,
the tightest first, and its missing ones last. That is exact for one discrete cell; for more, one of
several such candidates is chosen by its importance weight.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcopula._cells.cells import Cells, Kind, finite_bounds, is_discrete
from jaxcopula._cells.chunked import ChunkedCells
from jaxcopula._cells.groups import padded_size
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.contract import DEFAULT_POINTS
from jaxcopula._copulas.elliptical.proposal import CANDIDATES
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.prior import Prior
from jaxcopula._copulas.rows import AbstractLatentRows, AbstractSerialRows
from jaxcopula._numerics.arrays import float_type, on_cpu, select, take
from jaxcopula._numerics.logspace import Prob
from jaxcopula._numerics.programs import program
from jaxcopula._posterior.posterior import Posterior, mixture_at

_BATCH = 1024
_MOST_FUTURES = 128  # of each row, in one call
_ACCELERATOR_CELLS = 1 << 22


class Completer:
    """For tables with the kinds of `cells`, and parameters near `centre`."""

    def __init__(self, template: Mixture, prior: Prior, cells: Cells, centre: np.ndarray) -> None:
        chunked = ChunkedCells.of(cells)
        posterior = Posterior.build(template, chunked, prior, tabulate=False)
        self.posterior = posterior.tuned(centre, chunked)

    def draw(
        self, free: np.ndarray, cells: Cells, rng: np.random.Generator
    ) -> tuple[Float[np.ndarray, "row column"], Float[np.ndarray, "row column"]]:
        """Uniforms, and their complements."""
        chunked = ChunkedCells.of(cells)
        mixture = mixture_at(self.posterior.template, free)
        found = [self._of_chunk(mixture, *each, rng) for each in enumerate(chunked.chunks)]
        below, above = np.exp(chunked.in_order(found)).swapaxes(1, 2)
        return below, above

    def ahead(
        self, free: np.ndarray, cells: Cells, periods: int, draws: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "2 draw period row"]:
        """The same, of just the last `periods` columns, which are missing and latest in time."""
        first, *others = self.posterior.chunks.parts
        if others or not isinstance(first, AbstractSerialRows):
            each = [np.array(self.draw(free, cells, rng))[..., -periods:] for _ in range(draws)]
            return np.stack(each, axis=1).mT
        chunked = ChunkedCells.of(cells)
        (copula,) = mixture_at(self.posterior.template, free).components
        size = min(padded_size(draws), _MOST_FUTURES)
        found = []
        for number, own in enumerate(chunked.chunks):
            (rows,) = self.posterior.chunk(number).parts
            seeds = rng.integers(2**31, size=-(-draws // size))
            parts = [_ahead(copula, rows, own, seed, int(periods), size) for seed in seeds]
            found.append(np.concatenate(parts, dtype=float)[:draws])
        edge = np.finfo(float_type()).epsneg
        u = chunked.in_order(found).clip(edge**2, 1 - edge)
        return np.array([u, 1 - u])

    def _of_chunk(
        self, mixture: Mixture, number: int, cells: Cells, rng: np.random.Generator
    ) -> Float[np.ndarray, "2 column row"]:
        logs = np.zeros((len(mixture.components), cells.shape[0]))
        drawn = {}
        parts = self.posterior.chunk(number).parts
        for k, (copula, part) in enumerate(zip(mixture.components, parts, strict=True)):
            if isinstance(part, AbstractLatentRows):
                logs[k], drawn[k] = _by_own_method(copula, part, cells, rng.integers(2**31))
            elif len(logs) > 1:
                logs[k] = copula.log_rows(cells, DEFAULT_POINTS)[0]
        logs += np.log(np.asarray(mixture.weights))[:, None]
        member = (logs + rng.gumbel(size=logs.shape)).argmax(0)
        u = np.array(cells.upper, float)
        for k, copula in enumerate(mixture.components):
            rows = np.flatnonzero((member == k) & (cells.kind != Kind.POINT).any(1))
            if k in drawn:
                u[:, rows] = np.array(drawn[k])[:, rows]
            elif len(rows):
                u[:, rows] = _by_turns(copula, take(cells, rows), rng)
        return u.swapaxes(1, 2)


@program
def _by_own_method(
    copula: Copula, part: AbstractLatentRows, cells: Cells, seed: Array
) -> tuple[Array, Prob]:
    return part.moved(cells).complete(copula, jax.random.key(seed))


@program
def _ahead(
    copula: Copula, part: AbstractSerialRows, cells: Cells, seed: Array, periods: int, draws: int
) -> Array:
    return part.moved(cells).ahead(copula, jax.random.key(seed), periods, draws)


def _by_turns(copula: Copula, cells: Cells, rng: np.random.Generator) -> np.ndarray:
    """The logs of uniforms and of their complements, drawn one cell of a row at a time."""
    copies = np.where(is_discrete(cells).sum(1) > 1, CANDIDATES, 1)
    rows = np.arange(len(copies)).repeat(copies)
    dim = cells.shape[1]
    widths = np.where(cells.kind == Kind.POINT, 1, cells.log_width)
    order = np.argsort(widths, axis=1).astype(np.int32)
    count = -(-len(rows) // _BATCH)
    joined = _batches_at_once(count, dim)
    found = []
    for number, batch in enumerate(np.resize(rows, (-(-count // joined), joined * _BATCH))):
        # The random numbers are drawn in the same order, however many batches are joined.
        shape = min(joined, count - number * joined), dim, _BATCH
        drawn = np.resize(rng.uniform(1e-7, 1 - 1e-7, shape), (joined, dim, _BATCH))
        uniforms = drawn.swapaxes(0, 1).reshape(dim, -1)
        own = take(cells, batch), order[batch], uniforms.astype(float_type())
        found.append(_in_turn(copula, *own))
    u, logs = jax.tree.map(lambda *each: np.concatenate(each)[: len(rows)], *found)
    ranked = np.lexsort([np.nan_to_num(logs, nan=-np.inf) + rng.gumbel(size=len(rows)), rows])
    return np.array(take(u, ranked[copies.cumsum() - 1]))


def _batches_at_once(count: int, dim: int) -> int:
    """On an accelerator all that it has room for, as a power of four so that few shapes arise."""
    joined = 1
    while not on_cpu() and joined < count and 4 * joined * _BATCH * dim <= _ACCELERATOR_CELLS:
        joined *= 4
    return joined


@program
def _in_turn(
    copula: Copula, cells: Cells, order: Int[Array, "row turn"], uniforms: Float[Array, "turn row"]
) -> tuple[Prob, Float[Array, " row"]]:
    rows = jnp.arange(len(order))
    point = cells.kind == Kind.POINT

    def draw(turn: Array, carry: tuple[Prob, Array, Array]) -> tuple[Prob, Array, Array]:
        u, known, log_weight = carry
        place = rows, order[:, turn]
        drawn, log_mass = copula.draw_cell(u, known, place[1], take(cells, place), uniforms[turn])
        drawn = select(known[place], take(u, place), drawn)
        u = jax.tree.map(lambda old, new: old.at[place].set(new), u, drawn)
        return u, known.at[place].set(True), log_weight + jnp.where(known[place], 0.0, log_mass)

    start = finite_bounds(cells)[2], point, jnp.zeros(len(rows))
    u, _, log_weight = jax.lax.fori_loop(0, (~point).sum(1).max(), draw, start)
    return u, log_weight
