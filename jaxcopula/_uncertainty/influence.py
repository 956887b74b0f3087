"""Each sampled unit's influence on a fit's estimates: one Newton step for a change in its weight.

A row acts through its own score, and through the margins that it helps to estimate. If the rows
are a simple random sample, the two are uncorrelated (Genest, Ghoudi and Rivest 1995), and the fit's
own spread is that of the first. So only the second is added. In a survey the fit's own spread is
wrong, and the two together replace it.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from jaxcopula._cells.chunked import ChunkedCells, chunk_count
from jaxcopula._data.design import Design
from jaxcopula._numerics.arrays import float_type
from jaxcopula._numerics.threads import in_parallel
from jaxcopula._optimise import scores
from jaxcopula._optimise.curvature import Matrix
from jaxcopula._optimise.first_stage import fit_margins
from jaxcopula._posterior.objective import affordable_points
from jaxcopula._posterior.posterior import Guess, Posterior
from jaxcopula._posterior.sensitivity import Tangent, prior_curvature
from jaxcopula._runs.run import Run
from jaxcopula._uncertainty.directions import Directions
from jaxcopula._uncertainty.response import narrowing, response, square_root
from jaxcopula._uncertainty.tables import MovingTable

_THIN_ROWS = 12_000
_SCORE_UNIFORMS = 200_000


def telling_rows(run: Run, rng: np.random.Generator) -> Int[np.ndarray, " row"]:
    """Rows from which a spread can be told: all, or some of a long simple random sample."""
    if _is_short(run) or not run.dataset.design.is_simple:
        return np.arange(run.rows)
    drawn = rng.choice(run.rows, _THIN_ROWS, replace=False)
    return np.union1d(drawn, np.isnan(run.values).argmin(0))  # no column may be empty


def influence_of(run: Run, rows: np.ndarray) -> "Influence":
    """A short table's is kept with its run, for the summary and all measures to share."""
    if not _is_short(run):
        return Influence(run, rows)
    kept = run.kept.get("influence")
    if kept is None or kept.run.geometry is not run.geometry or kept.run.dataset is not run.dataset:
        kept = run.kept["influence"] = Influence(run, rows)
    return kept


def _is_short(run: Run) -> bool:
    return run.rows <= 2 * _THIN_ROWS


