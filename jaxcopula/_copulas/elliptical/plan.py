"""The order in which a proposal draws each row's unknown cells, and their tilts.

They are found in NumPy, since that is done before it would have been compiled.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxcopula._copulas.elliptical.conditioning import LatentCells, condition, plain_order
from jaxcopula._copulas.elliptical.distributions import AbstractDistribution, Precision, Scores
from jaxcopula._copulas.elliptical.sizes import Counts
from jaxcopula._copulas.elliptical.tilting import ScaleTilt, Tilt, tilt_of
from jaxcopula._numerics.arrays import Leaf, float_type, take
from jaxcopula._numerics.programs import brief_program
from jaxcopula._numerics.threads import in_parallel
from jaxcopula._numerics.truncated import Interval

_BATCH_ENTRIES = 1 << 18  # of the matrices of the rows that are planned together


class Plan(NamedTuple):
    order: Int[np.ndarray, "row turn"]  # the column that is drawn at each turn
    tilt: Tilt  # by row and turn


def plain_plan(kind: Int[np.ndarray, "row column"], has_scale: bool) -> Plan:
    """Untilted: the discrete cells in column order, then the missing ones."""
    order = np.asarray(plain_order(kind.T, np).T, np.int32)
    shift, slope = np.zeros((2, *order.shape), float_type())
    scale = ScaleTilt._make([slope, np.zeros_like(slope[:, 0]), np.ones_like(slope[:, 0])])
    return Plan(order, Tilt._make([shift, scale if has_scale else None]))


def tuned_plan(
    distribution: AbstractDistribution, kind: np.ndarray, scores: Scores, two_sided: bool
) -> Plan:
    """With each row's cells ordered and tilted to suit the `distribution`."""
    if not _needs_tilt(Counts.of(kind).discrete, distribution.df).any():
        return plain_plan(kind, has_scale=distribution.df is not None)
    found = _on_latent_scale(distribution, scores, two_sided), distribution.df
    (precision, bounds), df = jax.tree.map(lambda leaf: np.asarray(leaf, float), found)
    return planned(precision, df, LatentCells(kind, bounds))


def planned(precision: Precision, df: Array | None, cells: LatentCells) -> Plan:
    """The same, from cells (row, column) that are on the host and on the latent scale."""
    kind = np.asarray(cells.kind)
    plan = plain_plan(kind, has_scale=df is not None)
    unknown, discrete = Counts.of(kind)
    needed = _needs_tilt(discrete, df)

    def plan_rows(rows: np.ndarray) -> None:
        size, width = int(unknown[rows[0]]), int(discrete[rows].max())
        with np.errstate(all="ignore"):
            given = condition(precision, df, take(cells, rows).transposed(), size, width)
            shift, scale = tilt_of(given.rectangles, given.df)
        plan.order[rows, :size] = given.columns.T
        plan.tilt.shift[rows, :width] = shift.T
        if scale and plan.tilt.scale:
            plan.tilt.scale.slope[rows, :width] = scale.slope.T
            plan.tilt.scale.centre[rows] = scale.centre
            plan.tilt.scale.spread[rows] = scale.spread

    batches = []
    for size in np.unique(unknown[needed]):
        rows = np.flatnonzero(needed & (unknown == size))
        count = min(len(rows), -(-len(rows) * size * kind.shape[1] // _BATCH_ENTRIES))
        batches += np.array_split(rows, count)
    in_parallel(plan_rows, batches)
    return plan


def _needs_tilt(discrete: Leaf, df: Array | None) -> Leaf:
    return discrete >= (2 if df is None else 1)


@brief_program
def _on_latent_scale(
    distribution: AbstractDistribution, scores: Scores, two_sided: bool
) -> tuple[Precision, Interval]:
    return distribution.precision(), distribution.bounds(scores, distribution.quantile(), two_sided)
