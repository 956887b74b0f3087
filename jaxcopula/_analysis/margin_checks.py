"""How margins that have parameters compare with their columns."""

import numpy as np
import pandas as pd
import scipy  # which loads the slow `scipy.stats` when it is first used

from jaxcopula._analysis.measures import simulator_for
from jaxcopula._analysis.replicates import truncation_windows
from jaxcopula._cells.cells import Kind
from jaxcopula._data.design import Design
from jaxcopula._margins.marginals import Data
from jaxcopula._margins.tilted import Tilted
from jaxcopula._runs.run import Run

_MOST_ROWS = 50_000
_REPLICATES = 20
_GRID = np.linspace(0, 1, 201)[1:-1]
_SUSPECT_Z = 4


def if_parametric(run: Run) -> pd.DataFrame | None:
    """`parametric_fit`, if the run has any such margin."""
    if not any(column.spec.is_parametric for column in run.columns):
        return None
    with run.as_fitted():
        return parametric_fit(run)


def parametric_fit(run: Run) -> pd.DataFrame:
    """The greatest gap between each parametric column's probability transform and the uniform law.

    A discrete or censored cell is spread over its interval. The limit is Kolmogorov's at 5%, which
    is cautious, since the margin was fitted to these cells. Where truncation or gaps select the
    cells that are seen, the transform is taken through its law among those of replicates.
    """
    replicates = simulator_for(run, 40, 0).replicates(False)
    data = replicates.data
    if not replicates.are_selected:  # then nothing is simulated, and more rows cost little
        data = run.dataset.data[:: -(-run.rows // _MOST_ROWS)]
    free = run.geometry.draws.mean(0)
    cells = run.dataset.cells(data, free[run.template.size :])
    window = truncation_windows(run, data, free)
    start, width = np.exp(window.lower.log), np.exp(window.log_width)
    low, high = ((np.exp(bound.log) - start) / width for bound in (cells.lower, cells.upper))
    if replicates.are_selected:
        rng = np.random.default_rng(0)
        drawn = [replicates.with_uniforms(free, draw, rng) for draw in range(_REPLICATES)]
        seen = np.hstack([table.seen for table, _ in drawn])
        transforms = np.vstack([(u.T - start) / width for _, u in drawn])
        for j, own in enumerate(transforms.T):
            law = np.sort(own[seen[j]])
            low[:, j], high[:, j] = np.searchsorted(law, [low[:, j], high[:, j]]) / len(law)
    found = {}
    for j, column in enumerate(run.columns):
        if column.spec.is_parametric:
            seen = (cells.kind[:, j] != Kind.MISSING) & ~np.isnan(data.values[:, j])
            w = np.ones(seen.sum()) if data.weights is None else data.weights[seen]
            spans = np.maximum(high[seen, j] - low[seen, j], 1e-12)
            below = ((_GRID[:, None] - low[seen, j]) / spans).clip(0, 1)
            gap = np.abs(below @ w / w.sum() - _GRID).max()
            limit = 1.358 * np.linalg.norm(w) / w.sum()
            if data.clusters is not None:
                limit *= _design_factor(data[seen], below.T * w[:, None], w)
            found[str(column.name)] = column.kind, gap, limit, gap > limit
    names = ["family", "largest_gap", "limit_95", "misfit"]
    return pd.DataFrame.from_dict(found, "index", columns=names).rename_axis("column")


def _design_factor(data: Data, below: np.ndarray, weights: np.ndarray) -> float:
    """How much clusters widen the spread of the weighted shares `below`, which is (row, point)."""
    design = Design.of(data)
    centred = below - np.outer(weights, below.sum(0) / weights.sum())
    effect = (design.deviations(design.totals(centred)) ** 2).sum() / (centred**2).sum()
    return max(effect, 1.0) ** 0.5


def attrition_moves(run: Run) -> pd.DataFrame:
    """Where re-estimating each empirical margin moved it most, and how far."""
    marginals = run.dataset.marginals
    found = {}
    free = run.geometry.draws[:, run.template.size :]
    for column, own, index in zip(run.columns, marginals.columns, marginals.index, strict=True):
        if isinstance(own, Tilted) and column.whole is None:
            values = np.unique(column.margin.quantile(_GRID))
            before = column.margin.bounds(np.full(len(values), -np.inf), values)[1]
            after = np.array([own.share(free[:, index], share) for share in before])
            k = np.abs(after.mean(1) - before).argmax()
            ends = np.quantile(after[k], [0.025, 0.975])
            mean = after[k].mean()
            found[str(column.name)] = values[k], before[k], mean, *ends, mean - before[k]
    names = ["up_to", "observed_share", "mean", "lower_95", "upper_95", "moved"]
    return pd.DataFrame.from_dict(found, "index", columns=names).rename_axis("column")


def selective_gaps(run: Run) -> tuple[str, str] | None:
    """An empirical column whose gaps depend on the values of the column before it, and that one.

    Its margin is then biased. `Gaps.are_selective` asks less: whether any column's gaps depend on
    any values, however few the gaps are.
    """
    order = run.periods or run.dataset.ordered
    for before, j in zip(order[-1:] + order[:-1], order, strict=True):
        x = run.values[:, before]
        gone = np.isnan(run.values[:, j])
        groups = [x[chosen & ~np.isnan(x)] for chosen in (gone, ~gone)]
        if run.columns[j].spec.is_parametric or gone.mean() <= 0.03 or min(map(len, groups)) < 10:
            continue
        if abs(scipy.stats.ranksums(*groups).statistic) > _SUSPECT_Z:
            return str(run.columns[j].name), str(run.columns[before].name)
    return None
