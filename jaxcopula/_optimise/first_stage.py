"""The margins alone, as if the columns were independent: a start, or the first of two stages."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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


class Alone:
    """The margins' objective. A trace of the prior is always kept, so that a ridge has a top."""

    def __init__(
        self, margins: Margins, observed: Observed, weights: np.ndarray, with_prior: bool
    ) -> None:
        self.margins = margins
        index, dealt = dealt_rows(weights, chunk_count(len(weights), observed.kind.shape[1]))
        self.chunks = [
            jax.device_put((take(observed, i), w.astype(float_type())))
            for i, w in zip(index, dealt, strict=True)
        ]
        self.power = np.asarray(1.0 if with_prior else 1e-4, float_type()) / len(self.chunks)

    def by_chunk(self, free: np.ndarray) -> list[np.ndarray]:
        """The two results of `_share`."""
        point = free.astype(float_type())
        found = [_share(self.margins, *chunk, self.power, point) for chunk in self.chunks]
        return [np.array(part, float) for part in zip(*found, strict=True)]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.delete([self.by_chunk(free)[0].sum(0) for free in points], 1, axis=1)


def fit_margins(
    margins: Margins, observed: Observed, weights: np.ndarray, with_prior: bool
) -> tuple[FirstStage, Float[np.ndarray, "row free"]]:
    """The margins' maximum, and the rows' scores there."""
    objective = Alone(margins, observed, weights, with_prior)
    evaluate = objective.by_chunk
    position = np.zeros(margins.size)
    root = np.eye(margins.size) / weights.sum() ** 0.5
    step = 1e-5 if float_type() == np.float64 else 3e-3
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
    scores = np.array([(a[1] - b[1]).T.ravel()[: len(weights)] for a, b in pairs]) / (2 * step)
    meat = (scores * weights) @ scores.T + np.diag(1 / np.asarray(margins.prior_sd, float) ** 2)
    sandwich = root @ root.T @ np.linalg.cholesky(meat)
    log_density = evaluate(position)[0].sum(0)[1]
    return FirstStage(position, np.linalg.inv(root @ root.T), sandwich, log_density), scores.T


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
