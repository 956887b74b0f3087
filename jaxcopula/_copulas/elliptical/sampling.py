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
from jaxcopula._copulas.elliptical.tilting import ScaleTilt, Tilt
from jaxcopula._numerics.arrays import Pair, held, is_single, on_cpu, stored, take
from jaxcopula._numerics.elementary import exp
from jaxcopula._numerics.elimination import total
from jaxcopula._numerics.lookup import gather
from jaxcopula._numerics.quadrature import SOBOL_BITS, sobol
from jaxcopula._numerics.quick_draws import Truncated

Tree = TypeVar("Tree")
Draws = Float[Array, "row cell point"]

_BATCHES = 8  # of consecutive points, whose spread gives the error
_SPARE = 8  # unused points: lines a large power of two apart would compete for a CPU's cache
_MOST_WRITTEN_OUT = 16  # terms of a cell's conditional mean
_WORTH_HALVING = 10  # such terms, from which the early cells take a shorter sum


class Points(NamedTuple):
    each: int  # for a row
    stretches: int = 1  # of that length, in the part of Sobol's sequence that is used


class Stretches(NamedTuple):
    """Each row's own points. Flipping the same binary digits in all keeps their even spread."""

    digits: Int[Array, "line row"]
    place: Int[Array, " row"]  # which stretch it takes


def with_width(tilt: Tilt, df: Array | None) -> Tilt:
    """For `log_masses`, a t's `spread` becomes the width of its scale's logistic proposal."""
    if tilt.scale is None or df is None:
        return tilt
    # As `tilting.logistic_width`, but smooth in `df`.
    width = ((0.62 * tilt.scale.spread) ** 8 + (0.8 / df) ** 8) ** 0.125
    return Tilt(tilt.shift, tilt.scale._replace(spread=width))


def log_masses(
    rectangles: Rectangles,
    bend: Array | None,
    tilt: Tilt,
    df: Array | None,
    cells: Int[Array, " row"],
    points: Points,
    stretches: Stretches | None = None,
) -> tuple[Float[Array, " row"], Float[Array, " row"]]:
    """The log probability of each rectangle, of which the first `cells` are real, and its error.

    That is the standard error which independent batches of points would have. The batches of one
    Sobol sequence offset each other's errors, so it overstates the true one.

    The `bend` is that of `Twisted` rectangles.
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
    batch = max((2048 if on_cpu() else 1 << 20) // points.each, 1)
    rows = _Rows(ends, loading, Tilt(shift, scale), df, bend)
    value, error = in_batches(_Kernel(batch, points), rows, cells, stretches)
    return value + jnp.where(cells > 0, log_share, 0.0), error


class _Rows(NamedTuple):
    """The rows are in the last axis of each leaf, and within a batch in the first."""

    ends: Array  # (cell, end)
    loading: Array
    tilt: Tilt
    df: Array | None
    bend: Array | None = None


class _Slopes(NamedTuple):
    """Of each cell's log mass in its bounds, and of its draw in its uniform."""

    of_mass: Float[Array, "end row cell point"]
    of_draw: Draws


class _Pass(NamedTuple):
    values: Draws
    log_weight: Float[Array, "row point"]
    slopes: _Slopes | None


class _Reverse(NamedTuple):
    """Slopes of the rows' values, gathered from the last cell to the first."""

    pulls: Draws  # in each cell's conditional mean, with their signs changed
    sums: Pair  # in the ends and the loading
    of_scales: Pair | None  # in a t's `value` and `excess`
    of_twist: Float[Array, "row cell 2"] | None  # in the shift and the bend


class Scales(NamedTuple):
    """Each point's scale, which multiplies a t's bounds, and the log of its importance weight."""

    value: Array | float = 1.0
    excess: Array | float = 0.0  # over the scale that the shifts suit
    log_weight: Array | float = 0.0

    @classmethod
    def of(cls, u: Float[Array, "_ point"], tilt: ScaleTilt | None, df: Array | None) -> "Scales":
        if tilt is None or df is None:
            return cls()
        centre, width = tilt.centre[:, None], tilt.spread[:, None]
        y = centre + width * jnp.log(u / (1 - u))
        value = jnp.exp(jnp.clip(y, centre - 30, centre + 6))
        proposed = tilting.log_logistic_density(y, centre, width)
        log_weight = tilting.log_scale_density(y, df[:, None]) - proposed
        return cls(value, value - jnp.exp(centre), log_weight)


