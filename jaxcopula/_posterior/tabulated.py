"""Row likelihoods of the components that have one parameter, from a look-up table."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcopula._cells.cells import Cells
from jaxcopula._cells.groups import padded_size
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.contract import DEFAULT_POINTS
from jaxcopula._copulas.rows import AbstractRows
from jaxcopula._numerics.arrays import Leaf, float_type, on_cpu, replace, stored, take
from jaxcopula._numerics.chebyshev import Grid
from jaxcopula._numerics.elimination import total
from jaxcopula._numerics.linalg import product
from jaxcopula._numerics.programs import brief_program, briefly
from jaxcopula._numerics.threads import in_parallel

PILOT_FROM = 24_000  # rows, past which a pilot fit narrows the range that is tabulated

ORDER = 16
TANGENT_STEPS = np.array([-0.01, 0.01])
_MOST_BYTES = 1 << 30
_BRIEF_ROWS = 4096  # up to which a table takes longer to compile than to fill
_OUTSIDE = -1e4  # each row's log-likelihood past the top of the range, where the prior is cut off


class Span(NamedTuple):
    """The free values that a look-up table covers."""

    start: float
    stop: float
    width: float = 1.5  # of a piece

    @property
    def grid(self) -> Grid:
        pieces = max(1, math.ceil((self.stop - self.start) / self.width - 1e-9))
        return Grid(self.start, self.start + pieces * self.width, pieces, ORDER)

    def fits(self, rows: int) -> bool:
        return self.grid.pieces * ORDER * rows * 8 <= _MOST_BYTES


class DistinctRows:
    """Evaluates each distinct row of a table once."""

    def __init__(self, cells: Cells) -> None:
        host = jax.device_get(cells)
        signature = np.hstack([host.lower.log, host.upper.log, host.log_width, host.kind])
        whole = np.ascontiguousarray(signature).view(f"V{signature.itemsize * signature.shape[1]}")
        _, first, self.copy = np.unique(whole.ravel(), return_index=True, return_inverse=True)
        size = padded_size(len(first), steps=1 if len(first) <= _BRIEF_ROWS else 16)
        self.first = np.resize(first, min(size, len(signature)))

    def log_rows(self, copulas: Sequence[Copula], cells: Cells) -> Float[np.ndarray, "copula row"]:
        """For cells on the host that repeat as the table's do."""
        distinct = take(cells, self.first)
        distinct = replace(jax.device_put(distinct), kind=distinct.kind)
        with briefly(len(self.first) <= _BRIEF_ROWS):
            values = [each.log_rows(distinct, DEFAULT_POINTS)[0] for each in copulas]
        return np.asarray(values, float)[:, self.copy]


def members(copula: Copula, free: Float[np.ndarray, " value"]) -> list[Copula]:
    """A family of one parameter at each of its `free` values."""
    together = jax.device_get(_at(copula, free.astype(float_type())))
    return [take(together, place) for place in range(len(free))]


