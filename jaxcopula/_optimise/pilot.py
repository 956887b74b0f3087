"""From rows to their objective, by way of a pilot fit if they are many."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcopula._cells.cells import Cells
from jaxcopula._cells.chunked import ChunkedCells, chunk_count
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.prior import Prior
from jaxcopula._devices.processes import from_leader
from jaxcopula._margins.joint import Margins, Observed
from jaxcopula._numerics.arrays import take
from jaxcopula._optimise.modes import Mode, find_modes
from jaxcopula._posterior.objective import Objective, Recall
from jaxcopula._posterior.posterior import Guess, Posterior, Ranges
from jaxcopula._posterior.tabulated import PILOT_FROM, Span, whole_span

_PILOT_ROWS = 8192
_RIVAL_NATS = 60  # about twice the noise in the gap between two modes of a pilot


class Source(NamedTuple):
    """A table's rows. If its margins have parameters, the cells are those at their `guess`."""

    cells_of: Callable[[np.ndarray], Cells]
    weights: np.ndarray
    observed: Observed | None = None
    margins: Margins | None = None
    guess: Guess | None = None

    def chunked(self, chunks: int, stride: int = 1) -> ChunkedCells:
        observed = take(self.observed, slice(None, None, stride))
        return ChunkedCells.deal(
            lambda rows: self.cells_of(stride * rows), self.weights[::stride], chunks, observed
        )


class Hints(NamedTuple):
    """What is known beforehand of where the copula's optima lie."""

    start: np.ndarray | None = None  # from the user, to climb from too
    leads: tuple[np.ndarray, ...] = ()  # from a search among models, in place of the usual starts
    span: Span | None = None  # that a short table's look-up tables cover


def build_objective(
    template: Mixture,
    prior: Prior,
    source: Source,
    chunks: int,
    hints: Hints,
    recall: Recall = Objective.recall,
    like: Posterior | None = None,
    devices: Sequence[jax.Device] = (),
) -> Objective:
    """A long table's modes are first found on a pilot of its rows, evenly spaced. Its look-up
    tables then need cover only their neighbourhood. The fit's `devices` say who leads."""
    start, known, span = hints
    margins = np.zeros(0) if source.guess is None else source.guess.position
    searched = tuple(np.r_[optimum, margins] for optimum in known)
    chunked = source.chunked(chunks)
    build = functools.partial(Posterior.build, template, margins=source.margins, guess=source.guess)
    if chunked.rows <= PILOT_FROM:
        spans = [whole and (span or whole) for whole in map(whole_span, template.components)]
        return Objective(build(chunked, prior, spans, like), chunked, recall, searched, start=start)

    def pilot() -> tuple[Ranges, tuple[np.ndarray, ...], float]:
        count = chunk_count(_PILOT_ROWS, chunked.dim, work=template.traits.work_a_cell)
        few = source.chunked(count, stride=-(-chunked.rows // _PILOT_ROWS))
        objective = Objective(build(few, prior), few, recall, searched, start=start)
        modes = find_modes(objective, np.random.default_rng(0))[1]
        modes = [mode for mode in modes if mode.value > modes[0].value - _RIVAL_NATS]
        leads = tuple(mode.position for mode in modes)
        return _ranges(objective.posterior, modes), leads, modes[0].pace

    ranges, leads, pace = from_leader(devices, pilot)
    return Objective(build(chunked, prior, ranges, like), chunked, recall, leads, pace)


def _ranges(posterior: Posterior, modes: list[Mode]) -> Ranges:
    """For each component that can be tabulated, the free values within reach of the modes."""
    centres = np.array([mode.position for mode in modes])
    reach = 0.2 + 6 * np.array([np.linalg.norm(mode.root, axis=1) for mode in modes])
    low = np.floor(4 * (centres - reach).min(0)) / 4
    high = (centres + reach).max(0)
    ranges = [whole_span(part) for part in posterior.components]
    for index, at in enumerate(posterior.coordinates.components):
        if whole := ranges[index]:
            ends = np.clip([low[at.start], high[at.start]], whole.start, whole.stop)
            ranges[index] = Span(*ends.tolist())
    return ranges
