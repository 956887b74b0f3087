"""The margins alone, as if the columns were independent: a start, or the first of two stages."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcopula._cells.chunked import chunk_count, dealt_rows
from jaxcopula._errors import InputError
from jaxcopula._margins.joint import Margins, Observed
from jaxcopula._numerics.arrays import float_type, take
from jaxcopula._numerics.programs import program
from jaxcopula._optimise.curvature import Matrix, Vector, inverse_root
from jaxcopula._optimise.lbfgs import maximise, together


class FirstStage(NamedTuple):
    position: Vector
    precision: Matrix
    root: Matrix  # of the sandwich covariance, which allows for the columns' dependence
    log_density: float  # of the continuous cells


def fit_margins(
    margins: Margins, observed: Observed, weights: np.ndarray, with_prior: bool
) -> FirstStage:
    """The margins' maximum. Even without the prior a trace of it is kept, so a ridge has a top."""
    dtype = float_type()
    index, dealt = dealt_rows(weights, chunk_count(len(weights), observed.kind.shape[1]))
    chunks = [
        jax.device_put((take(observed, i), w.astype(dtype)))
        for i, w in zip(index, dealt, strict=True)
    ]
    power = np.asarray(1.0 if with_prior else 1e-4, dtype) / len(chunks)

    def evaluate(free: np.ndarray) -> list[np.ndarray]:
        found = [_share(margins, *chunk, power, free.astype(dtype)) for chunk in chunks]
        return [np.array(part, float) for part in zip(*found, strict=True)]

    def objective(points: np.ndarray) -> np.ndarray:
        return np.delete([evaluate(free)[0].sum(0) for free in points], 1, axis=1)

    position = np.zeros(margins.size)
    root = np.eye(margins.size) / weights.sum() ** 0.5
    step = 1e-5 if dtype == np.float64 else 3e-3
    moves = step * np.eye(margins.size)
    for tolerance in 1e-3, 1e-8:
        position, value, _ = together(objective, [maximise(position, root, tolerance, 400)])[0]
        if not np.isfinite(value):
            raise InputError(
                "A margin's log-likelihood is not finite at its starting values. Look for an "
                "extreme value or covariate, or choose a family with heavier tails."
            )
        pairs = [(evaluate(position + move), evaluate(position - move)) for move in moves]
        precision = np.array([(b[0] - a[0]).sum(0)[2:] for a, b in pairs]) / (2 * step)
        root = inverse_root(np.nan_to_num(precision), 1e-2)
    scores = np.array([((a[1] - b[1]) * dealt**0.5).ravel() for a, b in pairs]) / (2 * step)
    meat = scores @ scores.T + np.diag(1 / np.asarray(margins.prior_sd, float) ** 2)
    sandwich = root @ root.T @ np.linalg.cholesky(meat)
    log_density = evaluate(position)[0].sum(0)[1]
    return FirstStage(position, np.linalg.inv(root @ root.T), sandwich, log_density)


@program
def _share(
    margins: Margins, observed: Observed, weights: Array, power: Array, free: Array
) -> tuple[Array, Array]:
    """The objective, the log density and the gradient in one vector, and each row's likelihood."""

    def objective(free: Array) -> tuple[Array, tuple[Array, Array]]:
        cells, log_density, window = margins.at(free, observed)
        rows = (log_density + cells.log_width - (0 if window is None else window.log_width)).sum(1)
        total = (weights * rows).sum() + power * margins.log_prior(free)
        return total, ((weights * log_density.sum(1)).sum(), rows)

    (value, (density, rows)), slope = jax.value_and_grad(objective, has_aux=True)(free)
    return jnp.concatenate([jnp.stack([value, density]), slope]), rows
