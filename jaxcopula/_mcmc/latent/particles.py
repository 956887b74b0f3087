"""Latent values for rows that no chain has seen, under one draw of the mixture."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxcopula._mcmc.latent import rows
from jaxcopula._mcmc.latent.normals import Normals
from jaxcopula._mcmc.latent.table import Bounds, Table, within

_COPIES = 2  # particles for each component
_SWEEPS = 8
_LOT_NUMBERS = 1 << 19


def draw(bounds: Bounds, normals: Normals, rng: np.random.Generator) -> rows.Latent:
    """One of each row's particles by its weight, and then sweeps to even out that choice."""
    count = len(normals.weights)
    table = Table(bounds, count)
    z = np.empty((table.rows, table.dim))
    members = np.empty(table.rows, int)
    for lot in lots(table.rows, normals):
        uniforms = rng.random((table.dim, len(z[lot]), _COPIES * count))
        logs, values = _particles(bounds.only(lot), normals, uniforms)
        chosen = rows.choose(logs, rng)
        z[lot] = values[np.arange(len(chosen)), chosen]
        members[lot] = chosen % count
    for _ in range(_SWEEPS):
        rows.move_cells(table, normals, z, members, rng)
        rows.move_members(table, normals, z, members, rng)
    return z


def weighted(
    bounds: Bounds, normals: Normals, seed: int
) -> tuple[Float[np.ndarray, "row particle"], Float[np.ndarray, "row particle column"]]:
    """All the particles, with weights that sum to 1. A row's do not depend on the other rows.

    The rows share their uniforms, which come in opposite pairs so that no bias is shared too.
    """
    count, dim = normals.means.shape
    half = np.random.default_rng(seed).uniform(1e-9, 1 - 1e-9, (dim, 1, _COPIES // 2 * count))
    uniforms = np.broadcast_to(np.dstack([half, 1 - half]), (dim, len(bounds.lower), 2 * count))
    logs, values = _particles(bounds, normals, uniforms)
    return special.softmax(logs, axis=1), values


def lots(count: int, normals: Normals, joined: int = 1) -> Iterator[slice]:
    """Of so many rows, as many at a time as keep their particles small, or `joined` such lots."""
    components, dim = normals.means.shape
    size = joined * max(_LOT_NUMBERS // (dim * max(_COPIES * components, dim)), 1)
    return (slice(first, first + size) for first in range(0, count, size))


def _particles(
    bounds: Bounds, normals: Normals, uniforms: Float[np.ndarray, "turn row particle"]
) -> tuple[Float[np.ndarray, "row particle"], Float[np.ndarray, "row particle column"]]:
    """Log weights and values. Each draws its row's cells in turn, from the narrowest to the widest,
    within their bounds. As the components share their correlations, they share a factor too."""
    dim, size, particles = uniforms.shape
    members = np.arange(particles) % len(normals.weights)
    means, stretches = normals.means[members].T, normals.stretches[members].T
    order = np.argsort(special.ndtr(bounds.upper) - special.ndtr(bounds.lower), 1, kind="stable")
    roots = np.linalg.cholesky(np.linalg.inv(normals.precision)[order[..., None], order[:, None]])
    lower, upper = (np.take_along_axis(end, order, 1) for end in bounds)

    logs = np.tile(np.log(normals.weights[members]), (size, 1))
    noise = np.zeros((size, dim, particles))
    values = np.empty((size, particles, dim))
    for turn, columns in enumerate(order.T):
        unit = stretches[columns] / roots[:, turn, turn, None]
        pulled = (roots[:, turn, None, :turn] @ noise[:, :turn])[:, 0]
        centre = means[columns] + pulled / stretches[columns]
        low, high = ((end[:, turn, None] - centre) * unit for end in (lower, upper))
        is_point = lower[:, turn] == upper[:, turn]
        x = low.copy()
        logs[is_point] += np.log(unit[is_point]) - low[is_point] ** 2 / 2
        wide = ~is_point
        x[wide], mass = within(low[wide], high[wide], uniforms[turn][wide])
        with np.errstate(divide="ignore"):
            logs[wide] += np.where(mass > 0, np.log(mass), -(x[wide] ** 2) / 2 - 40)
        noise[:, turn] = x
        values[np.arange(size), :, columns] = centre + x / unit
    return logs, values
