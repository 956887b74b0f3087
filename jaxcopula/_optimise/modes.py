"""Find the posterior's modes from many starts, and weigh them.

On real tables the components of a mixture can swap roles, and a chain never leaves the mode that it
starts in. So the optimiser starts from every pairing of weak and strong components.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxcopula._cells.cells import Kind
from jaxcopula._cells.chunked import ChunkedCells
from jaxcopula._optimise import curvature, scores
from jaxcopula._optimise.curvature import PRECISION_FLOOR, Matrix, Vector
from jaxcopula._optimise.lbfgs import Optimum, Search, maximise, together
from jaxcopula._optimise.racing import Race
from jaxcopula._posterior.objective import Evaluate, Objective, rough_points
from jaxcopula._posterior.posterior import Posterior

MOST_MODES = 4

COMPARABLE_MASS = 0.02
_MOST_STARTS = 16
_REDEALS = 2
_HOPELESS_NATS = 30
_FEW_UNIFORMS = 1 << 14
SLOW_PACE = 0.15  # under which Gibbs sweeps are helped by moves that need the whole Hessian
# In operations. Under the first a whole Hessian is always taken, and under the second if slow.
_CHEAP_HESSIAN = 2e9
_DEAR_HESSIAN = 1e12
Optima = list[tuple[Optimum, int]]  # each with the number of starts that led to it


@dataclasses.dataclass(frozen=True)
class Mode:
    position: Vector
    value: float
    precision: Matrix
    whole: bool  # whether `precision` is the whole Hessian
    starts: int
    pace: float  # of Gibbs sweeps there

    @property
    def root(self) -> np.ndarray:
        return curvature.inverse_root(self.precision, PRECISION_FLOOR)

    @property
    def log_mass(self) -> float:
        """Laplace's approximation, up to a constant."""
        return self.value + np.linalg.slogdet(self.root)[1]


def shares(modes: list[Mode]) -> Float[np.ndarray, " mode"]:
    return special.softmax([mode.log_mass for mode in modes])


def has_rivals(posterior: Posterior, modes: list[Mode]) -> bool:
    """Whether a mode of comparable mass lies beyond the best one's spread, and so needs jumps."""
    spread = np.linalg.norm(modes[0].root, axis=1)
    gaps = np.array([np.abs(mode.position - modes[0].position) / spread for mode in modes])
    apart = gaps[:, posterior.coordinates.plain].max(1, initial=0) > 2
    return bool((apart & (shares(modes) > COMPARABLE_MASS)).any())


def score_correlation(chunked: ChunkedCells) -> Float[np.ndarray, "column column"]:
    """The pairwise correlation of the cells' mid-point normal scores, made positive definite."""
    cells = jax.tree.map(lambda *each: np.concatenate(each), *chunked.chunks)
    real = chunked.weights.ravel() > 0
    seen = (cells.kind != Kind.MISSING)[real].astype(float)
    middle = (np.exp(cells.lower.log.astype(float)) + np.exp(cells.upper.log.astype(float))) / 2
    z = special.ndtri(middle[real].clip(1e-12, 1 - 1e-12)) * seen
    z -= seen * z.sum(0) / np.maximum(seen.sum(0), 1)
    squares = (z * z).T @ seen + 1
    values, vectors = np.linalg.eigh(z.T @ z / np.sqrt(squares * squares.T))
    cov = (vectors * np.maximum(values, 0.02)) @ vectors.T
    unit = np.diag(cov) ** -0.5
    return cov * unit * unit[:, None]


def climb(
    posterior: Posterior, start: Vector, tolerance: float, by_scores: bool = False
) -> Search[Optimum]:
    """Maximise in stages, since the preconditioner of a distant start goes stale.

    Preconditioning `by_scores` allows for what discrete and missing cells hide, and so takes far
    fewer steps, but it is one more function to compile.
    """
    stages = [20, 60, 200, 400] if posterior.latent or len(posterior.components) > 1 else [300, 400]
    if by_scores:
        stages = [6, 8, 12, *stages]
    for most in stages:
        if by_scores:
            precision = scores.outer_product(posterior, start, 2)
            precision += np.eye(len(start))
        else:
            precision = curvature.complete_precision(posterior, start)
        root = curvature.inverse_root(np.nan_to_num(precision), PRECISION_FLOOR)
        found = yield from maximise(start, root, tolerance, most)
        start = found.position
        if found.converged or not np.isfinite(found.value):
            break
    return found


