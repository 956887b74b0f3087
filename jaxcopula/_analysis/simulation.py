"""Tables simulated from a fit: populations under uncertain margins, and replicas of the sample."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Real

from jaxcopula._analysis.coding import Coded
from jaxcopula._analysis.prediction import draw_contexts
from jaxcopula._analysis.replicates import Replicates
from jaxcopula._analysis.uniforms import DeviceUniforms, Uniforms, Use, inside_unit
from jaxcopula._data.dataset import Dataset
from jaxcopula._numerics.arrays import on_cpu
from jaxcopula._numerics.programs import program
from jaxcopula._runs.run import Run, evenly_spaced
from jaxcopula._uncertainty.influence import influence_of, telling_rows

_LEVELS_A_ROW = 8  # of the sample, at which a quantile function is tabulated
_SINGLE_ROWS = 2_000_000  # up to which float32, several times as fast, tells the rows apart


class Simulator:
    """Draw `d` pairs a draw of the parameters with a Bayesian bootstrap of the margins.

    A long table is stood in for by a random `part` of its rows, `1 / scale` of them. That part
    gives each statistic's spread, and a few tables made from the `whole` give its centre.

    On an accelerator a population stays on the device.
    """

    def __init__(self, run: Run, draws: int, seed: int) -> None:
        self.run = run
        self.draws = draws
        is_single = run.rows <= _SINGLE_ROWS and not run.template.traits.needs_float64
        dtype = np.dtype("float32" if is_single else run.settings["dtype"])
        source = Uniforms if on_cpu() else DeviceUniforms
        self.uniforms = source(run.spec, len(run.columns), dtype, seed)
        self.rng = self.uniforms.rng
        self.seed = seed
        self.design = run.dataset.design
        self._numbers = evenly_spaced(np.arange(len(run.geometry.draws)), draws)
        self.whole = self.part = Coded.of(run.values, run.dataset.data.weights)
        self.rows = np.arange(run.rows)
        if not run.is_bootstrap:  # whose draws go with weights for all the rows
            self.rows = telling_rows(run, self.rng(Use.THINNING))
        if len(self.rows) < run.rows:
            self.part = Coded.of(run.values[self.rows], run.dataset.data[self.rows].weights)
        self.scale = run.rows / self.part.rows
        self._influence = influence_of(run, self.rows)
        self.free = run.geometry.draws[self._numbers]
        if run.is_maximum:
            self.free = run.central + self._influence.narrowed(self.free - run.central)
        self._sorted = functools.cache(lambda whole: np.sort(self._sample(whole).codes))
        self._running = functools.cache(lambda whole: self._sample(whole).counts().cumsum(1))
        self.replicates = functools.cache(self._replicates)

    def _replicates(self, whole: bool) -> Replicates:
        rows = np.arange(self.run.rows) if whole else self.rows
        return Replicates(self.run, rows, self._sample(whole), self.uniforms)

    def compile(self) -> None:
        self.uniforms.compile(self.free[0])

    def _sample(self, whole: bool) -> Coded:
        return self.whole if whole else self.part

    def _factors(self, draw: int) -> Float[np.ndarray, " unit"]:
        """Whole rows or clusters are weighted, which keeps the dependence between the columns'
        errors. In a part, each weight is that of all the rows for which it stands."""
        if self.run.is_bootstrap:
            return self.design.factors(self.run.settings["seed"], self._numbers[draw])
        if not self.design.is_simple:
            return self.design.factors(self.seed, draw)
        weights = self.rng(Use.WEIGHTS, draw).standard_gamma(self.scale, self.part.rows)
        return weights / weights.mean()

    def _bootstrap_weights(self, draw: int) -> Float[np.ndarray, " row"]:
        factors = self._factors(draw)
        return factors[self.design.unit] if self.design.has_clusters else factors

    def row_factors(self, draw: int) -> Float[np.ndarray, " row"]:
        """A draw's weights for all the rows. A long table's are not those of its part."""
        return (
            self._bootstrap_weights(draw)
            if self.scale == 1
            else self.design.factors(self.seed, draw)
        )

    def _bootstrap_counts(self, draw: int) -> np.ndarray:
        return self.part._replace(weights=self._bootstrap_weights(draw)).counts()

    @functools.cached_property
    def shifted(self) -> np.ndarray:
        """The draws, each moved to suit its own weights. A bootstrap's have climbed there, and the
        imputer's have no common mode from which to step."""
        if self.run.is_bootstrap or self.run.latent is not None:
            return self.free
        influence = self._influence
        steps = np.array([influence.step(self._factors(draw)) for draw in range(self.draws)])
        # A Newton step goes with the variance, which is the square of a spread.
        steps = influence.narrowed(influence.narrowed(steps - steps.mean(0)))
        if self.run.template.traits.is_penalised and self.run.dataset.is_survey:
            return self.run.central + steps  # what the prior would add lies along the ridges
        return influence.moved(self.free, steps)

    def population(self, draw: int, rows: int, stream: int) -> Coded:
        """A large table. Those of one `stream` share their random numbers."""
        u = self.uniforms.population(self.shifted[draw], rows, stream)
        running = self._bootstrap_counts(draw).cumsum(1)
        levels = round(_LEVELS_A_ROW * self.part.rows * self.scale**0.5)
        ends = (running * (levels / running[:, -1:])).round().astype(int)
        if isinstance(u, Array):
            return Coded(self.part.book, _codes(u, ends))
        widths = np.diff(ends, prepend=0)
        codes = np.empty(u.shape, np.intp)
        for j, own in enumerate(np.arange(ends.size).reshape(ends.shape)):
            own.repeat(widths[j]).take((u[j] * levels).astype(np.intp), out=codes[j], mode="clip")
        return Coded(self.part.book, codes)

    def plain_population(self, draw: int, rows: int, stream: int, whole: bool) -> Coded:
        """A large table under the margins of the sample or of its part, with no bootstrap."""
        u = self.uniforms.population(self.free[draw], rows, stream)
        sample = self._sample(whole)
        if isinstance(u, Array):
            return Coded(sample.book, _codes(u, self._running(whole)))
        codes = np.empty(u.shape, np.intp)
        for j, count in enumerate(sample.seen.sum(1)):
            rising = self._sorted(whole)[j, :count]
            rising.take((u[j] * float(count)).astype(np.intp), out=codes[j], mode="clip")
        return Coded(sample.book, codes)

    def replica(self, draw: int, whole: bool = False) -> Coded:
        rng = self.rng(Use.ARRANGEMENT, draw)
        return self.replicates(whole).table(self.free[draw], draw, rng)

    def resample(self, draw: int) -> Coded:
        """The sample as it might have been, drawn by its own design."""
        if self.design.is_simple:
            return self.resample_rows(draw)
        weights = self.design.factors(self.seed, draw)[self.design.unit] * self.run.dataset.weights
        table = self.whole._replace(weights=weights / weights.mean())
        # Kendall's tau compares rows that lie near each other, and the sample's are sorted.
        return table.pick(self.rng(Use.RESAMPLE, draw).permutation(table.rows))

    def resample_rows(self, draw: int) -> Coded:
        """The same, had its rows been drawn one by one."""
        rows = self.part.rows
        return self.part.pick(self.rng(Use.RESAMPLE, draw).integers(rows, size=rows))


