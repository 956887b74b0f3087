"""Quick fits of many models to one table, by maximum likelihood and with the margins held."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import sys
from concurrent.futures import Future
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool

from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._fit.problem import Problem, plan_for
from jaxcopula._numerics.programs import hastily
from jaxcopula._numerics.threads import core_count, in_background
from jaxcopula._optimise import heights
from jaxcopula._optimise.lbfgs import Optimum
from jaxcopula._optimise.modes import MOST_MODES, distinct_optima
from jaxcopula._optimise.racing import Race
from jaxcopula._posterior.nested import Nested
from jaxcopula._posterior.objective import Objective, Recall, rough_points
from jaxcopula._posterior.tabulated import Span

_SMALL_WORK = 200_000  # rows times columns squared, up to which compiling is the larger cost
_SPAN = Span(-4.5, 4.5, width=4.5)  # a Kendall's tau from under 0.01 to over 0.95
_LEAST_ROWS_EACH = 5  # for a parameter
_RIVAL_NATS = 10  # under a model's best optimum, within which its others are kept too
_ROUGHNESS = 0.01  # nats a simulated cell, by which a climb on two points a row may fall short
_PENALTY = 2.0  # nats a parameter, which is more than a rich family's prior takes from its climb


class Climbed(NamedTuple):
    optima: list[np.ndarray]  # the best first
    height: float  # the log-likelihood there
    is_lost: bool  # whether it was given up, far short of the height that it needed


class QuickFits:
    """On every `step`th row of a problem's table. Each evaluation goes through `recall`."""

    def __init__(self, problem: Problem, step: int, recall: Recall) -> None:
        self.problem = dataclasses.replace(
            problem,
            dataset=dataclasses.replace(problem.dataset, data=problem.dataset.data[::step]),
            rows=problem.rows[::step],
            settings=dataclasses.replace(problem.settings, method="ml", two_stage=True),
            is_bayesian=False,
            span=_SPAN,
        )
        self.rows = len(self.problem.rows)
        self.weights = self.problem.dataset.weights
        self._recall = recall
        self._is_small = self.rows * problem.dim**2 <= _SMALL_WORK
        self._hosts: dict[str, str] = {}  # the larger model through which each is evaluated
        self._ahead: dict[str, Future[Objective]] = {}

    def thinned(self, step: int) -> Self:
        return type(self)(self.problem, step, self._recall)

    def model(self, spec: str) -> Problem:
        timeline = self.problem.timeline
        times = timeline.times if timeline.is_panel else None
        return dataclasses.replace(self.problem, spec=CopulaSpec.parse(spec).at_times(times))

    def has_rows(self, spec: str) -> bool:
        return _LEAST_ROWS_EACH * self.model(spec).template.size <= self.rows

    def nest(self, sizes: list[list[str]]) -> None:
        """Let the forms of each size share a program, and on a small table the sizes too."""
        usable = [forms for forms in sizes if self.has_rows(forms[0])]
        if usable and self._is_small:
            usable = [[spec for forms in usable for spec in forms]]
        for *held, host in usable:
            self._hosts |= dict.fromkeys(held, host)

    def climb(self, spec: str, grown: list[np.ndarray], needed: float) -> Climbed:
        """From the `grown` starts if there are any, towards the log-likelihood that is `needed`."""
        with self._compiling(spec):
            ahead = self._ahead.pop(spec, None)
            objective = self._objective(spec) if ahead is None or ahead.cancel() else ahead.result()
            posterior = objective.posterior
            bar = needed - _ROUGHNESS * posterior.uniforms
            if posterior.template.traits.is_penalised:
                bar -= _PENALTY * posterior.size
            race = Race(bar)
            rng = np.random.default_rng(self.problem.settings.seed)
            objective, optima = distinct_optima(objective, rng, False, grown, race)
            best = optima[0][0]
            if posterior.latent and not race.is_lost:
                # Proposals that suit the start are noisy at the top, and so hold a climb back.
                again = dataclasses.replace(objective, leads=(best.position,))
                objective, ((best, _),) = distinct_optima(again, rng, False)
            height = heights.log_likelihood(objective, best, is_wanted=not race.is_lost)
        least = optima[0][0].value - _RIVAL_NATS
        rivals = [top.position for top, _ in optima[1:MOST_MODES] if top.value > least]
        return Climbed([best.position, *rivals], height, race.is_lost)

    def height_of(self, spec: str, free: np.ndarray, chosen: Bool[np.ndarray, " row"]) -> float:
        """The `chosen` rows' log-likelihood. If it is simulated, it errs on the low side."""
        with self._compiling(spec):
            objective = self._objective(spec, held_out=~chosen).tuned(free)
            top = Optimum(free, _value(objective, free), True)
            return heights.log_likelihood(objective, top, is_wanted=False)

    def prepare(self, specs: list[str]) -> None:
        """A spare core builds and compiles them meanwhile, which changes no result."""
        if core_count() > 1:
            self._ahead = {spec: Future() for spec in specs if self.has_rows(spec)}
            in_background(functools.partial(self._work_ahead, list(self._ahead.items())))

    def close(self) -> None:
        """Leave no work running, unless the fit is being interrupted."""
        begun = [future for future in self._ahead.values() if not future.cancel()]
        if sys.exception() is None:
            concurrent.futures.wait(begun)

    def _work_ahead(self, jobs: list[tuple[str, Future[Objective]]]) -> None:
        for spec, future in jobs:
            if future.set_running_or_notify_cancel():
                try:
                    with self._compiling(spec):
                        objective = self._objective(spec)
                        free = np.zeros(objective.posterior.size)
                        _value(objective.tuned(free), free)
                    future.set_result(objective)
                except Exception as error:
                    future.set_exception(error)

    def _objective(self, spec: str, held_out: np.ndarray | None = None) -> Objective:
        model = dataclasses.replace(self.model(spec), held_out=held_out)
        if spec in self._hosts:
            host = self._objective(self._hosts[spec], held_out)
            return Nested.within(host, model.template, model.prior)
        return model.build(plan_for(model), self._recall)[0]

    def _compiling(self, spec: str) -> contextlib.AbstractContextManager[None]:
        """On a small table, a simple family's few gradients take far less time than compiling."""
        return hastily(self._is_small and not self.model(spec).template.traits.has_rough_form)


def _value(objective: Objective, free: np.ndarray) -> float:
    evaluate = objective.evaluator(rough_points(objective.posterior), with_prior=False)
    return evaluate(free[None])[0, 0]
