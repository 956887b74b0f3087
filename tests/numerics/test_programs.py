"""Programs that choose their compiler settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcopula._numerics import programs


@programs.brief_program
def power(x, exponent, name="plain"):
    return x**exponent if name == "plain" else -(x**exponent)


def test_a_brief_program_works_alone_and_inside_any_transformation():
    x = np.array([2.0, 3.0])
    np.testing.assert_allclose(power(x, 2), [4, 9])
    np.testing.assert_allclose(power(x, 3, name="negative"), [-8, -27])
    np.testing.assert_allclose(jax.jit(lambda y: y + power(x, 2))(1.0), [5, 10])
    np.testing.assert_allclose(jax.vmap(lambda y: power(y, 2))(x), [4, 9])
    assert jax.jit(jax.grad(lambda y: power(y, 3)))(2.0) == pytest.approx(12)


def test_a_hasty_program_gives_the_same_result():
    x = np.array([2.0, 3.0, 5.0])
    with programs.hastily(True):
        np.testing.assert_allclose(power(x, 2), x**2)
        np.testing.assert_allclose(jax.grad(lambda y: power(y, 3))(2.0), 12)


def test_an_option_that_the_compiler_lacks_is_left_out(monkeypatch):
    monkeypatch.setattr(programs, "_BRIEF", (("xla_no_such_option", 1), *programs._BRIEF))
    assert programs.brief_program(jnp.square)(np.float64(3)) == 9