@program
def _codes(
    u: Float[Array, "column row"], running: Real[Array, "column place"]
) -> Int[Array, "column row"]:
    """The codes of the quantiles at `u`, from the values' running counts."""
    totals = running[:, -1:]
    levels = jnp.minimum((u * totals).astype(running.dtype), totals - 1)
    search = functools.partial(jnp.searchsorted, side="right", method="scan_unrolled")
    starts = running.shape[1] * jnp.arange(len(running), dtype=jnp.int32)
    return jax.vmap(search)(running, levels) + starts[:, None]


class GeneralSimulator(Simulator):
    """For margins with parameters, censoring or survey weights.

    A margin's parameters come from the posterior, and one that has none from the bootstrap.
    """

    def population(self, draw: int, rows: int, stream: int) -> Coded:
        dataset = self.run.dataset
        if dataset.ranked:
            weights = np.zeros(self.run.rows)
            weights[self.rows] = self._bootstrap_weights(draw)
            dataset = self._reweighted(weights)
        return self._table(dataset, self.shifted[draw], rows, stream)

    def plain_population(self, draw: int, rows: int, stream: int, whole: bool) -> Coded:
        dataset = self.run.dataset
        if not (whole or dataset.attrition):
            dataset = self._reweighted(np.bincount(self.rows, minlength=self.run.rows) * 1.0)
        return self._table(dataset, self.free[draw], rows, stream)

    def _reweighted(self, factors: np.ndarray) -> Dataset:
        return self.run.dataset.refitted(factors * self.run.dataset.weights)

    def _table(self, dataset: Dataset, free: np.ndarray, rows: int, stream: int) -> Coded:
        below = inside_unit(self.uniforms.population(free, rows, stream))
        context = draw_contexts(self.run, len(below), self.rng(Use.MARGINS, stream))
        own = free[self.run.template.size :]
        values = dataset.marginals.quantiles(own, below, 1 - below, context)
        return Coded.of(dataset.marginals.capped(values, context))
