"""Blocks of steps as compiled code: for one chain, for chains in lockstep, and across devices."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcopula._devices.layout import CHAINS, ROWS, Layout
from jaxcopula._devices.processes import local_device
from jaxcopula._mcmc.sampler import AbstractSampler, Info, State
from jaxcopula._mcmc.stored import stored_as
from jaxcopula._numerics.arrays import Leaf, Tree, replace, take
from jaxcopula._numerics.programs import program
from jaxcopula._numerics.splitmix import fast_key

BLOCK = 50


@stored_as(position="position", info="info")
class Draws(NamedTuple):
    """Leaves run over (chain, draw, ...), or over (draw, ...) for one chain."""

    position: np.ndarray
    info: Info


def run_block(
    sampler: AbstractSampler[State], seed: Array, state: State, first: Array, count: Array
) -> tuple[State, Draws]:
    """Steps `first` to `first + count`, at most `BLOCK` of them, with no return to the host."""
    key = fast_key(seed)

    def one(i: Array, state: State) -> tuple[State, tuple[Leaf, Info]]:
        with jax.default_matmul_precision("highest"):  # for BlackJAX's products
            state, info = sampler.step(jax.random.fold_in(key, first + i), state)
        return state, (state.position, info)

    def record(i: Array, carry: tuple[State, Draws]) -> tuple[State, Draws]:
        state, draw = step(i, carry[0])
        return state, jax.tree.map(lambda kept, new: kept.at[i].set(new), carry[1], Draws(*draw))

    step = jax.jit(one)  # traced once, for both its shapes and its code
    shapes = jax.eval_shape(step, count, state)[1]
    blank = jax.tree.map(lambda leaf: jnp.zeros((BLOCK, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(jnp.zeros_like(count), count, record, (state, Draws(*blank)))


def _in_lockstep(
    sampler: AbstractSampler[State], seeds: Array, states: State, *span: Array
) -> tuple[State, Draws]:
    if len(seeds) == 1:
        return take(run_block(sampler, *take((seeds, states), 0), *span), None)
    return jax.vmap(run_block, in_axes=(None, 0, 0, None, None))(sampler, seeds, states, *span)


@program
def run_batch(
    mesh: Mesh | None, sampler: AbstractSampler[State], seeds: Array, states: State, *span: Array
) -> tuple[State, Draws]:
    """`run_block` for seeds and states that run over chains first."""
    if mesh is None:
        return _in_lockstep(sampler, seeds, states, *span)
    if mesh.shape[ROWS] > 1:
        sampler = replace(sampler, posterior=replace(sampler.posterior, axis=ROWS))
    by_chain = PartitionSpec(CHAINS)
    everywhere = PartitionSpec()
    return jax.shard_map(
        _in_lockstep,
        mesh=mesh,
        in_specs=(sampler_specs(sampler), by_chain, state_specs(states), everywhere, everywhere),
        out_specs=(state_specs(states), by_chain),
        check_vma=False,  # which BlackJAX's loops cannot pass
    )(sampler, seeds, states, *span)


def sampler_specs(sampler: AbstractSampler) -> AbstractSampler:
    """With a `PartitionSpec` for each leaf: the chunks are shared out, and the rest is copied."""
    specs = filled(sampler, PartitionSpec())
    chunks = filled(sampler.posterior.chunks, PartitionSpec(ROWS))
    return replace(specs, posterior=replace(specs.posterior, chunks=chunks))


def state_specs(states: State) -> State:
    """With a `PartitionSpec` for each leaf: all but the position also run over the chunks."""
    specs = filled(states, PartitionSpec(CHAINS, ROWS))
    return eqx.tree_at(lambda state: state.position, specs, PartitionSpec(CHAINS))


def filled(tree: Tree, spec: PartitionSpec) -> Tree:
    return jax.tree.map(lambda _: spec, tree)


def place(layout: Layout, tree: Tree, specs: Tree | PartitionSpec) -> Tree:
    """Host arrays on the devices. Each process holds them whole, and hands over its own parts."""
    if layout.mesh is None:
        with jax.default_device(local_device(layout.devices)):
            return jax.device_put(tree)
    sharding = functools.partial(NamedSharding, layout.mesh)

    def spread(leaf: Leaf, spec: PartitionSpec) -> Array:
        whole = np.asarray(leaf)
        return jax.make_array_from_callback(whole.shape, sharding(spec), whole.__getitem__)

    return jax.tree.map(spread, tree, specs)
