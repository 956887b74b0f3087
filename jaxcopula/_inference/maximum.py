"""Maximum likelihood, simulated on fixed points where a rectangle has no closed form."""

from typing import NamedTuple

import numpy as np

from jaxcopula._inference import curvature, modes, scores
from jaxcopula._inference.predictive import log_mean_likelihood
from jaxcopula._inference.target import Target, affordable_points

_FLAT = 0.2  # a curvature under this, on the free scale, marks a boundary or a ridge
_POINT_BUDGET = 400_000  # uniforms in one evaluation of the objective


class Maximum(NamedTuple):
    position: np.ndarray
    log_likelihood: float
    converged: bool
    root: np.ndarray  # columns: the covariance's factor, without the flat directions
    flat: np.ndarray  # columns: those directions
    optima: list[tuple[float, int]]  # each distinct optimum's height and number of starts


def maximum_likelihood(target: Target, twins: list[list[int]], seed: int) -> Maximum:
    """Search with 2 points a row, then climb the best two optima with as many as is affordable."""
    target, optima = modes.distinct_optima(target, np.random.default_rng(seed), with_prior=False)
    model = target.model
    points = affordable_points(model, _POINT_BUDGET)
    gradient = target.objective(points, with_prior=False)
    rivals = [found for found, _ in optima[:2] if found.value > optima[0][0].value - 5]
    by_scores = scores.suits(model)
    # Stopping 0.001 nats a parameter short leaves each about a twentieth of a standard error out.
    tolerance = 1e-3 * model.size if by_scores else 1e-4 if model.margins is None else 1e-6
    climbed = [modes.climb(model, gradient, f.position, tolerance, by_scores) for f in rivals]
    best = max(climbed, key=lambda found: found.value)
    best = best._replace(position=model.sort_twins(best.position, twins))
    target = target.tuned(best.position) if twins else target

    if by_scores:
        information = scores.outer_product(target.model, best.position, points)
    else:
        rough = target.objective(points if points >= 64 else 2, with_prior=False)
        information = curvature.observed_precision(model, rough, best.position, whole=True)
    values, vectors = np.linalg.eigh(information)
    firm = values > _FLAT
    rows = log_mean_likelihood(target, best.position[None], points=8 * points)
    return Maximum(
        best.position,
        float(rows @ target.table.in_order(target.table.weights)),
        best.converged,
        vectors[:, firm] / np.sqrt(values[firm]),
        vectors[:, ~firm],
        [(found.value, starts) for found, starts in optima],
    )
