"""A table's log-likelihoods under a Gaussian or t copula, row by row.

A row's likelihood is the density of its continuous cells times the probability of a rectangle given
them. Rectangles of one or two cells are integrated to rounding error, and larger ones sampled.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcopula._cells.cells import Cells, Kind
from jaxcopula._cells.groups import capacity, fill_rows, is_wanted
from jaxcopula._copulas.elliptical import rectangle, sampling, tilting
from jaxcopula._copulas.elliptical.conditioning import LatentCells, condition
from jaxcopula._copulas.elliptical.distributions import (
    AbstractDistribution,
    Precision,
    Scores,
    to_scores,
)
from jaxcopula._copulas.elliptical.sampling import Points
from jaxcopula._copulas.mixture import combine
from jaxcopula._numerics.arrays import Leaf, Pair, held, is_concrete, take
from jaxcopula._numerics.programs import program

_CHUNK_ENTRIES = 1 << 19  # of the matrices of the rows that are conditioned at once
_WORTH_THREADS = 1 << 18  # points of all rows together


class LatentTable(NamedTuple):
    log_joint: Float[Array, " row"]  # right only for a row of points
    log_margins: Float[Array, " row"]  # of its points
    precision: Precision
    cells: LatentCells  # (row, column)


class Layer(NamedTuple):
    """A table under one of the Gaussian or t laws of which a family's rows are a mixture."""

    weight: Array
    distribution: AbstractDistribution
    table: LatentTable


class Layered(Protocol):
    def layers(self, scores: Scores, kind: Leaf, two_sided: bool) -> Layer:
        """Every leaf of the result runs over the layers first."""


class _Group(NamedTuple):
    """Rows that share compiled code, and what they have in common."""

    distribution: AbstractDistribution
    precision: Precision
    size: int  # the most unknown cells in a row
    width: int  # the most discrete ones
    has_singles: bool  # whether any row has just one
    has_pairs: bool
    points: int


def has_two_sides(cells: Cells) -> bool:
    return cells.steps.two_sided if cells.steps else is_wanted(cells.kind == Kind.INTERIOR)


def log_rows(copula: Layered, cells: Cells, points: int) -> Pair:
    """Each row's log-likelihood, and its error."""
    weights, layers = _each_layer(copula, cells, has_two_sides(cells))
    found = [_log_rectangles(layer.distribution, layer.table, cells, points) for layer in layers]
    return found[0] if len(found) == 1 else combine(weights, *zip(*found, strict=True))


@program
def _each_layer(copula: Layered, cells: Cells, two_sided: bool) -> tuple[Array, list[Layer]]:
    layers = copula.layers(to_scores(cells), cells.kind, two_sided)
    return layers.weight, [take(layers, index) for index in range(len(layers.weight))]


def on_latent_scale(
    distribution: AbstractDistribution, scores: Scores, kind: Leaf, two_sided: bool
) -> LatentTable:
    bounds = distribution.bounds(scores, distribution.quantile(), two_sided)
    point = kind == Kind.POINT
    x = jnp.where(point, bounds.upper, 0.0)
    precision = distribution.precision()
    log_margins = jnp.where(point, distribution.log_margin(x), 0.0).sum(1)
    log_joint = distribution.log_joint(precision, x)
    return LatentTable(log_joint, log_margins, precision, LatentCells(kind, bounds))


def _log_rectangles(
    distribution: AbstractDistribution, table: LatentTable, cells: Cells, points: int
) -> tuple[Float[Array, " row"], Float[Array, " row"]]:
    """Only the kinds of the `cells` are read."""
    rows, dim = cells.shape
    kind = np.asarray(cells.kind) if is_concrete(cells.kind) else cells.kind
    unknown = (kind != Kind.POINT).sum(1)
    discrete = unknown - (kind == Kind.MISSING).sum(1)
    found = table.log_joint, jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), table.log_joint)
    for fewest, most in size_ranges(unknown, dim):
        needed = (unknown > 0) & (discrete >= fewest) & (discrete <= most)
        if not is_wanted(needed):
            continue
        width = max(1, capacity(discrete * needed, most))
        size = max(width, capacity(unknown * needed, dim))
        has_singles, has_pairs = (fewest <= n <= width and is_wanted(discrete == n) for n in (1, 2))
        group = _Group(distribution, table.precision, size, width, has_singles, has_pairs, points)
        count = capacity(needed.sum(), rows)
        costly = width > 2 and count * points > _WORTH_THREADS
        chunk = max(_CHUNK_ENTRIES // (size * dim), 8)
        found = fill_rows(_of_rows, group, table.cells, needed, found, chunk, count, costly)
    return found[0] - table.log_margins, found[1]


def size_ranges(unknown: Int[Leaf, " row"], dim: int) -> list[tuple[int, int]]:
    """The numbers of discrete cells that share a program.

    A small table has one. In a large one, no row is conditioned at over four times its size.
    """
    rows = capacity((unknown > 0).sum(), len(unknown))
    if rows * dim * capacity(unknown, dim) <= _CHUNK_ENTRIES:
        return [(0, dim)]
    tops = [top for top in (2, 8, 32) if 2 * top <= dim]
    return list(zip([0] + [top + 1 for top in tops], [*tops, dim], strict=True))


def _of_rows(group: _Group, cells: LatentCells) -> Pair:
    distribution = group.distribution
    given = condition(group.precision, distribution.df, cells.transposed(), group.size, group.width)
    rectangles, count, df = given.rectangles, given.discrete, given.df
    tilt = tilting.tilt_of(rectangles, df)
    value = distribution.log_radial(given.distance, given.points) - given.log_det / 2
    if group.has_singles:
        value += jnp.where(count == 1, rectangle.log_singles(rectangles, tilt, df), 0.0)
    if group.has_pairs:
        value += rectangle.log_pairs(rectangles, tilt, df, count == 2)
    if group.width <= 2:
        return value, jnp.zeros_like(value)
    sampled = jnp.where(count > 2, count, 0)
    tilt = sampling.with_width(tilt, held(df))
    log_mass, error = sampling.log_masses(rectangles, tilt, df, sampled, Points(group.points))
    return value + log_mass, error
