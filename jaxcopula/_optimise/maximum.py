"""Maximum likelihood, simulated on fixed points where a rectangle has no closed form."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcopula._optimise import curvature, modes, scores
from jaxcopula._optimise.lbfgs import Optimum, maximise, together
from jaxcopula._posterior.objective import Objective, affordable_points, rough_points
from jaxcopula._posterior.predictive import log_mean_likelihood

_FLAT = 0.2  # a curvature under this, on the free scale, marks a boundary or a ridge
_POINT_BUDGET = 400_000  # uniforms in one evaluation of the objective


class Maximum(NamedTuple):
    position: Float[np.ndarray, " free"]
    log_likelihood: float
    converged: bool
    root: Float[np.ndarray, "free firm"]  # the covariance's factor, without the flat directions
    flat: Float[np.ndarray, "free flat"]  # those directions
    optima: list[tuple[float, int]]  # each distinct optimum's height and number of starts


def maximum_likelihood(objective: Objective, twins: list[list[int]], seed: int) -> Maximum:
    """Search with few points a row, then climb with as many as is affordable."""
    rng = np.random.default_rng(seed)
    objective, optima = modes.distinct_optima(objective, rng, with_prior=False)
    points = affordable_points(objective.posterior, _POINT_BUDGET)
    if any(part.traits.is_penalised for part in objective.posterior.components):
        start = objective.posterior.coordinates.sort_twins(optima[0][0].position, twins)
        objective = objective.tuned(start) if twins else objective
        best, information = _finish_by_newton(objective, start, points)
    else:
        rivals = [found for found, _ in optima[:2] if found.value >= optima[0][0].value - 5]
        objective, best, information = _finish(objective, rivals, points, twins)
    values, vectors = np.linalg.eigh(information)
    firm = values > _FLAT
    rows = log_mean_likelihood(objective, best.position[None], points=8 * points)
    return Maximum(
        best.position,
        float(rows @ objective.chunked.in_order(objective.chunked.weights)),
        best.converged,
        vectors[:, firm] / np.sqrt(values[firm]),
        vectors[:, ~firm],
        [(found.value, starts) for found, starts in optima],
    )


def _finish(
    objective: Objective, rivals: list[Optimum], points: int, twins: list[list[int]]
) -> tuple[Objective, Optimum, np.ndarray]:
    posterior = objective.posterior
    evaluate = objective.evaluator(points, with_prior=False)
    by_scores = scores.suits(posterior)
    tolerance = 1e-4 if posterior.margins is None else 1e-6
    if by_scores:
        # Stopping 0.001 nats a parameter short leaves each about 0.05 standard errors out.
        tolerance = 1e-3 * posterior.size
    climbs = [modes.climb(posterior, found.position, tolerance, by_scores) for found in rivals]
    best = max(together(evaluate, climbs), key=lambda found: found.value)
    best = best._replace(position=posterior.coordinates.sort_twins(best.position, twins))
    objective = objective.tuned(best.position) if twins else objective
    if by_scores:
        return objective, best, scores.outer_product(objective.posterior, best.position, points)
    return objective, best, _hessian(objective, best.position, points)


def _finish_by_newton(
    objective: Objective, start: np.ndarray, points: int
) -> tuple[Optimum, np.ndarray]:
    """For families whose curvature cannot be guessed. The Hessian comes first, and serves twice."""
    information = _hessian(objective, start, points)
    root = curvature.inverse_root(information, curvature.PRECISION_FLOOR)
    search = maximise(start, root, 5e-3 * len(start), 200)
    best = together(objective.evaluator(points, with_prior=False), [search])[0]
    far = (best.position - start) @ information @ (best.position - start) > len(start)
    return best, _hessian(objective, best.position, points) if far else information


def _hessian(objective: Objective, free: np.ndarray, points: int) -> np.ndarray:
    points = points if points >= 64 else rough_points(objective.posterior)
    evaluate = objective.evaluator(points, with_prior=False)
    return curvature.precision_for_errors(objective.posterior, evaluate, free)
