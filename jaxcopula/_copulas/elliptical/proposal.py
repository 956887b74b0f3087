"""Importance sampling of an elliptical copula's latent values, for all rows of a table at once.

Uniforms become latent values through truncated conditionals (GHK). The weight of such a candidate
is an unbiased estimate of its row's likelihood, smooth in the parameters.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcopula._cells.cells import Cells, Kind, finite_bounds, is_discrete
from jaxcopula._cells.groups import capacity
from jaxcopula._cells.lanes import pack_lanes
from jaxcopula._copulas.elliptical import tilting
from jaxcopula._copulas.elliptical.base import AbstractElliptical
from jaxcopula._copulas.elliptical.distributions import Scores, to_scores
from jaxcopula._copulas.elliptical.likelihood import has_two_sides
from jaxcopula._copulas.elliptical.plan import Plan, plain_plan, tuned_plan
from jaxcopula._copulas.elliptical.slots import Slots
from jaxcopula._copulas.elliptical.tilting import ScaleTilt, Tilt
from jaxcopula._copulas.rows import AbstractRows, AbstractSimulatedRows
from jaxcopula._numerics import elementary, normal, sequential, truncated
from jaxcopula._numerics.arrays import Leaf, replace, select, take
from jaxcopula._numerics.elimination import Eliminated, eliminate, total
from jaxcopula._numerics.linalg import product
from jaxcopula._numerics.logspace import Prob, log_sum_exp
from jaxcopula._numerics.threads import stack_results
from jaxcopula._numerics.truncated import Interval

CANDIDATES = 48  # from which a completed row is chosen


class Frame(NamedTuple):
    """The table on the latent scale. It depends on a t's `df`, but on no correlation."""

    points: Float[Array, "column row"]  # 0 at unknown cells
    bounds: Interval  # (slot, lane)
    log_margins: Float[Array, " row"]


class Shape(NamedTuple):
    """What fixes a proposal's compiled code, beside the size of the table."""

    slots: int
    lanes: int
    two_sided: bool


class Latent(NamedTuple):
    values: Float[Array, "slot lane"]
    scale: Float[Array, " row"]


class Candidates(NamedTuple):
    values: Float[Array, "slot candidate lane"]
    scale: Float[Array, "candidate row"]
    log_weight: Float[Array, "candidate row"]

    def first(self) -> Latent:
        return Latent(self.values[:, 0], self.scale[0])


class Conditional(NamedTuple):
    """The law of the rows' unknown cells given their points, before any bounds."""

    systems: Eliminated
    bounds: Interval
    log_rows: Array  # what all of a row's candidates share of their log weights
    distance: Array  # of the points from 0
    df: Array | None


class _Scales(NamedTuple):
    """The law from which t rows draw their log scales."""

    df: Array
    distance: Array  # of the points from 0
    is_point: Array
    tilt: ScaleTilt

    def row_df(self) -> Array:
        return self.df + _count_points(self.is_point)

    def unit(self) -> Array:
        """What a row's points say of its scale. Log scales are taken relative to this."""
        return jnp.sqrt(self.row_df() / (self.df + self.distance))

    def width(self) -> Array:
        """Of the logistic proposal."""
        df = self.row_df()
        return tilting.logistic_width(self.tilt.spread * jax.lax.rsqrt(2 * df), df)

    def log_weight(self, log_scale: Array) -> Array:
        """The true density over the proposal's, or 1 for a row that has nothing to draw."""
        log_ratio = tilting.log_scale_density(log_scale, self.row_df())
        log_ratio -= tilting.log_logistic_density(log_scale, self.tilt.centre, self.width())
        return jnp.where(_count_points(self.is_point) < len(self.is_point), log_ratio, 0.0)


