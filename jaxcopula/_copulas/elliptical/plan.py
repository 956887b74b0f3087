"""The order in which a proposal draws each row's unknown cells, and their tilts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxcopula._cells.cells import Cells, Kind, is_discrete
from jaxcopula._cells.groups import fill_rows
from jaxcopula._copulas.elliptical.distributions import AbstractDistribution
from jaxcopula._copulas.elliptical.likelihood import Conditioner, LatentCells, on_latent_scale
from jaxcopula._copulas.elliptical.tilting import ScaleTilt, Tilt
from jaxcopula._numerics.arrays import Leaf, float_type


class Plan(NamedTuple):
    order: Int[Leaf, "row turn"]  # the column that is drawn at each turn
    tilt: Tilt  # by row and turn; the scale's spread is times sqrt(2 df)


def plain_plan(distribution: AbstractDistribution, cells: Cells, turns: int) -> Plan:
    """Untilted: the discrete cells in column order, then the missing ones."""
    kind = np.asarray(cells.kind)
    rank = 2 * (kind == Kind.POINT) + (kind == Kind.MISSING)
    order = np.argsort(rank, axis=1, kind="stable")[:, :turns].astype(np.int32)
    zeros = np.zeros(order.shape, float_type())
    scale = ScaleTilt._make([zeros, zeros[:, 0], zeros[:, 0] + 1])
    return Plan(order, Tilt._make([zeros, None if distribution.df is None else scale]))


def tuned_plan(
    distribution: AbstractDistribution, cells: Cells, turns: int, two_sided: bool
) -> Plan:
    """With each row's cells ordered and tilted to suit the `distribution`."""
    plan = plain_plan(distribution, cells, turns)
    fewest = 2 if distribution.df is None else 1  # discrete cells, for a tilt to matter
    needed = np.asarray(is_discrete(cells)).sum(1) >= fewest
    if not needed.any():
        return plan
    table = on_latent_scale(distribution, cells, two_sided)
    given = Conditioner(distribution, table.precision, turns, turns)
    return jax.device_get(fill_rows(_plan_rows, given, table.cells, needed, plan, chunk=64))


def _plan_rows(given: Conditioner, cells: LatentCells) -> Plan:
    def one_row(own: LatentCells) -> Plan:
        row = given.condition(own)
        shift, scale = row.tilt(differentiable=False)
        if scale is not None and row.df is not None:
            scale = scale._replace(spread=scale.spread * jnp.sqrt(2 * row.df))
        return Plan(row.columns.astype(jnp.int32), Tilt(shift, scale))

    return jax.vmap(one_row)(cells)
