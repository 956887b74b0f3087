"""What every method of fitting starts from."""

import dataclasses
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import linalg

from jaxcopula._cells.cells import Cells
from jaxcopula._cells.chunked import chunk_count
from jaxcopula._copulas.prior import Prior
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._data.dataset import Dataset
from jaxcopula._devices import compiled
from jaxcopula._devices.memory import Needs
from jaxcopula._devices.planning import DevicePlan, plan
from jaxcopula._devices.processes import from_leader, local_device
from jaxcopula._fit.settings import Settings
from jaxcopula._margins.empirical import to_cells
from jaxcopula._numerics.arrays import float_type, take
from jaxcopula._optimise.first_stage import FirstStage, fit_margins
from jaxcopula._optimise.pilot import Source, build_objective
from jaxcopula._posterior import naming
from jaxcopula._posterior.objective import Objective, Recall
from jaxcopula._posterior.posterior import Guess, Posterior, mixture_at
from jaxcopula._posterior.tabulated import Tabulated

_SAMPLE_ROWS, _DOUBT_ROWS = 20_000, 600
_FEW_PATTERNS = 1 / 8  # of the rows


def plan_for(spec: CopulaSpec, dataset: Dataset, settings: Settings, devices: Any) -> DevicePlan:
    data, marginals = dataset.data, dataset.marginals
    some = to_cells(marginals.seen, *marginals.intervals(data[:: -(-len(data) // _SAMPLE_ROWS)]))
    moving = dataset.has_parameters and not settings.two_stage
    needs = Needs.estimate(
        spec.template(len(dataset.columns)),
        some,
        len(data),
        augmented=settings.augments or moving,
        sampling=settings.method == "mcmc",
    )
    if settings.method == "ml":
        return plan(needs, [local_device(devices)], 1, 1, "chains")
    return plan(needs, devices, settings.chains, settings.draws, settings.shard)


@dataclasses.dataclass
class Problem:
    objective: Objective
    plan: DevicePlan
    spec: CopulaSpec
    dataset: Dataset
    copy_of: np.ndarray  # for each row of the sample, the target's row that stands for it
    first: FirstStage | None  # if the margins were fitted first, and are then held

    @classmethod
    def build(
        cls,
        spec: CopulaSpec,
        prior: Prior,
        dataset: Dataset,
        settings: Settings,
        plan: DevicePlan,
        *,
        held_out: np.ndarray | None = None,
        like: "Problem | None" = None,
        recall: Recall = Objective.recall,
    ) -> Self:
        """A row that is `held_out` has a likelihood, but adds nothing to the posterior.

        Identical rows collapse into one if no row has latent values, since each copy would need its
        own. Maximum likelihood also collapses a table of few patterns, and gives each more points.
        """
        compiled.release_if_crowded()
        template, data, marginals = (
            spec.template(len(dataset.columns)),
            dataset.data,
            dataset.marginals,
        )
        new = np.ones(len(data), bool)
        latent = settings.augments or any(part.traits.has_latents for part in template.components)
        if not latent or settings.method == "ml":
            whole = data.whole
            new[1:] = ~(
                (whole[1:] == whole[:-1]) | (np.isnan(whole[1:]) & np.isnan(whole[:-1]))
            ).all(1)
            new |= latent and new.mean() > _FEW_PATTERNS
        distinct, copy_of = data if new.all() else data[new], new.cumsum() - 1
        weights = np.ones(len(data)) if data.weights is None else data.weights
        weights = np.bincount(copy_of, weights if held_out is None else weights * ~held_out)

        devices = plan.layout.devices
        source, first = Source(lambda rows: dataset.cells(distinct[rows]), weights), None
        if marginals.size:
            observed = marginals.observe(marginals.intervals(distinct), distinct.context)
            own = marginals.module, observed, weights, settings.method == "mcmc"
            first = stage = from_leader(devices, lambda: fit_margins(*own))
            source = Source(
                lambda rows: marginals.fixed(take(observed, rows), stage.position), weights
            )
            if not settings.two_stage:
                guess = Guess(
                    *(
                        a.astype(float_type())
                        for a in (stage.position, stage.precision / weights.sum())
                    )
                )
                source, first = (
                    source._replace(observed=observed, margins=marginals.module, guess=guess),
                    None,
                )
        chunks = chunk_count(
            len(distinct), len(dataset.columns), plan.layout.row_shards, template.traits.work_a_cell
        )
        shapes = like.posterior if like else None
        objective = build_objective(template, prior, source, chunks, recall, shapes, devices)
        return cls(objective, plan, spec, dataset, copy_of, first)

    @property
    def posterior(self) -> Posterior:
        return self.objective.posterior

    def with_margins(self, free: np.ndarray) -> np.ndarray:
        """Free vectors (chain, draw), with draws from any first stage's normal limit."""
        if self.first is None:
            return free
        chains, draws = free.shape[:2]
        noise = (
            np.random.default_rng(0)
            .normal(size=(draws, chains, len(self.first.root)))
            .swapaxes(0, 1)
        )
        return np.dstack([free, self.first.position + noise @ self.first.root.T]).astype(free.dtype)

    def normal_limit(self, centre: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for a mode and a factor of its covariance."""
        if self.first is None:
            return centre, root
        return np.r_[centre, self.first.position], linalg.block_diag(root, self.first.root)

    def labelled(self, free: np.ndarray, relabel: bool = True) -> xr.Dataset:
        """From free vectors (chain, draw). The margins are left out if those stop at the copula."""
        own, start = self.dataset.marginals, self.posterior.blocks[-1].stop
        named = naming.name_draws(self.posterior, self.spec, free[..., :start], relabel)
        margins = own.reported(free[..., start:].astype(float)) if free.shape[-1] > start else {}
        columns = [str(column.name) for column in self.dataset.columns]
        return naming.to_dataset(named, margins, self.spec.labels, columns)

    def scalars(self, free: np.ndarray, relabel: bool = True) -> tuple[list[str], np.ndarray]:
        """The reported numbers' names, and their values (number, chain, draw) at free vectors."""
        return naming.scalars(self.labelled(free, relabel))

    def family_doubts(self, free: np.ndarray) -> list[str]:
        """What the components at `free` say of themselves, on some of the rows."""
        data, parts = self.dataset.data, mixture_at(self.posterior.template, free).components

        def cells(most: int) -> Cells:
            return self.dataset.cells(
                data[:: -(-len(data) // most)], free[self.posterior.template.size :]
            )

        return [doubt for part in parts for doubt in part.doubts(cells)]

    def interpolation_doubts(self, free: np.ndarray) -> list[str]:
        """Whether the interpolated likelihoods held over the values that `free` visited."""
        doubts = []
        posterior = self.posterior
        for label, copula, part, block in zip(
            self.spec.labels,
            posterior.components,
            posterior.chunks.parts,
            posterior.blocks,
            strict=False,
        ):
            if isinstance(part, Tabulated):
                visited, (least, most) = free[..., block.start].ravel(), copula.traits.free_range
                start = part.grid.start if part.grid.start > least else -np.inf
                if visited.max() > most - 0.5:
                    doubts.append(
                        f"{label}_theta has reached the largest value that a fit allows, about "
                        f"{np.exp(most):.0f}. Some columns are nearly copies of each "
                        "other; drop one."
                    )
                elif visited.min() < start + 0.02 or visited.max() > part.grid.stop - 0.02:
                    doubts.append(
                        f"{label}_theta has left the range that a subsample of the rows foretold, "
                        "so its estimate is unsound. Drop that component, or fit fewer rows."
                    )
                elif (error := part.error(visited)) > (1e-5 if free.dtype == np.float64 else 1e-2):
                    doubts.append(
                        f"The {label} likelihood of some rows is accurate only to {error:.1g} at "
                        "the fitted theta."
                    )
        return doubts
