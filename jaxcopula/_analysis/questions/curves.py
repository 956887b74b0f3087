"""One column's distribution given the rest of each row, on the scale of normal scores.

On that scale a Gaussian copula's is a straight line, and the others bend gently. So a few nodes
serve, once they lie where the row's own distribution does.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from jaxcopula._analysis.questions.ensemble import Ensemble
from jaxcopula._cells.cells import Cells, Steps
from jaxcopula._cells.groups import capacity, padded_size
from jaxcopula._copulas import partial
from jaxcopula._copulas.elliptical.sizes import Counts
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.splits import Query, Splits
from jaxcopula._margins.formula import Context
from jaxcopula._margins.marginals import Intervals
from jaxcopula._numerics.arrays import on_cpu, replace, take
from jaxcopula._numerics.programs import brief_program, program
from jaxcopula._numerics.quadrature import sobol
from jaxcopula._numerics.roots import monotone_cubic

ByRow = Float[np.ndarray, "row node"]

FARTHEST = 30.0  # normal score
_LOT = 32  # nodes in one call
_POINTS = 256  # for a row's discrete cells, over all the draws
_LEAST_POINTS = 16
_LOT_ROWS = 1024
_LOT_NUMBERS = 1 << 22
_STRAIGHT = (
    5.0  # the conditional score past which rounding takes over, and a curve goes straight on
)
_NODES = 28  # which leave room in a call for two atoms
_LADDER = 2.4 * np.sinh(np.linspace(-1.6, 1.6, 64))  # conditional scores
_FIRST_NODES = 2.2 * np.sinh(np.linspace(-3.2, 3.2, _LOT))


class Curve(NamedTuple):
    """Each row's conditional scores at some of the column's own."""

    nodes: ByRow
    scores: ByRow

    @classmethod
    def through(cls, nodes: ByRow, below: ByRow) -> "Curve":
        scores = np.maximum.accumulate(special.ndtri(below.clip(1e-12, 1 - 1e-12)), axis=1)
        return cls(nodes, scores + 1e-9 * np.arange(nodes.shape[1]))

    def inverse(self, scores: np.ndarray) -> ByRow:
        """The column's own scores at these conditional ones."""
        wanted = np.broadcast_to(scores, (len(self.nodes), scores.shape[-1]))
        return np.asarray(_inverse(self, wanted)).clip(-FARTHEST, FARTHEST)

    def better_nodes(self, wanted: Float[np.ndarray, " level"]) -> ByRow:
        """Even steps along the curve, which also cross any gap between two modes. The node that is
        nearest to each `wanted` conditional score is moved to it."""
        z, aims = np.split(self.inverse(np.r_[_LADDER, wanted]), [len(_LADDER)], axis=1)
        across = (
            np.nan_to_num(np.diff(z)).clip(min=0)
            * np.exp(-(((_LADDER[1:] + _LADDER[:-1]) / 2) ** 2) / 18)
            + 1e-12
        )
        steps = across / across.sum(1, keepdims=True) + 1 / across.shape[1]
        # Each row's lengths go on from the last row's, so that one interpolation serves them all.
        starts = 3.0 * np.arange(len(z))[:, None]
        lengths = starts + np.c_[np.zeros(len(z)), steps.cumsum(1)]
        nodes = np.interp(
            starts + np.linspace(0, 2, _NODES), lengths.ravel(), np.nan_to_num(z).ravel()
        )
        np.put_along_axis(nodes, abs(nodes[:, None] - aims[..., None]).argmin(2), aims, axis=1)
        return np.sort(nodes, axis=1)


class Lot(NamedTuple):
    """Some of a table's rows, repeated to fill a shape, and the most cells that such rows have."""

    rows: Int[np.ndarray, " row"]
    steps: Steps
    unknown: int
    discrete: int


