"""A table's log-likelihoods under a Gaussian or t copula, row by row.

A row's likelihood is the density of its continuous cells times the probability of a rectangle given
them. Rectangles of one or two cells are integrated to rounding error, and larger ones sampled.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcopula._cells.cells import Cells, Kind
from jaxcopula._cells.groups import capacity, fill_rows, is_wanted
from jaxcopula._copulas.elliptical import rectangle, sampling
from jaxcopula._copulas.elliptical.conditioning import LatentCells, condition
from jaxcopula._copulas.elliptical.distributions import (
    AbstractDistribution,
    Precision,
    Scores,
    to_scores,
)
from jaxcopula._copulas.elliptical.sampling import Points
from jaxcopula._copulas.elliptical.sizes import CHUNK_ENTRIES, Counts
from jaxcopula._copulas.elliptical.twisting import twisted
from jaxcopula._copulas.mixture import combine
from jaxcopula._numerics.arrays import Leaf, Pair, held, is_concrete, take
from jaxcopula._numerics.programs import program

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


class _Shared(NamedTuple):
    """What a group's rows have in common."""

    distribution: AbstractDistribution
    precision: Precision
    size: int
    width: int
    has_singles: bool  # whether any row has just one discrete cell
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
    counts = Counts.of(np.asarray(cells.kind) if is_concrete(cells.kind) else cells.kind)
    found = table.log_joint, jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), table.log_joint)
    for needed, size, fewest, width in counts.groups(dim):
        singles, pairs = (fewest <= n <= width and is_wanted(counts.discrete == n) for n in (1, 2))
        shared = _Shared(distribution, table.precision, size, width, singles, pairs, points)
        count = capacity(needed.sum(), rows)
        costly = width > 2 and count * points > _WORTH_THREADS
        chunk = max(CHUNK_ENTRIES // (size * dim), 8)
        ranks = needed * (1 + counts.discrete)  # so that the rows of a batch are alike
        found = fill_rows(_of_rows, shared, table.cells, ranks, found, chunk, count, costly)
    return found[0] - table.log_margins, found[1]


def _of_rows(shared: _Shared, cells: LatentCells) -> Pair:
    distribution = shared.distribution
    given = condition(
        shared.precision, distribution.df, cells.transposed(), shared.size, shared.width
    )
    rectangles, count, df = given.rectangles, given.discrete, given.df
    twist = twisted(rectangles, df, count > 2)
    tilt = twist.tilt(df)
    value = distribution.log_radial(given.distance, given.points) - given.log_det / 2
    if shared.has_singles:
        value += jnp.where(count == 1, rectangle.log_singles(rectangles, tilt, df), 0.0)
    if shared.has_pairs:
        value += rectangle.log_pairs(rectangles, tilt, df, count == 2)
    if shared.width <= 2:
        return value, jnp.zeros_like(value)
    sampled = jnp.where(count > 2, count, 0)
    tilt = sampling.with_width(tilt, held(df))
    points = Points(shared.points)
    log_mass, error = sampling.log_masses(twist.rectangles, twist.bend, tilt, df, sampled, points)
    return value + log_mass + twist.log_factor, error
