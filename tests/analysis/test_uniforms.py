"""Simulated uniforms, from NumPy and from compiled code, against the copula's own `cdf`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxcopula as jc
from jaxcopula._analysis.host_draws import _normal_cdf
from jaxcopula._analysis.uniforms import Uniforms
from jaxcopula._copulas.spec import CopulaSpec

ROWS = 100_000
CORNERS = np.array([[0.3, 1, 1], [0.05, 0.05, 0.05], [0.5, 0.7, 1], [0.95, 0.95, 0.95]])


def uniforms_of(spec, dim=3):
    return Uniforms(CopulaSpec.parse(spec), dim, np.dtype("float32"), seed=0)


@pytest.mark.parametrize(
    ("family", "theta"),
    [("clayton", x) for x in (1e-7, 0.05, 2, 200)]
    + [("gumbel", x) for x in (1 + 1e-7, 2, 200)]
    + [("survival_clayton", 2), pytest.param("joe", 2, marks=pytest.mark.slow)],
)
def test_draws_have_the_copulas_distribution(family, theta):
    copula = getattr(jc, family.removeprefix("survival_").title())(theta)
    u = uniforms_of(family).population(np.asarray(jc.to_free(copula)), ROWS, 1).T
    if family.startswith("survival"):
        u = 1 - u
    chances = np.asarray(copula.cdf(CORNERS))
    shares = (u[:, None] <= CORNERS).all(-1).mean(0)
    assert (abs(shares - chances) < 4 * np.sqrt(chances * (1 - chances) / ROWS)).all()


def test_gaussian_draws_have_the_orthants_probability():
    free = np.asarray(jc.to_free(jc.Gaussian([[1, -0.5], [-0.5, 1]])))
    u = uniforms_of("gaussian", 2).population(free, ROWS, 1)
    assert_allclose([(u < 0.5).all(0).mean(), (u[1] < 0.1).mean()], [1 / 6, 0.1], atol=0.004)


def test_the_interpolated_normal_cdf():
    z = np.linspace(-9, 9, 100_001, dtype=np.float32)[None]
    assert_allclose(_normal_cdf(z), special.ndtr(z.astype(float)), atol=1e-6, rtol=0)
    assert_allclose(_normal_cdf(z.clip(-7)), special.ndtr(z.clip(-7).astype(float)), rtol=1e-4)


def test_nearby_parameters_give_nearby_tables():
    uniforms = uniforms_of("gaussian+clayton+gumbel", 2)
    first, second = (uniforms.population(np.full(5, x), 10_000, 0) for x in (0.3, 0.31))
    assert (abs(first - second) < 0.02).mean() > 0.99
