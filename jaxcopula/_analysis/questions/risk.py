"""The value at risk and the expected shortfall of a weighted sum of columns, and their shares."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxcopula import _limits
from jaxcopula._analysis.questions import ends
from jaxcopula._analysis.questions.arguments import read_column, read_levels
from jaxcopula._analysis.questions.covariates import Contexts, read_covariates
from jaxcopula._analysis.questions.ensemble import Ensemble
from jaxcopula._analysis.questions.importance import LOT, Scores, TailSampler, Weighted
from jaxcopula._analysis.uniforms import Use
from jaxcopula._errors import InputError
from jaxcopula._fit import progress
from jaxcopula._numerics.arrays import take
from jaxcopula._numerics.threads import in_parallel
from jaxcopula._runs.run import Run
from jaxcopula._uncertainty.summaries import in_range_of
from jaxcopula._validate import check_count

Parts = Float[np.ndarray, "row column"]
"""Each column's part of each row's sum."""

_RAREST = 1e-9
_BATCH = 2 * LOT  # rows. The batches are independent, so their spread gives the error
_LEAST_BATCHES = 8
_NEAR = 1.25  # rows are near the value at risk if the share beyond them is within this factor of it
_MOST_AT_END = 0.1  # of a tail's rows, that may hold an empirical margin's last value unremarked
_ROUGH = 0.05  # an error, as a share of the result, that is warned of


def risk(
    ensemble: Ensemble, weights: object, levels: object, given: object, rows: int
) -> tuple[pd.DataFrame, list[str]]:
    """The results, and any warnings."""
    run = ensemble.run
    inner = read_levels("levels", levels, 0.5, 1 - _RAREST)
    chosen = _read_weights(run, weights)
    check_count("rows", rows, least=_LEAST_BATCHES * _BATCH, most=_limits.CELLS // len(chosen))
    rng = np.random.default_rng([ensemble.seed, Use.IMPORTANCE])
    contexts = Contexts.of(run, list(chosen), read_covariates(run, given, "risk"))
    total = _Sum(ensemble, chosen, contexts, rng)
    shapes = total.shapes()
    heaviest = shapes.max(0)
    likely = min(np.quantile(heaviest[ensemble.spread], 0.9), 0.8)
    fading = max(1 - max(heaviest[0], likely), 0.05)
    reach = 3 - np.log1p(-inner.max())
    sampler = TailSampler(ensemble, total.columns, total.sides, reach, fading, rows // _BATCH, rng)

    tables, doubts = {}, []
    for level in dict.fromkeys(inner.tolist()):
        sample = sampler.sample(lambda z: total.parts(0, z, total.drawn(len(z))).sum(1), 1 - level)
        tables[level], own = _at_level(total, sampler, sample, 1 - level, heaviest >= 1)
        doubts += own
    found = pd.concat(tables, names=["level"]).swaplevel(0, 1)
    found = found.iloc[np.argsort(pd.factorize(found.index.get_level_values(0))[0], kind="stable")]
    return found, list(dict.fromkeys(doubts)) + _infinite_doubts(total, shapes)


def _read_weights(run: Run, given: object) -> dict[int, float]:
    """By the columns' places, without those that are 0."""
    if given is None:
        given = [column.name for column in run.dataset.variables]
    if isinstance(given, str):
        given = [given]
    if isinstance(given, list | tuple | pd.Index):
        given = {run.columns[read_column(run, name)].name: 1 for name in given}
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            f"`weights` must list columns, or be a dict such as {{'a': 1, 'b': 0.5}}, "
            f"not {given!r}."
        )
    found = {}
    for name, weight in given.items():
        if not (isinstance(weight, int | float | np.number) and np.isfinite(weight)):
            raise InputError(f"The weight of {name!r} must be a finite number, not {weight!r}.")
        j = read_column(run, name)
        own = run.columns[j].categories
        if weight and own is not None and own.codes is None:
            raise InputError(
                f"Column {name!r} holds levels, which have no sum. Leave it out of `weights`."
            )
        found[j] = float(weight)
    if not any(found.values()):
        raise InputError("`weights` must give some column a weight other than 0.")
    return {j: weight for j, weight in sorted(found.items()) if weight}


