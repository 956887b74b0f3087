"""R-hat and ESS against ArviZ for long chains, and against known truth for many short ones."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose

from jaxcopula._mcmc.diagnostics import MOST_RHAT, diagnose, likely_worst, shortfall

SHAPES = [(32, 100), (128, 20), (256, 10), (1024, 10), (1024, 40)]


def autoregressive(count, chains, length, rho, seed=0):
    """Standard normal chains that start in their stationary law."""
    draws = np.random.default_rng(seed).normal(size=(count, chains, length))
    for t in range(1, length):
        draws[..., t] = rho * draws[..., t - 1] + np.sqrt(1 - rho**2) * draws[..., t]
    return draws


def metropolis(count, chains, length, step, seed=0):
    """The same by a random walk, which accepts 44% of steps of 2.4 and 24% of steps of 5."""
    rng = np.random.default_rng(seed)
    draws = rng.normal(size=(count, chains, length))
    for t in range(1, length):
        here = draws[..., t - 1]
        there = here + step * draws[..., t]
        accepted = rng.exponential(size=here.shape) > (there**2 - here**2) / 2
        draws[..., t] = np.where(accepted, there, here)
    return draws


def drifting(draws):
    return draws + np.linspace(0, 2, draws.shape[-1])


def spreading(draws):
    return draws * np.linspace(1, 2, draws.shape[-1])


def one_in_twenty(change):
    def spoil(draws):
        draws = draws.copy()
        chains = draws.shape[1]
        stuck = np.random.default_rng(1).choice(chains, round(chains / 20), replace=False)
        draws[:, stuck] = change(draws[:, stuck])
        return draws

    return spoil


FAULTS = {
    "drifting": drifting,
    "spreading": spreading,
    "frozen": one_in_twenty(lambda own: own[..., :1]),
    "crawling": one_in_twenty(lambda own: 0.05 * own),
    "frozen elsewhere": one_in_twenty(lambda own: 3.0),
    "three sd away": one_in_twenty(lambda own: own + 3),
    "far away": one_in_twenty(lambda own: own - 50),
}


@pytest.mark.parametrize(("chains", "length"), [(4, 500), (2, 101), (16, 10), (3, 8)])
def test_a_few_chains_get_the_figures_of_arviz(chains, length):
    sets = [autoregressive(3, chains, length, rho) for rho in (-0.6, 0.0, 0.7, 0.99)]
    draws = np.exp(np.concatenate([*sets, metropolis(3, chains, length, 2.4)]))
    found = diagnose(draws)
    assert_allclose(found["r_hat"], array_stats.rhat(draws, method="rank"))
    assert_allclose(found["ess_bulk"], array_stats.ess(draws, method="bulk"))
    assert_allclose(found["ess_tail"], array_stats.ess(draws, method="tail", prob=(0.05, 0.95)))


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.9])
@pytest.mark.parametrize(("chains", "length"), [(32, 100), (64, 25), (256, 10), (1024, 10)])
def test_the_ess_of_many_chains_is_the_true_one(chains, length, rho):
    lags = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    truth = chains / (rho**lags).mean()
    draws = autoregressive(40, chains, length, rho)
    for superchains in 8, None:
        ratios = diagnose(draws, superchains)["ess_bulk"] / truth
        assert_allclose(ratios.median(), 1, atol=0.12)
        assert ratios.between(0.55, 1.6).all()


def test_the_tail_ess_of_many_chains_tells_the_error_of_a_tail_share():
    draws = autoregressive(400, 256, 10, 0.8)
    truth = 0.05 * 0.95 / (draws < -1.645).mean((1, 2)).var()
    assert_allclose(diagnose(draws, 8)["ess_tail"].median(), truth, rtol=0.2)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(("chains", "length"), SHAPES)
def test_r_hat_catches_a_fault_of_many_short_chains(chains, length, fault):
    sound = autoregressive(4, chains, length, 0.3)
    assert (diagnose(sound, 8)["r_hat"] < MOST_RHAT).all()
    assert (diagnose(FAULTS[fault](sound), 8)["r_hat"] > MOST_RHAT).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda: autoregressive(300, 256, 10, 0.0),
        lambda: autoregressive(200, 32, 100, 0.1),
        lambda: np.exp(2 * autoregressive(200, 256, 30, 0.5)),
        lambda: autoregressive(100, 1024, 10, 0.8),
        lambda: metropolis(100, 1024, 10, 5.0),
        lambda: np.exp(metropolis(100, 128, 100, 2.4)),
    ],
)
def test_sound_chains_pass(make):
    assert shortfall(diagnose(make(), 8)) < 1


@pytest.mark.parametrize("fault", FAULTS)
def test_the_cheap_test_finds_a_fault_among_slower_parameters(fault):
    draws = np.exp(autoregressive(60, 512, 10, 0.7))
    draws[17] = FAULTS[fault](autoregressive(1, 512, 10, 0.0))[0]
    assert 17 in likely_worst(draws)


@pytest.mark.parametrize(("chains", "superchains"), [(1, None), (4, None), (35, 8)])
def test_draws_that_say_nothing_never_pass(chains, superchains):
    draws = autoregressive(4, chains, 2001, 0.0)
    draws[1] = 0.5
    draws[2, 0, 7] = np.nan
    draws[3] = draws[3, :, :1]
    table = diagnose(draws, superchains)
    assert [shortfall(table[i : i + 1]) < 1 for i in range(4)] == [True, False, False, False]
    assert diagnose(draws[..., :7], superchains).isna().all(axis=None)