class Proposal(AbstractSimulatedRows[AbstractElliptical]):
    """The layout of a table's unknown cells, with each row's order and tilt."""

    points: Float[Array, "column row"]  # normal scores
    slots: Slots
    turn: Int[Leaf, "slot lane"]
    scores: Scores  # (slot, lane)
    tilt: Tilt  # shift and slope by slot; centre and spread by row, the latter times sqrt(2 df)
    two_sided: bool = eqx.field(static=True)
    probe: tuple[Array, ...] | None = None  # zeros added wherever a row reads the precision matrix

    @classmethod
    def stack(
        cls, copula: AbstractElliptical, chunks: Sequence[Cells], like: AbstractRows | None = None
    ) -> Self:
        """In a shape that every chunk fits: that of `like`, if they all fit it."""
        counts = [(np.asarray(cells.kind) != Kind.POINT).sum(1) for cells in chunks]
        length, lanes = like.turn.shape[1:] if isinstance(like, Proposal) else (1, 0)
        length = max(length, *(capacity(each, chunks[0].shape[1]) for each in counts))
        lanes = max(pack_lanes(each, (length, lanes))[0].shape[1] for each in counts)
        shape = Shape(length, lanes, any(map(has_two_sides, chunks)))
        return stack_results(lambda cells: cls.pack(copula, cells, shape), chunks)

    @classmethod
    def pack(cls, copula: AbstractElliptical, cells: Cells, shape: Shape) -> Self:
        """The plain proposal: untilted, discrete cells in column order, then the missing ones."""
        row, turn = pack_lanes((np.asarray(cells.kind) != Kind.POINT).sum(1), shape[:2])
        plan = plain_plan(np.asarray(cells.kind), has_scale=copula.distribution.df is not None)
        scores = to_scores(jax.device_get(cells), np)
        return cls._arrange(cells, scores, (row, turn), plan, shape.two_sided)

    def tuned(self, copula: AbstractElliptical, cells: Cells) -> Self:
        """This proposal with each row's cells ordered and tilted to suit `copula`."""
        scores = to_scores(jax.device_get(cells), np)
        kind = np.asarray(cells.kind)
        plan = tuned_plan(copula.distribution, kind, scores, self.two_sided)
        if plan.tilt.scale and copula.distribution.df is not None:
            df = float(copula.distribution.df) + (kind == Kind.POINT).sum(1)
            is_tilted = is_discrete(cells).any(1)
            plan.tilt.scale.spread[is_tilted] *= np.sqrt(2 * df[is_tilted])
        return self.following(plan, cells, scores)

    def following(self, plan: Plan, cells: Cells, scores: Scores) -> Self:
        """This proposal with the orders and tilts of `plan`. Each row keeps its slots."""
        row = np.asarray(self.slots.row)
        row = np.where(row < cells.shape[0], row, -1)
        return self._arrange(cells, scores, (row, np.asarray(self.turn)), plan, self.two_sided)

    @jax.jit
    def moved(self, cells: Cells) -> Self:
        """This proposal for cells of the same kinds, with other bounds."""
        live = self.slots.row < cells.shape[0]
        by_column = jax.tree.map(jnp.transpose, cells)
        own = jax.tree.map(self.slots.from_table, by_column)
        harmless = take(jax.lax.stop_gradient(cells), (0, 0))
        scores = to_scores(select(live, own, harmless))
        scores = jax.tree.map(lambda part: jnp.where(live, part, jnp.zeros_like(part)), scores)
        points = jnp.where(self.is_point, normal.quantile(finite_bounds(by_column)[2]), 0.0)
        return replace(self, points=points, scores=scores)

    @classmethod
    def _arrange(
        cls,
        cells: Cells,
        scores: Scores,
        lanes: tuple[np.ndarray, np.ndarray],
        plan: Plan,
        two_sided: bool,
    ) -> Self:
        """`lanes` are each slot's row, or -1 for padding, and its turn in that row."""
        row, turn = lanes
        column = np.asarray(plan.order)[row, turn]

        def by_slot(by_turn: Array) -> Array:
            return jax.tree.map(lambda part: np.nan_to_num(part[row, turn]) * (row >= 0), by_turn)

        shift, scale = plan.tilt
        if scale is not None:
            scale = scale._replace(slope=by_slot(scale.slope))
        points = (scores.upper * (np.asarray(cells.kind) == Kind.POINT)).T
        scores = jax.tree.map(lambda part: part[row, column] * (row >= 0), scores)
        slots = Slots.of(cells.shape, row, column)
        tilt = Tilt(by_slot(shift), scale)
        return cls(points, slots, turn.astype(np.int32), scores, tilt, two_sided)

    @property
    def is_point(self) -> Array:
        return self.slots.is_point

    @property
    def width(self) -> int:
        """How many uniforms one candidate of every row takes."""
        return self.turn.size + (0 if self.tilt.scale is None else len(self.tilt.scale.centre))

    def turns(self) -> np.ndarray:
        """Each uniform's place in its row's order of drawing. A scale comes first."""
        scales = np.zeros(self.width - self.turn.size, np.int32)
        first = 1 if len(scales) else 0
        return np.r_[np.asarray(self.turn).ravel() + first, scales]

    def owners(self) -> Array:
        """Each uniform's row, or one past the last for padding."""
        return jnp.append(self.slots.row, jnp.arange(self.width - self.turn.size, dtype=jnp.int32))

    def frame(self, copula: AbstractElliptical) -> Frame:
        quantile = copula.distribution.quantile()
        points = quantile(self.points)
        log_margins = jnp.where(self.is_point, copula.distribution.log_margin(points), 0.0)
        bounds = copula.distribution.bounds(self.scores, quantile, self.two_sided)
        return Frame(points, bounds, total(log_margins))

    def estimate(self, copula: AbstractElliptical, free: Array, uniforms: Array) -> Array:
        return self.propose(copula, self.frame(copula), uniforms).log_weight

    def complete(self, copula: AbstractElliptical, key: Array) -> tuple[Array, Prob]:
        frame = self.frame(copula)
        found = self.propose(copula, frame, self.many_uniforms(key))
        log_rows, _, values = self.resample(key, found.log_weight, found.values)
        return log_rows, copula.distribution.margin_cdf(self.slots.to_table(values, frame.points).T)

    def many_uniforms(self, key: Array) -> Float[Array, "candidate uniform"]:
        return jax.random.uniform(key, (CANDIDATES, self.width), minval=1e-7, maxval=1 - 1e-7)

    def resample(self, key: Array, log_weight: Array, values: Array) -> tuple[Array, Array, Array]:
        """Each row's log mean weight, a candidate chosen by weight, and that one's values."""
        chosen = jax.random.categorical(jax.random.fold_in(key, 1), log_weight, axis=0)
        values = jnp.take_along_axis(values, self.slots.spread(chosen)[:, None], axis=1)[:, 0]
        return log_sum_exp(log_weight, axis=0) - np.log(len(log_weight)).item(), chosen, values

    def propose(self, copula: AbstractElliptical, frame: Frame, uniforms: Array) -> Candidates:
        return self.draw(self.condition(copula, frame), uniforms)

    def condition(self, copula: AbstractElliptical, frame: Frame) -> Conditional:
        precision = copula.distribution.precision()
        pull = product(precision.matrix, frame.points)
        blocks = self.slots.blocks(precision.matrix)
        log_det = precision.log_det
        if self.probe is not None:
            pull, blocks, log_det = jax.tree.map(jnp.add, (pull, blocks, log_det), self.probe)
        systems = eliminate(blocks, -self.slots.from_table(pull))
        explained = self.slots.row_sums(systems.linear**2 / systems.pivots)
        distance = total(frame.points * pull) - explained
        log_det += self.slots.row_sums(elementary.log(systems.pivots))
        log_radial = copula.distribution.log_radial(distance, _count_points(self.is_point))
        log_rows = log_radial - log_det / 2 - frame.log_margins
        return Conditional(systems, frame.bounds, log_rows, distance, copula.distribution.df)

    def draw(self, given: Conditional, uniforms: Float[Array, "candidate uniform"]) -> Candidates:
        count = len(uniforms)
        by_slot, by_row = jnp.split(uniforms, [self.turn.size], axis=1)
        log_scale = None
        if scales := self._scales(given):
            log_scale = scales.tilt.centre + scales.width() * jnp.log(by_row / (1 - by_row))
        law, scale, log_rows = self._law(given, log_scale, count)
        by_slot = by_slot.reshape(count, *self.turn.shape).swapaxes(0, 1)
        values, log_weight = sequential.draw(given.systems.columns, law, by_slot)
        return Candidates(values, scale, log_rows + jax.vmap(self.slots.row_sums, 1)(log_weight))

    def weigh(self, given: Conditional, latent: Latent) -> tuple[Array, Array]:
        """The rows' log weights at `latent`, and the uniforms that `draw` maps to it."""
        log_scale = None
        by_row = jnp.zeros(0)
        if scales := self._scales(given):
            log_scale = jnp.log(latent.scale / scales.unit())[None]
            edge = jnp.finfo(log_scale.dtype).epsneg
            by_row = jax.nn.sigmoid((log_scale - scales.tilt.centre) / scales.width())
            by_row = by_row.clip(edge, 1 - edge)
        law, _, log_rows = self._law(given, log_scale, 1)
        log_weight, by_slot = sequential.weigh(given.systems.columns, law, latent.values[:, None])
        return log_rows[0] + self.slots.row_sums(log_weight[:, 0]), jnp.append(by_slot, by_row)

    def _scales(self, given: Conditional) -> _Scales | None:
        """None for Gaussian rows, whose scale is 1."""
        if given.df is None or self.tilt.scale is None:
            return None
        return _Scales(given.df, given.distance, self.is_point, self.tilt.scale)

    def _law(
        self, given: Conditional, log_scale: Array | None, count: int
    ) -> tuple[sequential.Law, Array, Array]:
        """The slots' law, and the rows' scales and log weights so far, as (candidate, row)."""
        _, pivots, linear = given.systems
        parts = linear / pivots, pivots, jnp.sqrt(pivots), self.tilt.shift
        mean, pivot, stretch, shift, bounds = take((*parts, given.bounds), np.s_[:, None])
        scale = jnp.ones((count, len(given.log_rows)), pivots.dtype)
        log_rows = jnp.broadcast_to(given.log_rows, scale.shape)
        if log_scale is not None and (scales := self._scales(given)):
            slope, centre, _ = scales.tilt
            by_slot = jax.vmap(self.slots.spread, out_axes=1)
            log_rows += scales.log_weight(log_scale)
            relative = jnp.exp(jnp.clip(log_scale, centre - 30, centre + 6))
            scale = relative * scales.unit()
            stretch *= by_slot(scale)
            shift += by_slot(relative - jnp.exp(centre)) * slope[:, None]
        return sequential.Law(mean, pivot, stretch, shift, bounds), scale, log_rows

    def choose(self, taken: Bool[Array, " row"], new: Latent, old: Latent) -> Latent:
        """The `new` values in the rows that are `taken`."""
        values = jnp.where(self.slots.spread(taken), new.values, old.values)
        return Latent(values, jnp.where(taken, new.scale, old.scale))

    def blank(self) -> Latent:
        """A state of the right shape, for rows that hold nothing yet, in one chunk or in many."""
        scale = np.ones(self.points[..., 0, :].shape, self.points.dtype)
        return Latent._make([np.zeros(self.turn.shape, scale.dtype), scale])

    def blank_probe(self) -> tuple[Array, ...]:
        shapes = self.points.shape, self.slots.pair.shape, self.points.shape[1:]
        return tuple(map(jnp.zeros, shapes))

    def precision_gradients(self, frame: Frame, slopes: tuple[Array, ...]) -> Array:
        """From a gradient in the probe, each row's in the flat precision matrix and `log_det`."""
        pull, blocks, log_det = slopes
        entries = pull[:, None] * frame.points + self.slots.by_entry(blocks)
        return jnp.vstack([entries.reshape(-1, len(log_det)), log_det]).T

    def redraw_scale(self, copula: AbstractElliptical, key: Array, table: Array) -> Array:
        """Each row's scale, given all of its latent values."""
        white = product(copula.distribution.precision().root, table)
        return copula.distribution.sample_scale(key, total(white**2), len(table))

    def sweep(
        self, copula: AbstractElliptical, frame: Frame, table: Array, scale: Array, uniforms: Array
    ) -> Array:
        """Redraw the unknown cells of a complete table, one column at a time."""
        precision = copula.distribution.precision().matrix
        far = truncated.far(table)
        bounds = Interval(
            self.slots.to_table(frame.bounds.lower, -far),
            self.slots.to_table(frame.bounds.upper, far),
            None if frame.bounds.gap is None else self.slots.to_table(frame.bounds.gap, far),
        )

        def draw_column(table: Array, j: Array) -> tuple[Array, None]:
            pull = product(precision[j][None], table)[0]
            mean = table[j] - pull / precision[j, j]
            stretch = scale * jnp.sqrt(precision[j, j])
            noise = truncated.draw(take(bounds, j).shift(mean).scale(stretch), uniforms[j])[0]
            column = jnp.where(self.is_point[j], table[j], mean + noise / stretch)
            return table.at[j].set(column), None

        return jax.lax.scan(draw_column, table, jnp.arange(len(table)))[0]


def _count_points(is_point: Bool[Array, "column row"]) -> Int[Array, " row"]:
    return total(is_point.astype(jnp.int32))
