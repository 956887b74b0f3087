"""The `Tallies` of a simulated table that lies on an accelerator, in one compiled call.

Such a table has no gaps and no weights. Only sums over its rows come back to the host, and each
row's long-run income.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxcopula._analysis import dynamics
from jaxcopula._analysis.dynamics import ByValue, Dynamics, Plan
from jaxcopula._numerics.programs import program


class Wanted(NamedTuple):
    pairs: tuple[tuple[int, int], ...]  # of columns
    row_pairs: int  # about how many Kendall's tau compares
    windows: tuple[tuple[int, ...], ...]  # each one's columns
    cutoff: float  # the share of a window's periods in poverty that makes it chronic
    plan: Plan | None  # for a panel of amounts


@program
def tally(
    wanted: Wanted,
    types: int,
    codes: Int[Array, "column row"],
    type_of: Array,
    poor: Array,
    gaps: Array,
    by_value: ByValue | None,
) -> tuple[Array | Dynamics | None, ...]:
    """`codes` index the flattened (column, place) of `type_of`, `poor` and each of `gaps`."""
    counts = jnp.bincount(codes.ravel(), length=type_of.size).reshape(type_of.shape)
    first, second = jnp.array(wanted.pairs, jnp.int32).reshape(-1, 2).T
    own = type_of.ravel()[codes]
    both = own[first] * types + own[second]
    joint = jax.vmap(lambda each: jnp.bincount(each, length=types**2))(both)
    chronic = [
        _chronic_poverty(codes[jnp.array(window)], poor, gaps, wanted.cutoff)
        for window in wanted.windows
    ]
    paths = None
    if wanted.plan is not None and by_value is not None:
        paths = dynamics.sums(wanted.plan, codes, by_value, None)
    return (
        counts,
        _cosines(_centred_ranks(counts).ravel()[codes], first, second),
        _cosines(_signs(codes, wanted.row_pairs), first, second),
        joint.reshape(len(first), types, types),
        jnp.array(chronic).reshape(len(chronic), 1 + len(gaps)),
        paths,
    )


def _centred_ranks(counts: Array) -> Array:
    return (2 * counts.cumsum(1) - counts - counts.sum(1, keepdims=True)) / 2


def _signs(codes: Array, pairs: int) -> Array:
    """Whether each of the next few rows is above or below a row, as (column, pair of rows)."""
    rows = codes.shape[1]
    lags = jnp.arange(1, 1 + math.ceil(pairs / rows))
    later = codes[:, (jnp.arange(rows) + lags[:, None]) % rows]
    return jnp.sign(later - codes[:, None]).reshape(len(codes), -1).astype(float)


def _cosines(scores: Array, first: Array, second: Array) -> Array:
    norms = jnp.sqrt((scores**2).sum(1))
    return (scores[first] * scores[second]).sum(1) / (norms[first] * norms[second])


def _chronic_poverty(cells: Array, poor: Array, gaps: Array, cutoff: float) -> Array:
    chronic = poor.ravel()[cells].sum(0) >= math.ceil(cutoff * len(cells) - 1e-9)
    depths = gaps.reshape(len(gaps), poor.size)[:, cells].mean(1)
    return jnp.append(chronic.mean(dtype=float), (depths * chronic).mean(1))
