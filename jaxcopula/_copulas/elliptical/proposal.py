"""Importance sampling of an elliptical copula's latent values, for all rows of a table at once.

Uniforms become latent values through truncated conditionals (GHK). The weight of such a candidate
is an unbiased estimate of its row's likelihood, smooth in the parameters.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._cells.cells import Cells, Kind, finite_bounds, is_discrete
from jaxcopula._cells.groups import fill_rows
from jaxcopula._cells.lanes import pack_lanes
from jaxcopula._copulas.elliptical import tilting
from jaxcopula._copulas.elliptical.base import (
    AbstractElliptical,
    condition,
    find_tilt,
    has_two_sides,
    on_latent_scale,
)
from jaxcopula._copulas.elliptical.distributions import Scores, to_scores
from jaxcopula._copulas.elliptical.slots import Slots
from jaxcopula._copulas.elliptical.tilting import Tilt
from jaxcopula._copulas.rows import AbstractSimulatedRows
from jaxcopula._numerics import elementary, normal, sequential, truncated
from jaxcopula._numerics.arrays import AnyArray, replace, select, take
from jaxcopula._numerics.elimination import Eliminated, eliminate, total
from jaxcopula._numerics.linalg import product
from jaxcopula._numerics.logspace import Prob, log_sum_exp
from jaxcopula._numerics.threads import stack_results
from jaxcopula._numerics.truncated import Interval

CANDIDATES = 48  # from which a completed row is chosen


class Frame(NamedTuple):
    """The table on the latent scale. It depends on a t's `df`, but on no correlation."""

    points: Array  # (column, row), 0 at unknown cells
    bounds: Interval  # (slot, lane)
    log_margins: Array  # (row,)


class Shape(NamedTuple):
    """What fixes a proposal's compiled code, beside the size of the table."""

    slots: int
    lanes: int
    two_sided: bool


class Latent(NamedTuple):
    values: AnyArray  # (slot, lane)
    scale: AnyArray  # (row,)


class Candidates(NamedTuple):
    values: Array  # (slot, candidate, lane)
    scale: Array  # (candidate, row)
    log_weight: Array  # (candidate, row)

    def first(self) -> Latent:
        return Latent(self.values[:, 0], self.scale[0])


class Conditional(NamedTuple):
    """The law of the rows' unknown cells given their points, before any bounds."""

    systems: Eliminated
    bounds: Interval
    log_rows: Array  # what all of a row's candidates share of their log weights
    distance: Array  # of the points from 0
    df: Array | None


