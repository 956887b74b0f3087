"""`copula="auto"`: rank models by the BIC of quick fits, within a time budget."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple, TypedDict

import numpy as np

from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.spec import FAMILIES, CopulaSpec
from jaxcopula._devices import processes
from jaxcopula._errors import InputError
from jaxcopula._fit.candidates import explore
from jaxcopula._fit.problem import Problem, check_shared_prior, plan_for
from jaxcopula._fit.progress import Progress
from jaxcopula._numerics.programs import briefly
from jaxcopula._optimise import heights
from jaxcopula._optimise.modes import MOST_MODES, Starts, distinct_optima
from jaxcopula._optimise.racing import Race

_MOST_ROWS = 20_000
_SPAN = -4.5, 4.5  # of a lone free parameter: a Kendall's tau from under 0.01 to over 0.95
_LEAST_ROWS_EACH = 5  # for a parameter
_RIVAL_NATS = 10  # under the winner's best optimum, within which its others are handed on too
_ROUGHNESS = 0.01  # nats a simulated cell, by which a climb on two points a row may fall short
_PENALTY = 2.0  # nats a parameter, which is more than a rich family's prior takes from its climb


class Trial(TypedDict):
    """An entry of `diagnostics["search"]`."""

    copula: str
    parameters: int
    bic: float | None  # None if time ran out
    seconds: float
    dropped: bool  # whether it was given up as hopeless, so that its BIC is only rough


class Ranking(NamedTuple):
    trials: list[Trial]  # the best first
    leads: list[np.ndarray]  # its best optima, from which its fit goes on


class _Fitted(NamedTuple):
    trial: Trial
    template: Mixture
    optima: list[np.ndarray]
    ceiling: float  # which its log-likelihood cannot pass


class _OutOfTime(Exception):
    pass


def check_prior(prior: object) -> None:
    """Refuse an entry that no model of the search could use."""
    structured = [f"{f}({s})" for f in ("gaussian", "student_t") for s in ("panel", "factors=1")]
    check_shared_prior(prior, map(CopulaSpec.parse, [*FAMILIES, *structured]), dim=4)


def rank_models(problem: Problem, progress: Progress) -> Ranking:
    """The first model to be tried is finished however late."""
    if processes.span_processes(problem.settings.devices):
        raise InputError(
            "copula='auto' needs a single process. Search in one, then name the model."
        )
    judge = _Judge(problem, progress)
    with briefly(True):  # a candidate takes longer to compile than to climb
        explore(judge, len(problem.rows), problem.dim, problem.timeline.is_panel)
    ranked = sorted(judge.fitted.values(), key=lambda each: _bic_of(each.trial))
    return Ranking([each.trial for each in ranked], ranked[0].optima)


class _Judge:
    """Fits models by maximum likelihood, to some of the rows and with the margins held."""

    def __init__(self, problem: Problem, progress: Progress) -> None:
        self.progress = progress
        self.deadline = time.perf_counter() + problem.settings.search_seconds
        self.times = problem.timeline.times if problem.timeline.is_panel else None
        some = slice(None, None, -(-len(problem.rows) // _MOST_ROWS))
        self.problem = dataclasses.replace(
            problem,
            dataset=dataclasses.replace(problem.dataset, data=problem.dataset.data[some]),
            rows=problem.rows[some],
            settings=dataclasses.replace(problem.settings, method="ml", two_stage=True),
            is_bayesian=False,
            span=_SPAN,
        )
        self.price = math.log(self.problem.dataset.weights.sum())  # of a parameter
        self.fitted: dict[str, _Fitted] = {}

    def bic(self, spec: str, after: str | None = None) -> float:
        self._try(spec, after, is_bound=False)
        return _bic_of(self.fitted[spec].trial) if spec in self.fitted else math.inf

    def may_lead(self, spec: str) -> bool:
        self._try(spec, None, is_bound=True)
        return spec not in self.fitted or self.fitted[spec].ceiling > self._needed(1)

    def _needed(self, size: int) -> float:
        """The log-likelihood with which a model of that size would lead."""
        lowest = min((_bic_of(each.trial) for each in self.fitted.values()), default=math.inf)
        return (self.price * size - lowest) / 2

    def _try(self, spec: str, after: str | None, is_bound: bool) -> None:
        """A model that `is_bound` for its special cases must be hopeless for them too."""
        start = time.perf_counter()
        if spec in self.fitted or (self.fitted and start > self.deadline):
            return
        model = dataclasses.replace(self.problem, spec=CopulaSpec.parse(spec).at_times(self.times))
        size = model.template.size
        if self.fitted and _LEAST_ROWS_EACH * size > len(model.rows):
            return
        self.progress.stage(f"Trying {spec}")
        trial = Trial(copula=str(model.spec), parameters=size, bic=None, seconds=0, dropped=False)
        smaller = self.fitted.get(after or "")
        grown = None
        if smaller is not None and smaller.optima:
            grown = functools.partial(smaller.template.components[0]._grown, smaller.optima[0])
        needed = self._needed(1 if is_bound else size)
        try:
            optima, height, trial["dropped"] = self._climb(model, grown, needed)
            trial["bic"] = float(self.price * size - 2 * height)
        except _OutOfTime:
            optima, height = [], math.inf
        trial["seconds"] = time.perf_counter() - start
        ceiling = needed if trial["dropped"] else height
        self.fitted[spec] = _Fitted(trial, model.template, optima, ceiling)

    def _climb(
        self, model: Problem, grown: Callable[[Starts], Starts] | None, needed: float
    ) -> tuple[list[np.ndarray], float, bool]:
        """The best optima, the log-likelihood, and whether that stayed far short of `needed`."""
        objective, _ = model.build(plan_for(model), self._in_time)
        posterior = objective.posterior
        bar = needed - _ROUGHNESS * posterior.count * posterior.chunk(0).width
        if posterior.template.traits.is_penalised:
            bar -= _PENALTY * posterior.size
        race = Race(bar)
        rng = np.random.default_rng(model.settings.seed)
        objective, optima = distinct_optima(objective, rng, False, grown, race)
        best = optima[0][0]
        rivals = [top.position for top, _ in optima if top.value > best.value - _RIVAL_NATS]
        height = heights.log_likelihood(objective, best, is_wanted=not race.is_lost)
        return rivals[:MOST_MODES], height, race.is_lost

    def _in_time(self, _: bytes, compute: Callable[[], np.ndarray]) -> np.ndarray:
        if self.fitted and time.perf_counter() > self.deadline:
            raise _OutOfTime
        return compute()


def _bic_of(trial: Trial) -> float:
    return math.inf if trial["bic"] is None else trial["bic"]
