"""How the estimates would move if the margins did.

A fit takes its margins as known, which understates the spread of its parameters. So each posterior
draw takes one Newton step to suit its own bootstrapped margins. The step is linear in the change of
the margins' normal scores, and the posterior's gradient feels only the smooth part of that change.
A few directions a column therefore serve any number of draws.
"""

import dataclasses
from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxcopula._cells.cells import Cells
from jaxcopula._cells.chunked import ChunkedCells, chunk_count
from jaxcopula._margins.empirical import to_cells
from jaxcopula._numerics.threads import in_parallel
from jaxcopula._posterior import sensitivity
from jaxcopula._runs.run import Run


class _Directions:
    """Smooth changes to the normal scores of the borders between a margin's values."""

    def __init__(self, counts: np.ndarray) -> None:
        self.total = counts.sum()
        self.scores = z = _borders(counts)
        u = special.ndtr(z)
        self.basis = np.column_stack([z**0, z, np.cos(np.pi * u), np.cos(2 * np.pi * u)])
        self.basis = self.basis[:, : len(z)] * min(0.2 / self.total**0.5, 0.01)
        weights = np.sqrt(counts[1:] + counts[:-1])
        self.projection = np.linalg.pinv(self.basis * weights[:, None], 1e-6) * weights

    def counts(self, direction: int) -> np.ndarray:
        moved = special.ndtr(self.scores + self.basis[:, direction])
        return self.total * np.diff(moved, prepend=0.0, append=1.0)

    def coordinates(self, counts: np.ndarray) -> np.ndarray:
        return self.projection @ (_borders(counts[: len(self.scores) + 1]) - self.scores)


def _borders(counts: np.ndarray) -> np.ndarray:
    running = counts.cumsum(-1)
    return special.ndtri(running[..., :-1] / running[..., -1:])


def newton_steps(
    run: Run, rows: np.ndarray, counts: Iterable[np.ndarray]
) -> Float[np.ndarray, "draw free"]:
    """Centred over the draws: the share of each step that is due to the given `rows`.

    `counts` has an array (column, value) for each draw, over the values that those rows hold.
    """
    _, centre, root = run.geometry
    values = run.values[rows]
    even = np.ones(len(rows))
    margins = [c.refitted(x, {}, even).margin for c, x in zip(run.columns, values.T, strict=True)]
    directions = [_Directions(margin.counts) for margin in margins]
    count = chunk_count(len(rows), len(margins))
    chunked = ChunkedCells.deal(lambda some: to_cells(margins, values[some]), even, count)
    gradient = sensitivity.gradient_at(run.template, run.prior, chunked, centre)
    at_sample = gradient(chunked.chunks)  # this also compiles, before the threads ask

    def slope(job: tuple[int, int]) -> np.ndarray:
        j, direction = job
        margin = dataclasses.replace(margins[j], counts=directions[j].counts(direction))
        moved = [
            _with_column(cells, j, to_cells([margin], values[number::count, [j]]))
            for number, cells in enumerate(chunked.chunks)
        ]
        return gradient(moved) - at_sample

    jobs = [(j, k) for j, each in enumerate(directions) for k in range(each.basis.shape[1])]
    amounts = np.array(
        [np.concatenate([*map(_Directions.coordinates, directions, each)]) for each in counts]
    )
    steps = (amounts - amounts.mean(0)) @ np.array(in_parallel(slope, jobs)) @ root @ root.T
    # Along a flat direction a Newton step can reach far beyond the posterior's mass.
    return steps / np.maximum(1.0, np.abs(steps).max(1, keepdims=True) * run.rows / len(rows))


def _with_column(cells: Cells, place: int, column: Cells) -> Cells:
    def put(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
        whole = np.array(whole)
        whole[: len(part), place] = np.asarray(part)[:, 0]
        return whole

    return jax.tree.map(put, cells, column)
