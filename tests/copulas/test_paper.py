"""The paper's worked examples, and the laws that any copula's likelihood must obey."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcopula as jc
from tests import reference
from tests.marks import among

CORR = np.array([[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]])
COPULAS = {
    "gaussian": jc.Gaussian(CORR),
    "student_t": jc.StudentT(CORR, 3.0),
    "clayton": jc.Clayton(2.0),
    "gumbel": jc.Gumbel(1.8),
    "frank": jc.Frank(5.0),
    "joe": jc.Joe(2.2),
    "survival": jc.Survival(jc.Gumbel(1.8)),
    "mixture": jc.Mixture([jc.Gaussian(CORR), jc.Clayton(4.0), jc.Gumbel(3.0)], [0.5, 0.3, 0.2]),
}
EDGES = np.array([0, 0.1, 0.45, 0.9, 1])
OUTCOMES = np.array(list(itertools.product(range(4), repeat=3)))


def test_example_1():
    """A normal with an atom of 0.3 at zero, and a binary variable, under Clayton 1."""

    def joint(a, b):
        return 1 / (1 / a + 1 / b - 1)

    u = 0.7 * stats.norm.cdf(-0.8)
    given = (joint(u, 0.4) / u) ** 2
    lower, upper = [[u, 0], [u, 0.4], [0.35, 0]], [[u, 0.4], [u, 1], [0.65, 0.4]]
    exact = [given, 1 - given, joint(0.65, 0.4) - joint(0.35, 0.4)]
    assert_allclose(np.exp(jc.log_likelihood(jc.Clayton(1.0), lower, upper)), exact, rtol=1e-12)


def test_the_trivariate_example():
    """Section S2: atoms at 0 and 1, an atom at 0, and a binary variable. All four cases."""
    at_one = 0.7 * stats.norm.cdf(1) + 0.2
    first = [(0.2, 0.2), (0.35, 0.55), (at_one, at_one + 0.1)]
    rows = itertools.product(first, [(0.8, 0.8), (0.35, 0.65)], [(0, 0.4), (0.4, 1)])
    lower, upper = np.array(list(rows)).transpose(2, 0, 1)
    pairs, loadings = list(zip(lower, upper, strict=True)), np.array([0.8, -0.5, 0.6])
    clayton = np.array([reference.archimedean("clayton", 1.0, *row) for row in pairs])
    gaussian = np.array([reference.one_factor(loadings, None, *row) for row in pairs])
    assert_allclose(jc.log_likelihood(jc.Clayton(1.0), lower, upper), clayton, rtol=1e-10)
    mixture = jc.Mixture(
        [jc.Gaussian(reference.factor_corr(loadings)), jc.Clayton(1.0)], [0.7, 0.3]
    )
    exact = np.log(0.7 * np.exp(gaussian) + 0.3 * np.exp(clayton))
    assert_allclose(jc.log_likelihood(mixture, lower, upper), exact, atol=1e-4)


@pytest.mark.parametrize("name", among(COPULAS, "gaussian", "clayton", "gumbel", "frank", "joe"))
def test_outcomes_sum_to_one_and_match_simulation(name):
    copula = COPULAS[name]
    chances = np.exp(jc.log_likelihood(copula, EDGES[OUTCOMES], EDGES[OUTCOMES + 1]))
    tolerance = 2e-4 if name in ("gaussian", "student_t", "mixture") else 1e-9
    assert_allclose(chances.reshape(4, 16).sum(1), np.diff(EDGES), atol=tolerance)
    assert_allclose(chances.sum(), 1, atol=tolerance)

    u = np.asarray(copula.sample(jax.random.key(0), 200_000, 3))
    counts = np.histogramdd(u, [EDGES] * 3)[0].ravel()
    assert stats.binom.cdf(counts, len(u), chances).min() > 1e-5
    assert stats.binom.sf(counts - 1, len(u), chances).min() > 1e-5


@pytest.mark.parametrize("copula", [jc.Clayton(0.0), jc.Gumbel(1.0), jc.Joe(1.0), jc.Frank(0.0)])
def test_samples_at_independence(copula):
    u = np.asarray(copula.sample(jax.random.key(1), 200_000, 3))
    assert stats.kstest(u[:, 0], "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(u.T)[0, 1]) < 0.01


def test_cdf():
    u = np.array([[0.3, 0.7], [0.3, 1.0], [0.0, 0.5]])
    assert_allclose(jc.Clayton(1.0).cdf(u), [1 / (1 / 0.3 + 1 / 0.7 - 1), 0.3, 0], rtol=1e-12)
