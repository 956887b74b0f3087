"""Importance sampling of an elliptical copula's latent values, for all rows of a table at once.

Uniforms become latent values through truncated conditionals (GHK). The weight of such a candidate
is an unbiased estimate of its row's likelihood, smooth in the parameters. Tables are held as
(column, row), and unknown cells as (slot, lane): see `pack_lanes`.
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
from jaxcopula._copulas import elliptical, tilting
from jaxcopula._copulas.base import replace
from jaxcopula._copulas.elliptical import AbstractElliptical, Scores
from jaxcopula._copulas.tilting import Tilt
from jaxcopula._numerics import normal, truncated
from jaxcopula._numerics.arrays import AnyArray, take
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
    uniforms: Array  # (candidate, width): those that map to these values


class Proposal(eqx.Module):
    """The layout of a table's unknown cells, with each row's order and tilt."""

    points: Array  # (column, row) normal scores
    is_point: Array
    slot_of: Array  # (column, row): a flat slot, or one past the last for a point
    row: Array  # (slot, lane); one past the last row for padding
    turn: Array
    column: Array
    pair: Array  # (slot, slot, lane): a place in the flat precision matrix, or its appended 0 or 1
    scores: Scores  # (slot, lane)
    tilt: Tilt  # shift and slope by slot; centre and spread by row, the latter times sqrt(2 df)
    two_sided: bool = eqx.field(static=True)
    probe: tuple[Array, ...] | None = None  # zeros added wherever a row reads the precision matrix

    @classmethod
    def stack(cls, copula: AbstractElliptical, chunks: Sequence[Cells], like: Any = None) -> Self:
        """In a shape that every chunk fits: that of `like`, if they all fit it."""
        counts = [(np.asarray(cells.kind) != Kind.POINT).sum(1) for cells in chunks]
        length, lanes = (1, 0) if like is None else like.row.shape[1:]
        length = max(length, *(int(each.max()) for each in counts))
        lanes = max(pack_lanes(each, (length, lanes))[0].shape[1] for each in counts)
        shape = Shape(length, lanes, any(map(elliptical.has_two_sides, chunks)))
        return stack_results(lambda cells: cls.pack(copula, cells, shape), chunks)

    @classmethod
    def pack(cls, copula: AbstractElliptical, cells: Cells, shape: Shape) -> Self:
        """The plain proposal: untilted, discrete cells in column order, then the missing ones."""
        kind = np.asarray(cells.kind)
        row, turn = pack_lanes((kind != Kind.POINT).sum(1), shape[:2])
        return cls._arrange(cells, row, turn, _plain_plan(copula, kind, len(row)), shape.two_sided)

    def tuned(self, copula: AbstractElliptical, cells: Cells) -> Self:
        """This proposal with each row's cells ordered and tilted to suit `copula`."""
        length, kind = len(self.row), np.asarray(cells.kind)
        plan = _plain_plan(copula, kind, length)
        needed = np.asarray(is_discrete(cells)).sum(1) > (copula._df is None)
        if needed.any():
            _, _, precision, rows = elliptical.on_latent_scale(copula, cells, self.two_sided)
            plan = fill_rows(_plan_rows, (copula, precision, length), rows, needed, plan, chunk=64)
        row = np.where(np.asarray(self.row) < len(kind), np.asarray(self.row), -1)
        return self._arrange(
            cells, row, np.asarray(self.turn), jax.device_get(plan), self.two_sided
        )

    @jax.jit
    def moved(self, cells: Cells) -> Self:
        """This proposal for cells of the same kinds, with other bounds."""
        live = self.row < cells.shape[0]
        scores = elliptical.to_scores(take(cells, (self.row * live, self.column)))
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
        (count, dim), (order, tilt) = cells.shape, plan
        live, column = row >= 0, order[row, turn]
        slot_of = np.full((dim, count), row.size, np.int32)
        slot_of[column[live], row[live]] = np.flatnonzero(live)
        unrelated = dim * dim + np.eye(len(row), dtype=int)[..., None]
        pair = np.where(live & (row == row[:, None]), column[:, None] * dim + column, unrelated)
        by_slot = jax.tree.map(lambda part: np.nan_to_num(part[row, turn]) * live, tilt[:2])
        points, scores = _lay_out(cells, row, column)
        fields: tuple[Any, ...] = (
            points,
            np.asarray(cells.kind).T == Kind.POINT,
            slot_of,
            *(a.astype(np.int32) for a in (np.where(live, row, count), turn, column, pair)),
            scores,
            tilt._replace(shift=by_slot[0], slope=by_slot[1]),
        )
        return cls(*fields, two_sided=two_sided)  # type: ignore[misc]

    @property
    def width(self) -> int:
        """How many uniforms one candidate of every row takes."""
        return self.row.size + (0 if self.tilt.centre is None else len(self.tilt.centre))

    def turns(self) -> np.ndarray:
        """Each uniform's place in its row's order of drawing. A scale comes first."""
        scales = np.zeros(self.width - self.row.size, np.int32)
        return np.r_[np.asarray(self.turn).ravel() + (len(scales) > 0), scales]

    def owners(self) -> Array:
        """Each uniform's row, or one past the last for padding."""
        return jnp.append(self.row, jnp.arange(self.width - self.row.size, dtype=self.row.dtype))

    def frame(self, copula: AbstractElliptical) -> Frame:
        quantile = copula._quantile()
        points = quantile(self.points)
        log_margins = jnp.where(self.is_point, copula._log_margin(points), 0.0).sum(0)
        return Frame(points, copula._bounds(self.scores, quantile, self.two_sided), log_margins)

    def estimate(self, copula: AbstractElliptical, free: Array, uniforms: Array) -> Array:
        """One estimate of each row's log-likelihood for each row of `uniforms`."""
        return self.propose(copula, self.frame(copula), uniforms).log_weight

    def complete(self, copula: AbstractElliptical, key: Array) -> tuple[Array, Prob]:
        """Each row's log-likelihood, and a draw of its cells as (row, column)."""
        frame = self.frame(copula)
        found = self.propose(copula, frame, self.many_uniforms(key))
        log_rows, _, values = self.resample(key, found.log_weight, found.values)
        return log_rows, copula._margin_cdf(self.to_table(values, frame.points).T)

    def many_uniforms(self, key: Array) -> Array:
        return jax.random.uniform(key, (CANDIDATES, self.width), minval=1e-7, maxval=1 - 1e-7)

    def resample(self, key: Array, log_weight: Array, values: Array) -> tuple[Array, Array, Array]:
        """Each row's log mean weight, a candidate chosen by weight, and that one's values."""
        chosen = jax.random.categorical(jax.random.fold_in(key, 1), log_weight, axis=0)
        values = jnp.take_along_axis(values, self.by_slot(chosen)[:, None], axis=1)[:, 0]
        return log_sum_exp(log_weight, axis=0) - np.log(len(log_weight)).item(), chosen, values

    def propose(
        self,
        copula: AbstractElliptical,
        frame: Frame,
        uniforms: Array,
        held: tuple[Latent, Array] | None = None,
    ) -> Candidates:
        """Candidates from `uniforms` of shape (candidate, width).

        `held` is a latent state and a mask of the rows that keep it as their first candidate.
        """
        count, (length, lanes) = len(uniforms), self.row.shape
        precision = copula._precision()
        pull = jnp.matmul(precision.matrix, frame.points, precision="highest")
        blocks = _gather(jnp.append(precision.matrix, jnp.arange(2.0)), self.pair)
        log_det = precision.log_det
        if self.probe is not None:
            pull, blocks, log_det = jax.tree.map(jnp.add, (pull, blocks, log_det), self.probe)
        live = self.row < pull.shape[1]
        linear = jnp.where(
            live, -_gather(pull.ravel(), self.column * pull.shape[1] + self.row * live), 0.0
        )
        factor, solved, unit = _eliminate(blocks, linear)
        distance = (frame.points * pull).sum(0) - self._by_row(solved**2)
        known = self.is_point.sum(0)
        log_rows = copula._log_radial(distance, known) - log_det / 2 - frame.log_margins

        keep: AnyArray = None if held is None else held[1] & (jnp.arange(count) == 0)[:, None]
        scale, by_slot, shift = (
            jnp.ones((count, len(known))),
            jnp.ones((length, 1, 1)),
            self.tilt.shift[:, None],
        )
        scale_uniforms = uniforms[:, self.row.size :]
        if copula._df is not None:
            scale, relative, log_weight, scale_uniforms = self._draw_scale(
                copula._df, known, distance, scale_uniforms, held and (held[0].scale, keep)
            )
            log_rows += jnp.where(known < len(pull), log_weight, 0.0)
            by_slot = self.by_slot(scale).swapaxes(0, 1)
            shift += self.by_slot(relative).swapaxes(0, 1) * self.tilt.slope[:, None]

        def draw_slot(state: tuple[Array, ...], slot: tuple) -> tuple[tuple, tuple[Array, ...]]:
            j, coupling, solved, unit, bounds, scale, shift, u, kept = slot
            taken = state[0] + _outer(state[1], state[2])  # carried, as in `_eliminate`
            mean, stretch = (solved - taken[j]) * unit, scale / unit
            interval = bounds.shift(mean).scale(stretch).shift(shift)
            noise, log_mass = truncated.draw(interval, u)
            if kept is not None:
                noise = jnp.where(kept[1], (kept[0] - mean) * stretch - shift, noise)
                u = jnp.where(kept[1], truncated.position(interval, noise, log_mass), u)
            value = mean + (noise + shift) / stretch
            log_weight = log_mass - shift * (noise + shift / 2)
            return (taken, coupling, value), (value, log_weight, u)

        slots = (
            jnp.arange(length),
            factor.swapaxes(0, 1),
            solved,
            unit,
            frame.bounds,
            by_slot,
            shift,
            uniforms[:, : self.row.size].reshape(count, length, lanes).swapaxes(0, 1),
            held and (held[0].values, self.by_slot(keep).swapaxes(0, 1)),
        )
        start = tuple(map(jnp.zeros, [(length, count, lanes), (length, lanes), (count, lanes)]))
        values, log_weight, used = jax.lax.scan(draw_slot, start, slots, reverse=True)[1]
        log_rows += jax.vmap(self._by_row, in_axes=1)(log_weight + jnp.log(unit)[:, None])
        used = jnp.concatenate([used.swapaxes(0, 1).reshape(count, -1), scale_uniforms], axis=1)
        return Candidates(values, scale, log_rows, used)

    def _draw_scale(
        self, df: Array, known: Array, distance: Array, u: Array, held: tuple | None
    ) -> tuple[Array, Array, Array, Array]:
        """A t row's scale, its distance from the tilt's centre, its log weight, and its uniform."""
        _, _, centre, spread = self.tilt
        unit, df = jnp.sqrt((df + known) / (df + distance)), df + known
        width = tilting.logistic_width(spread * jax.lax.rsqrt(2 * df), df)
        y = centre + width * jnp.log(u / (1 - u))
        if held is not None:
            y = jnp.where(held[1], jnp.log(held[0] / unit), y)
            edge = jnp.finfo(y.dtype).epsneg
            u = jnp.where(
                held[1], jnp.clip(jax.nn.sigmoid((y - centre) / width), edge, 1 - edge), u
            )
        log_weight = tilting.log_scale_density(y, df) - tilting.log_logistic_density(
            y, centre, width
        )
        relative = jnp.exp(jnp.clip(y, centre - 30, centre + 6))
        return relative * unit, relative - jnp.exp(centre), log_weight, u

    def choose(self, candidates: Candidates, second: Array) -> Latent:
        """Each row's second candidate where `second`, and otherwise its first."""
        values = jnp.where(self.by_slot(second), candidates.values[:, 1], candidates.values[:, 0])
        return Latent(values, jnp.where(second, candidates.scale[1], candidates.scale[0]))

    def blank(self) -> Latent:
        """A state of the right shape, for rows that hold nothing yet, in one chunk or in many."""
        dtype = self.points.dtype
        return Latent(np.zeros(self.row.shape, dtype), np.ones(self.points[..., 0, :].shape, dtype))

    def blank_probe(self) -> tuple[Array, ...]:
        return tuple(map(jnp.zeros, (self.points.shape, self.pair.shape, self.points.shape[1:])))

    def precision_gradients(self, frame: Frame, slopes: tuple[Array, ...]) -> Array:
        """From a gradient in the probe, each row's in the flat precision matrix and `log_det`."""
        pull, blocks, log_det = slopes
        entries = (pull.T[:, :, None] * frame.points.T[:, None]).reshape(len(log_det), -1)
        entries = entries.at[self.row, self.pair].add(blocks, mode="drop")
        return jnp.column_stack([entries, log_det])

    def to_table(self, values: Array, points: Array | float) -> Array:
        """Slots' values set among the points, as (column, row)."""
        return jnp.where(self.is_point, points, _gather(jnp.append(values, 0.0), self.slot_of))

    def to_slots(self, table: Array) -> Array:
        return table[self.column, self.row.clip(max=table.shape[1] - 1)]

    def redraw_scale(self, copula: AbstractElliptical, key: Array, table: Array) -> Array:
        """Each row's scale, given all of its latent values."""
        white = jnp.matmul(copula._precision().root, table, precision="highest")
        return copula._sample_scale(key, (white**2).sum(0), len(table))

    def sweep(
        self, copula: AbstractElliptical, frame: Frame, table: Array, scale: Array, uniforms: Array
    ) -> Array:
        """Redraw the unknown cells of a complete table, one column at a time."""
        precision = copula._precision().matrix
        bounds = Interval(
            self.to_table(frame.bounds.lower, -truncated.far(table)),
            self.to_table(frame.bounds.upper, truncated.far(table)),
            None
            if frame.bounds.gap is None
            else self.to_table(frame.bounds.gap, truncated.far(table)),
        )

        def draw_column(table: Array, j: Array) -> tuple[Array, None]:
            pull = jnp.matmul(precision[j], table, precision="highest")
            mean, stretch = table[j] - pull / precision[j, j], scale * jnp.sqrt(precision[j, j])
            noise = truncated.draw(take(bounds, j).shift(mean).scale(stretch), uniforms[j])[0]
            return table.at[j].set(
                jnp.where(self.is_point[j], table[j], mean + noise / stretch)
            ), None

        return jax.lax.scan(draw_column, table, jnp.arange(len(table)))[0]

    def _by_row(self, by_slot: Array) -> Array:
        rows = jnp.zeros(self.points.shape[1], by_slot.dtype)
        return rows.at[self.row].add(by_slot, mode="drop")

    def by_slot(self, by_row: Array) -> Array:
        return jnp.take(by_row, self.row, axis=-1, mode="clip")