def starting_points(
    posterior: Posterior, corr: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    components = posterior.components
    count = len(components)
    if count == 1:
        strengths = [True] if posterior.latent else [True, False]
        return [components[0].start(corr, strong) for strong in strengths]
    pairings = np.array(list(itertools.product((False, True), repeat=count)))
    pairings = np.resize(rng.permutation(pairings), (min(max(8, 2**count), _MOST_STARTS), count))
    points = []
    for pairing in pairings.tolist():
        blocks = [p.start(corr, strong) for p, strong in zip(components, pairing, strict=True)]
        blocks = [block + rng.normal(size=len(block)) * 0.2 / len(block) ** 0.5 for block in blocks]
        points.append(np.concatenate([*blocks, 0.3 * rng.normal(size=count - 1)]))
    return points


def distinct_optima(
    objective: Objective,
    rng: np.random.Generator,
    with_prior: bool,
    grown: Sequence[np.ndarray] = (),
    race: Race | None = None,
) -> tuple[Objective, Optima]:
    """The objective tuned at its best optimum, and the optima, best first.

    Starts that are `grown` from a smaller model replace the usual ones. In a `race`, a climb that
    falls far behind is given up.
    """
    posterior = objective.posterior
    if objective.leads:
        objective = objective.tuned(objective.leads[0])
        evaluate = objective.evaluator(rough_points(posterior), with_prior)
        found = together(evaluate, [climb(posterior, lead, 0.02) for lead in objective.leads])
        return objective, _merge(posterior, [(optimum, 1) for optimum in found])
    corr = score_correlation(objective.chunked)
    margins = np.zeros(0) if posterior.guess is None else posterior.guess.position
    starts = [np.r_[start, margins] for start in grown or starting_points(posterior, corr, rng)]
    objective = objective.tuned(np.mean(starts, axis=0))
    if objective.start is not None:
        starts.append(np.r_[objective.start, margins])
    posterior = objective.posterior
    evaluate = objective.evaluator(rough_points(posterior), with_prior)
    # Maximum likelihood climbs again with more points, so a lone start need only come near.
    by_scores = not with_prior and scores.suits(posterior)
    tolerance = 10.0 if by_scores and len(starts) == 1 else 0.02
    if race is not None:  # which only ranks models, and waits mostly for the compiler
        by_scores &= posterior.uniforms > _FEW_UNIFORMS
        tolerance = 0.1

    def search(starts: list[np.ndarray]) -> Optima:
        climbs = [climb(posterior, x, tolerance, by_scores) for x in starts]
        found = together(evaluate, climbs if race is None else [*map(race.enter, climbs)])
        return [(optimum, 1) for optimum in found if np.isfinite(optimum.value)]

    optima = _merge(posterior, search(starts))
    if not optima:
        raise FloatingPointError("The likelihood is not finite at any starting point.")
    # Where the starts disagree, the best basin may not be among them. Keep the correlations of the
    # best so far, which take longest to find, and deal out the other components' roles again.
    is_lost = race is not None and race.is_lost
    if len(posterior.components) > 1 and optima[0][1] < 0.75 * len(starts) and not is_lost:
        plain = posterior.coordinates.plain
        for _ in range(_REDEALS):
            best = optima[0][0]
            again = [best.position.copy() for _ in starts]
            for start, fresh in zip(again, starting_points(posterior, corr, rng), strict=False):
                start[plain] = fresh[plain]
            optima = _merge(posterior, optima + search(again))
            if optima[0][0].value < best.value + 1:
                break
    return objective.tuned(optima[0][0].position), optima


def _merge(posterior: Posterior, found: Optima) -> Optima:
    """Count as one the optima of much the same height and weights, and put the best first.

    Heights and sorted weights, unlike positions, are blind to labels and to the sign of a factor.
    """
    groups: Optima = []
    marks: list[np.ndarray] = []
    for optimum, starts in sorted(found, key=lambda entry: -entry[0].value):
        weights = special.softmax(np.append(optimum.position[posterior.coordinates.weights], 0.0))
        mark = np.append(np.sort(weights) / 0.02, optimum.value / 0.5)
        for place, other in enumerate(marks):
            if np.abs(mark - other).max() < 1:
                groups[place] = groups[place][0], groups[place][1] + starts
                break
        else:
            groups.append((optimum, starts))
            marks.append(mark)
    return groups


def find_modes(objective: Objective, rng: np.random.Generator) -> tuple[Objective, list[Mode]]:
    """The objective tuned at its best mode, and the leading modes in order of mass."""
    objective, optima = distinct_optima(objective, rng, with_prior=True)
    posterior = objective.posterior
    evaluate = objective.evaluator(2, with_prior=True)
    found, counts = zip(*optima[: MOST_MODES + 2], strict=True)
    refined = together(evaluate, [climb(posterior, each.position, 0.005) for each in found])
    leading = _merge(posterior, list(zip(refined, counts, strict=True)))[:MOST_MODES]
    modes = _examined(objective, evaluate, leading)
    return objective, sorted(modes, key=lambda mode: -mode.log_mass)


def _examined(objective: Objective, evaluate: Evaluate, optima: Optima) -> list[Mode]:
    """The optima with their curvature: whole for all that matter or for none, to compare masses."""
    posterior = objective.posterior
    work = objective.chunked.weights.size * objective.chunked.dim
    work += sum(2 * posterior.chunks.proposal(index).slots.pair.size for index in posterior.latent)
    work *= 40 * posterior.size
    whole = work < _CHEAP_HESSIAN or not (posterior.suits_gibbs and posterior.latent)
    pace = 1.0

    @functools.cache
    def precision(place: int, whole: bool) -> np.ndarray:
        return curvature.precision_for_moves(posterior, evaluate, optima[place][0].position, whole)

    if not whole:
        pace = objective.pace or curvature.rough_pace(
            posterior, evaluate, optima[0][0].position, precision(0, False)
        )
        whole = pace < SLOW_PACE and work < _DEAR_HESSIAN
    modes: list[Mode] = []
    for place, ((position, value, _), starts) in enumerate(optima):
        if whole and modes and posterior.suits_gibbs and posterior.latent:
            rough = Mode(position, value, precision(place, False), False, starts, pace)
            if _is_hopeless(posterior, rough, modes[0]):
                modes.append(rough)
                continue
        if whole and posterior.suits_gibbs:
            pace = curvature.pace(posterior, position, precision(place, whole))
        modes.append(Mode(position, value, precision(place, whole), whole, starts, pace))
    return modes


def _is_hopeless(posterior: Posterior, rough: Mode, best: Mode) -> bool:
    """Whether a mode would have next to no mass even if its whole Hessian, which takes a gradient
    for each parameter, widened it twice as much as the best one's did."""
    seen = curvature.gibbs_root(posterior, best.position, best.precision)
    widening = best.log_mass - best.value - np.linalg.slogdet(seen)[1]
    return bool(rough.log_mass + 2 * max(widening, 0) < best.log_mass - _HOPELESS_NATS)
