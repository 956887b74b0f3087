"""All of a table's margins under `jit`: from their free parameters to cells."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._cells.cells import Cells, Kind, Steps
from jaxcopula._margins.laws import Rows
from jaxcopula._numerics.arrays import AnyArray, select
from jaxcopula._numerics.logspace import LOG_HALF, Prob, complement
from jaxcopula._numerics.lookup import look_up


class Group(NamedTuple):
    """Columns whose laws have one form, and so share their code. Leaves run over them."""

    law: Any
    index: AnyArray  # each column's parameters' places in the margins' free vector


class Observed(eqx.Module):
    """Leaves run over rows, and then over the table's or a group's columns."""

    groups: tuple[Rows, ...]
    kind: AnyArray
    window: AnyArray  # the kinds of the ranges within which the rows could be seen, or None
    steps: tuple[Steps, Steps | None] = eqx.field(static=True)  # of those two


class Moved(NamedTuple):
    cells: Cells
    log_density: Array  # (row, column): a point's, and 0 for any other cell
    window: Cells | None


class Margins(eqx.Module):
    groups: tuple[Group, ...]
    prior_sd: AnyArray
    order: tuple[int, ...] = eqx.field(static=True)  # each column's place among the groups' columns
    parametric: tuple[bool, ...] = eqx.field(static=True)
    truncated: int = eqx.field(static=True)  # how many columns are

    @property
    def size(self) -> int:
        return len(self.prior_sd)

    def log_prior(self, free: Array) -> Array:
        return -((free / self.prior_sd) ** 2).sum() / 2

    def at(self, free: Array, observed: Observed) -> Moved:
        def one_column(law: Any, own: Array, rows: Rows) -> tuple[list[Prob], Array]:
            setting, unused = law.at(own, rows.covariates), jnp.full(len(rows.upper[0]), LOG_HALF)
            tails = [Prob(unused, unused) if b is None else law.tails(setting, b) for b in rows[1:]]
            return tails, law.log_density(setting, rows.upper)

        found = [
            jax.vmap(one_column, (0, 0, 1), 1)(group.law, look_up(free, group.index), rows)
            for group, rows in zip(self.groups, observed.groups, strict=True)
        ]
        (upper, lower, most, least), log_density = jax.tree.map(self._in_order, *found)
        steps, window_steps = observed.steps
        return Moved(
            _cells(lower, upper, observed.kind, steps),
            jnp.where(observed.kind == Kind.POINT, log_density, 0.0),
            window_steps and _cells(least, most, observed.window, window_steps),
        )

    def _in_order(self, *parts: Array) -> Array:
        if len(parts) == 1:
            return parts[0]
        return jnp.concatenate(parts, axis=1).at[:, np.array(self.order)].get(unique_indices=True)


def _cells(lower: Prob, upper: Prob, kind: Array, steps: Steps) -> Cells:
    zero, point = Prob(-np.inf, 0.0), kind == Kind.POINT  # type: ignore[arg-type]
    log_width = jnp.where(
        kind == Kind.LEFT, upper.log, jnp.where(kind == Kind.RIGHT, lower.log_c, 0.0)
    )
    if steps.two_sided:
        left, inside = lower.log < upper.log_c, kind == Kind.INTERIOR
        outer, inner = (
            jnp.where(left, upper.log, lower.log_c),
            jnp.where(left, lower.log, upper.log_c),
        )
        log_width = jnp.where(
            inside, outer + complement(jnp.where(inside, inner - outer, -1.0)), log_width
        )
    upper = select((kind == Kind.RIGHT) | (kind == Kind.MISSING), zero.flip(), upper)
    lower = select((kind == Kind.LEFT) | (kind == Kind.MISSING), zero, select(point, upper, lower))
    return Cells(lower, upper, log_width, kind, steps)
