"""Rows' discrete cells given their continuous ones, as rectangles for sequential sampling.

Conditioning goes through the precision matrix, so a row needs a factor only of its unknown cells,
and missing cells then drop out exactly. Rows are in the last axis, in NumPy or in JAX.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcopula._cells.cells import Kind
from jaxcopula._copulas.elliptical.distributions import Precision
from jaxcopula._numerics import stacks
from jaxcopula._numerics.arrays import Leaf, held
from jaxcopula._numerics.moments import moments
from jaxcopula._numerics.truncated import Interval, far

_Unordered = tuple[Interval, Array, Array]  # bounds and covariance so far, and the cells used


class LatentCells(NamedTuple):
    """Cells with their bounds on the latent scale."""

    kind: Leaf
    bounds: Interval

    def transposed(self) -> "LatentCells":
        return jax.tree.map(lambda leaf: leaf.T, self)


class Rectangles(NamedTuple):
    """The events that `(I + loading) x` is in `bounds`, for standard normal `x`."""

    bounds: Interval  # (cell, row)
    loading: Float[Array, "cell cell row"]  # strictly lower triangular


class Conditioned(NamedTuple):
    rectangles: Rectangles
    columns: Int[Array, "cell row"]  # the discrete cells in their order, then the missing ones
    discrete: Int[Array, " row"]  # how many such cells
    points: Int[Array, " row"]
    distance: Float[Array, " row"]  # of the points from 0
    log_det: Float[Array, " row"]  # of the points' correlation matrix
    df: Float[Array, " row"] | None  # of a t's rectangles
    mean: Float[Array, "cell row"]  # of the unknown cells, given the points
    factor: Float[Array, "cell cell row"]  # Cholesky's, of their covariance


def condition(
    precision: Precision, df: Array | None, cells: LatentCells, size: int, width: int
) -> Conditioned:
    """For cells (column, row) of which at most `size` a row are unknown, and `width` discrete."""
    xp = stacks.namespace(cells.bounds.upper)
    columns = plain_order(cells.kind, xp)[:size]
    if width > 1:
        fixed, own = held((precision, cells))
        block, pull = _unknown_part(fixed, own, columns)
        cov = stacks.invert(block)
        live = xp.arange(width)[:, None] < _count_discrete(cells.kind)
        box = _box(own.bounds, columns, -stacks.apply(cov, pull), live)
        order = _tightest_first(box, cov[:width, :width], live)
        columns = xp.concatenate([stacks.pick_in_rows(columns, order), columns[width:]])
    return in_order(precision, df, cells, columns, width)


def plain_order(kind: Int[Leaf, "column row"], xp: ModuleType) -> Int[Array, "column row"]:
    """Each row's discrete columns, then its missing ones, and then its points."""
    return xp.argsort(2 * (kind == Kind.POINT) + (kind == Kind.MISSING), axis=0, stable=True)


def in_order(
    precision: Precision, df: Array | None, cells: LatentCells, order: Leaf, width: int
) -> Conditioned:
    """The same, where `order` already has each row's unknown cells in the order of drawing."""
    kind, bounds = cells
    xp = stacks.namespace(bounds.upper)
    columns = xp.asarray(order)
    x = xp.where(kind == Kind.POINT, bounds.upper, 0.0)
    points, discrete = (kind == Kind.POINT).sum(0), _count_discrete(kind)
    places = xp.arange(width)[:, None]
    live = places < discrete

    block, own_pull = _unknown_part(precision, cells, columns)
    factor = stacks.inverse_factor(block)
    mean = -stacks.apply(factor, stacks.apply_transposed(factor, own_pull))
    # At the conditional mean the whole quadratic form equals that of the points alone.
    filled = stacks.add_in_rows(x, columns, mean)
    distance = (stacks.product(precision.root, filled) ** 2).sum(0)
    spread = stacks.diagonal(factor)
    log_det = precision.log_det - 2 * xp.log(spread).sum(0)

    box = _box(bounds, columns, mean, live).scale(1 / spread[:width])
    if df is not None:
        box = box.scale(xp.sqrt((df + points) / (df + distance)))
        df = df + points
    is_below = live[:, None] & (places < places[:, None])
    loading = xp.where(is_below, factor[:width, :width] / spread[:width, None], 0.0)
    rectangles = Rectangles(box, loading)
    return Conditioned(rectangles, columns, discrete, points, distance, log_det, df, mean, factor)


def _count_discrete(kind: Int[Leaf, "column row"]) -> Int[Array, " row"]:
    return stacks.namespace(kind).sum((kind != Kind.POINT) & (kind != Kind.MISSING), axis=0)


def _unknown_part(
    precision: Precision, cells: LatentCells, columns: Int[Array, "cell row"]
) -> tuple[Float[Array, "cell cell row"], Float[Array, "cell row"]]:
    """Each row's block of the precision matrix and its points' pull on it, padded harmlessly."""
    xp, matrix = stacks.namespace(cells.bounds.upper), precision.matrix
    point = cells.kind == Kind.POINT
    unknown = xp.arange(len(columns))[:, None] < (~point).sum(0)
    pull = stacks.product(matrix, xp.where(point, cells.bounds.upper, 0.0))
    block = stacks.pick(matrix.ravel(), columns[:, None] * len(matrix) + columns)
    block = xp.where(unknown & unknown[:, None], block, stacks.identity(block))
    return block, xp.where(unknown, stacks.pick_in_rows(pull, columns), 0.0)


def _box(bounds: Interval, columns: Array, mean: Array, live: Array) -> Interval:
    """The discrete cells' bounds about their mean. The padding is unbounded."""
    xp, width = stacks.namespace(mean), len(live)
    own = jax.tree.map(lambda part: stacks.pick_in_rows(part, columns[:width]), bounds)
    lower, upper, gap = own.shift(mean[:width])
    return Interval(
        xp.where(live, lower, -far(mean)),
        xp.where(live, upper, far(mean)),
        None if gap is None else xp.where(live, gap, far(mean)),
    )


def _tightest_first(
    bounds: Interval, cov: Float[Array, "cell cell row"], live: Bool[Array, "cell row"]
) -> Int[Array, "cell row"]:
    """Put next, at each step, the cell least likely given the earlier ones at their means.

    This is the order of Genz (1992). The padding keeps its own.
    """
    xp = stacks.namespace(cov)
    places = np.arange(len(cov))

    def pick(state: _Unordered, _: Array) -> tuple[_Unordered, Array]:
        left, rest, used = state
        unit = xp.where(used, 1.0, 1 / xp.sqrt(xp.maximum(stacks.diagonal(rest), 1e-20)))
        found = moments(left.scale(unit))
        log_mass = xp.where(found.log_mass < 0, found.log_mass, 0.0)
        j = xp.argmin(xp.where(used, 2.0, xp.where(live, log_mass, 1.0)), axis=0)
        chosen = places[:, None] == j
        column = stacks.apply(rest, xp.where(chosen, unit, 0.0))
        mean = xp.where(chosen, found.mean, 0.0).sum(0)
        return (left.shift(column * mean), rest - column[:, None] * column, used | chosen), j

    return stacks.scan(xp, pick, (bounds, cov, xp.zeros_like(live)), places)[1]
