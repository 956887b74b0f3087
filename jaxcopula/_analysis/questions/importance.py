"""Rows that are drawn far into the tail of a sum, each with its weight.

Half are drawn with one column pushed into its tail, and the rest given it (Arbenz, Cambou and
Hofert 2018). That suits heavy tails, where one value makes the sum large. Half have normal scores
that are fitted to a pilot's largest sums, which suits light tails, where all values rise together.
A row's weight allows for both ways, so it is bounded.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy  # which loads the slow `scipy.stats` when it is first used
from jaxtyping import Array, Float
from scipy import special

from jaxcopula._analysis.completion import Completer
from jaxcopula._analysis.questions.ensemble import Ensemble
from jaxcopula._cells.cells import Cells, Kind
from jaxcopula._copulas import partial
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._fit import progress
from jaxcopula._numerics.logspace import Prob
from jaxcopula._numerics.programs import program

Scores = Float[np.ndarray, "row column"]

LOT = 2048  # rows that are drawn at once
_PILOT_LOTS = 4
_ROUNDS = 4
_LEAST_ELITE = 200
_DEEPEST = 400.0  # `-log` of a tail's share


class Weighted(NamedTuple):
    """Even rows were drawn in one way and odd rows in the other, so any stretch is a sample."""

    scores: Scores
    log_density: Float[np.ndarray, " row"]  # of the copula, at the central point
    weights: Float[np.ndarray, " row"]  # whose mean is about 1


class _Pushed(NamedTuple):
    scores: Scores
    log_density: Float[np.ndarray, " row"]


class TailSampler:
    """For the `columns`, each of which makes the sum large on one of its `sides`, 1 or -1.

    A pushed column's depth, `-log` of the share beyond it, is even up to `reach` and then falls at
    the rate `fading`. The heavier the tail, the slower that must be.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        columns: list[int],
        sides: np.ndarray,
        reach: float,
        fading: float,
        lots: int,
        rng: np.random.Generator,
    ) -> None:
        self.ensemble = ensemble
        self.columns = columns
        self.sides = sides
        self.reach = reach
        self.fading = fading
        self.rng = rng
        self.chosen = np.arange(LOT) % len(columns)  # the same in each lot, as a `Completer` needs
        self._completer: Completer | None = None
        shown = progress.present()
        shown.stage("Drawing rows in the tails", _PILOT_LOTS + lots)
        self.pilot = self._pushed_lots(_PILOT_LOTS, shown)
        self.pushed = self._pushed_lots(lots, shown)

    def sample(self, total: Callable[[Scores], np.ndarray], beyond: float) -> Weighted:
        """For the share `beyond` of the rows whose `total` is largest."""
        scores = self.pilot.scores
        weights = np.exp(-self._log_push(scores))
        usual = np.atleast_2d(np.cov(scores.T, aweights=weights)) + 1e-6 * np.eye(len(self.columns))
        for _ in range(_ROUNDS):
            order = np.argsort(-total(scores))
            count = np.searchsorted(weights[order].cumsum() / len(order), beyond)
            elite = order[: max(count, _LEAST_ELITE)]
            law = _normal_near(scores[elite], weights[elite], usual)
            scores, _, weights = self._joined(self.pilot, law)
        return self._joined(self.pushed, law)

    def log_density(self, draw: int, scores: Scores) -> Float[np.ndarray, " row"]:
        if len(self.columns) == 1:
            return np.zeros(len(scores))
        template = self.ensemble.template
        free = self.ensemble.free[draw, : template.size]
        where = tuple(self.columns), len(self.ensemble.run.columns)
        found = [
            _log_density(
                template, free, Prob._make([special.log_ndtr(z), special.log_ndtr(-z)]), *where
            )
            for z in np.split(scores, len(scores) // LOT)
        ]
        return np.nan_to_num(np.concatenate(found), nan=-np.inf, neginf=-np.inf)

    def _pushed_lots(self, lots: int, shown: progress.Progress) -> _Pushed:
        drawn = []
        for _ in range(lots):
            drawn.append(self._pushed())
            shown.advance(1)
        scores = np.concatenate(drawn)
        return _Pushed(scores, self.log_density(0, scores))

    def _pushed(self) -> Scores:
        count = len(self.columns)
        chosen = self.chosen
        length = self.reach + 1 / self.fading
        strata = np.roll(np.arange(LOT), self.rng.integers(LOT))
        along = length * (strata + self.rng.uniform(1e-9, 1 - 1e-9, LOT)) / LOT
        faded = self.reach - np.log(self.fading * (length - along)) / self.fading
        depths = np.where(along < self.reach, along, faded).clip(max=_DEEPEST)
        own = -self.sides[chosen] * special.ndtri_exp(-depths)
        if count == 1:
            return own[:, None]
        run = self.ensemble.run
        is_pushed = np.array(self.columns)[chosen, None] == np.arange(len(run.columns))
        table = np.broadcast_to(own[:, None], is_pushed.shape)
        kinds = np.where(is_pushed, Kind.POINT, Kind.MISSING)
        cells = jax.device_get(Cells.from_normal_scores(table, table, kinds))
        free = self.ensemble.free[0]
        if self._completer is None:
            self._completer = Completer(self.ensemble.template, run.prior, cells, free)
        below, above = self._completer.draw(free, cells, self.rng)
        drawn = np.where(below < above, 1, -1) * special.ndtri(
            np.minimum(below, above).clip(1e-300)
        )
        return np.where(is_pushed, table, drawn)[:, self.columns]

    def _log_push(self, scores: Scores) -> Float[np.ndarray, " row"]:
        """The density of the pushed rows, over the copula's."""
        depths = -special.log_ndtr(-self.sides * scores)
        logs = depths - self.fading * (depths - self.reach).clip(min=0)
        shares = np.bincount(self.chosen) / LOT
        return special.logsumexp(logs, 1, b=shares) - np.log(self.reach + 1 / self.fading)

    def _joined(self, first: _Pushed, law: "scipy.stats.rv_continuous") -> Weighted:
        """With as many rows again from the normal `law`."""
        pushed, log_density = first
        fresh = law.rvs(len(pushed), self.rng).reshape(pushed.shape).clip(-37, 37)
        scores = np.stack([pushed, fresh], axis=1).reshape(-1, pushed.shape[1])
        log_density = np.stack([log_density, self.log_density(0, fresh)], axis=1).ravel()
        log_fresh = law.logpdf(scores) - scipy.stats.norm.logpdf(scores).sum(1) - log_density
        return Weighted(
            scores, log_density, 2 * np.exp(-np.logaddexp(self._log_push(scores), log_fresh))
        )


def _normal_near(
    scores: Scores, weights: np.ndarray, usual: np.ndarray
) -> "scipy.stats.rv_continuous":
    """It keeps some of the `usual` covariance, and more of that the fewer rows it rests on."""
    shares = (weights + 1e-300) / (weights + 1e-300).sum()
    mean = shares @ scores
    own = (scores - mean).T * shares @ (scores - mean)
    trust = 0.7 / (1 + 5 * len(usual) * (shares @ shares))
    return scipy.stats.multivariate_normal(mean, trust * own + (1 - trust) * usual)


@program
def _log_density(
    template: Mixture, free: Array, u: Prob, columns: tuple[int, ...], dim: int
) -> Array:
    return partial.log_density(template.from_free(free)[0], columns, u, dim)
