"""Normal or t rectangles by quasi-Monte Carlo, with the reverse pass written by hand."""

import dataclasses
import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcopula._cells.batches import AbstractKernel, in_batches
from jaxcopula._copulas.elliptical import tilting
from jaxcopula._copulas.elliptical.conditioning import Rectangles
from jaxcopula._copulas.elliptical.tilting import Tilt
from jaxcopula._numerics.arrays import Pair, held, is_single, on_cpu, stored
from jaxcopula._numerics.elementary import exp
from jaxcopula._numerics.elimination import total
from jaxcopula._numerics.linalg import product
from jaxcopula._numerics.quadrature import SOBOL_BITS, sobol
from jaxcopula._numerics.quick_draws import Truncated

Tree = TypeVar("Tree")
Draws = Float[Array, "cell point"]

_BATCHES = 8  # of consecutive points, whose spread gives the error
_SPARE = 8  # unused points: lines a large power of two apart would compete for a CPU's cache
_MOST_WRITTEN_OUT = 16  # terms of a cell's conditional mean


class Points(NamedTuple):
    count: int  # for each row
    stretches: int = 1  # of that length, in the part of Sobol's sequence that is used


class Stretches(NamedTuple):
    """Each row's own points. Flipping the same binary digits in all keeps their even spread."""

    digits: Int[Array, "line row"]
    place: Int[Array, " row"]  # which stretch it takes


def with_width(tilt: Tilt, df: Array | None) -> Tilt:
    """For `log_masses`, a t's `spread` becomes the width of its scale's logistic proposal."""
    if tilt.scale is None or df is None:
        return tilt
    width = tilting.logistic_width(tilt.scale.spread, df)
    return Tilt(tilt.shift, tilt.scale._replace(spread=width))


