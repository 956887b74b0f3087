"""The bootstrap's replicates: weight the rows at random, estimate the margins again, and climb."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcopula._data.copies import Copies
from jaxcopula._data.dataset import Dataset
from jaxcopula._numerics.arrays import on_cpu, replace
from jaxcopula._numerics.threads import in_parallel, stack_results
from jaxcopula._optimise.curvature import Vector
from jaxcopula._optimise.first_stage import Alone
from jaxcopula._optimise.lbfgs import Optimum, Search, maximise, side_by_side, together
from jaxcopula._optimise.maximum import Maximum
from jaxcopula._posterior import batches
from jaxcopula._posterior.naming import HeldMargins
from jaxcopula._posterior.objective import Objective, rough_points
from jaxcopula._posterior.sensitivity import moved_chunk
from jaxcopula._posterior.tabulated import Tabulated
from jaxcopula._uncertainty.tables import MovingTable

_NATS_LEFT = 0.001  # a parameter: a climb stops once its next step promises less
_MOST_STEPS = 300
_MOST_AT_ONCE = 50  # on an accelerator
_MOST_NOISE = 0.1  # the share by which simulation may raise the replicates' variance
_FLAT_START = 3.0  # a free value past which a boundary has too little slope to climb from
_SAME_HEIGHT = 0.5  # nats


class Replicate(NamedTuple):
    position: Vector  # followed by any margins that were fitted first
    converged: bool


class Refitter:
    """Climbs from the maximum `found` of an objective, which takes the dataset's `copies` as one.

    A replicate depends on the seed and its own number alone.
    """

    def __init__(
        self,
        dataset: Dataset,
        copies: Copies,
        objective: Objective,
        found: Maximum,
        held: HeldMargins | None,
        seed: int,
    ) -> None:
        self.dataset = dataset
        self.copies = copies
        self.found = found
        self.held = held
        self.seed = seed
        self.objective = _for_moving(objective.tuned(found.position))
        posterior = self.objective.posterior
        self.root = found.whole_root
        margins = found.position[posterior.template.size :] if held is None else held.position
        distinct = dataset.data[copies.is_first]
        is_joint = posterior.margins is not None
        self.table = MovingTable(dataset, distinct, margins, is_joint, posterior.count)
        self.points = self._enough_points()
        self.width = 1 if on_cpu() else self.objective.most_at_once(self.points, _MOST_AT_ONCE)
        self._evaluate = self.objective.evaluator(self.points, with_prior=False)
        self.home = together(self._evaluate, [self._climb_fully(found.position)])[0]

    def refit(self, draws: Sequence[int]) -> list[Replicate]:
        """Up to `width` replicates, side by side."""
        objectives, margins = zip(*in_parallel(self._reweighted, draws), strict=True)
        evaluate = batches.evaluator(objectives, self.points, self.width)
        tolerance = _NATS_LEFT * max(len(self.root), 1)
        climbs = [maximise(self._start, self.root, tolerance, _MOST_STEPS, True) for _ in draws]
        return [
            Replicate(
                np.r_[top.position + self._offset, own.position], top.converged & own.converged
            )
            for top, own in zip(side_by_side(evaluate, climbs), margins, strict=True)
        ]

    def distances(self, positions: Float[np.ndarray, "draw free"]) -> Float[np.ndarray, " draw"]:
        """From the maximum, in standard errors."""
        gaps = positions[:, : len(self.root)] - self.found.position
        return np.linalg.norm(np.linalg.solve(self.root, gaps.T), axis=0)

    def other_heights(self, positions: Float[np.ndarray, "draw free"]) -> np.ndarray:
        """How far above the maximum the sample's own likelihood leads from each position.

        It is 0 where that is back to the same mode, or to one as high.
        """
        starts = positions[:, : len(self.root)] - self._offset
        tops = together(self._evaluate, [*map(self._climb_fully, starts)])
        gaps = np.array([top.value - self.home.value for top in tops])
        is_top = np.array([top.converged for top in tops])
        return np.where((gaps > _SAME_HEIGHT) | (is_top & (gaps < -_SAME_HEIGHT)), gaps, 0.0)

    def _climb_fully(self, start: Vector) -> Search[Optimum]:
        return maximise(start, self.root, 0.02, _MOST_STEPS)

    def _reweighted(self, draw: int) -> tuple[Objective, Optimum]:
        """A replicate's objective, and the maximum of any margins that are fitted first."""
        dataset = self.dataset
        by_row = dataset.weights * dataset.design.factors(self.seed, draw)[dataset.design.unit]
        weights = self.copies.totals(by_row)
        empirical = {}
        for j in dataset.ranked:
            x = dataset.data.values[:, j]
            empirical[j] = dataset.columns[j].refitted(x, dataset.data.context, by_row).margin
        first = Optimum(np.zeros(0), 0.0, True)
        if self.held is not None:
            alone = Alone(dataset.marginals.module, self.table.observed, weights, with_prior=False)
            first = together(alone, [maximise(self.held.position, self.held.root, 1e-3, 400)])[0]
        chunked = self.table.dealt(weights, empirical, first.position if self.held else None)
        posterior = self.objective.posterior
        moved = functools.partial(moved_chunk, posterior, chunked, given={})
        posterior = replace(posterior, chunks=stack_results(moved, range(posterior.count)))
        return Objective(posterior, chunked), first

    def _enough_points(self) -> int:
        """The maximum was found on many points, so any slope there on a few is their noise."""
        points = rough_points(self.objective.posterior)
        if self.found.is_exact:
            return points
        slope = self.objective.evaluator(points, with_prior=False)(self.found.position[None])[0, 1:]
        noise = ((slope @ self.found.root) ** 2).sum() / max(len(slope), 1)
        return points << int(np.ceil(np.log2(np.clip(noise / _MOST_NOISE, 1, 16))))

    @functools.cached_property
    def _offset(self) -> Vector:
        """From the maximum on the replicates' few points to the true one."""
        gap = (self.found.position - self.home.position) * (not self.found.is_exact)
        return gap - self.found.flat @ (gap @ self.found.flat)

    @functools.cached_property
    def _start(self) -> Vector:
        is_flat = (self.found.flat**2).sum(1) > 0.5
        position = self.home.position
        return np.where(is_flat, position.clip(-_FLAT_START, _FLAT_START), position)


def _for_moving(objective: Objective) -> Objective:
    """With no look-up table, since that holds only for the cells which it was built from."""
    posterior = objective.posterior
    direct = {
        index: posterior.components[index].pack(objective.chunked.chunks, None, True)
        for index, part in enumerate(posterior.chunks.parts)
        if isinstance(part, Tabulated)
    }
    posterior = posterior.with_parts(direct)
    return dataclasses.replace(objective, posterior=posterior, recall=Objective.recall)
