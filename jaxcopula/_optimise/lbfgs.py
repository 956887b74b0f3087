"""L-BFGS on the host, as a generator that asks for the gradients it needs.

The objective then compiles once, and many searches can share each call of it: see `together`.
SciPy's L-BFGS-B takes as many gradients, but it makes its own calls, one start at a time, and it
cannot cap a step's length, which keeps a search off the plateaus.
"""

import collections
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxcopula._numerics.arrays import float_type
from jaxcopula._posterior.objective import Evaluate, EvaluateEach

Result = TypeVar("Result")
Search = Generator[np.ndarray, np.ndarray, Result]
"""Yields a point, and is sent the objective there followed by its gradient."""

_MEMORY = 80  # with 20, a rich family takes half as many gradients again


class Optimum(NamedTuple):
    position: Float[np.ndarray, " free"]
    value: float
    converged: bool


class _Point(NamedTuple):
    """In whitened coordinates, with the objective's sign turned."""

    place: np.ndarray
    value: float
    slope: np.ndarray


def together(evaluate: Evaluate, searches: Sequence[Search[Result]]) -> list[Result]:
    """Run the searches side by side, with one call of the objective for each round of them."""
    return side_by_side(lambda _, points: evaluate(points), searches)


def side_by_side(evaluate: EvaluateEach, searches: Sequence[Search[Result]]) -> list[Result]:
    """The same, for searches that each have an objective of their own."""
    results: dict[int, Result] = {}
    asked = {place: next(search) for place, search in enumerate(searches)}
    while asked:
        answers = evaluate(list(asked), np.array([*asked.values()]))
        for place, answer in zip(list(asked), answers, strict=True):
            try:
                with np.errstate(all="ignore"):  # a step that is not finite ends its search
                    asked[place] = searches[place].send(answer)
            except StopIteration as end:
                results[place] = end.value
                del asked[place]
    return [results[place] for place in range(len(searches))]


def maximise(
    start: Float[np.ndarray, " free"],
    root: Float[np.ndarray, "free free"],
    tolerance: float,
    most: int,
    is_near: bool = False,
) -> Search[Optimum]:
    """Climb from `start`, in coordinates whitened by `root`, until steps gain under `tolerance`.

    If the top `is_near`, `root` is trusted as a factor of the inverse Hessian. The first step is
    then Newton's, and the climb ends as soon as a step promises less than `tolerance`.
    """

    def visit(place: np.ndarray) -> Search[_Point]:
        answer = yield start + root @ place
        if not np.isfinite(answer).all():
            return _Point(place, np.inf, place)
        return _Point(place, -answer[0], -root.T @ answer[1:])

    def ended(converged: bool) -> Optimum:
        return Optimum(start + root @ here.place, -here.value, bool(converged))

    here = yield from visit(np.zeros(root.shape[1]))
    if not np.isfinite(here.value):
        return ended(False)
    history = [here.value]
    pairs: collections.deque[tuple[np.ndarray, np.ndarray]] = collections.deque(maxlen=_MEMORY)
    for _ in range(most):
        direction = -here.slope if is_near and not pairs else _direction(here.slope, pairs)
        # A step of over 2 in a log or a logit could land on a plateau that has no way back.
        direction *= min(1.0, 2 / max(np.abs(root @ direction).max(initial=0), 1e-300))
        promise = -here.slope @ direction
        stalled = len(history) > 4 and history[-5] - here.value < tolerance
        is_there = 0 <= promise < (tolerance if is_near else tolerance / 100)
        if stalled or (len(history) > (1 if is_near else 2) and is_there):
            return ended(True)
        found = yield from _line_search(visit, here, direction, promise)
        if found is None:
            rounding = 1e3 * np.finfo(float_type()).eps * abs(here.value)
            return ended(abs(promise) < max(tolerance, rounding))
        step, change = found.place - here.place, found.slope - here.slope
        if step @ change > 0:
            pairs.append((step, change))
        here = found
        history.append(here.value)
    return ended(False)


def _direction(slope: np.ndarray, pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Nocedal's two loops, over past steps and the changes in slope that they made."""
    if not pairs:
        return -slope / max(1.0, float(np.linalg.norm(slope)))
    direction = -slope
    shares = []
    for step, change in reversed(pairs):
        shares.append(step @ direction / (step @ change))
        direction = direction - shares[-1] * change
    step, change = pairs[-1]
    direction = direction * (step @ change / (change @ change))
    for (step, change), share in zip(pairs, reversed(shares), strict=True):
        direction = direction + (share - change @ direction / (step @ change)) * step
    return direction


def _line_search(
    visit: Callable[[np.ndarray], Search[_Point]],
    here: _Point,
    direction: np.ndarray,
    promise: float,
) -> Search[_Point | None]:
    """A point that meets Wolfe's conditions, by doubling and halving; failing that, a lower one."""
    if not promise > 0:
        return None
    low, high = 0.0, np.inf
    length = 1.0
    best = None
    for _ in range(12):
        trial = yield from visit(here.place + length * direction)
        if trial.value > here.value - 1e-4 * length * promise:
            high = length
        else:
            best = trial
            low = length
            if -trial.slope @ direction < 0.9 * promise:
                break
        length = 3 * low if np.isinf(high) else low + (high - low) * (0.5 if low else 0.3)
    return best
