"""Truncated normals drawn one after another, each given the later ones (GHK), for many at once.

A lane's slots are drawn from the last to the first.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcopula._numerics import truncated
from jaxcopula._numerics.arrays import Pair, on_cpu, take
from jaxcopula._numerics.elimination import MOST_UNROLLED, total
from jaxcopula._numerics.truncated import Interval

Slots = Float[Array, "slot candidate lane"]

_FEW_CANDIDATES = 4


class Law(NamedTuple):
    """A slot's value is normal about `centre - pull / pivot`, where the later slots `pull`.

    Its standard deviation is one over `stretch`. The proposal is moved by `shift` of those.
    """

    centre: Array
    pivot: Array
    stretch: Array
    shift: Array
    bounds: Interval

    def standard(self, pull: Array) -> tuple[Array, Interval]:
        """The mean, and the bounds in the proposal's standard units."""
        # XLA stores a quotient, where it would sum the pull anew for each use of a product.
        mean = self.centre - pull / self.pivot
        return mean, self.bounds.shift(mean).scale(self.stretch).shift(self.shift)

    def log_weight(self, noise: Array, log_mass: Array) -> Array:
        return log_mass - self.shift * (noise + self.shift / 2)


Saved = tuple[Array, Law, Array, Array, tuple[Array, ...]]
"""For the gradient: the arguments of `draw`, the values, and the pulls, noises and log masses."""


def weigh(couplings: Array, law: Law, values: Slots) -> tuple[Slots, Slots]:
    """The log weights of given `values`, and the uniforms that `draw` would map to them."""
    mean, interval = law.standard(_pulls(couplings, values))
    noise = (values - mean) * law.stretch - law.shift
    log_mass = truncated.log_mass(interval)
    return law.log_weight(noise, log_mass), truncated.position(interval, noise, log_mass)


@jax.custom_vjp
def draw(couplings: Array, law: Law, uniforms: Slots) -> tuple[Slots, Slots]:
    """The values and their log weights.

    `couplings[j, i]` is the pull of slot `i` on slot `j`. It is 0 for `i < j`, and counts only for
    the later slots.
    """
    return _forward(couplings, law, uniforms)[0]


def _pulls(couplings: Array, values: Array) -> Array:
    places = jnp.arange(len(values))[:, None, None]
    pulls = (jnp.where(places < i, couplings[:, i, None] * v, 0.0) for i, v in enumerate(values))
    return total(pulls)


def _one_slot(pull: Array, law: Law, u: Array, known: Pair | None = None) -> tuple[Pair, Pair]:
    mean, interval = law.standard(pull)
    noise, log_mass = truncated.draw(interval, u, known)
    value = mean + (noise + law.shift) / law.stretch
    return (value, law.log_weight(noise, log_mass)), (noise, log_mass)


def _is_unrolled(slots: int) -> bool:
    """An accelerator pays for each kernel of a loop's turn, and a CPU's compiler for each turn."""
    return not on_cpu() and slots <= MOST_UNROLLED


@jax.jit
def _forward(couplings: Array, law: Law, uniforms: Array) -> tuple[Pair, Saved]:
    slots = len(uniforms)

    def turn(j: int | Array, pull: Array) -> tuple[Array, tuple[Array, ...]]:
        (value, _), known = _one_slot(pull, take(law, j), uniforms[j])
        return value, (pull, *known)

    def in_loop(values: Array, j: Array) -> tuple[Array, tuple[Array, ...]]:
        value, kept = turn(j, total(couplings[j, :slots, None] * values))
        return jax.lax.dynamic_update_index_in_dim(values, value, j, 0), kept

    blank = jnp.zeros_like(uniforms)
    if _is_unrolled(slots):
        turns: dict[int, tuple[Array, tuple[Array, ...]]] = {}
        for j in reversed(range(slots)):
            turns[j] = turn(j, total([blank[j], *(couplings[j, i] * turns[i][0] for i in turns)]))
        values, kept = jax.tree.map(lambda *each: jnp.stack(each), *reversed(turns.values()))
    else:
        values, kept = jax.lax.scan(in_loop, blank, jnp.arange(slots), reverse=True)
    return (values, law.log_weight(*kept[1:])), (couplings, law, uniforms, values, kept)


@jax.jit
def _backward(saved: Saved, bar: Pair) -> tuple[Array, Law, Array]:
    """All slots' own slopes are found at once. Only a linear recurrence is left to do in turn."""
    couplings, law, uniforms, values, (pulls, noise, log_mass) = saved
    retrace = functools.partial(_one_slot, known=(noise, log_mass))
    back = jax.vjp(retrace, pulls, law, uniforms, has_aux=True)[1]
    blank = jnp.zeros_like(values)
    slots = len(values)
    direct, gain = back(bar)[0], back((blank + 1, blank))[0]

    def in_loop(earlier: Array, j: Array) -> tuple[Array, Array]:
        own = total(couplings[:, j, None] * earlier)
        return jax.lax.dynamic_update_index_in_dim(earlier, direct[j] + gain[j] * own, j, 0), own

    if _is_unrolled(slots):
        earlier: list[Array] = []
        each = []
        for i in range(slots):
            each.append(total([blank[i], *(couplings[j, i] * earlier[j] for j in range(i))]))
            earlier.append(direct[i] + gain[i] * each[i])
        passed = jnp.stack(each)
    else:
        passed = jax.lax.scan(in_loop, blank, jnp.arange(slots))[1]
    pull_bar, law_bar, uniform_bar = back((bar[0] + passed, bar[1]))
    values = jnp.pad(values, [(0, couplings.shape[1] - slots), (0, 0), (0, 0)])
    if values.shape[1] > _FEW_CANDIDATES:
        outer = jnp.einsum("jcl,icl->jil", pull_bar, values, precision="highest")
    else:
        outer = total(pull_bar[:, None, c] * values[:, c] for c in range(values.shape[1]))
    return outer, law_bar, uniform_bar


draw.defvjp(_forward, _backward)
