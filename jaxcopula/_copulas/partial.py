"""Any copula asked about only some of its columns, or about one column given the rest."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcopula._cells.cells import Cells, Kind, flip
from jaxcopula._cells.columns import widened
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.contract import DEFAULT_POINTS
from jaxcopula._copulas.mixture import combine
from jaxcopula._copulas.splits import Query, Splits
from jaxcopula._numerics.arrays import replace
from jaxcopula._numerics.logspace import Prob


def log_boxes(
    copula: Copula, columns: Int[Array, " named"], cells: Cells, dim: int, points: int
) -> tuple[Float[Array, " row"], Float[Array, " row"]]:
    """`Copula.log_rows` for a few rows of just these `columns`, out of `dim`."""
    found = [
        term.copula._log_boxes(columns, flip(cells) if term.is_flipped else cells, dim, points)
        for term in copula.terms()
    ]
    return combine(_weights(copula), *zip(*found, strict=True))


def log_density(
    copula: Copula, columns: tuple[int, ...], u: Prob, dim: int
) -> Float[Array, " row"]:
    """Of just these `columns`, out of `dim`."""
    own = copula._among(jnp.array(columns))
    if own is not None:
        return own.log_density(u)
    points = Cells(u, u, jnp.zeros_like(u.log), jnp.zeros(u.log.shape, jnp.int32))
    cells = widened(points, jnp.array(columns), dim)
    kinds = np.where(np.isin(np.arange(dim), columns), Kind.POINT, Kind.MISSING).astype(np.int32)
    known = replace(cells, kind=np.broadcast_to(kinds, cells.shape))
    return copula.log_rows(known, DEFAULT_POINTS)[0]


def splits(copula: Copula, cells: Cells, query: Query) -> Splits:
    found = []
    for term in copula.terms():
        if term.is_flipped:
            turned = term.copula._splits(flip(cells), query._replace(scores=-query.scores))
            found.append(turned._replace(below=1 - turned.below))
        else:
            found.append(term.copula._splits(cells, query))
    logs = jnp.stack([own.log_rows for own in found]) + jnp.log(_weights(copula))[:, None]
    below = jax.nn.softmax(logs, 0)[..., None] * jnp.stack([own.below for own in found])
    return Splits(jax.nn.logsumexp(logs, 0), below.sum(0))


def _weights(copula: Copula) -> Float[Array, " term"]:
    each = ([weights[place] for weights, place in term.weights] for term in copula.terms())
    return jnp.stack([math.prod(own, start=jnp.ones(())) for own in each])
