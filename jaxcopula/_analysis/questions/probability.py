"""The probability of one box, or of any of its sides, given another box or a point."""

import collections
import itertools
from collections.abc import Hashable
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from jaxcopula._analysis.questions import ends
from jaxcopula._analysis.questions.boxes import Boxes, Chances, log_chances
from jaxcopula._analysis.questions.covariates import FEW, Contexts
from jaxcopula._analysis.questions.ensemble import ESTIMATE, Ensemble
from jaxcopula._analysis.questions.shares import SAMPLE, sample_share
from jaxcopula._data.columns import Column
from jaxcopula._data.conditions import Box, read_box
from jaxcopula._errors import InputError
from jaxcopula._margins.detect import matches_atom
from jaxcopula._margins.spec import next_to
from jaxcopula._numerics.logspace import Prob
from jaxcopula._runs.run import Run

_MOST_BOXES = 1024
_ROUGH = 0.01  # an error, as a share of the answer, that is warned of
_OPEN = -np.inf, np.inf

Range = Float[np.ndarray, "2 context"]
"""The least and the greatest of a column's true values. It is empty if it runs backwards."""


def probability(
    ensemble: Ensemble, box: object, given: object, how: str
) -> tuple[pd.Series, list[str]]:
    """The result, and any warnings."""
    run = ensemble.run
    event = read_box(run.dataset, box, covariates=False)
    condition = read_box(run.dataset, given, covariates=True)
    question = _Question.of(run, event, condition, is_any=how == "any")
    contexts = Contexts.of(run, question.columns, condition)
    if contexts.size > FEW:
        totals, errors = _over_many(ensemble, question, contexts)
    else:
        totals, errors = _averaged(
            _chances(ensemble, question, contexts, slice(None)), contexts.weights
        )
    with np.errstate(invalid="ignore"):
        chances = np.exp(totals[:, :1] - totals[:, 1:]).clip(max=1)
    mean, lower, upper = ensemble.summary(chances)[:, 0]
    error = (chances[:, 0] * errors.sum(1))[ensemble.estimates].mean()

    doubts = _end_doubts(run, event) + _end_doubts(run, condition)
    if doubts and mean == 0:
        upper = np.nan
    doubts += _limit_doubts(run, event) + _limit_doubts(run, condition)
    if np.isnan(mean):
        doubts.append("Under the fit, `given` has no chance, so nothing follows from it. Widen it.")
    elif mean == 0 and upper > 0:
        doubts.append(
            "At the estimates a fitted tail ends before the box begins, so its chance is 0. The "
            "data allow a longer tail, so quote the interval."
        )
    elif error > _ROUGH * mean:
        doubts.append(
            f"The probability could be worked out only to within {error / mean:.0%}, as `error` "
            "shows. Name fewer columns, or widen the box."
        )
    values = [mean, lower, upper, *_in_sample(run, event, condition, how), error]
    return pd.Series(values, [*ESTIMATE, *SAMPLE, "error"], name="probability"), list(
        dict.fromkeys(doubts)
    )


class _Question(NamedTuple):
    run: Run
    columns: list[int]
    event: Box
    condition: Box
    is_any: bool

    @classmethod
    def of(cls, run: Run, event: Box, condition: Box, is_any: bool) -> Self:
        """It is about the columns that either box bounds, or if there are none about the first."""
        bounded = {name for box in (event, condition) for name in box if box[name] != _OPEN}
        bounded |= set(event) if is_any else set()
        columns = [j for j, column in enumerate(run.columns) if column.name in bounded]
        return cls(run, columns or [0], event, condition, is_any)

    def boxes(
        self, contexts: Contexts
    ) -> tuple[Float[np.ndarray, "box column 2 context"], Bool[np.ndarray, " column"]]:
        """Boxes that share no point and together make up the event within the condition, and last
        the condition itself. Also the columns that it fixes at a continuous value."""
        columns = [self.run.columns[j] for j in self.columns]
        event, condition = (
            np.array([_true_range(c, box.get(c.name, _OPEN), contexts) for c in columns])
            for box in (self.event, self.condition)
        )
        is_point = np.array([_is_point(*each) for each in zip(columns, condition, strict=True)])
        parts = event[None]
        if self.is_any:
            owners = self.run.dataset.owners[self.columns]
            is_named = np.array([column.name in self.event for column in columns])
            sides = [np.flatnonzero(is_named & (owners == k)) for k in np.unique(owners[is_named])]
            parts = _by_first_side(event, sides)
        lows = np.maximum(parts[:, :, 0], condition[:, 0])
        highs = np.minimum(parts[:, :, 1], condition[:, 1])
        return np.concatenate([np.stack([lows, highs], axis=2), condition[None]]), is_point


