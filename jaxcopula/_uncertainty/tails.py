"""The uncertainty of a Pareto tail: its posterior under a flat prior, on a grid.

A far quantile is very skewed in the shape. A normal limit or a bootstrap of the few values in a
tail gives intervals that end too low, and the likelihood itself does not.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcopula._data.dataset import Dataset
from jaxcopula._margins.pareto import SHAPES, Excesses, ParetoTail, tell_of_tail
from jaxcopula._uncertainty.directions import tail_influences

PREFIX = "tails["  # of their names in a summary
_NODES = 48  # along each side of the grid
_DROP = 12.0  # nats, past which the posterior is left out
_MOST_ROUNDS = 8
_MOST_CELLS = 2000  # past which near ones are merged
_SUMMARY_DRAWS = 4000
_GOLDEN = (5**0.5 - 1) / 2


class TailPosterior:
    def __init__(self, dataset: Dataset, j: int) -> None:
        column = dataset.columns[j]
        assert column.margin.tail is not None
        self.estimate = column.margin.tail
        low, high = column.spec.intervals(dataset.data.values[:, j], dataset.data.context)
        threshold = self.estimate.threshold
        self.excesses = cells = column.margin.excesses(low, high, dataset.weights, threshold)
        self.influences = tail_influences(column.margin, low, high, dataset.weights)
        power = 1.0
        if dataset.is_survey:
            power = self._power(dataset, tell_of_tail(low, high, threshold))
        if len(cells.low) > _MOST_CELLS:
            cells = cells.merged(digits=3)
        self.depths, self.shapes, self.chances = self._grid(
            cells._replace(weights=power * cells.weights)
        )

    def draws(self, steps: Float[np.ndarray, "draw 2"]) -> ParetoTail:
        """They cover the posterior evenly, and go in the order of these steps in the log scale and
        the shape. So where random weights gave the steps, they move with the other margins."""
        count = len(steps)
        first = (steps[:, 1].argsort().argsort() + 0.5) / count
        # The scale is ranked among draws of a like shape, so that the steps' skew plays no part.
        block = (first * count**0.5).astype(int)
        slope = steps[:, 0] @ steps[:, 1] / max(steps[:, 1] @ steps[:, 1], 1e-300)
        blocks = pd.Series(slope * steps[:, 1] - steps[:, 0]).groupby(block)
        ranks = blocks.rank(method="first").to_numpy() - (0.5 + block * _GOLDEN) % 1
        second = ranks / np.bincount(block)[block]
        by_shape = self.chances.sum(1)
        shapes = _spread(first, self.shapes, by_shape)
        rows = np.abs(shapes[:, None] - self.shapes).argmin(1)
        depths = np.empty(count)
        for row in np.unique(rows):
            depths[rows == row] = _spread(second[rows == row], self.depths, self.chances[row])
        return self.excesses.tail_at(depths, shapes)

    def _power(self, dataset: Dataset, rows: np.ndarray) -> float:
        """Of the likelihood, at which it has on average the variance that the design gives."""
        cells = self.excesses
        scores = cells.scores(self.estimate)
        by_row = np.zeros((len(rows), 2))
        by_row[rows] = cells.weights[:, None] * scores
        deviations = dataset.design.deviations(dataset.design.totals(by_row))
        ratio = np.linalg.pinv(by_row[rows].T @ scores) @ (deviations.T @ deviations)
        return 2 / np.trace(ratio)

    def _grid(
        self, cells: Excesses
    ) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, "shape depth"]]:
        """From the whole range, it closes in on the posterior's mass."""
        centre = self.excesses.place_of(self.estimate)
        spans = np.array([centre[0] + np.array([-4, 4]), SHAPES])
        for _ in range(_MOST_ROUNDS):
            steps = np.diff(spans)[:, 0] / _NODES
            depths, shapes = spans[:, :1] + steps[:, None] * (np.arange(_NODES) + 0.5)
            tails = (self.excesses.tail_at(depths[:, None], shape) for shape in shapes)
            logs = np.array([cells.log_likelihoods(tail) @ cells.weights for tail in tails])
            is_live = logs > logs.max() - _DROP
            live = [
                np.append(x[is_live.any(axis)], centre[axis])
                for axis, x in enumerate((depths, shapes))
            ]
            wanted = np.array(
                [
                    [x.min() - 2 * step, x.max() + 2 * step]
                    for x, step in zip(live, steps, strict=True)
                ]
            )
            wanted[1] = wanted[1].clip(*SHAPES)
            if (np.diff(wanted) > 0.7 * np.diff(spans)).all():
                break
            spans = wanted
        return depths, shapes, np.exp(logs - logs.max())


def _spread(u: np.ndarray, nodes: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """The quantiles at `u` of a law that is even around each of the evenly spaced nodes."""
    half = (nodes[1] - nodes[0]) / 2
    running = np.r_[0, chances.cumsum()]
    return np.interp(u * running[-1], running, np.r_[nodes[0] - half, nodes + half])


def name_of(column: object, parameter: str) -> str:
    return f"{PREFIX}{column}: {parameter}]"


def summary(dataset: Dataset) -> pd.DataFrame | None:
    """Each tail's estimates, with their posterior's spread."""
    rows = {}
    steps = np.random.default_rng(0).normal(size=(_SUMMARY_DRAWS, 2))
    tail = dataset.design.tail
    for j, column in enumerate(dataset.columns):
        if column.margin.tail is not None:
            drawn = TailPosterior(dataset, j).draws(steps)
            for name, estimate, own in zip(
                ("scale", "shape"), column.margin.tail[1:], drawn[1:], strict=True
            ):
                ends = np.quantile(own, [tail, 1 - tail])
                rows[name_of(column.name, name)] = [estimate, np.std(own), *ends]
    names = ["mean", "sd", "lower_95", "upper_95"]
    return pd.DataFrame.from_dict(rows, "index", columns=names) if rows else None
