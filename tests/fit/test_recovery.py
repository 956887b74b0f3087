"""Whole fits at full size, with default settings."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcopula as jc
from benchmarks.common import paper_panel
from tests import tables

pytestmark = pytest.mark.slow


def assert_recovered(fit, truth):
    assert fit.converged
    found = fit.summary(margins="known").loc[list(truth)]
    assert (abs(found["mean"] - list(truth.values())) < 3.5 * found["sd"]).all(), found


def assert_same_posterior(*fits):
    assert all(fit.converged for fit in fits)
    first, *others = (fit.summary(margins="known") for fit in fits)
    for other in others:
        error = np.sqrt(sum(s["sd"] ** 2 / s["ess_bulk"] for s in (first, other)))
        assert (abs(first["mean"] - other["mean"]) / error).max() < 4
        assert_allclose(first["sd"], other["sd"], rtol=0.15)


def test_the_papers_parameters_on_8000_rows():
    fit = jc.fit(paper_panel(8000))
    weights = {"weights[gaussian]": 0.66, "weights[clayton]": 0.21, "weights[gumbel]": 0.13}
    assert_recovered(fit, {**weights, "clayton_theta": 0.15, "gumbel_theta": 1.94})
    assert fit.summary(margins="known")["sd"].max() < 0.05


def test_the_three_samplers_agree():
    frame = paper_panel(600).iloc[:, :6]
    assert_same_posterior(*(jc.fit(frame, sampler=s) for s in ("auto", "paper", "paper-single")))


def test_single_precision_gives_the_same_posterior():
    frame = paper_panel()
    assert_same_posterior(*(jc.fit(frame, dtype=dtype) for dtype in ("float64", "float32")))


def test_a_mixture_with_two_columns_mostly_missing():
    rng = np.random.default_rng(0)
    frame = tables.incomes(tables.mixture_uniforms(rng, 3000))
    frame.iloc[:, 1:] = frame.iloc[:, 1:].mask(rng.random((3000, 2)) < 0.7)
    assert_recovered(jc.fit(frame), {"weights[clayton]": 0.3})


def test_two_gaussians_keep_their_labels():
    rng = np.random.default_rng(0)
    opposed = np.array([[1, -0.6, 0], [-0.6, 1, 0], [0, 0, 1]])
    u = np.vstack([tables.gaussian_uniforms(rng, 900), tables.gaussian_uniforms(rng, 600, opposed)])
    fit = jc.fit(tables.incomes(u), copula="gaussian+gaussian+gumbel")
    assert_recovered(fit, {"gaussian_2_corr[y0, y1]": -0.6, "weights[gaussian_2]": 0.4})


@pytest.mark.parametrize("method", ["mcmc", "ml"])
def test_a_t_with_panel_correlation(method):
    lag = np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    corr = 0.3 + 0.5 * 0.6**lag + 0.2 * np.eye(8)
    u = stats.t.cdf(stats.multivariate_t(None, corr, 5, seed=0).rvs(1000), 5)
    fit = jc.fit(tables.incomes(u), copula="student_t(panel)", method=method)
    truth = {"df": 5, "permanent": 0.3, "persistent": 0.5, "rho": 0.6}
    assert_recovered(fit, {f"student_t_{name}": value for name, value in truth.items()})


@pytest.mark.parametrize("copula", ["gaussian", "gaussian(factors=2)"])
def test_seventeen_columns_of_low_counts(copula):
    rng = np.random.default_rng(0)
    loadings = rng.uniform(-0.6, 0.65, (17, 2))
    corr = loadings @ loadings.T + np.diag(1 - (loadings**2).sum(1))
    counts = stats.poisson.ppf(tables.gaussian_uniforms(rng, 2000, corr), np.geomspace(0.15, 2, 17))
    fit = jc.fit(pd.DataFrame(counts), copula=copula)
    assert fit.converged
    scores = (fit.summary(margins="known")["mean"] - corr[np.triu_indices(17, 1)]) / fit.summary(
        margins="known"
    )["sd"]
    assert 0.7 < np.sqrt((scores**2).mean()) < 1.35


def test_six_columns_mostly_missing():
    rng = np.random.default_rng(0)
    u = tables.gaussian_uniforms(rng, 400, 0.5 + 0.5 * np.eye(6))
    frame = pd.DataFrame(u).mask(rng.random(u.shape) < np.linspace(0.4, 0.9, 6))
    assert_recovered(jc.fit(frame, copula="gaussian"), {"gaussian_corr[0, 1]": 0.5})
