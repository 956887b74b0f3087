"""Summaries that allow for estimated margins, and for the design of a survey."""

import dataclasses
import warnings

import numpy as np
import pandas as pd

from jaxcopula._errors import FitWarning
from jaxcopula._numerics.threads import blas_threads_for
from jaxcopula._optimise import standard_errors
from jaxcopula._posterior.naming import Naming, scalar_draws
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._runs.run import Run
from jaxcopula._uncertainty import tails
from jaxcopula._uncertainty.influence import Influence, influence_of, telling_rows
from jaxcopula._uncertainty.response import square_root

SPREAD = ["sd", "lower_95", "upper_95"]
_PAIRS_A_DRAW = 4  # of steps
_LEAST_PAIRS = 250
_MOST_NUMBERS = 1 << 23  # of all the moved draws together
_NO_SLOPE = (
    "The likelihood has no finite slope at the estimate, so the summary has no intervals. Look for "
    "columns that are copies of each other, or fit a simpler model."
)


def with_design(run: Run) -> Run:
    """A new run, whose `summary` takes the margins as known but allows for clusters and strata."""
    if run.dataset.design.is_simple:
        return run
    return dataclasses.replace(run, summary=_summary(run, with_margins=False))


def with_tails(run: Run) -> Run:
    """A new run, whose summaries end with the parameters of any Pareto tails."""
    own = tails.summary(run.dataset)
    if own is None:
        return run
    estimated = None if run.estimated is None else _joined(run.estimated, own)
    return dataclasses.replace(run, summary=_joined(run.summary, own), estimated=estimated)


def _joined(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([first, second]).rename_axis("parameter") if len(second) else first


def with_estimated(run: Run) -> Run:
    """The run with its `estimated` summary, which is worked out when it is first wanted."""
    if run.estimated is not None:
        return run
    dataset = run.dataset
    is_held = dataset.has_parameters and run.settings["two_stage"]
    only_weights = dataset.is_survey and dataset.design.is_simple
    if dataset.ranked or is_held or only_weights:
        return dataclasses.replace(run, estimated=_summary(run, with_margins=True))
    return dataclasses.replace(run, estimated=run.summary)


def widened(draws: np.ndarray, factor: float, centre: np.ndarray | None = None) -> np.ndarray:
    """Draws (draw, number) stretched about their mean, and moved to have the mean `centre`."""
    if factor == 1 and centre is None:
        return draws
    is_seen = ~np.isnan(draws)
    mean = np.where(is_seen, draws, 0).sum(0) / is_seen.sum(0).clip(min=1)
    return in_range_of(draws, (mean if centre is None else centre) + factor * (draws - mean))


def in_range_of(draws: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """A number whose `draws` keep to one side of -1, 0 or 1 still does once it is `moved`, as a
    correlation or a share must."""
    for limit in -1, 0, 1:
        moved = np.where((draws < limit).any(0), moved, moved.clip(min=limit))
        moved = np.where((draws > limit).any(0), moved, moved.clip(max=limit))
    return moved


def _summary(run: Run, with_margins: bool) -> pd.DataFrame:
    is_tail = np.array([name.startswith(tails.PREFIX) for name in run.summary.index], bool)
    of_tails = run.summary[is_tail]
    run = dataclasses.replace(run, summary=run.summary[~is_tail])
    with run.as_fitted(), blas_threads_for(len(run.geometry.centre)):
        rows = telling_rows(run, np.random.default_rng(0))
        influence = influence_of(run, rows) if with_margins else Influence(run, rows, False)
        columns = [str(column.name) for column in run.columns]
        bare = Posterior(run.template, None, run.prior)  # type: ignore[arg-type]
        naming = Naming(bare, run.spec, columns, run.dataset.marginals)
        if np.isfinite(influence.covariance).all():
            spread = (_of_posterior if run.is_posterior else _of_maximum)(run, naming, influence)
        else:
            warnings.warn(_NO_SLOPE, FitWarning, stacklevel=2)
            spread = np.full(len(SPREAD), np.nan)
    summary = run.summary.copy()
    summary[SPREAD] = np.where(summary[SPREAD].isna(), np.nan, spread)
    return _joined(summary, of_tails)


def _of_maximum(run: Run, naming: Naming, influence: Influence) -> np.ndarray:
    _, centre, root = run.geometry
    kept = influence.kept @ root
    root = square_root(kept @ kept.T + influence.covariance)
    widening = run.dataset.design.widening
    found = standard_errors.summarise(naming, centre, root, root[:, :0], widening)
    return found[SPREAD].to_numpy()


def _of_posterior(run: Run, naming: Naming, influence: Influence) -> np.ndarray:
    """Each of the kept draws takes steps in opposite pairs, and is then named beside itself."""
    known = run.summary
    draws = run.geometry.draws
    pairs = max(min(_MOST_NUMBERS // (3 * len(known)), _PAIRS_A_DRAW * len(draws)), _LEAST_PAIRS)
    pairs -= pairs % len(draws) if pairs > len(draws) else 0
    free = draws[np.arange(pairs) * len(draws) // pairs]
    noise = np.random.default_rng(0).normal(size=free.shape)
    steps = noise / np.sqrt((noise**2).mean(0)) @ square_root(influence.covariance)
    stacked = np.vstack([free, influence.moved(free, steps), influence.moved(free, -steps)])
    numbers = scalar_draws(naming.labelled(stacked[None]))[:, 0].T
    before, after = numbers[:pairs], numbers[pairs:]
    if run.dataset.is_survey:
        ends = widened(after, run.dataset.design.widening, known["mean"].to_numpy())
        return np.column_stack([after.std(0), *_ends(ends)])
    # The run has more draws than it keeps, so only the change is taken from these.
    growth = after.std(0) / before.std(0).clip(min=1e-300)
    ends = known[SPREAD[1:]].to_numpy().T
    least, most = np.minimum(after.min(0), ends[0]), np.maximum(after.max(0), ends[1])
    moved = (ends + _ends(after) - _ends(before)).clip(least, most)
    return np.column_stack([known["sd"] * growth, *moved])


def _ends(draws: np.ndarray) -> np.ndarray:
    return np.quantile(draws, [0.025, 0.975], axis=0)
