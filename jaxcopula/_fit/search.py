"""`copula="auto"`: rank models by the BIC of quick fits, within a time budget."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import math
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple, TypedDict

import numpy as np

from jaxcopula._copulas.spec import FAMILIES, CopulaSpec
from jaxcopula._devices import processes
from jaxcopula._errors import InputError
from jaxcopula._fit.candidates import explore
from jaxcopula._fit.problem import Problem, check_shared_prior, plan_for
from jaxcopula._fit.progress import Progress
from jaxcopula._numerics.programs import briefly, hastily
from jaxcopula._numerics.threads import core_count, in_background
from jaxcopula._optimise import heights
from jaxcopula._optimise.modes import MOST_MODES, distinct_optima
from jaxcopula._optimise.racing import Race
from jaxcopula._posterior.nested import Nested
from jaxcopula._posterior.objective import Objective, rough_points
from jaxcopula._posterior.tabulated import Span

_MOST_ROWS = 20_000
_SMALL_WORK = 200_000  # rows times columns squared, up to which compiling is the larger cost
_SPAN = Span(-4.5, 4.5, width=4.5)  # a Kendall's tau from under 0.01 to over 0.95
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
    optima: list[np.ndarray]
    ceiling: float  # which its log-likelihood cannot pass
    is_grown: bool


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
    try:
        with briefly(True):  # a candidate takes longer to compile than to climb
            explore(judge, len(problem.rows), problem.dim, problem.timeline.is_panel)
    finally:
        judge.close()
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
        self.is_small = len(self.problem.rows) * problem.dim**2 <= _SMALL_WORK
        self.hosts: dict[str, str] = {}  # the larger model through which each is evaluated
        self.ahead: dict[str, Future[Objective]] = {}

    def bic(self, spec: str, after: str | None = None) -> float:
        if spec not in self.fitted:
            grown = []
            if after in self.fitted and (optima := self.fitted[after].optima):
                grown = self._model(after).template.components[0]._grown(optima[0])
            self._try(spec, grown)
        return _bic_of(self.fitted[spec].trial) if spec in self.fitted else math.inf

    def may_lead(self, spec: str) -> bool:
        if spec not in self.fitted:
            self._try(spec, [], is_bound=True)
        return spec not in self.fitted or self.fitted[spec].ceiling > self._needed(1)

    def nest(self, specs: list[str]) -> None:
        usable = [spec for spec in specs if self._has_rows(self._model(spec))]
        if self.is_small:
            self.hosts |= dict.fromkeys(usable[:-1], usable[-1])

    def again(self, spec: str) -> None:
        before = self.fitted.get(spec)
        if before is None or not before.is_grown or before.trial["dropped"]:
            return
        self._try(spec, [])
        if (after := self.fitted[spec]) is not before:
            better = min(before, after, key=lambda each: _bic_of(each.trial))
            better.trial["seconds"] = before.trial["seconds"] + after.trial["seconds"]
            self.fitted[spec] = better

    def expect(self, specs: list[str]) -> None:
        """A spare core builds and compiles them meanwhile, which changes no result."""
        if core_count() > 1 and time.perf_counter() < self.deadline:
            self.ahead = {spec: Future() for spec in specs if self._has_rows(self._model(spec))}
            in_background(functools.partial(self._work_ahead, list(self.ahead.items())))

    def close(self) -> None:
        """Leave no work running, unless the fit is being interrupted."""
        begun = [future for future in self.ahead.values() if not future.cancel()]
        if sys.exception() is None:
            concurrent.futures.wait(begun)

    def _work_ahead(self, jobs: list[tuple[str, Future[Objective]]]) -> None:
        for spec, future in jobs:
            if future.set_running_or_notify_cancel():
                try:
                    with self._compiling(spec):
                        objective = self._objective(spec)
                        free = np.zeros(objective.posterior.size)
                        points = rough_points(objective.posterior)
                        objective.tuned(free).evaluator(points, with_prior=False)(free[None])
                    future.set_result(objective)
                except Exception as error:
                    future.set_exception(error)

    def _model(self, spec: str) -> Problem:
        return dataclasses.replace(self.problem, spec=CopulaSpec.parse(spec).at_times(self.times))

    def _fetched(self, spec: str) -> Objective:
        ahead = self.ahead.pop(spec, None)
        return self._objective(spec) if ahead is None or ahead.cancel() else ahead.result()

    def _objective(self, spec: str) -> Objective:
        model = self._model(spec)
        if spec in self.hosts:
            return Nested.within(self._objective(self.hosts[spec]), model.template, model.prior)
        return model.build(plan_for(model), self._in_time)[0]

    def _compiling(self, spec: str) -> contextlib.AbstractContextManager[None]:
        """On a small table, a simple family's few gradients take far less time than compiling."""
        return hastily(self.is_small and not self._model(spec).template.traits.has_rough_form)

    def _has_rows(self, model: Problem) -> bool:
        return _LEAST_ROWS_EACH * model.template.size <= len(model.rows)

    def _needed(self, size: int) -> float:
        """The log-likelihood with which a model of that size would lead."""
        lowest = min((_bic_of(each.trial) for each in self.fitted.values()), default=math.inf)
        return (self.price * size - lowest) / 2

    def _try(self, spec: str, grown: list[np.ndarray], is_bound: bool = False) -> None:
        """A model that `is_bound` for its special cases must be hopeless for them too."""
        start = time.perf_counter()
        model = self._model(spec)
        if self.fitted and (start > self.deadline or not self._has_rows(model)):
            return
        self.progress.stage(f"Trying {spec}")
        size = model.template.size
        trial = Trial(copula=str(model.spec), parameters=size, bic=None, seconds=0, dropped=False)
        needed = self._needed(1 if is_bound else size)
        try:
            with self._compiling(spec):
                objective = self._fetched(spec)
                optima, height, trial["dropped"] = self._climb(objective, grown, needed)
            trial["bic"] = float(self.price * size - 2 * height)
        except _OutOfTime:
            optima, height = [], math.inf
        trial["seconds"] = time.perf_counter() - start
        ceiling = needed if trial["dropped"] else height
        self.fitted[spec] = _Fitted(trial, optima, ceiling, bool(grown))

    def _climb(
        self, objective: Objective, grown: list[np.ndarray], needed: float
    ) -> tuple[list[np.ndarray], float, bool]:
        """The best optima, the log-likelihood, and whether that stayed far short of `needed`."""
        posterior = objective.posterior
        bar = needed - _ROUGHNESS * posterior.uniforms
        if posterior.template.traits.is_penalised:
            bar -= _PENALTY * posterior.size
        race = Race(bar)
        rng = np.random.default_rng(self.problem.settings.seed)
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
