import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxcopula._mcmc.hamiltonian import Hamiltonian, Point
from jaxcopula._mcmc.jumps import Jumps
from jaxcopula._mcmc.split_hmc import SplitHMC
from tests.calibration import (
    WithoutJacobian,
    ranks,
    ranks_of_a_rich_family,
    ranks_with_margins,
    worst_score,
)
from tests.marks import among

pytestmark = pytest.mark.usefixtures("optimised")

PAPER = "gaussian+clayton+gumbel"
OTHERS, HEAVY = "frank+joe+survival_clayton", "student_t+clayton"
STRUCTURED = "gaussian(exchangeable)+gaussian(ar1)+gaussian(panel)+gaussian(factors=1)"
LIMIT = 3.8  # a right sampler passes 30 such scores together 99.6% of the time


@pytest.mark.parametrize("sampler", among(["all", "paper", "paper-single"], "all", "paper"))
def test_quickly(sampler):
    spec, thin = (PAPER, 5) if sampler == "all" else ("gaussian+clayton", 16)
    assert worst_score(ranks(spec, sampler, 100, thin, chunks=2)) < LIMIT


def test_a_planted_error_is_caught_quickly():
    assert worst_score(ranks("clayton+gumbel", "gibbs", 150, 5, WithoutJacobian)) > LIMIT + 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "sampler"),
    [
        *((PAPER, name) for name in ("gibbs", "one-margin", "jumps", "joint")),
        *((PAPER, name) for name in ("paper", "paper-single")),
        *((spec, name) for name in ("all", "paper", "paper-single") for spec in (OTHERS, HEAVY)),
        *((STRUCTURED, name) for name in ("all", "paper")),
        ("gaussian", "one-margin-alone"),
        ("gaussian", "joint-alone"),
        ("gaussian", "joint-alone-coarse"),
        ("survival_gumbel+survival_joe", "joint"),
    ],
)
def test_thoroughly(spec, sampler):
    thin = 30 if sampler.startswith("paper") else 8
    tables = 200 if spec == HEAVY else 600  # each value of df needs its own table of quantiles
    assert worst_score(ranks(spec, sampler, tables, thin)) < LIMIT
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "thin"), [("all", 5), ("paper", 16), ("paper-single", 16)])
def test_a_planted_error_is_caught(sampler, thin):
    assert worst_score(ranks(PAPER, sampler, 300, thin, WithoutJacobian)) > LIMIT + 1


@pytest.mark.slow
def test_margins_that_move():
    assert worst_score(ranks_with_margins("gaussian+clayton", 500, 5)) < LIMIT
    assert worst_score(ranks_with_margins("gaussian+clayton", 150, 5, WithoutJacobian)) > LIMIT + 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "tables"), [("hidden_markov(regimes=2,levels=10)", 400), ("normal_mixture(2)", 1000)]
)
def test_the_rich_families(spec, tables):
    """The planted error moves a normal mixture little, so it takes more tables to show."""
    assert worst_score(ranks_of_a_rich_family(spec, tables, 5)) < LIMIT
    assert worst_score(ranks_of_a_rich_family(spec, tables, 5, WithoutJacobian)) > LIMIT + 1


def test_a_rotation_about_the_wrong_centre_keeps_a_skewed_target():
    """From exact draws of the logs of three Gamma(2) variables."""
    rng = np.random.default_rng(0)
    rotation = SplitHMC.of(np.array([1.0, 0.0, 0.5]), 0.6 * np.eye(3) + 0.1, 0.9)

    def log_density(x):
        return (2 * x - jnp.exp(x)).sum()

    def move(key, x, jitter):
        return rotation.move(key, log_density, jax.grad(log_density), x, jitter)[0]

    start = np.log(rng.gamma(2, size=(100_000, 3)))
    keys = jax.random.split(jax.random.key(0), len(start))
    end = np.exp(jax.jit(jax.vmap(move))(keys, start, rng.random(len(start))))
    assert np.corrcoef(start[:, 0], end[:, 0])[0, 1] < 0.6
    assert stats.kstest(end, stats.gamma(2).cdf).pvalue.min() > 1e-3


def test_hmc_keeps_a_skewed_target_and_never_rejects_a_normal_one():
    rng = np.random.default_rng(0)

    def move(hamiltonian, log_density, start):
        uniforms = rng.random((len(start), hamiltonian.uniforms))

        def evaluate(x):
            return Point(*jax.value_and_grad(log_density)(x))

        return jax.jit(jax.vmap(lambda u, x: hamiltonian.move(u, evaluate, x)))(uniforms, start)

    start = np.log(rng.gamma(2, size=(100_000, 3)))
    end = move(Hamiltonian.of(0.6 * np.eye(3) + 0.1), lambda x: (2 * x - jnp.exp(x)).sum(), start)[
        0
    ]
    assert np.corrcoef(start[:, 0], end[:, 0])[0, 1] < 0.6
    assert stats.kstest(np.exp(end), stats.gamma(2).cdf).pvalue.min() > 1e-3

    start = rng.normal(size=(50, 200))
    outcome = move(Hamiltonian.of(np.eye(200), 1.0), lambda x: -((x - 1) ** 2).sum() / 2, start)[1]
    assert_allclose(outcome.acceptance, 1)


def test_jumps_keep_the_masses_of_two_modes():
    """From exact draws, with a proposal fitted to the wrong masses."""
    rng, centres = np.random.default_rng(0), np.array([[-3.0, 1.0, 0.0], [3.0, -1.0, 2.0]])

    def draw(count, share):
        return centres[(rng.random(count) < share).astype(int)] + rng.normal(size=(count, 3))

    def log_density(x):
        return jax.nn.logsumexp(np.log([0.8, 0.2]) - ((x - centres) ** 2).sum(1) / 2)

    proposed = np.array([0, 2])
    jumps = Jumps.between(centres + 0.5, rng.normal(size=(2, 3, 5)), np.ones(2), proposed)
    jumps = jax.tree.map(jnp.asarray, jumps.refitted(draw(500, 0.7), proposed))
    move = jax.jit(jax.vmap(lambda key, x: jumps.move(key, log_density, x, proposed)[0]))
    start = draw(40_000, 0.2)
    end = np.asarray(move(jax.random.split(jax.random.key(0), len(start)), start))
    assert ((start[:, 0] > 0) != (end[:, 0] > 0)).mean() > 0.15
    assert_allclose(end.mean(0), [0.8, 0.2] @ centres, atol=0.04)
    assert_allclose(end.var(0), 1 + 0.16 * np.diff(centres, axis=0)[0] ** 2, rtol=0.03)
