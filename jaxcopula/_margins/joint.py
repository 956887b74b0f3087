"""All of a table's margins under `jit`: from their free parameters to cells."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcopula._cells.cells import Cells, Kind, Steps
from jaxcopula._margins.laws import ParametricLaw, Rows, TiltedLaw
from jaxcopula._numerics.arrays import Leaf, select
from jaxcopula._numerics.logspace import Prob, complement
from jaxcopula._numerics.lookup import look_up


class Group(NamedTuple):
    """Columns whose laws have one form, and so share their code. Leaves run over them."""

    law: ParametricLaw | TiltedLaw
    places: Leaf  # (column, parameter): where each lies in the margins' free vector


class Observed(eqx.Module):
    """A table as `Margins` reads it. Leaves run over rows, then over its or a group's columns."""

    groups: tuple[Rows[Any], ...]
    kind: Leaf
    window: Leaf | None  # the kinds of the ranges within which the rows could be seen
    steps: tuple[Steps, Steps | None] = eqx.field(static=True)  # of those two


class Moved(NamedTuple):
    """A table under the margins at some parameters."""

    cells: Cells
    log_density: Float[Array, "row column"]  # a point's, and 0 for any other cell
    window: Cells | None  # the ranges within which the rows could be seen, if any is truncated


class Margins(eqx.Module):
    """The laws of all of a table's columns, as a pytree for compiled code.

    `Marginals`, its counterpart on the host, builds it.
    """

    groups: tuple[Group, ...]
    prior_sd: Leaf
    order: tuple[int, ...] = eqx.field(static=True)  # each column's place among the groups' columns
    parametric: tuple[bool, ...] = eqx.field(static=True)
    truncated: int = eqx.field(static=True)  # how many columns are truncated

    @property
    def size(self) -> int:
        return len(self.prior_sd)

    def log_prior(self, free: Array) -> Array:
        return -((free / self.prior_sd) ** 2).sum() / 2

    def at(self, free: Array, observed: Observed) -> Moved:
        """The table's cells when the margins' parameters are `free`."""
        by_column = jax.vmap(lambda law, own, rows: law.evaluate(own, rows), (0, 0, 1))
        found = [
            by_column(group.law, look_up(free, group.places), rows)
            for group, rows in zip(self.groups, observed.groups, strict=True)
        ]
        (upper, lower, most, least), log_density = jax.tree.map(self._in_order, *found)
        # The columns come first until the end, so that every loop runs along the rows.
        steps, window_steps = observed.steps
        cells = _cells(lower, upper, observed.kind.T, steps)
        log_density = jnp.where(observed.kind.T == Kind.POINT, log_density, 0.0).T
        if observed.window is None or window_steps is None:
            return Moved(cells, log_density, None)
        return Moved(cells, log_density, _cells(least, most, observed.window.T, window_steps))

    def _in_order(self, *parts: Array) -> Array:
        if len(parts) == 1:
            return parts[0]
        return jnp.concatenate(parts).at[np.array(self.order)].get(unique_indices=True)


def _cells(lower: Prob, upper: Prob, kind: Leaf, steps: Steps) -> Cells:
    """From arrays of shape (column, row)."""
    point = kind == Kind.POINT
    is_left, is_right = kind == Kind.LEFT, kind == Kind.RIGHT
    log_width = jnp.where(is_left, upper.log, jnp.where(is_right, lower.log_c, 0.0))
    if steps.two_sided:
        left = lower.log < upper.log_c  # subtract in the tail that holds more digits
        inside = kind == Kind.INTERIOR
        outer = jnp.where(left, upper.log, lower.log_c)
        inner = jnp.where(left, lower.log, upper.log_c)
        between = outer + complement(jnp.where(inside, inner - outer, -1.0))
        log_width = jnp.where(inside, between, log_width)
    zero = Prob(-np.inf, 0.0)  # type: ignore[arg-type]
    upper = select((kind == Kind.RIGHT) | (kind == Kind.MISSING), zero.flip(), upper)
    lower = select((kind == Kind.LEFT) | (kind == Kind.MISSING), zero, select(point, upper, lower))
    lower, upper, log_width = jax.tree.map(jnp.transpose, (lower, upper, log_width))
    return Cells(lower, upper, log_width, kind.T, steps)
