"""Curvature of the posterior, computed on the host: preconditioners and Laplace approximations."""

import numpy as np

from jaxcopula._inference.model import Model
from jaxcopula._inference.target import Gradient
from jaxcopula._numerics.threads import in_parallel


def inverse_root(precision: np.ndarray, floor: float) -> np.ndarray:
    """A matrix `A` with `A A'` the inverse of `precision`, its eigenvalues first made safe."""
    values, vectors = np.linalg.eigh((precision + precision.T) / 2)
    return vectors / np.sqrt(np.maximum(np.abs(values), floor))


def member_information(model: Model, index: int, free: np.ndarray) -> np.ndarray:
    """Fisher's information about a component's correlation coordinates in one complete row."""
    step = 1e-5 if model.template.weights.dtype == np.float64 else 1e-2
    moves = step * np.eye(len(free))[model.correlation_block(index)]
    corr = model.parameters(np.vstack([free, free + moves, free - moves]))[1][index]["corr"]
    corr = corr.astype(float)
    root = inverse_root(corr[0], 1e-12)
    slopes = root.T @ np.subtract(*np.split(corr[1:], 2)) @ root / (2 * step)
    slopes = slopes.reshape(len(slopes), corr[0].size)
    return slopes @ slopes.T / 2


def prior_precision(model: Model, index: int) -> np.ndarray:
    return model.components[index].correlation.prior_precision(model.prior.hyper(index))


def complete_precision(model: Model, free: np.ndarray) -> np.ndarray:
    """The precision if indicators and latent values were seen: exact in form for correlations, and
    a guess from the member counts for the rest."""
    members = model.parameters(free)[0].astype(float) * model.rows
    precision = np.zeros((len(free), len(free)))
    for block, count in zip(model.blocks, [*members, members[:-1]], strict=True):
        precision[block, block] = np.diag(1 + count / 2 * np.ones(block.stop - block.start))
    if model.guess is not None:
        precision[model.margin_block, model.margin_block] = model.rows * model.guess.precision
    for index in model.latent:
        block = model.correlation_block(index)
        information = members[index] * member_information(model, index, free)
        precision[block, block] = information + np.diag(prior_precision(model, index))
    return precision


def observed_precision(
    model: Model, gradient: Gradient, free: np.ndarray, whole: bool
) -> np.ndarray:
    """Minus the Hessian, by central differences over a fraction of the posterior's width.

    Unless `whole`, the correlation blocks are those of `complete_precision`, which takes no
    gradients.
    """
    precision = complete_precision(model, free)
    measured = np.ones(len(free), bool)
    for index in [] if whole else model.latent:
        measured[model.correlation_block(index)] = False
    if measured.any():
        block = np.ix_(measured, measured)
        steps = np.zeros((measured.sum(), len(free)))
        steps[:, measured] = 0.1 * inverse_root(precision[block], 1.0).T
        gradient(free)  # which may compile, before the threads ask
        below, above = (
            np.array(in_parallel(lambda x: gradient(x)[1], ends))
            for ends in (free - steps, free + steps)
        )
        changes = (below - above) / 2
        found = np.linalg.solve(steps[:, measured], changes[:, measured])
        if np.isfinite(found).all():
            precision[block] = (found + found.T) / 2
    return precision
