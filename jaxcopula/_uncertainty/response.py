"""How far a fit's estimates move for a change in the gradient: the inverse of its curvature."""

import numpy as np
from jaxtyping import Float

from jaxcopula._optimise.curvature import Matrix
from jaxcopula._runs.run import Run

_LEAST_DRAWS = 100


def response(run: Run, size: int) -> Float[np.ndarray, "{size} {size}"]:
    """Of the first `size` free values. It is their covariance if the model and margins are right.

    For a posterior, Laplace's can rest on a guess at what discrete and missing cells hide, and that
    of the draws is noisy. So the first is corrected by the second, as far as that outweighs its
    noise (Ledoit and Wolf 2004).
    """
    root = run.geometry.root[:size]
    laplace = root @ root.T
    if not (run.is_posterior and size and run.has_one_mode):
        return laplace
    draws = run.geometry.draws[:, :size]
    count = np.minimum(len(draws), run.diagnostics["min_ess_tail"])
    if not count >= _LEAST_DRAWS:
        return laplace
    root = np.linalg.cholesky(laplace)
    found = np.atleast_2d(np.cov(np.linalg.solve(root, draws.T)))
    scale = np.trace(found) / size
    shape = found - scale * np.eye(size)
    noise = 2 * scale**2 / count
    shrunk = _shrunk(shape, noise * size * (size + 1) / 2)
    shrunk += (1 + _shrunk(np.asarray(scale - 1), 2 * noise / size)) * np.eye(size)
    return root @ shrunk @ root.T


def narrowing(covariance: Matrix, products: Matrix) -> Matrix:
    """The linear map that cuts a spread to the inverse of the scores' `products`, where that is
    less."""
    root = square_root(covariance)
    values, vectors = np.linalg.eigh(root @ products @ root)
    excess = values.clip(min=1)
    directions = root @ vectors
    return np.eye(len(root)) - (directions * (1 - excess**-0.5) / excess) @ directions.T @ products


def square_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric one, with any negative eigenvalue taken as 0."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(min=0))) @ vectors.T


def _shrunk(gap: np.ndarray, noise: float) -> np.ndarray:
    """`noise` is what the gap's sum of squares would be by chance."""
    return gap * (1 - noise / max((gap**2).sum(), noise))
