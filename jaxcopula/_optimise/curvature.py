"""Curvature of the posterior, computed on the host: preconditioners and Laplace approximations."""

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxcopula._posterior.objective import Evaluate
from jaxcopula._posterior.posterior import Posterior

PRECISION_FLOOR = 0.3  # about the prior's, on the free scale
_PACE_PRODUCTS = 12
_MANY_PARAMETERS = 150
Vector = Float[np.ndarray, " free"]
Matrix = Float[np.ndarray, "free free"]


def inverse_root(precision: Matrix, floor: float) -> Matrix:
    """A matrix `A` with `A A'` the inverse of `precision`, its eigenvalues first made safe."""
    values, vectors = np.linalg.eigh((precision + precision.T) / 2)
    return vectors / np.sqrt(np.maximum(np.abs(values), floor))


def member_information(posterior: Posterior, index: int, free: Vector) -> np.ndarray:
    """Fisher's information about a component's correlation coordinates in one complete row."""
    step = 1e-5 if posterior.template.weights.dtype == np.float64 else 1e-2
    moves = step * np.eye(len(free))[posterior.coordinates.correlation(index)]
    corr = posterior.parameters(np.vstack([free, free + moves, free - moves]))[1][index]["corr"]
    corr = corr.astype(float)
    root = inverse_root(corr[0], 1e-12)
    slopes = root.T @ np.subtract(*np.split(corr[1:], 2)) @ root / (2 * step)
    slopes = slopes.reshape(len(slopes), corr[0].size)
    return slopes @ slopes.T / 2


def prior_precision(posterior: Posterior, index: int) -> np.ndarray:
    return posterior.elliptical(index).correlation.prior_precision(posterior.prior.hyper(index))


def complete_precision(posterior: Posterior, free: Vector) -> Matrix:
    """The precision if indicators and latent values were seen: exact in form for correlations, and
    a guess from the member counts for the rest."""
    members = np.array([posterior.rows])
    if len(posterior.components) > 1:
        members = posterior.parameters(free)[0].astype(float) * posterior.rows
    precision = np.zeros((len(free), len(free)))
    at = posterior.coordinates
    for block, count in zip([*at.components, at.weights], [*members, members[:-1]], strict=True):
        precision[block, block] = np.diag(1 + count / 2 * np.ones(block.stop - block.start))
    if posterior.guess is not None:
        precision[at.margins, at.margins] = posterior.rows * posterior.guess.precision
    for index in posterior.latent:
        block = at.correlation(index)
        information = members[index] * member_information(posterior, index, free)
        precision[block, block] = information + np.diag(prior_precision(posterior, index))
    return precision


def precision_for_errors(posterior: Posterior, evaluate: Evaluate, free: Vector) -> Matrix:
    """Minus the Hessian, by central differences over a fraction of the posterior's width.

    If that is not finite it is all 0, since a guess would pass for standard errors. For a large
    normal mixture the differences are one-sided and shorter, at half the cost.
    """
    if len(free) == 0:
        return np.zeros((0, 0))
    steps = np.ascontiguousarray(0.1 * inverse_root(complete_precision(posterior, free), 1.0).T)
    if len(free) > _MANY_PARAMETERS and posterior.template.traits.is_penalised:
        steps *= 0.3
        changes = evaluate(free[None]) - evaluate(free + steps)
    else:
        changes = np.subtract(*np.split(evaluate(free + np.vstack([-steps, steps])), 2)) / 2
    found = np.linalg.solve(steps, changes[:, 1:])
    return (found + found.T) / 2 if np.isfinite(found).all() else np.zeros_like(found)


def precision_for_moves(
    posterior: Posterior, evaluate: Evaluate, free: Vector, whole: bool
) -> Matrix:
    """Minus the Hessian by one-sided differences, at half the cost and fit for preconditioning.

    Unless `whole`, the correlation blocks are those of `complete_precision`, which takes no
    gradients. So is all of it, if the differences are not finite.
    """
    precision = complete_precision(posterior, free)
    measured = np.ones(len(free), bool)
    if not whole:
        for index in posterior.latent:
            measured[posterior.coordinates.correlation(index)] = False
    if measured.any():
        block = np.ix_(measured, measured)
        steps = np.zeros((measured.sum(), len(free)))
        steps[:, measured] = 0.1 * inverse_root(precision[block], 1.0).T * _forward_share(posterior)
        slopes = evaluate(np.vstack([free, free + steps]))[:, 1:]
        found = np.linalg.solve(steps[:, measured], (slopes[0] - slopes[1:])[:, measured])
        if np.isfinite(found).all():
            precision[block] = (found + found.T) / 2
    return precision


def gibbs_root(posterior: Posterior, free: Vector, observed: Matrix) -> Matrix:
    """A factor of the covariance that a Gibbs sweep sees, with the latent values held."""
    plain = np.ix_(posterior.coordinates.plain, posterior.coordinates.plain)
    precision = complete_precision(posterior, free)
    precision[plain] = observed[plain]
    return inverse_root(precision, PRECISION_FLOOR)


def pace(posterior: Posterior, free: Vector, observed: Matrix) -> float:
    """The least share, over all directions, that the data hold of the information that the latent
    values would give. Gibbs sweeps take about its inverse to cross the posterior."""
    spread = inverse_root(observed, PRECISION_FLOOR)
    whitened = np.linalg.solve(spread, gibbs_root(posterior, free, observed))
    return float(linalg.svdvals(whitened).min(initial=1) ** 2)


def rough_pace(posterior: Posterior, evaluate: Evaluate, free: Vector, partial: Matrix) -> float:
    """`pace` from a few gradients, by Lanczos's method, given a precision that is not whole.

    It errs on the high side.
    """
    root = gibbs_root(posterior, free, partial)
    step = 0.1 * _forward_share(posterior)
    slope = evaluate(free[None])[0, 1:]
    direction = np.random.default_rng(0).normal(size=len(free))
    basis = np.zeros((0, len(free)))
    images = []
    for _ in range(min(_PACE_PRODUCTS, len(free))):
        direction = direction - basis.T @ (basis @ direction)
        basis = np.vstack([basis, direction / np.linalg.norm(direction)])
        moved = evaluate((free + step * root @ basis[-1])[None])[0, 1:]
        direction = root.T @ (slope - moved) / step
        images.append(direction)
    projected = np.nan_to_num(basis @ np.transpose(images))
    return float(np.linalg.eigvalsh(projected + projected.T).min(initial=2).clip(2e-3) / 2)


def _forward_share(posterior: Posterior) -> float:
    """A one-sided difference takes a shorter step, if there are digits to spare."""
    return 0.1 if posterior.template.weights.dtype == np.float64 else 1.0