class Influence:
    """Of the run's `rows`, each of which stands for `scale` of them. Use it within `as_fitted`.

    Unless `with_margins`, empirical margins count as known, as do held ones to the copula.
    """

    def __init__(self, run: Run, rows: np.ndarray, with_margins: bool = True) -> None:
        self.run = run
        self.rows = rows
        self.scale = run.rows / len(rows)
        self.with_margins = with_margins
        dataset = run.dataset
        self.data = dataset.data[rows]
        self.design = Design.of(self.data)
        self.weights = dataset.weights[rows]
        self.centre = run.geometry.centre
        self.is_joint = dataset.has_parameters and not run.settings["two_stage"]
        self.size = len(self.centre) if self.is_joint else run.template.size  # fitted in one stage

    def moved(self, free: Float[np.ndarray, "draw free"], steps: np.ndarray) -> np.ndarray:
        """The fit's own draws `free`, with the `steps` that random weights give."""
        is_survey = self.run.dataset.is_survey
        centre = self.run.central
        # Along a flat direction a Newton step can reach far beyond the posterior's mass.
        longest = 5.0 if is_survey else 1.0
        steps = steps / np.maximum(1.0, np.abs(steps).max(1, keepdims=True, initial=0) / longest)
        return centre + (free - centre) @ self.kept.T + steps

    def narrowed(self, moves: Float[np.ndarray, "draw free"]) -> Float[np.ndarray, "draw free"]:
        """Straight `moves` for simulating from a rich family, cut short along its ridges.

        The ridges bend, so a long move would leave the likely models far behind. Parameters do
        range along them, but the tables that they give hardly change.
        """
        return moves @ self._narrowing.T if self.run.template.traits.is_penalised else moves

    def step(self, factors: Float[np.ndarray, " unit"]) -> Float[np.ndarray, " free"]:
        """For the units' weights times these `factors`, whose mean is 1."""
        totals, effect = self._influences
        return self.scale * (factors - 1) @ totals @ effect

    @functools.cached_property
    def covariance(self) -> Matrix:
        """Of the steps."""
        totals, effect = self._influences
        deviations = self.design.deviations(totals)
        return self.scale * effect.T @ (deviations.T @ deviations) @ effect

    @functools.cached_property
    def kept(self) -> Matrix:
        """The linear map that leaves of the fit's own spread what the steps do not replace.

        In a survey, that is the share of a posterior which is due to its prior.
        """
        if not self.run.dataset.is_survey:
            return self._following
        kept = np.zeros((len(self.centre), len(self.centre)))
        if self.run.is_posterior and self.size:
            root = square_root(self._response)
            prior = prior_curvature(self._tangent.posterior, self.centre[: self.size])
            values, vectors = np.linalg.eigh(root @ prior @ root)
            share = (vectors * np.sqrt(values.clip(0, 1))) @ vectors.T
            kept[: self.size, : self.size] = root @ share @ np.linalg.inv(root)
        return kept

    @functools.cached_property
    def _influences(self) -> tuple[Float[np.ndarray, "unit amount"], np.ndarray]:
        """Amounts by unit, and each amount's effect on the free vector."""
        whole = len(self.centre)
        parts = [(np.zeros((len(self.design.stratum), 0)), np.zeros((0, whole)))]
        if self.size and self.with_margins and self.run.dataset.ranked:
            parts.append(self._through_margins())
        if self.size and self.run.dataset.is_survey:
            by_unit = self.design.totals(self.weights[:, None] * self._scores)
            parts.append((by_unit, self._effects(np.eye(self.size))))
        if self.size < whole and self.run.dataset.is_survey:
            parts.append(self._through_first_stage())
        totals, effects = zip(*parts, strict=True)
        return np.hstack(totals), np.vstack(effects)

    def _through_margins(self) -> tuple[np.ndarray, np.ndarray]:
        dataset = self.run.dataset
        directions = {j: Directions(dataset.columns[j].margin) for j in dataset.ranked}

        def amounts(j: int) -> np.ndarray:
            low, high = dataset.columns[j].spec.intervals(self.run.values[:, j], context)
            by_row = directions[j].influences(low, high, dataset.weights)
            return self.design.totals(by_row[self.rows])

        def slope(job: tuple[int, int]) -> np.ndarray:
            j, direction = job
            moved = functools.partial(directions[j].moved, direction)
            return self._slope(lambda by: self._table.dealt(self.weights, {j: moved(by)}))

        context = dataset.data.context
        totals = np.hstack(in_parallel(amounts, directions))
        jobs = [(j, direction) for j, own in directions.items() for direction in range(len(own))]
        _ = self._gradient  # which compiles, before the threads ask
        return totals, self._effects(np.reshape(in_parallel(slope, jobs), (len(jobs), self.size)))

    def _through_first_stage(self) -> tuple[np.ndarray, np.ndarray]:
        margins = self.run.dataset.marginals.module
        observed = self._table.observed
        first, by_row = fit_margins(margins, observed, self.weights, self.run.is_posterior)
        moves = np.linalg.inv(self.scale * first.precision)
        totals = self.design.totals(self.weights[:, None] * by_row)
        return totals, moves @ self._following[:, self.size :].T

    @functools.cached_property
    def _following(self) -> Matrix:
        """The identity, but that the copula follows margins that were fitted first."""
        found = np.eye(len(self.centre))
        held = self.centre[self.size :]

        def slope(move: np.ndarray) -> np.ndarray:
            return self._slope(lambda by: self._table.dealt(self.weights, {}, held + by * move))

        if self.with_margins and self.size and len(held):
            found[self.size :] += self._effects(np.array([*map(slope, np.eye(len(held)))]))
        return found.T

    @functools.cached_property
    def _scores(self) -> Float[np.ndarray, "row fitted"]:
        posterior = self._tangent.posterior
        points = affordable_points(posterior, _SCORE_UNIFORMS)
        chunks = (self._tangent.chunk(self._chunked, number) for number in range(posterior.count))
        found = np.zeros((len(self.rows), self.size))
        for number, chunk in enumerate(chunks):
            own = found[number :: posterior.count]
            own[:] = scores.by_row(posterior.bare, chunk, self._tangent.free, points)[: len(own)]
        return found

    def _slope(self, table_at: Callable[[float], ChunkedCells]) -> np.ndarray:
        """Of the whole table's gradient, as the table moves from `table_at(0)`."""
        gradient = self._tangent.gradient
        if float_type() == np.float64 and not self.run.template.traits.has_rough_form:
            return self.scale * (gradient(table_at(1e-5), 2) - self._gradient) / 1e-5
        return self.scale * (gradient(table_at(0.003), 2) - gradient(table_at(-0.003), 2)) / 0.006

    def _effects(self, gradients: np.ndarray) -> Float[np.ndarray, "change free"]:
        steps = gradients @ self._response
        return np.pad(steps, ((0, 0), (0, len(self.centre) - self.size)))

    @functools.cached_property
    def _response(self) -> np.ndarray:
        return response(self.run, self.size)

    @functools.cached_property
    def _narrowing(self) -> np.ndarray:
        products = self.scale * (self._scores.T * self.weights) @ self._scores
        cut = narrowing(self._response, np.nan_to_num(products, posinf=0, neginf=0))
        return linalg.block_diag(cut, np.eye(len(self.centre) - self.size))

    @functools.cached_property
    def _table(self) -> MovingTable:
        template = self.run.template
        chunks = chunk_count(
            len(self.rows), len(self.run.columns), work=template.traits.work_a_cell
        )
        margins = self.centre[template.size :]
        return MovingTable(self.run.dataset, self.data, margins, self.is_joint, chunks)

    @functools.cached_property
    def _chunked(self) -> ChunkedCells:
        return self._table.dealt(self.weights, {})

    @functools.cached_property
    def _tangent(self) -> Tangent:
        run = self.run
        free = self.centre[: self.size]
        margins = guess = None
        if self.is_joint:
            margins = run.dataset.marginals.module
            zeros = np.zeros((margins.size, margins.size), float_type())
            guess = Guess(zeros[0], zeros)  # unused, but in the shapes of the fit's compiled code
        no_tables = [None] * len(run.template.components)
        posterior = Posterior.build(
            run.template, self._chunked, run.prior, no_tables, margins=margins, guess=guess
        )
        return Tangent(posterior.tuned(free, self._chunked), self._chunked, free)

    @functools.cached_property
    def _gradient(self) -> np.ndarray:
        return self._tangent.gradient(self._chunked, 2)
