"""Chains in progress. A draw depends on the seed, the chain and the step alone."""

import functools
import time
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Float

from jaxcopula._devices.layout import CHAINS, Layout
from jaxcopula._devices.processes import from_leader, gather
from jaxcopula._mcmc import blocks
from jaxcopula._mcmc.blocks import BLOCK, Draws
from jaxcopula._mcmc.sampler import AbstractSampler, ChainState
from jaxcopula._numerics.arrays import Leaf, Tree, float_type, replace, take
from jaxcopula._numerics.threads import in_parallel

# Shares of the warm-up at which windows end, and whether preconditioners are re-estimated there.
_WINDOWS = {
    0.03: False,
    0.06: False,
    0.1: False,
    0.2: False,
    0.4: True,
    0.45: False,
    0.7: True,
    0.76: False,
    0.86: False,
    1.0: False,
}
_SETTLING = 0.1  # the share of the warm-up whose draws shape no preconditioner
_HELD_STEPS = 30  # in which fresh latent values come to suit a position
_UNUSED_STEP = 1 << 30  # no run gets this far


class Chains:
    """Every draw of the present sampler is held, its warm-up's too.

    `after_block` is called with each block's number of steps, at a moment when the attributes say
    all that is needed to go on. It may change `block`, the most steps that the next one takes.
    """

    def __init__(
        self,
        sampler: AbstractSampler,
        starts: Float[np.ndarray, "chain free"],
        seed: int,
        layout: Layout,
        warmup: int | None = None,
    ) -> None:
        self.sampler = sampler
        self.layout = layout
        self._given_warmup = warmup
        self.warmup = self._warmup_length()
        self.after_block: Callable[[int], None] = lambda _: None
        self.block = BLOCK
        self.steps = 0
        self.began = 0  # the step at which the present sampler took over
        self.held: list[Draws] = []
        self.seconds = 0.0  # of the blocks run in this process
        self.sweeps = 0  # in those blocks
        # The last batch is filled up with repeats, whose draws are dropped.
        self._members = np.resize(np.arange(layout.chains), (layout.batches, layout.batch))
        seeds = [np.random.SeedSequence([seed, i]).generate_state(2) for i in range(layout.chains)]
        self._seeds = [
            blocks.place(layout, np.array(seeds)[members], PartitionSpec(CHAINS))
            for members in self._members
        ]
        specs = blocks.sampler_specs(sampler).posterior
        self._posterior = blocks.place(layout, sampler.posterior, specs)
        self.states = self.blank_states(starts)

    def blank_states(self, positions: Float[Leaf, "chain free"]) -> ChainState:
        """Of chains at `positions` that hold no latent values yet."""
        blank = self.sampler.init(positions[0])
        states = jax.tree.map(lambda a: np.broadcast_to(a, (len(positions), *a.shape)), blank)
        return states._replace(position=positions.astype(float_type()))

    def settle_at(self, positions: Leaf) -> None:
        """Put the chains at `positions`, with latent values drawn to suit them. Nothing is kept."""
        self.states = self.blank_states(positions)
        sampler = self._placed()
        for batch, start in enumerate(self._states):
            for step in range(_UNUSED_STEP, _UNUSED_STEP + _HELD_STEPS):
                moved = self._run(sampler, batch, step, 1)[0]
                self._states[batch] = moved._replace(position=start.position)

    @property
    def states(self) -> ChainState:
        """On the host, over chains."""
        return self._join(gather(self._states))

    @states.setter
    def states(self, states: ChainState) -> None:
        specs = blocks.state_specs(states)
        self._states = [blocks.place(self.layout, take(states, m), specs) for m in self._members]

    @property
    def length(self) -> int:
        """The steps that the present sampler has taken."""
        return self.steps - self.began

    @property
    def kept(self) -> int:
        """The draws of each chain since its warm-up; negative during that."""
        return self.length - self.warmup

    def draws(self, first: int = 0, last: int | None = None) -> Draws:
        if len(self.held) > 1:
            self.held = [jax.tree.map(lambda *each: np.concatenate(each, axis=1), *self.held)]
        return take(self.held[0], np.s_[:, first:last])

    def restart(self, sampler: AbstractSampler) -> None:
        """Go on from here with another sampler of the same posterior, and forget the draws."""
        same_state = type(sampler) is type(self.sampler)
        self.sampler = sampler
        self.began = self.steps
        self.held = []
        self.warmup = self._warmup_length()
        if not same_state:
            self.states = self.blank_states(self.states.position)

    def agreed(self, decide: Callable[[], AbstractSampler | None]) -> AbstractSampler | None:
        """The sampler of this posterior that the leading process decides on."""

        def tuning() -> AbstractSampler | None:
            sampler = decide()
            return None if sampler is None else replace(sampler, posterior=None)

        found = from_leader(self.layout.devices, tuning)
        return None if found is None else replace(found, posterior=self.sampler.posterior)

    def compile(self) -> None:
        """Compile the sampler now, so that the batches' threads do not each do it."""
        self._run(self._placed(), 0, self.steps, 0)

    def advance_to(self, length: int) -> None:
        sampler = self._placed()
        if self.length < length:
            self._run(sampler, 0, self.steps, 0)
        while (size := min(self.block, length - self.length)) > 0:
            clock = time.perf_counter()
            self._advance(sampler, size)
            self.seconds += time.perf_counter() - clock
            self.sweeps += size * self.sampler.sweeps_a_step
            self.after_block(size)

    def warm_up(self) -> None:
        """Adapt the sampler between the windows of its warm-up, from all chains together.

        Windows that are already past are skipped.
        """
        start = 0
        for share, reshape in _WINDOWS.items():
            stop = round(share * self.warmup)
            if stop > start and stop >= self.length:
                self.advance_to(stop)
                info = _pooled(self.draws(start, stop).info)
                recent = _pooled(self.draws(round(_SETTLING * self.warmup), stop).position)
                positions = recent.astype(float) if reshape else None
                gain = 1.0 if share < 0.8 else 0.5
                adapted = functools.partial(self.sampler.adapted, info, gain, positions)
                self.sampler = self.agreed(adapted) or self.sampler
            start = stop

    def _warmup_length(self) -> int:
        given = self._given_warmup
        return self.sampler.warmup_for(self.layout.chains) if given is None else given

    def _placed(self) -> AbstractSampler:
        tuning = replace(self.sampler, posterior=None)
        specs = blocks.filled(tuning, PartitionSpec())
        return replace(blocks.place(self.layout, tuning, specs), posterior=self._posterior)

    def _run(
        self, sampler: AbstractSampler, batch: int, first: int, size: int
    ) -> tuple[ChainState, Draws]:
        own = self._seeds[batch], self._states[batch], np.int32(first), np.int32(size)
        return jax.block_until_ready(blocks.run_batch(self.layout.mesh, sampler, *own))

    def _advance(self, sampler: AbstractSampler, size: int) -> None:
        def run(batch: int) -> Draws:
            self._states[batch], draws = self._run(sampler, batch, self.steps, size)
            return take(gather(draws), np.s_[:, :size])

        batches = range(self.layout.batches)
        found = in_parallel(run, batches) if self.layout.threads > 1 else list(map(run, batches))
        self.held.append(self._join(found))
        self.steps += size

    def _join(self, batches: list[Tree]) -> Tree:
        return jax.tree.map(lambda *each: np.concatenate(each)[: self.layout.chains], *batches)


def _pooled(tree: Tree) -> Tree:
    """Leaves (chain, draw, ...) as (draw, ...)."""
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), tree)