class _Sum:
    def __init__(
        self,
        ensemble: Ensemble,
        weights: dict[int, float],
        contexts: Contexts,
        rng: np.random.Generator,
    ) -> None:
        self.ensemble = ensemble
        self.columns = list(weights)
        self.described = [ensemble.run.columns[j] for j in weights]
        self.weights = np.array([*weights.values()])
        self.sides = np.sign(self.weights).astype(int)
        self.margins = [ensemble.margin(j) for j in weights]
        self.contexts = contexts
        self.rng = rng

    def drawn(self, rows: int) -> np.ndarray:
        """A context for each row."""
        return self.rng.choice(self.contexts.size, rows, p=self.contexts.weights)

    def parts(self, draw: int, scores: Scores, contexts: np.ndarray) -> Parts:
        context = self.contexts.at(contexts)
        values = []
        for column, margin, z in zip(self.described, self.margins, scores.T, strict=True):
            own = margin.quantile(draw, special.ndtr(z), special.ndtr(-z), context)
            values.append(own.clip(*column.spec.caps(context, len(z))).clip(-1e290, 1e290))
        return self.weights * np.transpose(values)

    def shapes(self) -> Float[np.ndarray, "column draw"]:
        """Of the tails that make the sum large, unless they are capped."""
        found = np.zeros((len(self.columns), len(self.ensemble)))
        for own, column, margin, side in zip(
            found, self.described, self.margins, self.sides, strict=True
        ):
            caps = column.spec.caps(self.contexts.values, self.contexts.size)[int(side > 0)]
            rows = np.flatnonzero(np.isinf(caps))
            if len(rows):
                some = rows[:: -(-len(rows) // LOT)]
                own[:] = margin.tail_shapes(side, self.contexts.at(some), len(some))
        return found


def _at_level(
    total: _Sum, sampler: TailSampler, sample: Weighted, beyond: float, is_infinite: np.ndarray
) -> tuple[pd.DataFrame, list[str]]:
    """`is_infinite` says under which draws the sum has no mean."""
    ensemble = total.ensemble
    contexts = total.drawn(len(sample.weights))
    parts = total.parts(0, sample.scores, contexts)
    estimate = _measures(parts, sample.weights, beyond)
    count = len(parts) // _BATCH
    batches = zip(np.split(parts, count), np.split(sample.weights, count), strict=True)
    by_batch = np.array([_measures(*batch, beyond) for batch in batches])
    error = np.sqrt(((by_batch - estimate) ** 2).mean(0) / (count - 1))

    # The first batch stands for all, reweighted to each draw's copula.
    first = take(sample, slice(_BATCH))
    shown = progress.present()
    spread = range(len(ensemble))[ensemble.spread]
    shown.stage(f"Carrying the fit's uncertainty to the level {1 - beyond:.10g}", len(spread))

    def under(draw: int) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            ratios = np.exp(sampler.log_density(draw, first.scores) - first.log_density)
        own = total.parts(draw, first.scores, contexts[:_BATCH])
        shown.advance(1)
        return _measures(own, first.weights * np.nan_to_num(ratios, posinf=0), beyond)

    draws = np.tile(estimate, (len(ensemble), 1))
    rough = np.array(in_parallel(under, spread))
    draws[ensemble.spread] = rough if is_infinite[0] else _corrected(rough, by_batch[0], estimate)
    width = len(total.columns)
    draws[is_infinite, 1] = np.inf
    table = np.vstack([estimate, error, ensemble.ends(draws)]).T
    if is_infinite[0]:
        table[1, :2] = np.inf, np.nan
        table[-width:] = np.nan
    names = [column.name for column in total.described]
    labels: list[tuple[str, Hashable]] = [("value_at_risk", ""), ("expected_shortfall", "")]
    labels += [(f"share_of_{measure}", name) for measure, _ in labels for name in names]
    index = pd.MultiIndex.from_tuples(labels, names=["measure", "column"])
    doubts = _end_doubts(total, sample, parts.sum(1) >= estimate[0])
    if (table[:2, 1] > _ROUGH * abs(table[:2, 0])).any():
        doubts.append(
            f"At the level {1 - beyond:.10g} the simulation's `error` is over {_ROUGH:.0%} of the "
            "result. Raise `rows`."
        )
    return pd.DataFrame(table, index, ["estimate", "error", "lower_95", "upper_95"]), doubts


def _corrected(draws: np.ndarray, rough: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Without the error of their batch, which gives `rough` in place of `exact`."""
    is_positive = (draws > 0).all(0) & (rough > 0) & (exact > 0) & (np.arange(len(exact)) < 2)
    with np.errstate(all="ignore"):
        return np.where(
            is_positive, draws * exact / rough, in_range_of(draws, draws + exact - rough)
        )


def _measures(parts: Parts, weights: np.ndarray, beyond: float) -> Float[np.ndarray, " result"]:
    """The value at risk, the shortfall, and each column's share of the one and then of the other.

    Rows that tie at the value at risk make up what the tail lacks, all in the same proportion.
    """
    sums = parts.sum(1)
    order = np.argsort(-sums)
    running = weights[order].cumsum() / len(sums)
    places = np.searchsorted(running, [beyond / _NEAR, beyond, beyond * _NEAR], "right")
    high, value, low = sums[order[places.clip(max=len(sums) - 1)]]
    above, at = weights * (sums > value), weights * (sums == value)
    near = at if np.count_nonzero(at) > 1 else weights * ((sums >= low) & (sums <= high))
    with np.errstate(all="ignore"):
        in_tail = (above + at * (beyond * len(sums) - above.sum()) / at.sum()) @ parts
        shortfall = in_tail.sum() / (beyond * len(sums))
        return np.r_[value, shortfall, near @ parts / (near @ sums), in_tail / in_tail.sum()]


def _end_doubts(total: _Sum, sample: Weighted, is_in_tail: np.ndarray) -> list[str]:
    doubts = []
    weights = sample.weights * is_in_tail
    for column, side, z in zip(total.described, total.sides, sample.scores.T, strict=True):
        counts = column.margin.counts
        is_last = special.ndtr(-side * z) < counts[-1 if side > 0 else 0] / counts.sum()
        if ends.has_end(column, side) and weights @ is_last > _MOST_AT_END * weights.sum():
            doubts.append(ends.doubt(column, side))
    return doubts


def _infinite_doubts(total: _Sum, shapes: Float[np.ndarray, "column draw"]) -> list[str]:
    j = int(shapes[:, 0].argmax())
    if shapes[j, 0] >= 1:
        return [
            f"The tail of column {total.described[j].name!r} has the shape {shapes[j, 0]:.3g}. "
            "From 1 on the mean is infinite, and so is the expected shortfall. Use the value at "
            "risk."
        ]
    share = (shapes[:, total.ensemble.spread] >= 1).any(0).mean()
    if share > total.ensemble.run.dataset.design.tail:
        return [
            f"Under {share:.0%} of the fit's draws a tail is so heavy that the mean is infinite, "
            "so the interval of the expected shortfall has no upper end."
        ]
    return []