def _lay_out(cells: Cells, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, Scores]:
    """The points' scores as (column, row), and the other cells' by slot. Row -1 is padding."""
    scores, point = jax.device_get(_to_scores(cells)), np.asarray(cells.kind) == Kind.POINT
    by_slot = jax.tree.map(lambda part: part[row, column] * (row >= 0), scores)
    return (scores.upper * point).T, by_slot


def _gather(flat: Array, index: Array) -> Array:
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.custom_vjp
def _outer(a: Array, b: Array) -> Array:
    """Each lane's outer product. Autodiff's own backward sums are slow on a CPU."""
    return a[:, None] * b


def _outer_backward(factors: tuple[Array, Array], bar: Array) -> tuple[Array, Array]:
    def contract(factor: Array, axis: int) -> Array:
        def add(i: Array, total: Array) -> Array:
            return total + jax.lax.dynamic_index_in_dim(bar, i, axis, keepdims=False) * factor[i]

        return jax.lax.fori_loop(0, len(factor), add, jnp.zeros_like(factors[axis - 1]))

    return contract(factors[1], axis=1), contract(factors[0], axis=0)


_outer.defvjp(lambda a, b: (_outer(a, b), (a, b)), _outer_backward)


def _eliminate(blocks: Array, linear: Array) -> tuple[Array, ...]:
    """Cholesky's method on every lane at once, with lanes in the last axis.

    Returns the factor's columns, the forward solution for `linear`, and one over the diagonal.
    """

    # The last column travels in the carry: sliced and used in one step, it would be recomputed for
    # every entry of the update.
    def pivot(state: tuple[Array, ...], j: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        rest, linear, column, solved = state
        rest, linear = rest - _outer(column, column), linear - column * solved
        unit = 1 / jnp.sqrt(rest[j, j])
        column, solved = rest[j] * unit, linear[j] * unit
        return (rest, linear, column, solved), (column, solved, unit)

    start: tuple[Array, ...] = blocks, linear, jnp.zeros_like(linear), jnp.zeros_like(linear[0])
    return jax.lax.scan(pivot, start, jnp.arange(len(blocks)))[1]


def _plain_plan(copula: AbstractElliptical, kind: np.ndarray, length: int) -> tuple[AnyArray, Tilt]:
    rank = 2 * (kind == Kind.POINT) + (kind == Kind.MISSING)
    order = np.argsort(rank, axis=1, kind="stable")[:, :length].astype(np.int32)
    zeros = np.zeros(order.shape, jax.dtypes.canonicalize_dtype(float))
    return order, Tilt(zeros) if copula._df is None else Tilt(
        zeros, zeros, zeros[:, 0], zeros[:, 0] + 1
    )


def _plan_rows(shared: tuple, rows: tuple[Array, Interval]) -> tuple[Array, Tilt]:
    copula, precision, length = shared

    def one_row(cells: tuple[Array, Interval]) -> tuple[Array, Tilt]:
        row = elliptical.condition(copula, precision, cells, length, length)
        tilt = elliptical.find_tilt(row, differentiable=False)
        if row.df is not None:
            tilt = tilt._replace(spread=tilt.spread * jnp.sqrt(2 * row.df))
        return row.columns.astype(jnp.int32), tilt

    return jax.vmap(one_row)(rows)


_to_scores = jax.jit(elliptical.to_scores)
