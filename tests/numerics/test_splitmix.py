import jax
import numpy as np
from scipy import stats

from jaxcopula._numerics.splitmix import fast_key


def test_the_bits_are_those_of_the_published_generator():
    state, expected = (7 << 32) + 1234567, []
    for _ in range(5):
        state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        expected.append(z ^ z >> 31)
    key = fast_key(np.array([7, 1234567], np.uint32))
    assert jax.random.bits(key, (5,), np.uint64).tolist() == expected


def test_the_keys_of_successive_steps_give_unrelated_draws():
    @jax.jit
    @jax.vmap
    def draws(step):
        key = jax.random.fold_in(fast_key(np.array([0, 1], np.uint32)), step)
        keys = [key, *jax.random.split(key), jax.random.fold_in(jax.random.split(key)[0], 1)]
        return [jax.random.uniform(each, (3,)) for each in keys]

    found = np.hstack(draws(np.arange(40_000, dtype=np.int32)))
    assert len(np.unique(found)) == found.size
    assert stats.kstest(found.ravel(), "uniform").pvalue > 1e-3
    with_next = np.corrcoef(np.hstack([found[:-1], found[1:]]).T)
    assert np.abs(with_next - np.eye(24)).max() < 4.5 / 200
