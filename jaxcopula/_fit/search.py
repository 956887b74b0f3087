"""`copula="auto"`: rank models by the BIC of quick fits, within a time budget."""

import dataclasses
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxcopula._copulas.prior import Prior
from jaxcopula._copulas.spec import FAMILIES, CopulaSpec
from jaxcopula._data.dataset import Dataset
from jaxcopula._devices import processes
from jaxcopula._errors import InputError, suggest
from jaxcopula._fit.problem import Problem, plan_for
from jaxcopula._fit.progress import Progress
from jaxcopula._fit.settings import Settings
from jaxcopula._optimise.modes import distinct_optima

_MOST_ROWS = 20_000
_MOST_FULL = 60  # columns, for a full correlation matrix
_LEAST_ROWS_EACH = 5  # for a parameter
_LEAST_PERIODS = 4


class _OutOfTime(Exception):
    pass


def check_prior(prior: Any) -> None:
    """Each model takes the prior's entries that suit it, so a misspelt one would go unnoticed."""
    if not (prior and isinstance(prior, Mapping)):
        return
    structured = [f"{f}({s})" for f in ("gaussian", "student_t") for s in ("panel", "factors=1")]
    spec = CopulaSpec.parse("+".join([*FAMILIES, *structured]))
    known = Prior.keys(spec.names, spec.template(4))
    for key in prior:
        if key not in known:
            raise InputError(f"No model has a prior called {key!r}. {suggest(key, known)}")


def rank_models(
    dataset: Dataset,
    times: Sequence[int] | None,
    prior: Any,
    seed: int,
    seconds: float,
    devices: Sequence[Any],
    shown: Progress,
) -> list[dict[str, Any]]:
    """The models that were tried, best first. The first to be tried is finished however late."""
    if processes.span_processes(devices):
        raise InputError(
            "copula='auto' needs a single process. Search in one, then name the model."
        )
    dataset = dataclasses.replace(
        dataset, data=dataset.data[:: -(-len(dataset.data) // _MOST_ROWS)]
    )
    settings, deadline = Settings(method="ml", two_stage=True), time.perf_counter() + seconds
    dim = len(dataset.columns)
    tried: dict[str, dict[str, Any]] = {}

    def in_time(_: bytes, compute: Callable[[], np.ndarray]) -> np.ndarray:
        if len(tried) > 1 and time.perf_counter() > deadline:
            raise _OutOfTime
        return compute()

    def bic(text: str) -> float:
        spec, start = CopulaSpec.parse(text).at_times(times), time.perf_counter()
        template = spec.template(dim)
        if tried and (start > deadline or _LEAST_ROWS_EACH * template.size > len(dataset.data)):
            return math.inf
        shown.stage(f"Trying {text}")
        tried[text] = {"copula": str(spec), "parameters": template.size, "bic": None}
        entry = tried[text]
        own = Prior.resolve(spec.own_entries(prior, dim), spec.names, template)
        plan = plan_for(spec, dataset, settings, devices)
        try:
            objective = Problem.build(spec, own, dataset, settings, plan, recall=in_time).objective
            height = distinct_optima(objective, np.random.default_rng(seed), False)[1][0][0].value
        except _OutOfTime:
            return math.inf
        finally:
            entry["seconds"] = time.perf_counter() - start
        entry["bic"] = float(math.log(objective.posterior.rows) * template.size - 2 * height)
        return entry["bic"]

    _explore(bic, dim, times is not None)
    return sorted(tried.values(), key=lambda e: math.inf if e["bic"] is None else e["bic"])


def _explore(bic: Callable[[str], float], dim: int, panel: bool) -> None:
    """The likeliest winners come first, in case time runs out."""
    first = "" if dim <= _MOST_FULL else "(factors=1)"
    structures = {first: bic(f"gaussian{first}")}
    if panel and dim >= _LEAST_PERIODS:
        _walk(lambda k: bic(f"hidden_markov(regimes={k})"), 4, range(1, 7))
    if dim <= _MOST_FULL:
        _walk(lambda k: bic(f"normal_mixture(components={k})"), 3, range(2, 7))
    for name in ["(panel)", "(ar1)"] * (panel and dim > 3) + ["(exchangeable)"] * (dim > 3):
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
    best, count = bic(start), start
    for step in 1, -1:
        while count + step in allowed and ((new := bic(count + step)) < best or best == math.inf):
            best, count = new, count + step
        if count != start and best < math.inf:
            return
        count = start
