"""From a table to a target, and from that to a tuned sampler and its chains' starting points."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcopula._cells.cells import Cells
from jaxcopula._cells.table import Table, chunk_count
from jaxcopula._copulas.base import replace
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.spec import Prior
from jaxcopula._inference.chains import Chains
from jaxcopula._inference.default import Choice, DefaultSampler
from jaxcopula._inference.joint import JointSampler
from jaxcopula._inference.layout import Layout
from jaxcopula._inference.model import Guess, Model, Ranges
from jaxcopula._inference.modes import COMPARABLE_MASS, Mode, find_modes, shares
from jaxcopula._inference.paper import PaperSampler
from jaxcopula._inference.processes import from_leader, span_processes
from jaxcopula._inference.sampler import AbstractSampler
from jaxcopula._inference.target import Recall, Target
from jaxcopula._margins.joint import Margins, Observed
from jaxcopula._numerics.arrays import take
from jaxcopula._numerics.threads import in_background

SAMPLERS = ("auto", "paper", "paper-single")
PILOT_FROM, _PILOT_ROWS = 24_000, 8192
_RIVAL_NATS = 60  # about twice the noise in the gap between two modes of a pilot
_MANY_CHAINS, _SUPERCHAINS = 32, 8


class Setup(NamedTuple):
    target: Target  # with its proposals tuned
    sampler: AbstractSampler
    starts: np.ndarray
    modes: list[Mode]


class Source(NamedTuple):
    """A table's rows. If its margins have parameters, the cells are those at their `guess`."""

    cells_of: Callable[[np.ndarray], Cells]
    weights: np.ndarray
    observed: Observed | None = None
    margins: Margins | None = None
    guess: Guess | None = None

    def table(self, chunks: int, stride: int = 1) -> Table:
        observed = take(self.observed, slice(None, None, stride))
        return Table.deal(
            lambda rows: self.cells_of(stride * rows), self.weights[::stride], chunks, observed
        )


def superchains(chains: int) -> int | None:
    """Many chains form groups that share a start, so that nested R-hat can judge short runs."""
    return _SUPERCHAINS if chains >= _MANY_CHAINS else None


def build_target(
    template: Mixture,
    prior: Prior,
    source: Source,
    chunks: int,
    recall: Recall = Target.recall,
    like: Model | None = None,
    devices: Sequence[Any] = (),
) -> Target:
    """A long table's modes are first found on a pilot of its rows, evenly spaced. Its look-up
    tables then need cover only their neighbourhood. The fit's `devices` say who leads."""
    table = source.table(chunks)
    build = functools.partial(Model.build, template, margins=source.margins, guess=source.guess)
    if table.rows <= PILOT_FROM:
        return Target(build(table, prior, like=like), table, recall)

    def pilot() -> tuple[Ranges, tuple[np.ndarray, ...], float]:
        count = chunk_count(_PILOT_ROWS, table.dim, work=template._work_a_cell)
        few = source.table(count, stride=-(-table.rows // _PILOT_ROWS))
        target = Target(build(few, prior), few, recall)
        modes = find_modes(target, np.random.default_rng(0))[1]
        modes = [mode for mode in modes if mode.value > modes[0].value - _RIVAL_NATS]
        return _ranges(target.model, modes), tuple(mode.position for mode in modes), modes[0].pace

    ranges, leads, pace = from_leader(devices, pilot)
    return Target(build(table, prior, ranges, like), table, recall, leads, pace)


def _ranges(model: Model, modes: list[Mode]) -> Ranges:
    centres = np.array([mode.position for mode in modes])
    reach = 0.2 + 6 * np.array([np.linalg.norm(mode.root, axis=1) for mode in modes])
    low, high = np.floor(4 * (centres - reach).min(0)) / 4, (centres + reach).max(0)
    return [
        part._free_range
        and tuple(np.clip([low[at.start], high[at.start]], *part._free_range).tolist())
        for part, at in zip(model.components, model.blocks, strict=False)
    ]


def set_up(target: Target, name: str, layout: Layout, seed: int) -> Setup:
    """Of several processes only the leader searches and tunes, and the rest get the result."""
    model = target.model
    likely: AbstractSampler
    if not model.suits_gibbs:
        likely = JointSampler.untuned(model)
    elif name == "auto":
        likely = DefaultSampler.untuned(model, Choice.from_layout(model))
    else:
        likely = PaperSampler.build(model, target.table.chunks, single=name == "paper-single")
    if not span_processes(layout.devices):
        return _tuned(target, likely, layout, seed)

    def without_shared_data() -> tuple[Any, ...]:
        _, sampler, starts, modes = _tuned(target, likely, layout, seed)
        proposals = {index: sampler.model.chunks.parts[index] for index in model.latent}
        return proposals, replace(sampler, model=None), starts, modes

    proposals, tuning, starts, modes = from_leader(layout.devices, without_shared_data)
    parts = tuple(proposals.get(index, part) for index, part in enumerate(model.chunks.parts))
    model = replace(likely.model, chunks=replace(likely.model.chunks, parts=parts))
    target = dataclasses.replace(target, model=model)
    return Setup(target, replace(tuning, model=model), starts, modes)


def _tuned(target: Target, likely: AbstractSampler, layout: Layout, seed: int) -> Setup:
    """The `likely` sampler is compiled during the search, if it will probably be the one used."""
    rng = np.random.default_rng(seed)

    def compile_likely() -> None:
        one_batch = dataclasses.replace(layout, chains=layout.batch)
        Chains(likely, np.zeros((layout.batch, likely.model.size)), seed, one_batch).compile()

    # On a long table the compiler's time is nothing beside the memory that this would take.
    early = likely.is_settled and not (target.leads or span_processes(layout.devices))
    compiling = in_background(compile_likely) if early else None
    try:
        target, modes = find_modes(target, rng)
    finally:
        if compiling is not None:
            compiling.result()
    sampler = likely.at_modes(target.model, modes)
    return Setup(target, sampler, _starts(modes, layout.chains, rng), modes)


def strengthened(sampler: AbstractSampler, positions: np.ndarray) -> AbstractSampler | None:
    """What to try after `sampler` drew `positions` and mixed too slowly.

    Joint HMC alone rests on a normal approximation. Where that has failed, Gibbs sweeps return.
    """
    model = sampler.model
    if isinstance(sampler, JointSampler) and model.suits_gibbs and sampler.rotation.falls_short:
        return DefaultSampler.with_joint_move(model, positions.mean(0))
    return sampler.strengthened(positions)


def _starts(modes: list[Mode], chains: int, rng: np.random.Generator) -> np.ndarray:
    """At twice the Laplace spread around each mode of comparable mass, so that R-hat tests whether
    the chains cross between them."""
    rivals = [
        mode for mode, share in zip(modes, shares(modes), strict=True) if share > COMPARABLE_MASS
    ]
    starts = []
    for group in range(superchains(chains) or chains):
        mode = rivals[group % len(rivals)]
        offset = 2 * mode.root @ rng.normal(size=len(mode.position))
        # Where the posterior is flat, Laplace's spread reaches far beyond the prior's mass.
        starts.append(mode.position + offset / max(1.0, np.abs(offset).max(initial=0) / 1.5))
    return np.resize(starts, (chains, len(modes[0].position)))
