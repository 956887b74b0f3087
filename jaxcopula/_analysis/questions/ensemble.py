"""The fit under its estimates, and under draws that carry the uncertainty of all its parts."""

import contextlib
import functools
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from jaxcopula._analysis.intervals import interval
from jaxcopula._analysis.measures import check_draws, simulator_for
from jaxcopula._analysis.questions.margins import (
    AbstractDrawnMargin,
    DrawnEmpirical,
    DrawnParametric,
)
from jaxcopula._analysis.simulation import Simulator
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._fit import progress
from jaxcopula._margins.empirical import EmpiricalMargin
from jaxcopula._margins.laws import BINS
from jaxcopula._margins.parametric import Parametric
from jaxcopula._runs.run import Run
from jaxcopula._uncertainty.tails import TailPosterior

ESTIMATE = ["mean", "lower_95", "upper_95"]
_OUTER_KNOTS = 500  # at each end of a margin, where every value has one
_INNER_KNOTS = 1000
_MOST_KEPT = 32  # columns


class Ensemble:
    """Free vectors, and each column's margin under them. Use it within `in_double`.

    The first is the fit's central point. The `estimates` are those over which a mean is taken: that
    point again after maximum likelihood, and otherwise the fit's own draws. In all of those the
    empirical margins are as estimated. In the `spread` they are drawn too, as for the measures.
    """

    def __init__(
        self, run: Run, estimates: Float[np.ndarray, "draw free"], draws: int, seed: int
    ) -> None:
        self.run = run
        self.seed = seed
        self._held = np.vstack([run.central, estimates])
        self._draws = draws
        self.estimates = slice(1, len(self._held)) if len(estimates) else slice(1)
        self.spread = slice(len(self._held), len(self._held) + draws)
        self.margin = functools.lru_cache(_MOST_KEPT)(self._margin)

    @classmethod
    def of(cls, run: Run, draws: int, seed: int) -> "Ensemble":
        """The latest is kept with its run, so that further questions cost less."""
        check_draws(draws, seed)
        kept = run.kept.get("ensemble")
        is_same = kept and kept.run.geometry is run.geometry and kept.run.dataset is run.dataset
        if not (kept and is_same and (kept._draws, kept.seed) == (draws, seed)):
            estimates = run.draws[:0] if run.is_maximum else run.some_draws(draws)
            kept = run.kept["ensemble"] = cls(run, estimates, int(draws), int(seed))
        return kept

    def __len__(self) -> int:
        return self.spread.stop

    @functools.cached_property
    def template(self) -> Mixture:
        return self.run.spec.template(len(self.run.columns))

    @functools.cached_property
    def free(self) -> Float[np.ndarray, "draw free"]:
        if not self._draws:
            return self._held.astype(float)
        with self.run.as_fitted():
            return np.vstack([self._held, self._simulator.shifted]).astype(float)

    def summary(self, values: Float[np.ndarray, "draw result"]) -> Float[np.ndarray, "3 result"]:
        """The mean and the 95% interval of results under each draw."""
        with np.errstate(invalid="ignore"):
            return np.vstack([values[self.estimates].mean(0), self.ends(values)])

    def ends(self, values: Float[np.ndarray, "draw result"]) -> Float[np.ndarray, "2 result"]:
        """Few clusters widen the interval, as Student's t does. An end may be infinite."""
        tail = self.run.dataset.design.tail
        largest = np.finfo(float).max / 1e6
        ends = interval(values[self.spread].clip(-largest, largest), tail)[1:]
        return np.where(abs(ends) > largest / 1e6, np.copysign(np.inf, ends), ends)

    @functools.cached_property
    def _simulator(self) -> Simulator:
        return simulator_for(self.run, self._draws, self.seed)

    def _margin(self, j: int) -> AbstractDrawnMargin:
        marginals = self.run.dataset.marginals
        column = marginals.columns[j]
        places = self.template.size + marginals.index[j]
        if isinstance(column, Parametric):
            return DrawnParametric(column, self.free[:, places])
        if column.terms:
            knots, moved = np.linspace(0, 1, BINS + 1), column.running(self.free[:, places])
        else:
            knots, moved = self._bootstrapped(j)
        paretos = np.zeros((len(self), 2))
        if (tail := column.margin.tail) is not None:
            paretos[:] = tail.scale, tail.shape
            if self._draws:
                posterior = TailPosterior(self.run.dataset, j)
                factors = map(self._simulator.row_factors, range(self._draws))
                drawn = posterior.draws(
                    np.array([(own - 1) @ posterior.influences for own in factors])
                )
                paretos[self.spread] = np.transpose([drawn.scale, drawn.shape])
        return DrawnEmpirical(column.margin, knots, moved, paretos)

    def _bootstrapped(self, j: int) -> tuple[np.ndarray, np.ndarray]:
        """Some of an empirical margin's shares, and what each draw's weights make of them."""
        dataset = self.run.dataset
        spec, margin = dataset.columns[j].spec, dataset.columns[j].margin
        seen = ~np.isnan(self.run.values[:, j])
        low, high = (x[seen] for x in spec.intervals(self.run.values[:, j], dataset.data.context))
        places = np.searchsorted(margin.values, low)
        borders = _borders(margin)

        def shares(counts: np.ndarray) -> np.ndarray:
            running = np.r_[0, counts.cumsum()]
            return running[borders] / running[-1]

        knots = shares(margin.counts)
        moved = np.tile(knots, (len(self), 1))
        shown = progress.present()
        shown.stage(f"Drawing the margin of {spec.column}", self._draws)
        for draw, own in enumerate(moved[self.spread]):
            weights = (self._simulator.row_factors(draw) * dataset.weights)[seen]
            if spec.is_censored:
                own[:] = shares(EmpiricalMargin.estimate(low, high, weights, np.zeros(0)).counts)
            else:
                own[:] = shares(np.bincount(places, weights))
            shown.advance(1)
        is_apart = np.r_[True, np.diff(knots[:-1]) > 0, True] & np.r_[knots[:-1] < 1, True]
        return knots[is_apart], moved[:, is_apart]


def _borders(margin: EmpiricalMargin) -> np.ndarray:
    """How many values lie below each knot. A tail has none within it."""
    count = len(margin.values)
    body = count
    if margin.tail is not None:
        body = int(np.searchsorted(margin.values, margin.tail.threshold, "right"))
    outer = np.arange(min(_OUTER_KNOTS, body))
    inner = np.linspace(0, body, _INNER_KNOTS).astype(int)
    atoms = np.flatnonzero(margin.is_atom[:body])[:_INNER_KNOTS]
    return np.unique(np.r_[outer, inner, body - outer, atoms, atoms + 1, count])


@contextlib.contextmanager
def in_double(run: Run) -> Iterator[None]:
    """On the fit's device, but in float64, since a rare event needs the digits."""
    with run.as_fitted():
        _ = run.dataset.marginals  # which keep the precision in which they are first asked for
        with jax.enable_x64(True):
            yield