def _true_range(column: Column, side: tuple[float, float], contexts: Contexts) -> Range:
    """A range that holds a censoring limit takes in all that is recorded there. One that lies
    wholly beyond a fixed limit asks about the true values."""
    spec = column.spec
    atoms = spec.atoms or () if spec.is_parametric else ()
    low, high = (next((a for a in atoms if matches_atom(end, a)), end) for end in side)
    if spec.tail and low == high == spec.censor_above:
        high = np.inf
    floor, ceiling = spec.caps(contexts.values, contexts.size)
    least = np.where((low <= floor) & (floor <= high), -np.inf, low)
    most = np.where((low <= ceiling) & (ceiling <= high), np.inf, high)
    is_empty = isinstance(spec.censor_below, str) & (high < floor)
    is_empty |= isinstance(spec.censor_above, str) & (low > ceiling)
    return np.where(is_empty, [[np.inf], [-np.inf]], [least, most])


def _is_point(column: Column, own: Range) -> bool:
    low, high = own[:, own[0] <= own[1]]
    if not len(low) or (low < high).any() or column.spec.is_discrete:
        return False
    if column.spec.is_parametric:
        return low[0] not in (column.spec.atoms or ())
    margin = column.margin
    if margin.tail is not None and low[0] > margin.tail.threshold:
        return True
    return not (low[0] in margin.values[margin.is_atom] or margin.is_atom.all())


def _by_first_side(event: np.ndarray, sides: list[np.ndarray]) -> np.ndarray:
    """Boxes in which a side holds and none before it does. Nothing then has to be subtracted.

    A side is one column, or the cells of a level, all of which must hold.
    """
    whole = np.broadcast_to(np.array(_OPEN)[:, None], event[0].shape)
    failures = [
        [
            {k: event[k] for k in side[:turn]} | {j: outside}
            for turn, j in enumerate(side)
            for outside in _outside(event[j])
        ]
        for side in sides
    ]
    found = []
    for turn, side in enumerate(sides):
        for earlier in itertools.product(*failures[:turn]):
            chosen = collections.ChainMap({j: event[j] for j in side}, *earlier)
            found.append([chosen.get(k, whole) for k in range(len(event))])
            if len(found) > _MOST_BOXES:
                raise InputError(
                    f"With how='any', this box falls into over {_MOST_BOXES} parts, since each "
                    "range with two ends doubles them. Leave one end of most ranges open."
                )
    return np.array(found or [[whole[::-1]] * len(event)])


def _outside(own: Range) -> list[Range]:
    """The ranges below and above one, unless they are empty. All lies below an empty one."""
    low, high = own
    with np.errstate(invalid="ignore"):
        under = np.where(low > high, np.inf, np.where(low == -np.inf, low, next_to(low, -1)))
        over = np.where((low > high) | (high == np.inf), np.inf, next_to(high, 1))
    parts = [np.full_like(low, -np.inf), under], [over, np.full_like(low, np.inf)]
    return [np.array(part) for part in parts if (part[0] < part[1]).any()]