def log_masses(
    rectangles: Rectangles,
    tilt: Tilt,
    df: Array | None,
    cells: Int[Array, " row"],
    points: Points,
    stretches: Stretches | None = None,
) -> tuple[Float[Array, " row"], Float[Array, " row"]]:
    """The log probability of each rectangle, of which the first `cells` are real, and its error.

    That is the standard error which independent batches of points would have. The batches of one
    Sobol sequence offset each other's errors, so it overstates the true one.
    """
    (lower, upper, gap), loading = rectangles
    shift, scale = tilt
    if gap is None:
        # Each cell is reflected to have its bound above.
        sign = jnp.where(lower + upper > 0, -1.0, 1.0)
        ends = jnp.where(sign < 0, -lower, upper)[:, None]
        loading, shift = sign[:, None] * loading * sign, sign * shift
        scale = scale and scale._replace(slope=sign * scale.slope)
        log_share = jnp.zeros_like(sign[0])
    else:
        # A very narrow cell is widened, and takes its share of the wider one's probability.
        least = (1e-2 if is_single(gap) else 1e-5) * (jnp.exp(-scale.centre) if scale else 1.0)
        is_narrow = gap < least
        middle = (lower + upper) / 2
        widened = jnp.stack([middle - least / 2, middle + least / 2], axis=1)
        ends = jnp.where(is_narrow[:, None], widened, jnp.stack([lower, upper], axis=1))
        log_share = jnp.log(jnp.where(is_narrow, gap / least, 1.0)).sum(0)
    # A CPU is fastest on batches that stay in its cache; an accelerator wants them whole.
    batch = max((2048 if on_cpu() else 1 << 20) // points.count, 1)
    rows = _Row(ends, loading, Tilt(shift, scale), df)
    value, error = in_batches(_Kernel(batch, points), rows, cells, stretches)
    return value + jnp.where(cells > 0, log_share, 0.0), error


class _Row(NamedTuple):
    """One row's rectangle, or with a further last axis, many."""

    ends: Float[Array, "cell end"]
    loading: Float[Array, "cell cell"]
    tilt: Tilt
    df: Array | None


class _Slopes(NamedTuple):
    """Of each cell's log mass in its bounds, and of its draw in its uniform."""

    of_mass: Float[Array, "cell end point"]
    of_draw: Draws


class _Pass(NamedTuple):
    law: Truncated  # of the cell that is to be drawn next
    values: Draws
    log_weight: Float[Array, " point"]
    slopes: _Slopes | None


@dataclasses.dataclass(frozen=True)
class _Kernel(AbstractKernel[_Row, Stretches | None]):
    points: Points

    def evaluate(self, row: _Row, own: Stretches | None, most: Array | None) -> Pair:
        drawn = _Sampler(row, self._lines(row, own), most).forward(with_slopes=False)
        return _summary(drawn.log_weight, self.points.count)[0]

    def differentiate(
        self, row: _Row, own: Stretches | None, most: Array | None
    ) -> tuple[Pair, _Row]:
        sampler = _Sampler(row, self._lines(row, own), most)
        drawn = sampler.forward(with_slopes=True)
        found, weights = _summary(drawn.log_weight, self.points.count)
        return found, sampler.backward(drawn, weights)

    def _lines(self, row: _Row, own: Stretches | None) -> Float[Array, "line point"]:
        count, stretches = self.points
        table = sobol(len(row.ends) + (row.df is not None), count * stretches)
        table = table.reshape(-1, stretches, count).swapaxes(0, 1)
        spare = _SPARE if count >= 512 else 0
        table = np.pad(table, ((0, 0), (0, 0), (0, spare)), constant_values=0.5)
        if own is None:
            return jnp.asarray(table[0], row.ends.dtype)
        span = 1 << SOBOL_BITS
        digits = _at(jnp.asarray((table * span).astype(np.int32)), own.place) ^ own.digits[:, None]
        return (digits.astype(row.ends.dtype) + 0.5) / span


class _Sampler:
    """Draws a row's first `count` cells in turn. A t's scale takes the first line of uniforms."""

    def __init__(self, row: _Row, lines: Float[Array, "line point"], most: Array | None) -> None:
        self.row = row
        width = len(row.ends)
        self.count = width if most is None else most
        self.uniforms = lines[-width:]
        self.scale: Array | float = 1.0
        if scale := row.tilt.scale:
            self.log_scale = scale.centre + scale.spread * jnp.log(lines[0] / (1 - lines[0]))
            self.scale = jnp.exp(jnp.clip(self.log_scale, scale.centre - 30, scale.centre + 6))

    def shift(self, j: Array | int) -> Array:
        shift, scale = self.row.tilt
        if scale is None:
            return _at(shift, j)
        return _at(shift, j) + (self.scale - jnp.exp(scale.centre)) * _at(scale.slope, j)

    def log_scale_weight(self, df: Array | None) -> Array | float:
        scale = self.row.tilt.scale
        if df is None or scale is None:
            return 0.0
        proposed = tilting.log_logistic_density(self.log_scale, scale.centre, scale.spread)
        return tilting.log_scale_density(self.log_scale, df) - proposed

    def law(self, j: Array | int, mean: Array | float) -> Truncated:
        ends = _at(self.row.ends, j)[:, None] * self.scale
        return Truncated.within(stored(ends - (mean + self.shift(j))))

    def forward(self, with_slopes: bool) -> _Pass:
        def advance(j: Array, state: _Pass) -> _Pass:
            """Draw cell `j`, and weigh the next. So the last, which has no shift, is not drawn."""
            noise, stretch = state.law.draw(_at(self.uniforms, j))
            shift = self.shift(j)
            values = _put(state.values, j, noise + shift)
            law = self.law(j + 1, _combined(_at(self.row.loading, j + 1), values))
            log_weight = state.log_weight + law.log_mass() - shift * (noise + shift / 2)
            slopes = state.slopes and _Slopes(
                _put(state.slopes.of_mass, j + 1, law.log_mass_slopes()),
                _put(state.slopes.of_draw, j, stretch),
            )
            return _Pass(law, values, log_weight, slopes)

        blank = jnp.zeros_like(self.uniforms)
        first = self.law(0, 0.0)
        log_weight = blank[0] + first.log_mass() + self.log_scale_weight(self.row.df)
        slopes = _Slopes(blank[:, None] + first.log_mass_slopes(), blank) if with_slopes else None
        start = _Pass(jax.tree.map(blank[0].__add__, first), blank, log_weight, slopes)
        return jax.lax.fori_loop(0, self.count - 1, advance, start)

    def backward(self, drawn: _Pass, weights: Float[Array, " point"]) -> _Row:
        ends, loading, tilt, df = self.row
        signs = jnp.asarray([-1.0, 1.0], ends.dtype)[-ends.shape[1] :, None]

        def undo(turn: Array, state: tuple[Array, Pair]) -> tuple[Array, Pair]:
            """`pulls` are the slopes in each cell's conditional mean, with their signs changed."""
            j = self.count - 1 - turn
            pulls, _ = state
            of_mass, of_draw = _at(drawn.slopes, j)
            of_noise = -_combined(_at(loading.T, j), pulls) - self.shift(j) * weights
            u = _at(self.uniforms, j)
            shares = jnp.where(signs < 0, 1 - u, u)
            of_ends = stored(of_mass * (signs * weights + shares * of_draw * of_noise))
            pull = total(of_ends)
            sums = (of_ends * self.scale).sum(1), -product(drawn.values, pull)
            return _put(state, j, (pull, sums))

        start = jax.tree.map(jnp.zeros_like, (drawn.values, (ends, loading)))
        of_ends, of_loading = jax.lax.fori_loop(0, self.count, undo, start)[1]
        if df is not None:
            of_df = jax.grad(lambda df: (weights * self.log_scale_weight(df)).sum())(df)
            return _Row(of_ends, of_loading, jax.tree.map(jnp.zeros_like, tilt), of_df)
        pull = of_ends.sum(1)
        of_shift = -pull - product(loading.T, pull) - product(drawn.values, weights)
        is_drawn = jnp.arange(len(pull)) < self.count - 1
        return _Row(of_ends, of_loading, Tilt(jnp.where(is_drawn, of_shift, 0.0)), None)


def _at(tree: Tree, j: Array | int) -> Tree:
    """Unlike indexing, this and `_put` leave no test of the index in the loop over the points."""
    index = functools.partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda leaf: index(leaf, j, keepdims=False), tree)


def _put(tree: Tree, j: Array, new: Tree) -> Tree:
    update = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda leaf, line: update(leaf, line, j, 0), tree, new)


def _combined(coefficients: Float[Array, " cell"], draws: Draws) -> Float[Array, " point"]:
    if len(draws) <= _MOST_WRITTEN_OUT:
        return total(coefficients[i] * draws[i] for i in range(len(draws)))
    return jnp.matmul(coefficients, draws, precision="highest")


def _summary(log_weight: Array, points: int) -> tuple[Pair, Array]:
    """The log of the mean weight with its error, and the weights as shares."""
    log_weight = jnp.where(jnp.arange(len(log_weight)) < points, log_weight, -jnp.inf)
    peak = held(log_weight).max()
    weights = exp(log_weight - peak)
    mean = weights.sum() / points
    batches = weights[: points // _BATCHES * _BATCHES].reshape(_BATCHES, -1).mean(1)
    error = held(batches / mean).std(ddof=1) / _BATCHES**0.5
    return (peak + jnp.log(mean), error), weights / (points * mean)