@dataclasses.dataclass(frozen=True)
class _Kernel(AbstractKernel[_Rows, Stretches | None]):
    points: Points

    def evaluate(self, rows: _Rows, own: Stretches | None, most: Array | None) -> Pair:
        drawn = _Sampler(rows, self._lines(rows, own), most).forward(with_slopes=False)
        return _summary(drawn.log_weight, self.points.each)[0]

    def differentiate(
        self, rows: _Rows, own: Stretches | None, most: Array | None
    ) -> tuple[Pair, _Rows]:
        sampler = _Sampler(rows, self._lines(rows, own), most)
        drawn = sampler.forward(with_slopes=True)
        found, weights = _summary(drawn.log_weight, self.points.each)
        return found, sampler.backward(drawn, weights)

    def _lines(self, rows: _Rows, own: Stretches | None) -> Float[Array, "_ line point"]:
        """Each row's uniforms, or one set for all."""
        count, stretches = self.points
        table = sobol(rows.ends.shape[1] + (rows.df is not None), count * stretches)
        table = table.reshape(-1, stretches, count).swapaxes(0, 1)
        spare = _SPARE if count >= 512 else 0
        table = np.pad(table, ((0, 0), (0, 0), (0, spare)), constant_values=0.5)
        if own is None:
            return jnp.asarray(table, rows.ends.dtype)
        span = 1 << SOBOL_BITS
        digits = gather((table * span).astype(np.int32), own.place) ^ own.digits[..., None]
        return (digits.astype(rows.ends.dtype) + 0.5) / span


class _Sampler:
    """Draws the rows' first `count` cells in turn. A t's scale takes the first line of uniforms."""

    def __init__(self, rows: _Rows, lines: Array, most: Array | None) -> None:
        self.rows = rows
        width = rows.ends.shape[1]
        self.count = width if most is None else most
        self.uniforms = lines[:, -width:]
        self.ends = jnp.moveaxis(rows.ends, 2, 0)[..., None]
        self.tilt = take(rows.tilt, (..., None))
        self.bend = take(rows.bend, (..., None))
        self.first_line = lines[:, 0]
        self.scales = Scales.of(self.first_line, rows.tilt.scale, rows.df)

    def shift(self, j: Array | int) -> Array:
        shift, scale = self.tilt
        return _at(shift, j) + (self.scales.excess * _at(scale.slope, j) if scale else 0.0)

    def mean(self, j: Array, values: Draws) -> Float[Array, "row point"]:
        return _combined(_at(self.rows.loading, j), values, j)

    def draw(self, j: Array, law: Truncated) -> Pair:
        """Nothing depends on the last cell's draw. An accelerator would wait at the branch."""

        def drawn() -> Pair:
            return law.draw(_at(self.uniforms, j))

        blank = jnp.zeros_like(law.mass)
        return (
            jax.lax.cond(j < self.count - 1, drawn, lambda: (blank, blank)) if on_cpu() else drawn()
        )

    def forward(self, with_slopes: bool) -> _Pass:
        def advance(j: Array, state: _Pass) -> _Pass:
            mean, shift = self.mean(j, state.values), self.shift(j)
            pull: Array | float = 0.0
            if self.bend is not None:
                mean = stored(mean)
                pull = _at(self.bend, j) * mean
            law = Truncated.within(stored(_at(self.ends, j) * self.scales.value - (mean + shift)))
            noise, stretch = self.draw(j, law)
            gained = law.log_mass() - shift * (noise + shift / 2) + pull * mean / 2
            slopes = state.slopes and _Slopes(
                _put(state.slopes.of_mass, j, law.log_mass_slopes()),
                _put(state.slopes.of_draw, j, stretch),
            )
            values = _put(state.values, j, noise + shift + pull)
            return _Pass(values, state.log_weight + gained, slopes)

        blank = jnp.zeros((*self.rows.ends.shape[:2], self.uniforms.shape[2]), self.ends.dtype)
        slopes = _Slopes(jnp.stack([blank] * len(self.ends)), blank) if with_slopes else None
        start = _Pass(blank, blank[:, 0] + self.scales.log_weight, slopes)
        return jax.lax.fori_loop(0, self.count, advance, start)

    def backward(self, drawn: _Pass, weights: Float[Array, "row point"]) -> _Rows:
        ends, loading, tilt, df, bend = self.rows
        assert drawn.slopes is not None
        slopes = drawn.slopes
        signs = jnp.asarray([-1.0, 1.0], ends.dtype)[-len(self.ends) :, None, None]

        def undo(turn: Array, state: _Reverse) -> _Reverse:
            j = self.count - 1 - turn
            of_mass, of_draw = _at((slopes.of_mass, state.pulls), j)
            of_value = -_combined(_at(loading.mT, j), state.pulls, self.count)
            u = _at(self.uniforms, j)
            of_u = jnp.where(signs < 0, 1 - u, u) * of_draw * (of_value - self.shift(j) * weights)
            of_ends = stored(of_mass * (signs * weights + of_u))
            pull = total(of_ends)
            of_scales, of_twist = state.of_scales, state.of_twist
            if self.bend is not None:
                mean, own = stored(self.mean(j, drawn.values)), _at(self.bend, j)
                of_shift = of_value - pull - weights * (_at(drawn.values, j) - own * mean)
                of_bend = mean * (of_value + weights * mean / 2)
                of_twist = _put(of_twist, j, jnp.stack([of_shift, of_bend], axis=1).sum(2))
                pull = stored(pull - own * (of_value + weights * mean))
            if self.tilt.scale and of_scales:
                of_shift = of_value - pull - weights * _at(drawn.values, j)
                of_scales = (
                    of_scales[0] + total(of_ends * _at(self.ends, j)),
                    of_scales[1] + of_shift * _at(self.tilt.scale.slope, j),
                )
            sums = (of_ends * self.scales.value).sum(2).T, -_summed(drawn.values, pull)
            pulls = _put(state.pulls, j, pull)
            return _Reverse(pulls, _put(state.sums, j, sums), of_scales, of_twist)

        twist = None if bend is None else jnp.stack([tilt.shift, bend], axis=-1)
        sums = (ends, loading), (weights, weights) if tilt.scale else None, twist
        # A cell's pull takes the place of its draw's slope. Earlier cells have no loading on it.
        start = _Reverse(slopes.of_draw, *jax.tree.map(jnp.zeros_like, sums))
        _, (of_ends, of_loading), of_scales, of_twist = jax.lax.fori_loop(
            0, self.count, undo, start
        )
        if of_scales:  # a t's shifts are taken to be fixed
            back = jax.vjp(functools.partial(Scales.of, self.first_line), tilt.scale, df)[1]
            of_scale, of_df = back(Scales(of_scales[0], of_scales[1], weights))
            return _Rows(of_ends, of_loading, Tilt(jnp.zeros_like(tilt.shift), of_scale), of_df)
        if of_twist is None:
            pull, of_bend = of_ends.sum(2), None
            of_shift = -pull - (loading * pull[..., None]).sum(1) - _summed(drawn.values, weights)
        else:
            of_shift, of_bend = of_twist[..., 0], of_twist[..., 1]
        is_drawn = jnp.arange(of_shift.shape[1]) < self.count - 1
        return _Rows(of_ends, of_loading, Tilt(jnp.where(is_drawn, of_shift, 0.0)), None, of_bend)