class Tabulated(AbstractRows[Copula]):
    """A one-parameter family's rows, interpolated in that parameter.

    A row's log-likelihood is analytic in the free parameter, so Chebyshev pieces reproduce it to
    about 1e-9. A step then costs 16 multiply-adds a row, whatever corners or quadrature the row
    took, and none of that code is compiled into the optimiser or the sampler.
    """

    coefficients: Float[Leaf, "*chunk piece term row"]
    grid: Grid = eqx.field(static=True)

    @classmethod
    def build(cls, copula: Copula, cells: Cells, span: Span) -> Self:
        grid = span.grid
        cells = jax.device_get(cells)
        distinct = DistinctRows(cells)
        coefficients = np.empty((grid.pieces, ORDER, cells.shape[0]), float_type())

        def fill(piece: int) -> None:
            at_nodes = distinct.log_rows(members(copula, grid.nodes[piece]), cells)
            coefficients[piece] = grid.transform @ at_nodes

        fill(grid.pieces - 1)  # the strongest dependence needs every kernel, so this compiles them
        in_parallel(fill, range(grid.pieces - 1))
        return cls(coefficients, grid)

    @classmethod
    def tangent(cls, copula: Copula, free: float, beside: Float[np.ndarray, "2 row"]) -> Self:
        """Rows that have the right value and slope at `free`, and at no other place.

        `beside` has their values at `free + TANGENT_STEPS`.
        """
        below, above = beside
        span = whole_span(copula)
        if not (span and span.fits(len(below)) and span.start < free < span.stop):
            span = Span(free - 0.5, free + 0.5)
        grid = span.grid
        middles = 2 * (np.arange(grid.pieces) - (free - grid.start) / grid.width) + 1
        slope = (above - below) / np.ptp(TANGENT_STEPS) * grid.width / 2
        coefficients = np.zeros((grid.pieces, ORDER, len(below)), float_type())
        coefficients[:, 0] = (below + above) / 2 + slope * middles[:, None]
        coefficients[:, 1] = slope
        return cls(coefficients, grid)

    def estimate(self, copula: Copula, free: Array, uniforms: Array) -> Array:
        return _interpolate(self.grid, jnp.asarray(self.coefficients), free[0])[None]

    def error(self, free: np.ndarray) -> float:
        """The largest last coefficient over the pieces that hold `free`: the error in one row."""
        grid = self.grid
        pieces = np.unique(((free - grid.start) // grid.width).clip(0, grid.pieces - 1))
        return float(np.abs(np.asarray(self.coefficients)[..., pieces.astype(int), -1, :]).max())

    def moved(self, cells: Cells) -> Self:
        raise TypeError("A table of likelihoods holds only for the cells that it was built from.")


def whole_span(copula: Copula) -> Span | None:
    """None for a family that cannot be tabulated."""
    ends = copula.traits.free_range
    return None if ends is None else Span(*ends)


@brief_program
def _at(copula: Copula, free: Float[Array, " value"]) -> Copula:
    """Every leaf of the result runs over the values first."""
    return jax.vmap(lambda x: copula.from_free(x[None])[0])(free)


def _series(basis: Float[Array, "sum term"], coefficients: Array, piece: Array) -> Array:
    if not on_cpu():
        return product(basis, coefficients[piece])
    # Written out, the sums read the table where it lies. A product would copy the piece first.
    terms = coefficients.reshape(-1, coefficients.shape[-1])
    line = functools.partial(jax.lax.dynamic_slice_in_dim, terms, allow_negative_indices=False)
    return stored(total(basis[:, k, None] * line(piece * ORDER + k, 1) for k in range(ORDER)))


def _value_and_slope(grid: Grid, coefficients: Array, x: Array) -> tuple[Array, Array]:
    piece, t = grid.locate(x)
    edge = 1 - 4 * jnp.finfo(t.dtype).epsneg  # the slope below is 0 / 0 at a piece's very end
    angle = jnp.arccos(jnp.clip(t, -edge, edge))
    degree = jnp.arange(ORDER, dtype=t.dtype)
    basis = jnp.stack([jnp.cos(degree * angle), degree * jnp.sin(degree * angle) / jnp.sin(angle)])
    value, slope = _series(basis, coefficients, piece)
    slope = slope * (2 / grid.width)
    # Below the range a row is either a power of the parameter or linear in it.
    below = jnp.minimum(x - grid.start, 0.0)
    power = slope > 0.5
    value += slope * jnp.where(power, below, jnp.expm1(below))
    slope *= jnp.where(power, 1.0, jnp.exp(below))
    return jnp.where(x > grid.stop, _OUTSIDE, value), slope


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _interpolate(grid: Grid, coefficients: Array, x: Array) -> Array:
    return _value_and_slope(grid, coefficients, x)[0]


@_interpolate.defjvp
def _interpolate_jvp(
    grid: Grid, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    value, slope = _value_and_slope(grid, *primals)
    return value, slope * tangents[1]
