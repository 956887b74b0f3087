"""Prepare `FixedRows` on the host: order and tilt the rows, try them, and share out the points."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxcopula._cells.cells import Cells
from jaxcopula._cells.groups import padded_size
from jaxcopula._copulas.elliptical import sampling
from jaxcopula._copulas.elliptical.allocation import (
    MOST_COPIES,
    PILOT_POINTS,
    PILOT_STRETCHES,
    Pilot,
)
from jaxcopula._copulas.elliptical.conditioning import Conditioned, Rectangles, in_order
from jaxcopula._copulas.elliptical.distributions import Scores, to_scores
from jaxcopula._copulas.elliptical.fixed import FixedRows, Group, Steering
from jaxcopula._copulas.elliptical.likelihood import Layer, Layered, has_two_sides
from jaxcopula._copulas.elliptical.plan import planned
from jaxcopula._copulas.elliptical.sampling import Points, Stretches
from jaxcopula._copulas.elliptical.sizes import Counts, SizeGroup
from jaxcopula._copulas.elliptical.tilting import Tilt
from jaxcopula._copulas.elliptical.twisting import twisted
from jaxcopula._copulas.rows import Demand
from jaxcopula._numerics.arrays import float_type, take
from jaxcopula._numerics.programs import brief_program
from jaxcopula._numerics.quadrature import SOBOL_BITS
from jaxcopula._numerics.threads import in_parallel, stack_results
from jaxcopula._numerics.truncated import far

Tree = TypeVar("Tree")

_PILOT_CELLS = 1 << 14  # of all the pilot's estimates together, so that a long table has fewer
_ESTIMATES = 2, 16  # the fewest and the most of each row
_COARSE_COPIES = 4  # for which a coarse shape has room, a row


class _Shape(NamedTuple):
    """Of a group in every chunk."""

    rows: list[np.ndarray]  # each chunk's own, longest first, so that the rows of a batch are alike
    listed: int
    size: int
    width: int
    is_coarse: bool  # whether it is padded to one of very few sizes

    @classmethod
    def of(cls, group: SizeGroup, discrete: np.ndarray, is_coarse: bool) -> "_Shape":
        rows = [
            np.argsort(-counts * needed - needed, kind="stable")[: needed.sum()]
            for needed, counts in zip(np.asarray(group.needed), discrete, strict=True)
        ]
        listed = padded_size(max(map(len, rows)), steps=1 if is_coarse else 8)
        return cls(rows, listed, group.size, group.width, is_coarse)


class _Tried(NamedTuple):
    """One chunk, steered."""

    scores: Scores
    steerings: tuple[Steering, ...]
    logs: Float[np.ndarray, "layer estimate stretch row"]


def fixed_rows(copula: Layered, chunks: Sequence[Cells], demand: Demand) -> tuple[FixedRows, float]:
    """The rows, and the standard error that their total is expected to have."""
    two_sided = any(map(has_two_sides, chunks))
    counts = Counts.of(np.array([cells.kind for cells in chunks]))
    discrete = np.asarray(counts.discrete)
    dim = chunks[0].shape[1]
    is_coarse = demand.is_brief and len(chunks) == 1 and counts.is_small(dim)
    shapes = [_Shape.of(group, discrete, is_coarse) for group in counts.groups(dim)]
    estimates = int(np.clip(_PILOT_CELLS // max(discrete.sum(), 1), *_ESTIMATES))

    def tried(number: int) -> _Tried:
        return _tried(copula, chunks[number], number, shapes, two_sided, estimates)

    trials = [tried(0), *in_parallel(tried, range(1, len(chunks)))]
    logs = np.concatenate([trial.logs for trial in trials], axis=-1)
    pilot = Pilot.of(logs, demand.weights.ravel(), discrete.ravel())
    allocate = pilot.allocate_coarsely if is_coarse else pilot.allocate
    allocation = allocate(demand.tolerance, demand.budget)
    copies = allocation.copies.reshape(discrete.shape)
    has_scale = bool(shapes) and trials[0].steerings[0].tilt.scale is not None

    def of_chunk(number: int) -> FixedRows:
        groups = tuple(_group(shape, copies, number, has_scale) for shape in shapes)
        scores, steerings, _ = trials[number]
        kind = np.asarray(chunks[number].kind)
        return FixedRows(scores, kind, groups, steerings, allocation.points, two_sided)

    return stack_results(of_chunk, range(len(chunks))), pilot.error(allocation)


def _tried(
    copula: Layered, cells: Cells, number: int, shapes: list[_Shape], two_sided: bool, count: int
) -> _Tried:
    scores = to_scores(cells, np)
    layers = jax.device_get(layers_of(copula, scores, cells.kind, two_sided))
    logs = np.zeros((len(layers.weight), count, PILOT_STRETCHES, cells.shape[0]))
    rng = np.random.default_rng([number, 1])
    steerings = []
    for shape in shapes:
        rows = shape.rows[number]
        listed = np.pad(rows, (0, shape.listed - len(rows)))
        steered = []
        for index in range(len(layers.weight)):
            given, bend, tilt = _steered(take(layers, index), listed, shape)
            given = given._replace(discrete=given.discrete * (np.arange(len(listed)) < len(rows)))
            steered.append(Steering(given.columns, tilt, given.df))
            found = _estimates(given, bend, steered[-1].tilt_at(given.df), count, rng)
            logs[index][..., rows] = found[..., : len(rows)]
        steerings.append(jax.tree.map(lambda *each: np.stack(each), *steered))
    return _Tried(scores, tuple(steerings), logs)


def _steered(
    layer: Layer, rows: np.ndarray, shape: _Shape
) -> tuple[Conditioned, Array | None, Tilt]:
    """The twisted rows, their bend and their tilt, found in float64 whatever JAX's precision."""
    _, distribution, table = _as(np.float64, layer)
    cells = take(table.cells, rows)
    plan = planned(table.precision, distribution.df, cells)
    shift, scale = jax.tree.map(lambda leaf: np.nan_to_num(leaf.T), plan.tilt)
    tilt = Tilt(shift[: shape.width], scale and scale._replace(slope=scale.slope[: shape.width]))
    with np.errstate(all="ignore"):
        columns = plan.order.T[: shape.size]
        given = in_order(table.precision, distribution.df, cells.transposed(), columns, shape.width)
        twist = twisted(given.rectangles, given.df, given.discrete > 1)
        if twist.bend is not None:
            tilt = jax.tree.map(np.nan_to_num, twist.tilt(given.df))
    return _as(float_type(), (given._replace(rectangles=twist.rectangles), twist.bend, tilt))


