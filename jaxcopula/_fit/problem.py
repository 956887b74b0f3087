"""`Problem`, from which every method of fitting starts."""

import dataclasses
import functools
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcopula._cells.chunked import chunk_count
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.prior import Prior, as_entries
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._data.copies import Copies
from jaxcopula._data.dataset import Dataset
from jaxcopula._data.periods import Timeline
from jaxcopula._devices import compiled
from jaxcopula._devices.memory import Needs
from jaxcopula._devices.planning import DevicePlan, plan
from jaxcopula._devices.processes import from_leader, local_device
from jaxcopula._errors import InputError, suggest
from jaxcopula._fit.settings import Settings
from jaxcopula._margins.empirical import to_cells
from jaxcopula._margins.marginals import PRIOR
from jaxcopula._mcmc.setup import PAPERS_SAMPLERS
from jaxcopula._numerics.arrays import float_type, take
from jaxcopula._optimise.first_stage import fit_margins
from jaxcopula._optimise.pilot import Hints, Source, build_objective
from jaxcopula._posterior.naming import HeldMargins, Naming
from jaxcopula._posterior.objective import Objective, Recall
from jaxcopula._posterior.posterior import Guess, Posterior
from jaxcopula._posterior.tabulated import Span

_PLANNING_ROWS = 20_000
_FEW_PATTERNS = 1 / 8  # of the rows


@dataclasses.dataclass(frozen=True)
class Problem:
    """A dataset, a model of it and the settings for its fit, checked but not yet worked on."""

    dataset: Dataset
    rows: Int[np.ndarray, " row"]  # of the wide table, from which the dataset's rows came
    timeline: Timeline
    spec: CopulaSpec
    settings: Settings
    is_bayesian: bool  # whether its method uses the prior, and runs chains
    shares_prior: bool = False  # with other models, so that some entries may not be for this one
    held_out: Bool[np.ndarray, " row"] | None = None  # rows that have a likelihood but no weight
    leads: tuple[np.ndarray, ...] = ()  # the copula's optima, if a search has found them
    span: Span | None = None  # to which look-up tables are cut, in a search

    @property
    def dim(self) -> int:
        return len(self.dataset.columns)

    @functools.cached_property
    def template(self) -> Mixture:
        return self.spec.template(self.dim)

    @functools.cached_property
    def prior(self) -> Prior:
        entries = copula_entries(self.settings.prior)
        if self.shares_prior:
            own = self.spec.prior_keys(self.dim)
            entries = {key: value for key, value in entries.items() if key in own}
        return Prior.resolve(entries, self.spec.names, self.template, self.dataset.owners)

    @property
    def time_doubts(self) -> list[str]:
        """Those about the columns' times that matter to this model or to the measures."""
        asked = [] if self.settings.is_search else [CopulaSpec.of(self.settings.copula)]
        return self.timeline.doubts(asked)

    @property
    def augments(self) -> bool:
        """Whether every unknown cell gets a latent value, whatever its row's component."""
        return self.is_bayesian and self.settings.sampler in PAPERS_SAMPLERS

    def stored_settings(self) -> dict[str, object]:
        """Those that decide the result, as keywords of `jaxcopula.fit`."""
        names = ["method", "seed", "two_stage"]
        if self.is_bayesian:
            names += ["sampler", "chains", "warmup", "draws", "max_draws"]
        if self.settings.method == "bootstrap":
            names.append("draws")
        stored = {name: vars(self.settings)[name] for name in [*names, "dtype"]}
        if self.is_bayesian:
            stored["prior"] = self.prior.as_dict(self.spec.names)
            if self.dataset.has_parameters:
                stored["prior"] |= self.dataset.prior
        return stored

    def copies(self) -> Copies:
        """Which rows of the dataset the objective takes as one.

        Identical rows collapse into one if no row has latent values, since each copy would need its
        own. Maximum likelihood also collapses a table of few patterns, and gives each more points.
        """
        data = self.dataset.data
        has_latents = self.augments or self.template.traits.has_latents
        if has_latents and self.is_bayesian:
            return Copies.none(len(data))
        copies = Copies.among(data.whole)
        if has_latents and copies.is_first.mean() > _FEW_PATTERNS:
            return Copies.none(len(data))
        return copies

    def build(
        self, plan: DevicePlan, recall: Recall = Objective.recall, like: Posterior | None = None
    ) -> tuple[Objective, Naming]:
        """What the method works on, in the shapes of `like`, and what names its free vectors."""
        compiled.release_if_crowded()
        dataset = self.dataset
        marginals = dataset.marginals
        devices = plan.layout.devices
        copies = self.copies()
        distinct = dataset.data if copies.is_first.all() else dataset.data[copies.is_first]
        weights = copies.totals(self._weights())

        source = Source(lambda rows: dataset.cells(distinct[rows]), weights)
        held = None
        if marginals.size:
            observed = marginals.observe(marginals.intervals(distinct), distinct.context)
            first = functools.partial(fit_margins, marginals.module, observed, weights)
            alone = from_leader(devices, lambda: first(self.is_bayesian)[0])
            source = Source(
                lambda rows: marginals.fixed(take(observed, rows), alone.position), weights
            )
            if self.settings.two_stage:
                held = HeldMargins(alone.position, alone.root, alone.log_density)
            else:
                precision = alone.precision / weights.sum()
                guess = Guess(alone.position.astype(float_type()), precision.astype(float_type()))
                source = source._replace(observed=observed, margins=marginals.module, guess=guess)

        template = self.template
        work = template.traits.work_a_cell
        chunks = chunk_count(len(distinct), self.dim, plan.layout.row_shards, work)
        hints = Hints(self.spec.start(self.dim), self.leads, self.span)
        objective = build_objective(
            template, self.prior, source, chunks, hints, recall, like, devices
        )
        columns = [str(column.name) for column in dataset.columns]
        return objective, Naming(objective.posterior.bare, self.spec, columns, marginals, held)

    def _weights(self) -> Float[np.ndarray, " row"]:
        weights = self.dataset.weights
        return weights if self.held_out is None else weights * ~self.held_out


def plan_for(problem: Problem) -> DevicePlan:
    """How the problem is to be laid out on its devices. One that would not fit is refused."""
    settings = problem.settings
    data = problem.dataset.data
    marginals = problem.dataset.marginals
    some = to_cells(marginals.seen, *marginals.intervals(data[:: -(-len(data) // _PLANNING_ROWS)]))
    augmented = problem.augments or (problem.dataset.has_parameters and not settings.two_stage)
    needs = Needs.estimate(problem.template, some, len(data), augmented, problem.is_bayesian)
    if not problem.is_bayesian:
        return plan(needs, [local_device(settings.devices)], 1, 1, "chains")
    return plan(needs, settings.devices, settings.chains, settings.draws, settings.shard)


def copula_entries(prior: object) -> dict[str, object]:
    """Of a user's `prior`, the entries that are not for the margins."""
    return {key: value for key, value in as_entries(prior).items() if key not in PRIOR}


def check_shared_prior(prior: object, specs: Iterable[CopulaSpec], dim: int) -> None:
    """Each of several models takes the entries that suit it, so a misspelt one would go unused."""
    if entries := copula_entries(prior):
        known = list(dict.fromkeys(key for spec in specs for key in spec.prior_keys(dim)))
        for key in entries:
            if key not in known:
                raise InputError(f"No model has a prior called {key!r}. {suggest(key, known)}")
