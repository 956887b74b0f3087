"""Keys for `jax.random` whose bits come from SplitMix64 (Steele, Lea and Flood 2014).

On a CPU, each use of JAX's default generator is a loop of several kernels, and a sweep would spend
a tenth of its time in them. This one is two multiplications, which fuse with the work around them.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array, UInt32, UInt64

from jaxcopula._numerics.arrays import float_type

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)

Words = UInt32[Array, "... 2"]  # a state of 64 bits, with the high half first


def fast_key(words: Words) -> Array:
    """A key from well mixed words. Without 64-bit numbers, it is one of JAX's default kind."""
    kind = _SPLITMIX if float_type() == np.float64 else "threefry2x32"
    return jax.random.wrap_key_data(words, impl=kind)


def _mixed(z: UInt64[Array, "*shape"]) -> UInt64[Array, "*shape"]:
    z = (z ^ (z >> 30)) * _MULTIPLIERS[0]
    z = (z ^ (z >> 27)) * _MULTIPLIERS[1]
    return z ^ (z >> 31)


def _state(words: Words) -> Array:
    return (words[0].astype(np.uint64) << 32) | words[1].astype(np.uint64)


def _words(state: Array) -> Words:
    return (state.astype(np.uint64)[..., None] >> np.array([32, 0], np.uint64)).astype(np.uint32)


def _places(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=np.uint64).reshape(shape)


def _outputs(state: Array, places: Array) -> Array:
    return _mixed(state + (places.astype(np.uint64) + 1) * _STRIDE)


def _bits(words: Words, width: int, shape: tuple[int, ...]) -> Array:
    return (_outputs(_state(words), _places(shape)) >> (64 - width)).astype(f"uint{width}")


def _children(words: Words, places: Array) -> Words:
    """They come from another stream than the key's own bits."""
    return _words(_outputs(_mixed(_state(words)), places))


_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=_words,
    split=lambda words, shape: _children(words, _places(shape)),
    random_bits=_bits,
    fold_in=lambda words, data: _children(words, jnp.asarray(data)),
    name="splitmix64",
    tag="mix",
)
