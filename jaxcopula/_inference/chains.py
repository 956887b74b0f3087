"""Run several chains of one sampler, in compiled blocks.

On a CPU each chain has a thread, and so a core, to itself. On an accelerator the chains are one
vectorised computation. A draw depends on the seed, the chain and the step alone.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._inference.sampler import AbstractSampler, Info
from jaxcopula._numerics.arrays import float_type
from jaxcopula._numerics.threads import in_parallel

BLOCK = 50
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


class Draws(NamedTuple):
    """Leaves run over (chain, draw, ...)."""

    position: np.ndarray
    info: Info


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def join(parts: Sequence[Draws]) -> Draws:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)


@jax.jit
def run_block(
    sampler: AbstractSampler, seed: Array, state: Any, first: Array, count: Array
) -> tuple[Any, Draws]:
    """Steps `first` to `first + count`, at most `BLOCK` of them, with no return to the host."""

    key = jax.random.wrap_key_data(seed, impl="threefry2x32")

    def one(i: Array, state: Any) -> tuple[Any, Draws]:
        state, info = sampler.step(jax.random.fold_in(key, first + i), state)
        return state, Draws(state.position, info)

    def record(i: Array, carry: tuple[Any, Draws]) -> tuple[Any, Draws]:
        state, draw = step(i, carry[0])
        return state, jax.tree.map(lambda kept, new: kept.at[i].set(new), carry[1], draw)

    step = jax.jit(one)  # traced once, for both its shapes and its code
    shapes = jax.eval_shape(step, count, state)[1]
    blank = jax.tree.map(lambda leaf: jnp.zeros((BLOCK, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(jnp.zeros_like(count), count, record, (state, blank))


_run_vectorised = jax.jit(jax.vmap(run_block, in_axes=(None, 0, 0, None, None)))


class Chains:
    """Chains in progress. `on_steps` is told of each block's steps, summed over chains."""

    def __init__(
        self,
        sampler: AbstractSampler,
        starts: np.ndarray,
        seed: int,
        on_steps: Callable[[int], None] = lambda _: None,
        vectorised: bool | None = None,
    ) -> None:
        self.sampler, self.on_steps, self.steps = sampler, on_steps, 0
        self.vectorised = jax.default_backend() != "cpu" if vectorised is None else vectorised
        self.keys = np.array(
            [np.random.SeedSequence([seed, i]).generate_state(2) for i in range(len(starts))]
        )
        states = [sampler.init(start.astype(float_type())) for start in starts]
        self.states = jax.device_put(_stack(states) if self.vectorised else states)

    def compile(self) -> None:
        """Compile the sampler now, so that the chains' threads do not each do it."""
        self._advance(jax.device_put(self.sampler), 0, 1)

    def run(self, count: int) -> Draws:
        """The next `count` draws of every chain."""
        self.compile()
        sampler, parts = jax.device_put(self.sampler), []
        for first in range(0, count, BLOCK):
            size = min(BLOCK, count - first)
            self.states, draws = self._advance(sampler, size, len(self.keys))
            parts.append(draws)
            self.steps += size
            self.on_steps(size * len(self.keys))
        return join(parts)

    def _advance(self, sampler: AbstractSampler, size: int, chains: int) -> tuple[Any, Draws]:
        span = np.int32(self.steps), np.int32(size)
        if self.vectorised:
            states, draws = _run_vectorised(sampler, self.keys, self.states, *span)
        else:

            def one_chain(chain: int) -> tuple[Any, Draws]:
                return jax.block_until_ready(
                    run_block(sampler, self.keys[chain], self.states[chain], *span)
                )

            states, each = zip(*in_parallel(one_chain, range(chains)), strict=True)
            draws = _stack(each)
        return states, jax.tree.map(lambda leaf: np.asarray(leaf)[:, :size], draws)

    def warm_up(self, count: int) -> None:
        """Run `count` steps, adapting the sampler between windows from all chains together."""
        done, recent = 0, []
        for share, reshape in _WINDOWS.items():
            if (size := round(share * count) - done) < 1:
                continue
            done += size
            pooled = jax.tree.map(
                lambda leaf: leaf.reshape(leaf.shape[0] * size, *leaf.shape[2:]), self.run(size)
            )
            recent += [pooled.position] * (share > 0.1)
            positions = np.concatenate(recent).astype(float) if reshape else None
            self.sampler = self.sampler.adapted(pooled.info, 1.0 if share < 0.8 else 0.5, positions)
