"""Maximum likelihood, simulated on fixed points where a rectangle has no closed form."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxcopula._cells.cells import is_discrete
from jaxcopula._numerics.programs import briefly
from jaxcopula._optimise import curvature, modes, scores
from jaxcopula._optimise.lbfgs import Optimum, maximise, together
from jaxcopula._posterior.objective import Evaluate, Objective, affordable_points, rough_points
from jaxcopula._posterior.predictive import log_mean_likelihood

_FLAT = 0.2  # a curvature under this, on the free scale, marks a boundary or a ridge
_POINT_BUDGET = 400_000  # uniforms in one evaluation of the objective
_AMPLE_POINTS = 64  # a row. The reported total has at least so many
_PREPARED_GAIN = 5  # how many more draws a prepared table makes in the same time
_TOLERANCE = 0.01  # of its total


class Maximum(NamedTuple):
    position: Float[np.ndarray, " free"]
    log_likelihood: float
    converged: bool
    root: Float[np.ndarray, "free firm"]  # the covariance's factor, without the flat directions
    flat: Float[np.ndarray, "free flat"]  # those directions
    optima: list[tuple[float, int]]  # each distinct optimum's height and number of starts
    is_exact: bool  # whether the likelihood has no error of simulation

    @property
    def whole_root(self) -> Float[np.ndarray, "free free"]:
        """With a spread for the flat directions too, as a climb from here needs."""
        return np.hstack([self.root, self.flat / curvature.PRECISION_FLOOR**0.5])


class _Precise(NamedTuple):
    """The last climb's table, prepared as a `Likelihood` is, beside the search's `rough` one."""

    rough: Objective
    fine: Objective
    points: int

    @classmethod
    def at(cls, rough: Objective, free: np.ndarray) -> Self:
        posterior = rough.posterior
        if _is_exact(rough):
            return cls(rough, rough, rough_points(posterior))
        points = affordable_points(posterior, _POINT_BUDGET)
        return cls(rough, _prepared(rough, free, points), points)

    def evaluator(self) -> Evaluate:
        return self.fine.evaluator(self.points, with_prior=False)

    def hessian(self, free: np.ndarray) -> np.ndarray:
        posterior = self.rough.posterior
        if self.fine is not self.rough and self.points >= _AMPLE_POINTS:
            return curvature.precision_for_errors(posterior, self.evaluator(), free)
        evaluate = self.rough.evaluator(rough_points(posterior), with_prior=False)
        return curvature.precision_for_errors(posterior, evaluate, free)

    def total(self, free: np.ndarray) -> float:
        fine = self.fine
        has_rough_form = fine.posterior.template.traits.has_rough_form
        if fine is not self.rough and self.points < _AMPLE_POINTS:
            fine = _prepared(self.rough, free, _AMPLE_POINTS)
        elif fine is not self.rough and not has_rough_form:
            return fine.total(free, self.points)
        with briefly(has_rough_form):
            rows = log_mean_likelihood(fine, free[None], 1)
        return float(rows @ fine.chunked.in_order(fine.chunked.weights))


def _prepared(rough: Objective, free: np.ndarray, points: int) -> Objective:
    """At about the cost of so many of the search's `points` a row."""
    return rough.fixed(free, _TOLERANCE, _PREPARED_GAIN * points * rough.posterior.uniforms)


def _is_exact(objective: Objective) -> bool:
    """Whether any points would do: no component is a t, and no row has two discrete cells."""
    posterior = objective.posterior
    if not posterior.is_simulated:
        return True
    if any(posterior.elliptical(i).distribution.df is not None for i in posterior.latent):
        return False
    return all(is_discrete(cells).sum(1).max() < 2 for cells in objective.chunked.chunks)


def maximum_likelihood(objective: Objective, twins: list[list[int]], seed: int) -> Maximum:
    """Search with few points a row, then climb with as many as is affordable."""
    rng = np.random.default_rng(seed)
    objective, optima = modes.distinct_optima(objective, rng, with_prior=False)
    if any(part.traits.is_penalised for part in objective.posterior.components):
        start = objective.posterior.coordinates.sort_twins(optima[0][0].position, twins)
        precise = _Precise.at(objective.tuned(start) if twins else objective, start)
        best, information = _finish_by_newton(precise, start)
    else:
        rivals = [found for found, _ in optima[:2] if found.value >= optima[0][0].value - 5]
        precise, best, information = _finish(objective, rivals, twins)
    values, vectors = np.linalg.eigh(information)
    firm = values > _FLAT
    return Maximum(
        best.position,
        precise.total(best.position),
        best.converged,
        vectors[:, firm] / np.sqrt(values[firm]),
        vectors[:, ~firm],
        [(found.value, starts) for found, starts in optima],
        precise.fine is precise.rough,
    )


def maximum_nearby(objective: Objective, found: Maximum) -> Optimum:
    """That of a table much like the one whose maximum was `found`."""
    posterior = objective.posterior
    points = rough_points(posterior)
    if not found.is_exact:
        points = affordable_points(posterior, _POINT_BUDGET // 4)
    search = maximise(found.position, found.whole_root, 0.02, 400)
    return together(objective.evaluator(points, with_prior=False), [search])[0]


def _finish(
    objective: Objective, rivals: list[Optimum], twins: list[list[int]]
) -> tuple[_Precise, Optimum, np.ndarray]:
    posterior = objective.posterior
    precise = _Precise.at(objective, rivals[0].position)
    by_scores = scores.suits(posterior)
    tolerance = 1e-4 if posterior.margins is None else 1e-6
    if by_scores:
        # Stopping 0.001 nats a parameter short leaves each about 0.05 standard errors out.
        tolerance = 1e-3 * posterior.size
    climbs = [modes.climb(posterior, found.position, tolerance, by_scores) for found in rivals]
    best = max(together(precise.evaluator(), climbs), key=lambda found: found.value)
    best = best._replace(position=posterior.coordinates.sort_twins(best.position, twins))
    if twins:
        precise = _Precise.at(objective.tuned(best.position), best.position)
    if by_scores:
        with briefly(posterior.count == 1):  # it is called only a few times
            rough = precise.rough.posterior
            information = scores.outer_product(rough, best.position, precise.points)
        return precise, best, information
    return precise, best, precise.hessian(best.position)


def _finish_by_newton(precise: _Precise, start: np.ndarray) -> tuple[Optimum, np.ndarray]:
    """For families whose curvature cannot be guessed. The Hessian comes first, and serves twice."""
    information = precise.hessian(start)
    root = curvature.inverse_root(information, curvature.PRECISION_FLOOR)
    search = maximise(start, root, 5e-3 * len(start), 200)
    best = together(precise.evaluator(), [search])[0]
    far = (best.position - start) @ information @ (best.position - start) > len(start)
    return best, precise.hessian(best.position) if far else information
