"""The imputer's moves, against brute force and against its own prior."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcopula as jc
from jaxcopula._copulas.normal_mixture.copula import free_of_shared
from jaxcopula._mcmc.latent import particles, rows
from jaxcopula._mcmc.latent.chain import Chain
from jaxcopula._mcmc.latent.normals import Normals
from jaxcopula._mcmc.latent.table import Bounds, Table, within

INF = np.inf
NORMALS = Normals(
    np.array([0.5, 0.3, 0.2]),
    np.array([[0, 0.3, -0.5, 0], [1, -0.6, 0.5, 1], [-1, 0.5, 1, -2]]),
    np.array([[1, 1.5, 0.8, 1], [2, 1, 1.2, 0.7], [0.7, 0.8, 2, 1.5]]),
    np.linalg.inv(0.6 + 0.4 * np.eye(4)),
)
# A point, a cell above a threshold, one between two, and a gap.
LOWER, UPPER = np.array([0.4, 0.2, -0.3, -INF]), np.array([0.4, INF, 0.9, INF])


def simulated(normals, count, rng):
    members = rng.choice(len(normals.weights), count, p=normals.weights)
    root = np.linalg.cholesky(np.linalg.inv(normals.precision))
    noise = rng.standard_normal((count, len(root))) @ root.T
    return normals.means[members] + noise / normals.stretches[members], members


def repeated(count):
    return Bounds(np.tile(LOWER, (count, 1)), np.tile(UPPER, (count, 1)))


@pytest.fixture(scope="module")
def by_rejection():
    z, _ = simulated(NORMALS, 3_000_000, np.random.default_rng(0))
    slack = np.array([0.04, 0, 0, 0])
    return z[((z >= LOWER - slack) & (z <= UPPER + slack)).all(1)]


def assert_alike(found, expected):
    for j in 1, 2, 3:
        assert stats.ks_2samp(found[:, j], expected[:, j]).pvalue > 1e-3


def test_a_new_row_is_drawn_from_its_conditional_law(by_rejection):
    assert_alike(particles.draw(repeated(8000), NORMALS, np.random.default_rng(1)), by_rejection)


def test_the_moves_reach_that_law_from_anywhere(by_rejection):
    rng = np.random.default_rng(2)
    table = Table(repeated(8000), 3)
    z, members = np.tile([0.4, 3.0, 0.0, -4.0], (8000, 1)), np.zeros(8000, int)
    for _ in range(25):
        rows.move_members(table, NORMALS, z, members, rng)
        rows.move_cells(table, NORMALS, z, members, rng)
    assert_alike(z, by_rejection)


def test_weighted_particles_give_its_mean(by_rejection):
    each = [particles.weighted(repeated(1), NORMALS, seed) for seed in range(300)]
    found = np.mean([weights[0] @ z[0] for weights, z in each], axis=0)
    assert_allclose(found, by_rejection.mean(0), atol=0.04)


def test_values_keep_within_bounds_however_far_out():
    lower, upper = np.array([8, 45, -INF, -60, 1.0]), np.array([INF, 46, -50, -59, 1 + 1e-13])
    x, _ = within(lower, upper, np.full(5, 0.5))
    assert ((x >= lower) & (x <= upper)).all()
    assert_allclose(x[0], stats.truncnorm(8, INF).median())


def test_it_is_the_copula_of_the_family():
    template = jc.NormalMixture.template(4, "components=3,shared=1")
    scales, corr = NORMALS.scales_and_corr()
    free = free_of_shared(NORMALS.weights, NORMALS.means, scales, corr)
    copula = jax.jit(lambda free: template.from_free(free)[0])(free)
    assert len(free) == template.size == 6 + 2 * 9
    assert_allclose(copula.corr, [corr] * 3, atol=1e-12)
    assert_allclose(jax.jit(jc.NormalMixture.to_free)(copula), free, atol=1e-10)
    z, _ = simulated(NORMALS, 200_000, np.random.default_rng(3))
    reported = jax.jit(jc.NormalMixture.parameters)(copula)
    low, high, rank_corr = NORMALS.dependence()
    for found in rank_corr, reported["rank_corr"]:
        assert_allclose(found, stats.spearmanr(z).statistic, atol=0.015)
    assert_allclose([low, high], [reported["lower_tail"], reported["upper_tail"]], atol=0.03)
    assert_allclose(NORMALS.moments(), np.r_[z.mean(0), np.cov(z.T)[np.triu_indices(4)]], atol=0.02)


def marginals(count, steps, seed, fault=1.0):
    """The parameters of a chain whose `count` rows are drawn afresh from the model at each step."""
    rng = np.random.default_rng(seed)
    table = Table(Bounds(np.zeros((4, 2)), np.zeros((4, 2))), 2)
    chain = Chain(table, 2, np.eye(2), rng)
    found = []
    for _ in range(steps):
        z, chain.members = simulated(chain.normals, count, rng)
        chain.z = z * fault
        chain.move_parameters()
        weights, means, stretches, precision = chain.normals
        partial = precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1])
        logs = np.log([stretches[0, 0], precision[0, 0]])
        found.append([weights[0], means[0, 0] - means[1, 0], *logs, abs(partial)])
    return np.array(found)


@pytest.mark.slow
def test_the_parameters_keep_their_prior_when_the_rows_are_drawn_from_the_model():
    """Geweke's test. Rows that are a tenth too wide must fail it."""
    prior = marginals(0, 60_000, 0)
    marks = np.quantile(prior, [0.2, 0.5, 0.8], axis=0)

    def gap(found):
        return abs((found[:, None] < marks).mean(0) - [[0.2], [0.5], [0.8]]).max()

    assert gap(marginals(3, 120_000, 1)) < 0.04
    assert gap(marginals(3, 20_000, 1, fault=1.1)) > 0.06
