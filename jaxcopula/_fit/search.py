"""`copula="auto"`: rank models by the BIC of quick fits, within a time budget."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import NamedTuple, TypedDict

import numpy as np

from jaxcopula._copulas.spec import FAMILIES, CopulaSpec
from jaxcopula._devices import processes
from jaxcopula._errors import InputError
from jaxcopula._fit.candidates import explore
from jaxcopula._fit.problem import Problem, check_shared_prior
from jaxcopula._fit.progress import Progress
from jaxcopula._fit.quick import Climbed, QuickFits
from jaxcopula._numerics.programs import briefly

_MOST_ROWS = 20_000
_HEAT_ROWS = 2000
_HEAT_NOISE = 2.0  # nats a row: about four sds of the gap between two models that both fit well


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
    climbed: Climbed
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
    # A candidate takes longer to compile than to climb.
    with briefly(True), contextlib.closing(_Judge(problem, progress)) as judge:
        explore(judge, len(problem.rows), problem.dim, problem.timeline.is_panel)
    ranked = sorted(judge.fitted.values(), key=lambda each: _bic_of(each.trial))
    return Ranking([each.trial for each in ranked], ranked[0].climbed.optima)


class _Judge:
    """Keeps each model's BIC, and says how high the next must climb."""

    def __init__(self, problem: Problem, progress: Progress) -> None:
        self.progress = progress
        self.deadline = time.perf_counter() + problem.settings.search_seconds
        self.fits = QuickFits(problem, -(-len(problem.rows) // _MOST_ROWS), self._in_time)
        self.step = self.fits.rows // _HEAT_ROWS
        self.heats = self.fits.thinned(self.step) if self.step > 2 else self.fits
        self.price = math.log(self.fits.weights.sum())  # of a parameter
        self.fitted: dict[str, _Fitted] = {}
        self.outsiders: list[str] = []
        self.in_heat: dict[str, float] = {}  # each leader's log-likelihood on the heats' rows

    def bic(self, spec: str, after: str | None = None) -> float:
        if spec not in self.fitted:
            self._try(spec, self._grown(spec, after))
        return _bic_of(self.fitted[spec].trial) if spec in self.fitted else math.inf

    def may_lead(self, spec: str, after: str | None = None) -> bool:
        if spec not in self.fitted:
            self._try(spec, self._grown(spec, after), is_bound=True)
        return spec not in self.fitted or self.fitted[spec].ceiling > self._needed(1)

    def nest(self, sizes: list[list[str]]) -> None:
        self.fits.nest(sizes)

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
        self.outsiders = specs
        if time.perf_counter() < self.deadline:
            self.heats.prepare(specs)

    def close(self) -> None:
        self.heats.close()

    def _grown(self, spec: str, after: str | None) -> list[np.ndarray]:
        """Starts for a model, from the optimum of the smaller one that it comes `after`."""
        if after not in self.fitted or not (optima := self.fitted[after].climbed.optima):
            return []
        small, large = (self.fits.model(each).template.components[0] for each in (after, spec))
        return small._grown(large, optima[0])

    def _leader(self) -> str:
        return min(self.fitted, key=lambda spec: _bic_of(self.fitted[spec].trial))

    def _needed(self, size: int) -> float:
        """The log-likelihood with which a model of that size would lead."""
        lowest = _bic_of(self.fitted[self._leader()].trial) if self.fitted else math.inf
        return (self.price * size - lowest) / 2

    def _try(self, spec: str, grown: list[np.ndarray], is_bound: bool = False) -> None:
        """A model that `is_bound` for its special cases must be hopeless for them too."""
        start = time.perf_counter()
        if self.fitted and (start > self.deadline or not self.fits.has_rows(spec)):
            return
        self.progress.stage(f"Trying {spec}")
        model = self.fits.model(spec)
        size = model.template.size
        trial = Trial(copula=str(model.spec), parameters=size, bic=None, seconds=0, dropped=False)
        needed = self._needed(1 if is_bound else size)
        try:
            climbed = self._lost_heat(spec, needed) or self.fits.climb(spec, grown, needed)
            trial["bic"] = float(self.price * size - 2 * climbed.height)
            trial["dropped"] = climbed.is_lost
        except _OutOfTime:
            climbed = Climbed([], math.inf, False)
        trial["seconds"] = time.perf_counter() - start
        ceiling = needed if climbed.is_lost else climbed.height
        self.fitted[spec] = _Fitted(trial, climbed, ceiling, bool(grown))

    def _lost_heat(self, spec: str, needed: float) -> Climbed | None:
        """On a long table, an outsider first meets the leader on a few of the rows.

        If it loses there by more than chance explains, its height is scaled up from those.
        """
        heats = self.heats
        if heats is self.fits or spec not in self.outsiders or not heats.has_rows(spec):
            return None
        leader = self._leader()
        optima, whole, _ = self.fitted[leader].climbed
        if leader not in self.in_heat:
            chosen = np.arange(self.fits.rows) % self.step == 0
            self.in_heat[leader] = self.fits.height_of(leader, optima[0], chosen)
        level = self.in_heat[leader]
        share = heats.weights.sum() / self.fits.weights.sum()
        noise = _HEAT_NOISE * float(np.linalg.norm(heats.weights))
        found = heats.climb(spec, [], level + share * (needed - whole) - noise)
        return (
            found._replace(height=whole + (found.height - level) / share) if found.is_lost else None
        )

    def _in_time(self, _: bytes, compute: Callable[[], np.ndarray]) -> np.ndarray:
        if self.fitted and time.perf_counter() > self.deadline:
            raise _OutOfTime
        return compute()


def _bic_of(trial: Trial) -> float:
    return math.inf if trial["bic"] is None else trial["bic"]