class Conditioner:
    """For a table in which `column` is missing, under the ensemble's estimates."""

    def __init__(
        self, ensemble: Ensemble, column: int, intervals: Intervals, context: Context
    ) -> None:
        self.ensemble = ensemble
        self.column = column
        self.draws = range(len(ensemble))[ensemble.estimates]
        self.marginals = ensemble.run.dataset.marginals
        self.dim = intervals[0].shape[1]
        self.observed = None
        if self.marginals.size:
            is_wanted = np.arange(self.dim) == column
            self.observed = self.marginals.observe(intervals, context, complete=is_wanted)
            self.kind = np.asarray(self.observed.kind)
        else:
            self.cells = jax.device_get(self.marginals.cells(intervals, context, np.zeros(0)))
            self.kind = np.asarray(self.cells.kind)
        self.points = max(_POINTS // padded_size(len(self.draws)), _LEAST_POINTS)

    def lots(self) -> Iterator[Lot]:
        """Rows that have no discrete cell go apart, since they need no simulation."""
        unknown, discrete = Counts.of(self.kind)
        for chosen in discrete == 0, discrete > 0:
            rows = np.flatnonzero(chosen)
            if not len(rows):
                continue
            rows = rows[np.argsort(discrete[rows], kind="stable")]
            size = capacity(unknown[rows], self.dim)
            width = int(discrete[rows].max())
            work = self.ensemble.template.traits.work_a_cell
            each = self.dim * max(size, work) + (width + _LOT) * self.points * (width > 0)
            room = min(_LOT_NUMBERS // each, _LOT_ROWS) * (1 if on_cpu() else 16)
            count = min(max(padded_size(len(rows)), 64), padded_size(max(room, 1)))
            steps = Steps.of(self.kind[rows])
            for first in range(0, len(rows), count):
                yield Lot(np.resize(rows[first : first + count], count), steps, size, width)

    def nodes(self, lot: Lot, levels: Float[np.ndarray, " level"]) -> ByRow:
        """Which span each row's distribution at the central point."""
        cells = self._cells(lot, 0)
        nodes = np.tile(_FIRST_NODES, (len(lot.rows), 1))
        for _ in range(2):
            below = self._splits(lot, cells, 0, nodes, stretch=0).below
            nodes = Curve.through(nodes, np.asarray(below)).better_nodes(special.ndtri(levels))
        return nodes

    def below(self, lot: Lot, scores: Float[np.ndarray, "#draw row node"]) -> ByRow:
        """The chance of lying under each score. A draw counts by the row's likelihood under it."""
        by_draw = np.broadcast_to(scores, (len(self.draws), *scores.shape[1:]))
        total = np.full(len(lot.rows), -np.inf)
        found = np.zeros(scores.shape[1:])
        for stretch, (draw, own) in enumerate(zip(self.draws, by_draw, strict=True)):
            cells = self._cells(lot, draw)
            logs, below = self._splits(lot, cells, draw, own, stretch)
            logs = np.nan_to_num(logs - np.sum(cells.log_width, 1), nan=-np.inf, neginf=-np.inf)
            total = np.logaddexp(total, logs)
            with np.errstate(invalid="ignore"):
                share = np.nan_to_num(np.exp(logs - total))[:, None]
            found += share * (np.nan_to_num(below) - found)
        return np.where(np.isfinite(total)[:, None], found, np.nan)

    def _cells(self, lot: Lot, draw: int) -> Cells:
        if self.observed is None:
            return replace(take(self.cells, lot.rows), steps=lot.steps)
        free = self.ensemble.free[draw, self.ensemble.template.size :]
        return replace(self.marginals.fixed(take(self.observed, lot.rows), free), steps=lot.steps)

    def _splits(self, lot: Lot, cells: Cells, draw: int, scores: ByRow, stretch: int) -> Splits:
        count = scores.shape[1]
        plain = special.ndtr(scores)
        if self.dim == 1:
            return Splits._make([np.zeros(len(scores)), plain])
        template = self.ensemble.template
        free = self.ensemble.free[draw, : template.size]
        lines = sobol(lot.discrete + 1, self.points * len(self.draws))
        uniforms = lines[:, stretch * self.points : (stretch + 1) * self.points]
        padded = np.pad(
            np.nan_to_num(scores).clip(-FARTHEST, FARTHEST), ((0, 0), (0, -count % _LOT))
        )
        found = []
        for part in np.split(padded, padded.shape[1] // _LOT, axis=1):
            query = Query._make([np.int32(self.column), part, uniforms, lot.unknown, lot.discrete])
            found.append(jax.device_get(_splits(template, free, cells, query)))
        below = np.hstack([own.below for own in found])[:, :count]
        # A t's own scale overflows far out, where the answer is plain.
        is_plain = np.isinf(scores) | (np.isnan(below) & (abs(scores) > 8))
        return Splits._make([found[0].log_rows, np.where(is_plain, plain, below).clip(0, 1)])


@program
def _splits(template: Mixture, free: Array, cells: Cells, query: Query) -> Splits:
    return partial.splits(template.from_free(free)[0], cells, query)


@brief_program
def _inverse(curve: Curve, wanted: Array) -> Array:
    def of_row(nodes: Array, scores: Array, wanted: Array) -> Array:
        runs = jnp.diff(scores)
        secants = jnp.diff(nodes) / runs
        inner = (runs[1:] * secants[:-1] + runs[:-1] * secants[1:]) / (runs[1:] + runs[:-1])
        slopes = jnp.concatenate([secants[:1], inner, secants[-1:]])
        least, most = jnp.maximum(scores[0], -_STRAIGHT), jnp.minimum(scores[-1], _STRAIGHT)
        inside = wanted.clip(least, most)
        marks = jnp.stack([least, least + 0.5, most - 0.5, most])
        found = monotone_cubic(jnp.append(inside, marks), scores, nodes, slopes)
        # Far out, no conditional tail is heavier than the column's own.
        left, right = (jnp.minimum(2 * (found[k + 1] - found[k]), 1.0) for k in (-4, -2))
        return found[:-4] + (wanted - inside) * jnp.where(wanted < inside, left, right)

    return jax.vmap(of_row)(jnp.asarray(curve.nodes), jnp.asarray(curve.scores), wanted)
