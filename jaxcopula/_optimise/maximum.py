"""Maximum likelihood, simulated on fixed points where a rectangle has no closed form."""

from typing import NamedTuple

import numpy as np

from jaxcopula._optimise import curvature, modes, scores
from jaxcopula._optimise.lbfgs import Optimum, maximise, together
from jaxcopula._posterior.objective import Target, affordable_points, rough_points
from jaxcopula._posterior.predictive import log_mean_likelihood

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
    """Search with few points a row, then climb with as many as is affordable."""
    target, optima = modes.distinct_optima(target, np.random.default_rng(seed), with_prior=False)
    points = affordable_points(target.model, _POINT_BUDGET)
    if any(part._is_penalised for part in target.model.components):
        start = target.model.sort_twins(optima[0][0].position, twins)
        target = target.tuned(start) if twins else target
        best, information = _finish_by_newton(target, start, points)
    else:
        rivals = [found for found, _ in optima[:2] if found.value >= optima[0][0].value - 5]
        target, best, information = _finish(target, rivals, points, twins)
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


def _finish(
    target: Target, rivals: list[Optimum], points: int, twins: list[list[int]]
) -> tuple[Target, Optimum, np.ndarray]:
    model, objective = target.model, target.objective(points, with_prior=False)
    by_scores = scores.suits(model)
    # Stopping 0.001 nats a parameter short leaves each about a twentieth of a standard error out.
    tolerance = 1e-3 * model.size if by_scores else 1e-4 if model.margins is None else 1e-6
    climbs = [modes.climb(model, found.position, tolerance, by_scores) for found in rivals]
    best = max(together(objective, climbs), key=lambda found: found.value)
    best = best._replace(position=model.sort_twins(best.position, twins))
    target = target.tuned(best.position) if twins else target
    if by_scores:
        return target, best, scores.outer_product(target.model, best.position, points)
    return target, best, _hessian(target, best.position, points)


def _finish_by_newton(target: Target, start: np.ndarray, points: int) -> tuple[Optimum, np.ndarray]:
    """For families whose curvature cannot be guessed. The Hessian comes first, and serves twice."""
    information, size = _hessian(target, start, points), len(start)
    root = curvature.inverse_root(information, curvature.PRECISION_FLOOR)
    search = maximise(start, root, 5e-3 * size, 200)
    best = together(target.objective(points, with_prior=False), [search])[0]
    far = (best.position - start) @ information @ (best.position - start) > size
    return best, _hessian(target, best.position, points) if far else information


def _hessian(target: Target, free: np.ndarray, points: int) -> np.ndarray:
    rough = target.objective(
        points if points >= 64 else rough_points(target.model), with_prior=False
    )
    return curvature.observed_precision(target.model, rough, free, whole=True)