class Proposal(AbstractSimulatedRows[AbstractElliptical]):
    """The layout of a table's unknown cells, with each row's order and tilt."""

    points: Array  # (column, row) normal scores
    slots: Slots
    turn: Array  # (slot, lane)
    scores: Scores  # (slot, lane)
    tilt: Tilt  # shift and slope by slot; centre and spread by row, the latter times sqrt(2 df)
    two_sided: bool = eqx.field(static=True)
    probe: tuple[Array, ...] | None = None  # zeros added wherever a row reads the precision matrix

    @classmethod
    def stack(cls, copula: AbstractElliptical, chunks: Sequence[Cells], like: Any = None) -> Self:
        """In a shape that every chunk fits: that of `like`, if they all fit it."""
        counts = [(np.asarray(cells.kind) != Kind.POINT).sum(1) for cells in chunks]
        length, lanes = (1, 0) if like is None else like.turn.shape[1:]
        length = max(length, *(int(each.max()) for each in counts))
        lanes = max(pack_lanes(each, (length, lanes))[0].shape[1] for each in counts)
        shape = Shape(length, lanes, any(map(has_two_sides, chunks)))
        return stack_results(lambda cells: cls.pack(copula, cells, shape), chunks)

    @classmethod
    def pack(cls, copula: AbstractElliptical, cells: Cells, shape: Shape) -> Self:
        """The plain proposal: untilted, discrete cells in column order, then the missing ones."""
        kind = np.asarray(cells.kind)
        row, turn = pack_lanes((kind != Kind.POINT).sum(1), shape[:2])
        return cls._arrange(cells, row, turn, _plain_plan(copula, kind, len(row)), shape.two_sided)

    def tuned(self, copula: AbstractElliptical, cells: Cells) -> Self:
        """This proposal with each row's cells ordered and tilted to suit `copula`."""
        length, kind = len(self.turn), np.asarray(cells.kind)
        plan = _plain_plan(copula, kind, length)
        needed = np.asarray(is_discrete(cells)).sum(1) > (copula.distribution.df is None)
        if needed.any():
            _, _, precision, rows = on_latent_scale(copula, cells, self.two_sided)
            plan = fill_rows(_plan_rows, (copula, precision, length), rows, needed, plan, chunk=64)
        row = np.where(np.asarray(self.slots.row) < len(kind), np.asarray(self.slots.row), -1)
        return self._arrange(
            cells, row, np.asarray(self.turn), jax.device_get(plan), self.two_sided
        )

    @jax.jit
    def moved(self, cells: Cells) -> Self:
        """This proposal for cells of the same kinds, with other bounds."""
        live = self.slots.row < cells.shape[0]
        own = jax.tree.map(lambda part: self.slots.from_table(part.T), cells)
        harmless = take(jax.lax.stop_gradient(cells), (0, 0))
        scores = to_scores(select(live, own, harmless))
        scores = jax.tree.map(lambda part: jnp.where(live, part, jnp.zeros_like(part)), scores)
        points = jnp.where(self.is_point, normal.quantile(finite_bounds(cells)[2]).T, 0.0)
        return replace(self, points=points, scores=scores)

    @classmethod
    def _arrange(
        cls,
        cells: Cells,
        row: np.ndarray,
        turn: np.ndarray,
        plan: tuple[np.ndarray, Tilt],
        two_sided: bool,
    ) -> Self:
        order, tilt = plan
        column = order[row, turn]
        shift, slope = jax.tree.map(lambda a: np.nan_to_num(a[row, turn]) * (row >= 0), tilt[:2])
        points, scores = _lay_out(cells, row, column)
        fields: tuple[Any, ...] = (
            points,
            Slots.of(cells.shape, row, column),
            turn.astype(np.int32),
            scores,
            tilt._replace(shift=shift, slope=slope),
        )
        return cls(*fields, two_sided=two_sided)  # type: ignore[misc]

    @property
    def is_point(self) -> Array:
        return self.slots.is_point

    @property
    def width(self) -> int:
        """How many uniforms one candidate of every row takes."""
        return self.turn.size + (0 if self.tilt.centre is None else len(self.tilt.centre))

    def turns(self) -> np.ndarray:
        """Each uniform's place in its row's order of drawing. A scale comes first."""
        scales = np.zeros(self.width - self.turn.size, np.int32)
        return np.r_[np.asarray(self.turn).ravel() + (len(scales) > 0), scales]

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
        """One estimate of each row's log-likelihood for each row of `uniforms`."""
        return self.propose(copula, self.frame(copula), uniforms).log_weight

    def complete(self, copula: AbstractElliptical, key: Array) -> tuple[Array, Prob]:
        """Each row's log-likelihood, and a draw of its cells as (row, column)."""
        frame = self.frame(copula)
        found = self.propose(copula, frame, self.many_uniforms(key))
        log_rows, _, values = self.resample(key, found.log_weight, found.values)
        return log_rows, copula.distribution.margin_cdf(self.slots.to_table(values, frame.points).T)

    def many_uniforms(self, key: Array) -> Array:
        return jax.random.uniform(key, (CANDIDATES, self.width), minval=1e-7, maxval=1 - 1e-7)

    def resample(self, key: Array, log_weight: Array, values: Array) -> tuple[Array, Array, Array]:
        """Each row's log mean weight, a candidate chosen by weight, and that one's values."""
        chosen = jax.random.categorical(jax.random.fold_in(key, 1), log_weight, axis=0)
        values = jnp.take_along_axis(values, self.slots.spread(chosen)[:, None], axis=1)[:, 0]
        return log_sum_exp(log_weight, axis=0) - np.log(len(log_weight)).item(), chosen, values

    def propose(self, copula: AbstractElliptical, frame: Frame, uniforms: Array) -> Candidates:
        """Candidates from `uniforms` of shape (candidate, width)."""
        return self.draw(self.condition(copula, frame), uniforms)

    def condition(self, copula: AbstractElliptical, frame: Frame) -> Conditional:
        precision = copula.distribution.precision()
        pull, blocks = product(precision.matrix, frame.points), self.slots.blocks(precision.matrix)
        log_det = precision.log_det
        if self.probe is not None:
            pull, blocks, log_det = jax.tree.map(jnp.add, (pull, blocks, log_det), self.probe)
        systems = eliminate(blocks, -self.slots.from_table(pull))
        explained = self.slots.row_sums(systems.linear**2 / systems.pivots)
        distance = total(frame.points * pull) - explained
        log_det += self.slots.row_sums(elementary.log(systems.pivots))
        log_rows = (
            copula.distribution.log_radial(distance, self._known) - log_det / 2 - frame.log_margins
        )
        return Conditional(systems, frame.bounds, log_rows, distance, copula.distribution.df)

    def draw(self, given: Conditional, uniforms: Array) -> Candidates:
        count, (length, lanes) = len(uniforms), self.turn.shape
        by_slot, by_row = jnp.split(uniforms, [self.turn.size], axis=1)
        log_scale = None
        if given.df is not None:
            log_scale = self.tilt.centre + self._spread(given) * jnp.log(by_row / (1 - by_row))
        law, scale, log_rows = self._law(given, log_scale, count)
        by_slot = by_slot.reshape(count, length, lanes).swapaxes(0, 1)
        values, log_weight = sequential.draw(given.systems.columns, law, by_slot)
        return Candidates(values, scale, log_rows + jax.vmap(self.slots.row_sums, 1)(log_weight))

    def weigh(self, given: Conditional, latent: Latent) -> tuple[Array, Array]:
        """The rows' log weights at `latent`, and the uniforms that `draw` maps to it."""
        log_scale, by_row = None, jnp.zeros(0)
        if given.df is not None:
            log_scale = jnp.log(latent.scale / self._unit_scale(given))[None]
            edge = jnp.finfo(log_scale.dtype).epsneg
            by_row = jax.nn.sigmoid((log_scale - self.tilt.centre) / self._spread(given))
            by_row = by_row.clip(edge, 1 - edge)
        law, _, log_rows = self._law(given, log_scale, 1)
        log_weight, by_slot = sequential.weigh(given.systems.columns, law, latent.values[:, None])
        return log_rows[0] + self.slots.row_sums(log_weight[:, 0]), jnp.append(by_slot, by_row)

    @property
    def _known(self) -> Array:
        return total(self.is_point.astype(jnp.int32))

    def _unit_scale(self, given: Conditional) -> Array:
        """What a t row's points say of its scale. Log scales are taken relative to this."""
        assert given.df is not None
        return jnp.sqrt((given.df + self._known) / (given.df + given.distance))

    def _spread(self, given: Conditional) -> Array:
        """The width of the logistic proposal for a t row's log scale."""
        assert given.df is not None
        df = given.df + self._known
        return tilting.logistic_width(self.tilt.spread * jax.lax.rsqrt(2 * df), df)

    def _law(
        self, given: Conditional, log_scale: Array | None, count: int
    ) -> tuple[sequential.Law, Array, Array]:
        """The slots' law, and the rows' scales and log weights so far, as (candidate, row)."""
        (_, pivots, linear), rows = given.systems, (count, len(given.log_rows))
        mean, pivot, stretch, shift, bounds = take(
            (linear / pivots, pivots, jnp.sqrt(pivots), self.tilt.shift, given.bounds),
            np.s_[:, None],
        )
        scale, log_rows = jnp.ones(rows, pivots.dtype), jnp.broadcast_to(given.log_rows, rows)
        if log_scale is not None and given.df is not None:
            centre, by_slot = self.tilt.centre, jax.vmap(self.slots.spread, out_axes=1)
            log_weight = tilting.log_scale_density(log_scale, given.df + self._known)
            log_weight -= tilting.log_logistic_density(log_scale, centre, self._spread(given))
            log_rows += jnp.where(self._known < len(self.points), log_weight, 0.0)
            relative = jnp.exp(jnp.clip(log_scale, centre - 30, centre + 6))
            scale = relative * self._unit_scale(given)
            stretch *= by_slot(scale)
            shift += by_slot(relative - jnp.exp(centre)) * self.tilt.slope[:, None]
        law = sequential.Law(mean, pivot, stretch, shift, bounds)
        return law, scale, log_rows

    def choose(self, taken: Array, new: Latent, old: Latent) -> Latent:
        """The `new` values in the rows that are `taken`."""
        values = jnp.where(self.slots.spread(taken), new.values, old.values)
        return Latent(values, jnp.where(taken, new.scale, old.scale))

    def blank(self) -> Latent:
        """A state of the right shape, for rows that hold nothing yet, in one chunk or in many."""
        dtype = self.points.dtype
        return Latent(
            np.zeros(self.turn.shape, dtype), np.ones(self.points[..., 0, :].shape, dtype)
        )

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
        bounds = Interval(
            self.slots.to_table(frame.bounds.lower, -truncated.far(table)),
            self.slots.to_table(frame.bounds.upper, truncated.far(table)),
            None
            if frame.bounds.gap is None
            else self.slots.to_table(frame.bounds.gap, truncated.far(table)),
        )

        def draw_column(table: Array, j: Array) -> tuple[Array, None]:
            pull = product(precision[j][None], table)[0]
            mean, stretch = table[j] - pull / precision[j, j], scale * jnp.sqrt(precision[j, j])
            noise = truncated.draw(take(bounds, j).shift(mean).scale(stretch), uniforms[j])[0]
            return table.at[j].set(
                jnp.where(self.is_point[j], table[j], mean + noise / stretch)
            ), None

        return jax.lax.scan(draw_column, table, jnp.arange(len(table)))[0]


