"""Gibbs moves of the rows' components and latent values, given the mixture. They work in place."""

import numpy as np
from jaxtyping import Float, Int

from jaxcopula._mcmc.latent.normals import Normals
from jaxcopula._mcmc.latent.table import Table, within

Latent = Float[np.ndarray, "row column"]
Members = Int[np.ndarray, " row"]


def move_members(
    table: Table, normals: Normals, z: Latent, members: Members, rng: np.random.Generator
) -> None:
    """Each row's component with its missing cells integrated out, and then those cells.

    As the components share their precision, one factor of its missing block serves them all.
    """
    weights, means, stretches, precision = normals
    count, dim = means.shape
    shifts = means * stretches
    root = np.linalg.cholesky(precision)
    whitening = (stretches[:, :, None] * root).swapaxes(0, 1).reshape(dim, -1)
    centres = (shifts @ root).ravel()
    heights = np.log(weights) + ~table.is_missing @ np.log(stretches).T
    for rows, gaps in table.lots:
        own = z[rows]
        white = (own @ whitening - centres).reshape(len(rows), count, dim)
        logs = heights[rows] - np.einsum("rkc,rkc->rk", white, white) / 2
        if not gaps.size:
            members[rows] = choose(logs, rng)
            continue
        unwinding = np.linalg.inv(np.linalg.cholesky(precision[gaps[..., None], gaps[:, None]]))
        slopes = unwinding @ precision[gaps]
        pulls = (slopes * own[:, None]).reshape(-1, dim) @ stretches.T
        pulls = (pulls - slopes.reshape(-1, dim) @ shifts.T).reshape(*gaps.shape, count)
        members[rows] = chosen = choose(logs + np.einsum("rgk,rgk->rk", pulls, pulls) / 2, rng)
        steps = rng.standard_normal(gaps.shape) - pulls[np.arange(len(rows)), :, chosen]
        steps = np.einsum("rgh,rg->rh", unwinding, steps)
        z[rows[:, None], gaps] += steps / stretches[chosen[:, None], gaps]


def move_cells(
    table: Table, normals: Normals, z: Latent, members: Members, rng: np.random.Generator
) -> None:
    """Each cell that is an interval, given the rest of its row."""
    means, stretches = normals.means[members], normals.stretches[members]
    residuals = (z - means) * stretches
    for j, (rows, lower, upper) in table.bounded.items():
        line = normals.precision[j]
        stretch = stretches[rows, j]
        old = z[rows, j]
        centre = old - (residuals @ line)[rows] / (line[j] * stretch)
        unit = np.sqrt(line[j]) * stretch
        x = within((lower - centre) * unit, (upper - centre) * unit, rng.random(len(rows)))[0]
        z[rows, j] = new = centre + x / unit
        residuals[rows, j] += (new - old) * stretch


def choose(logs: Float[np.ndarray, "row choice"], rng: np.random.Generator) -> Members:
    running = np.exp(logs - logs.max(1, keepdims=True)).cumsum(1)
    return (running < rng.random((len(logs), 1)) * running[:, -1:]).sum(1)
