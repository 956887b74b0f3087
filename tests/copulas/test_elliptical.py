"""Gaussian and t likelihoods, against brute-force integration and SciPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxcopula as jc
from tests import reference


def elliptical(corr, df):
    return jc.Gaussian(corr) if df is None else jc.StudentT(corr, df)


@pytest.mark.parametrize("df", [None, 4.0])
def test_rows_of_every_kind(df):
    loadings = np.array([0.95, 0.8, -0.6, 0.3, 0.7])
    lower, upper = reference.random_rows(2, 30, 5)
    copula = elliptical(reference.factor_corr(loadings), df)
    found, error = jc.log_likelihood(copula, lower, upper, return_error=True)
    exact = [reference.one_factor(loadings, df, *row) for row in zip(lower, upper, strict=True)]
    simulated = ((lower < upper) & (upper - lower < 1)).sum(1) > 2
    assert 5 < simulated.sum() < 25
    assert_allclose(found[~simulated], np.array(exact)[~simulated], rtol=1e-8, atol=1e-8)
    assert (error[~simulated] == 0).all()
    assert (np.abs(found - np.array(exact)) < np.minimum(0.002, 4 * error + 1e-7)).all()


def test_fifty_discrete_cells_and_far_tails():
    loadings = np.linspace(0.3, 0.9, 50)
    rows = [[(0.4, 0.6)] * 50, [(0, 0.01)] * 50, [(0, 0.1), (0.8, 1)] * 25, [(0, 1e-9)] * 50]
    lower, upper = np.array(rows).transpose(2, 0, 1)
    found = jc.log_likelihood(jc.Gaussian(reference.factor_corr(loadings)), lower, upper)
    exact = [reference.one_factor(loadings, None, *row) for row in zip(lower, upper, strict=True)]
    assert_allclose(found, exact, atol=0.005)


def test_levels_need_few_points():
    """With tilts alone, the error here is several times this bound."""
    rng, loadings = np.random.default_rng(0), np.array([0.9, 0.8, -0.7, 0.85, 0.6, -0.9])
    corr = reference.factor_corr(loadings)
    level = np.floor(5 * special.ndtr(rng.multivariate_normal(np.zeros(6), corr, 200)))
    level = level[((level > 0) & (level < 4)).all(1)]
    lower, upper = level / 5, (level + 1) / 5
    exact = [reference.one_factor(loadings, None, *row) for row in zip(lower, upper, strict=True)]
    found = jc.log_likelihood(jc.Gaussian(corr), lower, upper, points=64)
    assert np.sqrt(np.mean((found - np.array(exact)) ** 2)) < 1e-4


def test_a_matrix_with_no_factor_structure_and_more_points():
    rng = np.random.default_rng(3)
    corr = np.corrcoef(rng.normal(size=(5, 8)))
    lower, upper = np.array([[0, 0.2, 0.5, 0.1, 0]]), np.array([[0.6, 0.9, 1, 0.7, 0.4]])
    exact = stats.multivariate_normal(cov=corr, abseps=1e-8, releps=1e-6, seed=0).cdf(
        stats.norm.ppf(upper[0]), lower_limit=stats.norm.ppf(lower[0])
    )
    rough, fine = (
        jc.log_likelihood(jc.Gaussian(corr), lower, upper, points=points, return_error=True)
        for points in (128, 8192)
    )
    assert_allclose(fine[0], np.log(exact), atol=5e-4)
    assert abs(rough[0] - np.log(exact)) < 4 * rough[1]
    assert fine[1] < rough[1] / 8


@pytest.mark.parametrize("df", [None, 0.8, 5.0])
def test_densities_match_scipy(df):
    rng = np.random.default_rng(4)
    corr, u = np.corrcoef(rng.normal(size=(100, 300))), rng.random((6, 100))
    margin = stats.norm() if df is None else stats.t(df)
    joint = (
        stats.multivariate_normal(cov=corr) if df is None else stats.multivariate_t(None, corr, df)
    )
    exact = joint.logpdf(margin.ppf(u)) - margin.logpdf(margin.ppf(u)).sum(1)
    assert_allclose(elliptical(corr, df).log_prob(u), exact, rtol=1e-9)


def test_an_atom_beside_a_point():
    copula = jc.Gaussian.from_cholesky(np.linalg.cholesky([[1, 0.5], [0.5, 1]]))
    found = jc.log_likelihood(copula, [[0, 0.6], [0, 0]], [[0.3, 0.6], [1, 1]])
    assert_allclose(np.exp(found), [0.226087002483, 1], rtol=1e-10)


@pytest.mark.parametrize("rho", [-0.999999, 0.0, 0.9, 0.999999])
def test_sheppards_quadrant_up_to_perfect_dependence(rho):
    found = jc.Gaussian([[1, rho], [rho, 1]]).cdf([0.5, 0.5])
    assert_allclose(np.log(found), np.log(0.25 + np.arcsin(rho) / (2 * np.pi)), rtol=1e-8)


def test_the_slopes_of_quadrants_are_placketts():
    """In the correlation, the density at the corner. In a bound, a conditional probability."""
    ends = np.array([[0.3, 0.6]] * 4 + [[0.5, 0.5], [1e-9, 1e-6], [0.4, 1.0]])
    sign = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]] + [[1, 1]] * 3)
    kinds = np.where(sign > 0, jc.Kind.LEFT, jc.Kind.RIGHT)

    def rows(rho, ends):
        copula = jc.Gaussian(np.eye(2) + rho * (1 - np.eye(2)))
        return copula.log_likelihood(jc.Cells.from_bounds(ends, ends, kinds))

    with_slopes = jax.jit(lambda *at: (rows(*at), jax.jacfwd(rows, (0, 1))(*at)))
    z = special.ndtri(ends).clip(max=1e3)
    for rho in -0.95, 0.0, 0.4, 0.999:
        logs, (of_rho, of_ends) = with_slopes(rho, ends)
        density = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).logpdf(z)
        assert_allclose(of_rho, sign.prod(1) * np.exp(density - logs), rtol=1e-7, atol=1e-8)
        other = special.log_ndtr((sign * (z - rho * z[:, ::-1]))[:, ::-1] / np.sqrt(1 - rho**2))
        exact = sign * np.exp(other - np.array(logs)[:, None])
        assert_allclose(np.einsum("rrc->rc", of_ends)[ends < 1], exact[ends < 1], 1e-7, 1e-8)
