"""`copula="auto"`: rank models by the BIC of quick fits, within a time budget."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import TypedDict

import numpy as np

from jaxcopula._copulas.spec import FAMILIES, CopulaSpec
from jaxcopula._devices import processes
from jaxcopula._errors import InputError
from jaxcopula._fit.problem import Problem, check_shared_prior, plan_for
from jaxcopula._fit.progress import Progress
from jaxcopula._optimise.modes import distinct_optima

_MOST_ROWS = 20_000
_MOST_FULL = 60  # columns, for a full correlation matrix
_LEAST_ROWS_EACH = 5  # for a parameter
_LEAST_PERIODS = 4


class Trial(TypedDict):
    """An entry of `diagnostics["search"]`."""

    copula: str
    parameters: int
    bic: float | None  # None if time ran out
    seconds: float


class _OutOfTime(Exception):
    pass


def check_prior(prior: object) -> None:
    """Refuse an entry that no model of the search could use."""
    structured = [f"{f}({s})" for f in ("gaussian", "student_t") for s in ("panel", "factors=1")]
    check_shared_prior(prior, map(CopulaSpec.parse, [*FAMILIES, *structured]), dim=4)


def rank_models(problem: Problem, progress: Progress) -> list[Trial]:
    """The models that were tried, best first. The first to be tried is finished however late."""
    if processes.span_processes(problem.settings.devices):
        raise InputError(
            "copula='auto' needs a single process. Search in one, then name the model."
        )
    settings = problem.settings
    deadline = time.perf_counter() + settings.search_seconds
    times = problem.timeline.times if problem.timeline.is_panel else None
    some = slice(None, None, -(-len(problem.rows) // _MOST_ROWS))
    quick = dataclasses.replace(
        problem,
        dataset=dataclasses.replace(problem.dataset, data=problem.dataset.data[some]),
        rows=problem.rows[some],
        settings=dataclasses.replace(settings, method="ml", two_stage=True),
        is_bayesian=False,
    )
    tried: list[Trial] = []

    def in_time(_: bytes, compute: Callable[[], np.ndarray]) -> np.ndarray:
        if len(tried) > 1 and time.perf_counter() > deadline:
            raise _OutOfTime
        return compute()

    def bic(text: str) -> float:
        start = time.perf_counter()
        model = dataclasses.replace(quick, spec=CopulaSpec.parse(text).at_times(times))
        size = model.template.size
        if tried and (start > deadline or _LEAST_ROWS_EACH * size > len(quick.rows)):
            return math.inf
        progress.stage(f"Trying {text}")
        trial = Trial(copula=str(model.spec), parameters=size, bic=None, seconds=0.0)
        tried.append(trial)
        try:
            objective, _ = model.build(plan_for(model), in_time)
            _, optima = distinct_optima(objective, np.random.default_rng(settings.seed), False)
        except _OutOfTime:
            return math.inf
        finally:
            trial["seconds"] = time.perf_counter() - start
        best, _ = optima[0]
        trial["bic"] = found = float(math.log(objective.posterior.rows) * size - 2 * best.value)
        return found

    _explore(bic, problem.dim, times is not None)
    return sorted(tried, key=lambda trial: math.inf if trial["bic"] is None else trial["bic"])


def _explore(bic: Callable[[str], float], dim: int, panel: bool) -> None:
    """The likeliest winners come first, in case time runs out."""
    first = "" if dim <= _MOST_FULL else "(factors=1)"
    structures = {first: bic(f"gaussian{first}")}
    if panel and dim >= _LEAST_PERIODS:
        _walk(lambda k: bic(f"hidden_markov(regimes={k})"), 4, range(1, 7))
    if dim <= _MOST_FULL:
        _walk(lambda k: bic(f"normal_mixture(components={k})"), 3, range(2, 7))
    if dim > 3:
        for name in ("(panel)", "(ar1)", "(exchangeable)") if panel else ("(exchangeable)",):
            structures[name] = bic(f"gaussian{name}")

    def with_factors(count: int) -> float:
        name = f"(factors={count})"
        if name not in structures:
            structures[name] = bic(f"gaussian{name}")
        return structures[name]

    if dim >= 6 and not panel:
        _walk(with_factors, 2, range(1, dim // 3 + 1))
    best = min(structures, key=structures.__getitem__)
    for text in f"gaussian{best}+clayton+gumbel", f"student_t{best}", "clayton", "gumbel", "frank":
        bic(text)


def _walk(bic: Callable[[int], float], start: int, allowed: range) -> None:
    """Up from `start` for as long as that helps, or failing that, down."""
    best = bic(start)
    count = start
    for step in 1, -1:
        while count + step in allowed and ((new := bic(count + step)) < best or best == math.inf):
            best = new
            count += step
        if count != start and best < math.inf:
            return
        count = start
