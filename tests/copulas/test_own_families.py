"""A user's families: against built-in twins and high precision, and what is refused."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from jaxcopula._copulas.spec import CopulaSpec
from tests.copulas.own_families import AliMikhailHaq, Khoudraji, OwnClayton, OwnGumbel
from tests.marks import among


def bounds(rows, columns):
    """Points, gaps, one-sided cells, and others from wide to a ten-millionth."""
    rng = np.random.default_rng(0)
    upper = rng.uniform(0.02, 0.999, (rows, columns))
    lower = upper * (1 - 10 ** rng.uniform(-7, -0.2, upper.shape))
    kind = rng.integers(0, 5, upper.shape)
    lower = np.select([kind == 0, (kind == 1) | (kind == 4)], [upper, 0], lower)
    return lower, np.where((kind == 2) | (kind == 4), 1, upper)


TWINS = {
    "generator": (OwnGumbel(2.5), jc.Gumbel(2.5), 3),
    "cdf": (Khoudraji(3.0, np.ones(2)), jc.Clayton(3.0), 2),
    "near independence": (OwnGumbel(1.001), jc.Gumbel(1.001), 10),
    "own derivatives": (OwnClayton(3.0), jc.Clayton(3.0), 12),
    "four columns": (Khoudraji(3.0, np.ones(4)), jc.Clayton(3.0), 4),
}


@pytest.mark.parametrize("case", among(TWINS, "cdf"))
def test_rows_are_those_of_the_built_in_twin(case):
    own, twin, columns = TWINS[case]
    lower, upper = bounds(200, columns)
    found, error = jc.log_likelihood(own, lower, upper, return_error=True)
    wanted = jc.log_likelihood(twin, lower, upper)
    assert_allclose(found, wanted, atol=1e-7 if columns < 5 else 1e-5)
    assert error.max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("case", ["generator", "cdf"])
def test_slopes_are_those_of_the_built_in_twin(case):
    own, twin, columns = TWINS[case]
    cells = jc.Cells.from_bounds(*bounds(200, columns))
    slopes = [jax.grad(lambda c: c.log_likelihood(cells).sum())(each).theta for each in (own, twin)]
    assert_allclose(*slopes, rtol=1e-6)


def test_a_row_against_high_precision():
    def cdf(*u):
        return 0.3 / (mp.fprod((1 - 0.7 * (1 - x)) / x for x in u) - 0.7)

    with mp.workdps(50):
        slope = [mp.diff(lambda x, v=v: cdf(x, 0.25, v), 0.6) for v in (mp.mpf(0.9), 1)]
    found = jc.log_likelihood(AliMikhailHaq(0.7), [[0.6, 0, 0.9]], [[0.6, 0.25, 1]])
    assert_allclose(found, float(mp.log(slope[1] - slope[0])), atol=1e-12)


DRAWN = {"generator": AliMikhailHaq(0.8), "cdf": Khoudraji(4.0, [0.9, 0.4])}


@pytest.mark.parametrize("case", among(DRAWN, "generator"))
def test_draws_follow_the_distribution_function(case):
    copula = DRAWN[case]
    u = np.asarray(copula.sample(jax.random.key(0), 20_000, 2))
    for point in [0.1, 0.1], [0.3, 0.7], [0.7, 0.3], [1.0, 0.4], [0.9, 0.9]:
        wanted = float(copula.joint_cdf(jnp.array(point)))
        assert (
            abs((u <= point).all(1).mean() - wanted) < 4 * (wanted * (1 - wanted) / len(u)) ** 0.5
        )


class Ranged(jc.Copula):
    both: jax.Array
    above: jax.Array
    below: jax.Array
    neither: jax.Array
    ranges = {
        "both": (-1, 3),
        "above": (2, math.inf),
        "below": (-math.inf, 1),
        "neither": (-math.inf, math.inf),
    }

    def joint_cdf(self, u):
        return u.prod()


def test_the_free_vector_maps_back_with_its_jacobian():
    copula = Ranged([0.5, 2.0], 3.0, -4.0, -2.5)
    free = jc.to_free(copula)

    def values(free):
        return jnp.hstack(jax.tree.leaves(jc.from_free(copula, free)[0]))

    assert_allclose(values(free), [0.5, 2.0, 3.0, -4.0, -2.5])
    slopes = np.asarray(jax.jit(jax.jacfwd(values))(free))
    assert_allclose(jc.from_free(copula, free)[1], np.linalg.slogdet(slopes)[1])


def family(base=jc.Archimedean, fields=("theta",), **members):
    usual = {"ranges": {"theta": (0, 1)}}
    if base is jc.Archimedean:
        usual |= {"generator": AliMikhailHaq.generator, "inverse": AliMikhailHaq.inverse}
    given = {name: member for name, member in (usual | members).items() if member is not None}
    return type("Mine", (base,), {"__annotations__": dict.fromkeys(fields, jax.Array), **given})


@pytest.mark.parametrize(
    ("mine", "message"),
    [
        (family(inverse=None), "Mine must define the method `inverse`"),
        (family(jc.Copula), "Mine must define the method `joint_cdf`"),
        (
            family(generator=lambda self, u: -jnp.log(u).sum()),
            r"Mine.generator must give the shape",
        ),
        (
            family(jc.Copula, joint_cdf=lambda self, u: u),
            r"Mine.joint_cdf must give the shape \(\)",
        ),
        (family(inverse=lambda self, t: np.exp(-t)), "Mine.inverse fails on traced input"),
        (family(inverse=lambda self, t: jnp.exp(-t)), "Mine .* `inverse` must undo `generator`"),
        (family(log_derivative=lambda self, t, order, most: 0 * order - t), "must agree"),
        (
            family(jc.Copula, joint_cdf=lambda self, u: u[0] * u[1]),
            "Mine is no copula of 3 columns",
        ),
        (
            family(jc.Copula, joint_cdf=lambda self, u: u.prod() * (1 + 9 * (1 - u).prod())),
            "density must not be negative",
        ),
        (family(ranges={"thetta": (0, 1)}), "Mine's `ranges` names 'thetta'"),
        (family(ranges={"theta": (1, 0)}), "Mine's range for theta"),
        (family(ranges={"theta": (0.6, 1)}), "Mine's theta must be finite and from 0.6 to 1"),
        (family(ranges=None), "Mine's field 'theta' must be either a parameter"),
        (family(log_density=lambda self, u: 0.0), "Mine defines `log_density`"),
        (family(name="clayton"), "Mine needs a `name` of its own"),
        (family(name="my copula"), "Mine needs a `name` of its own"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_definition_is_refused_by_name(mine, message):
    with pytest.raises(jc.InputError, match=message):
        CopulaSpec.of(mine(0.5)).template(3)


def test_a_field_may_not_hide_a_property():
    with pytest.raises(jc.InputError, match="Mine defines `size`"):
        family(fields=("size",))


def test_the_limits_are_refused_by_name():
    with pytest.raises(jc.InputError, match=r"Khoudraji .* up to 6 columns"):
        Khoudraji(2.0, np.ones(7)).log_prob(np.full(7, 0.5))
    with pytest.raises(jc.InputError, match=r"OwnGumbel .* Define `log_derivative`"):
        OwnGumbel(2.0).log_prob(np.full(17, 0.5))
    with pytest.raises(jc.InputError, match="OwnClayton takes at most 12 discrete cells"):
        jc.log_likelihood(OwnClayton(2.0), np.full((1, 13), 0.2), np.full((1, 13), 0.4))


def test_a_constant_is_a_static_field():
    class Power(jc.Copula):
        power: float = eqx.field(static=True)

        def joint_cdf(self, u):
            return u.prod() * (1 + ((1 - u) ** self.power).prod() / 2)

    assert_allclose(Power(2.0).cdf([0.5, 0.5]), 0.25 * (1 + 1 / 32))