def _as(dtype: type | np.dtype, tree: Tree) -> Tree:
    """With its floats in `dtype`, and its open bounds no further than that can square."""
    end = far(np.zeros((), dtype))
    return jax.tree.map(
        lambda a: a.astype(float).clip(-end, end).astype(dtype) if a.dtype.kind == "f" else a, tree
    )


def _estimates(
    given: Conditioned, bend: Array | None, tilt: Tilt, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "estimate stretch row"]:
    rows = len(given.discrete)
    data = jax.device_put((given.rectangles, bend, tilt, given.df, given.discrete))
    lines = len(tilt.shift) + (tilt.scale is not None)
    found = [
        _log_masses(data, Stretches._make([digits, np.full(rows, place, np.int32)]))
        for digits in _digits(rng, (count, lines, rows))
        for place in range(PILOT_STRETCHES)
    ]
    return np.reshape(jax.device_get(found), (count, PILOT_STRETCHES, rows))


def _digits(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.integers(1 << SOBOL_BITS, size=shape, dtype=np.int32)


def _group(shape: _Shape, copies: np.ndarray, number: int, has_scale: bool) -> Group:
    """The copies keep the order of their rows."""
    own = [each[rows] for each, rows in zip(copies, shape.rows, strict=True)]
    most = max(each.max(initial=1) for each in own)
    count = padded_size(max(int(each.sum()) for each in own), steps=8)
    if shape.is_coarse:
        most, count = MOST_COPIES, max(padded_size(count), _COARSE_COPIES * shape.listed)
    spare = 0, shape.listed - len(own[number])
    is_copy = np.arange(most)[:, None] < np.pad(own[number], spare)
    row, member = np.nonzero(is_copy.T)
    places = np.pad(
        member * shape.listed + row, (0, count - len(row)), constant_values=is_copy.size
    )
    members = np.full(is_copy.shape, count)
    members[member, row] = np.arange(len(row))
    rows = np.pad(shape.rows[number], spare, constant_values=copies.shape[1])
    digits = _digits(np.random.default_rng(number), (shape.width + has_scale, shape.listed))
    return Group._make(part.astype(np.int32) for part in (rows, digits, places, members))


@brief_program
def layers_of(copula: Layered, scores: Scores, kind: Array, two_sided: bool) -> Layer:
    return copula.layers(scores, kind, two_sided)


@brief_program
def _log_masses(
    data: tuple[Rectangles, Array | None, Tilt, Array | None, Array], stretches: Stretches
) -> Array:
    return sampling.log_masses(*data, Points(PILOT_POINTS, PILOT_STRETCHES), stretches)[0]
