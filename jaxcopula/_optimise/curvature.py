"""Curvature of the posterior, computed on the host: preconditioners and Laplace approximations."""

import numpy as np
from scipy import linalg

from jaxcopula._posterior.objective import Evaluate
from jaxcopula._posterior.posterior import Posterior

PRECISION_FLOOR = 0.3  # about the prior's, on the free scale
_PACE_PRODUCTS = 12


def inverse_root(precision: np.ndarray, floor: float) -> np.ndarray:
    """A matrix `A` with `A A'` the inverse of `precision`, its eigenvalues first made safe."""
    values, vectors = np.linalg.eigh((precision + precision.T) / 2)
    return vectors / np.sqrt(np.maximum(np.abs(values), floor))


def member_information(posterior: Posterior, index: int, free: np.ndarray) -> np.ndarray:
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


def complete_precision(posterior: Posterior, free: np.ndarray) -> np.ndarray:
    """The precision if indicators and latent values were seen: exact in form for correlations, and
    a guess from the member counts for the rest."""
    members = posterior.parameters(free)[0].astype(float) * posterior.rows
    precision = np.zeros((len(free), len(free)))
    for block, count in zip(posterior.template.blocks, [*members, members[:-1]], strict=True):
        precision[block, block] = np.diag(1 + count / 2 * np.ones(block.stop - block.start))
    if posterior.guess is not None:
        precision[posterior.coordinates.margins, posterior.coordinates.margins] = (
            posterior.rows * posterior.guess.precision
        )
    for index in posterior.latent:
        block = posterior.coordinates.correlation(index)
        information = members[index] * member_information(posterior, index, free)
        precision[block, block] = information + np.diag(prior_precision(posterior, index))
    return precision


def observed_precision(
    posterior: Posterior, evaluate: Evaluate, free: np.ndarray, whole: bool, central: bool = True
) -> np.ndarray:
    """Minus the Hessian, by differences over a fraction of the posterior's width.

    Unless `whole`, the correlation blocks are those of `complete_precision`, which takes no
    gradients. Differences that are not `central` take half as many, and do for preconditioning.
    """
    precision = complete_precision(posterior, free)
    measured = np.ones(len(free), bool)
    for index in [] if whole else posterior.latent:
        measured[posterior.coordinates.correlation(index)] = False
    if measured.any():
        block = np.ix_(measured, measured)
        steps = np.zeros((measured.sum(), len(free)))
        steps[:, measured] = 0.1 * inverse_root(precision[block], 1.0).T
        if central:
            changes = np.subtract(*np.split(evaluate(free + np.vstack([-steps, steps])), 2)) / 2
        else:
            steps *= _forward_share(posterior)
            slopes = evaluate(np.vstack([free, free + steps]))
            changes = slopes[0] - slopes[1:]
        found = np.linalg.solve(steps[:, measured], changes[:, 1:][:, measured])
        if np.isfinite(found).all():
            precision[block] = (found + found.T) / 2
        elif whole and central:  # a guess would pass for standard errors
            precision[block] = 0.0
    return precision


def gibbs_root(posterior: Posterior, free: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """A factor of the covariance that a Gibbs sweep sees, with the latent values held."""
    plain, precision = (
        np.ix_(*[posterior.coordinates.plain] * 2),
        complete_precision(posterior, free),
    )
    precision[plain] = observed[plain]
    return inverse_root(precision, PRECISION_FLOOR)


def pace(posterior: Posterior, free: np.ndarray, observed: np.ndarray) -> float:
    """The least share, over all directions, that the data hold of the information that the latent
    values would give. Gibbs sweeps take about its inverse to cross the posterior."""
    spread = inverse_root(observed, PRECISION_FLOOR)
    whitened = np.linalg.solve(spread, gibbs_root(posterior, free, observed))
    return float(linalg.svdvals(whitened).min(initial=1) ** 2)


def rough_pace(
    posterior: Posterior, evaluate: Evaluate, free: np.ndarray, partial: np.ndarray
) -> float:
    """`pace` from a few gradients, by Lanczos's method, given a precision that is not whole.

    It errs on the high side.
    """
    root, step = gibbs_root(posterior, free, partial), 0.1 * _forward_share(posterior)
    slope, direction = evaluate(free[None])[0, 1:], np.random.default_rng(0).normal(size=len(free))
    basis, images = np.zeros((0, len(free))), []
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