def _at(tree: Tree, j: Array | int) -> Tree:
    """Cell `j`, where the cells are in the last axis but one.

    Unlike indexing, this and `_put` leave no test of the index in the loop over the points.
    """
    index = functools.partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda leaf: index(leaf, j, leaf.ndim - 2, keepdims=False), tree)


def _put(tree: Tree, j: Array, new: Tree) -> Tree:
    update = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda leaf, line: update(leaf, line, j, leaf.ndim - 2), tree, new)


def _combined(
    coefficients: Float[Array, "row cell"], draws: Draws, used: Array | int
) -> Float[Array, "row point"]:
    """A sum over the cells, of which only the first `used` have a coefficient."""
    width = draws.shape[1]
    if width > _MOST_WRITTEN_OUT:
        return jnp.einsum("rc,rcp->rp", coefficients, draws, precision="highest")

    def over(count: int) -> Array:
        return total(coefficients[:, i, None] * draws[:, i] for i in range(count))

    if width < _WORTH_HALVING or not on_cpu():
        return over(width)
    return jax.lax.cond(used <= width // 2, lambda: over(width // 2), lambda: over(width))


def _summed(draws: Draws, weights: Float[Array, "row point"]) -> Float[Array, "row cell"]:
    if not on_cpu():
        return (draws * weights[:, None]).sum(2)
    if len(draws) == 1:  # which XLA would transpose as a batch
        return (draws[0] @ weights[0])[None]
    return jnp.einsum("rcp,rp->rc", draws, weights)


def _summary(log_weight: Float[Array, "row point"], points: int) -> tuple[Pair, Array]:
    """The log of the mean weight with its error, and the weights as shares."""
    log_weight = jnp.where(jnp.arange(log_weight.shape[1]) < points, log_weight, -jnp.inf)
    peak = held(log_weight).max(1, keepdims=True)
    weights = exp(log_weight - peak)
    mean = weights.sum(1, keepdims=True) / points
    batches = weights[:, : points // _BATCHES * _BATCHES].reshape(len(weights), _BATCHES, -1)
    error = held(batches.mean(2) / mean).std(1, ddof=1) / _BATCHES**0.5
    return ((peak + jnp.log(mean))[:, 0], error), weights / (points * mean)