def _lay_out(cells: Cells, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, Scores]:
    """The points' scores as (column, row), and the other cells' by slot. Row -1 is padding."""
    scores, point = jax.device_get(_to_scores(cells)), np.asarray(cells.kind) == Kind.POINT
    by_slot = jax.tree.map(lambda part: part[row, column] * (row >= 0), scores)
    return (scores.upper * point).T, by_slot


def _plain_plan(copula: AbstractElliptical, kind: np.ndarray, length: int) -> tuple[AnyArray, Tilt]:
    rank = 2 * (kind == Kind.POINT) + (kind == Kind.MISSING)
    order = np.argsort(rank, axis=1, kind="stable")[:, :length].astype(np.int32)
    zeros = np.zeros(order.shape, jax.dtypes.canonicalize_dtype(float))
    return order, Tilt(zeros) if copula.distribution.df is None else Tilt(
        zeros, zeros, zeros[:, 0], zeros[:, 0] + 1
    )


def _plan_rows(shared: tuple, rows: tuple[Array, Interval]) -> tuple[Array, Tilt]:
    copula, precision, length = shared

    def one_row(cells: tuple[Array, Interval]) -> tuple[Array, Tilt]:
        row = condition(copula, precision, cells, length, length)
        tilt = find_tilt(row, differentiable=False)
        if row.df is not None:
            tilt = tilt._replace(spread=tilt.spread * jnp.sqrt(2 * row.df))
        return row.columns.astype(jnp.int32), tilt

    return jax.vmap(one_row)(rows)


_to_scores = jax.jit(to_scores)