def _chances(ensemble: Ensemble, question: _Question, contexts: Contexts, draws: slice) -> Chances:
    """Of the event within the condition, and of the condition, as (draw, 2, context)."""
    ranges, is_point = question.boxes(contexts)
    is_certain = (ranges[-1, :, 0] == -np.inf).all() and (ranges[-1, :, 1] == np.inf).all()
    ranges = ranges[:-1] if is_certain else ranges
    count = len(ranges)
    context = contexts.repeated(count)
    log_density = np.zeros(1)
    bounds = []
    for place, j in enumerate(question.columns):
        margin = ensemble.margin(j).only(draws)
        low, high = (ranges[:, place, side].ravel() for side in (0, 1))
        if is_point[place]:
            u, own = margin.points(np.where(low == high, low, 0.0), context)
            log_density = log_density + np.where(low == high, own, -np.inf)
            bounds.append([u, u])
        else:
            bounds.append([margin.tails(low, False, context), margin.tails(high, True, context)])
    lower, upper = map(Prob._make, np.stack(bounds, axis=-1)[:, :, :, None])
    boxes = Boxes(lower, upper, is_point)
    logs, errors = log_chances(ensemble, ensemble.free[draws], [question.columns], boxes)
    by_box = np.reshape([logs[:, 0] + log_density, errors[:, 0]], (2, -1, count, contexts.size))
    if is_certain:
        by_box = np.pad(by_box, [(0, 0), (0, 0), (0, 1), (0, 0)])
    parts = Chances(*by_box[:, :, :-1].swapaxes(2, 3))
    event = _averaged(parts, np.ones(parts.logs.shape[-1]))
    return Chances(*np.stack([event, by_box[:, :, -1]], axis=2))


def _averaged(chances: Chances, weights: np.ndarray) -> Chances:
    """The weighted sum over the last axis."""
    with np.errstate(all="ignore"):
        logs = chances.logs + np.log(weights)
        total = special.logsumexp(logs, axis=-1)
        shares = np.nan_to_num(np.exp(logs - total[..., None]))
    return Chances(total, (shares * chances.errors).sum(-1))


def _over_many(ensemble: Ensemble, question: _Question, contexts: Contexts) -> Chances:
    """The central point is evaluated in every context. The draws' ratios to it come from a few."""
    central = Chances(*(part[0] for part in _chances(ensemble, question, contexts, slice(1))))
    exact = _averaged(central, contexts.weights)
    with np.errstate(invalid="ignore"):
        few = contexts.telling(np.nan_to_num(np.exp(central.logs - exact.logs[:, None])))
        logs, errors = _averaged(_chances(ensemble, question, few, slice(None)), few.weights)
        shift = np.nan_to_num(exact.logs - logs[0], posinf=0, neginf=0)
    return Chances(logs + shift, np.maximum(errors, exact.errors))


def _in_sample(run: Run, event: Box, condition: Box, how: str) -> list[float]:
    """Rows that lack a named cell do not count."""
    dataset = run.dataset
    values: dict[Hashable, np.ndarray] = dict(dataset.data.context.items())
    owners: dict[Hashable, Hashable] = {}
    for column, owner, x in zip(run.columns, dataset.owners, run.values.T, strict=True):
        owners[column.name] = dataset.variables[owner].name
        is_after_yes = np.isnan(x) & ~np.isnan(run.values[:, dataset.firsts[owner]])
        values[column.name] = np.where(is_after_yes, 0.0, x)

    def sides(box: Box) -> np.ndarray:
        found: dict[Hashable, np.ndarray] = {}
        for name, (low, high) in box.items():
            side = owners.get(name, name)
            found[side] = found.get(side, True) & (values[name] >= low) & (values[name] <= high)
        return np.reshape([*found.values()], (len(found), run.rows)).astype(bool)

    tries = sides(dict.fromkeys(event, _OPEN) | condition).all(0)
    holds = sides(event).any(0) if how == "any" else sides(event).all(0)
    return sample_share(run.dataset, np.array(tries & holds, float), np.array(tries, float))


def _end_doubts(run: Run, box: Box) -> list[str]:
    found = []
    for column in run.columns:
        low, high = box.get(column.name, _OPEN)
        if ends.is_past(column, 1, high if np.isfinite(high) else low):
            found.append(ends.doubt(column, 1))
        if ends.is_past(column, -1, high):
            found.append(ends.doubt(column, -1))
    return found


def _limit_doubts(run: Run, box: Box) -> list[str]:
    found = []
    for column in filter(lambda column: column.spec.is_parametric, run.columns):
        own = np.array([end for end in box.get(column.name, ()) if np.isfinite(end)])
        for side, limit in (-1, column.spec.censor_below), (1, column.spec.censor_above):
            if isinstance(limit, float) and (side * (own - limit) > 0).any():
                found.append(
                    f"Column {column.name!r} is censored at {limit:.10g}. A range that holds that "
                    "limit takes in all values beyond it, as they are recorded there. A range that "
                    "lies wholly beyond it is of the true values, as `cdf` is."
                )
    return found
