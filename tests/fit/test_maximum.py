"""The log-likelihood that maximum likelihood reports, against quadrature."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from jaxcopula._copulas.rows import Demand
from jaxcopula._optimise import maximum
from jaxcopula._optimise.standard_errors import _unbent
from tests import reference


@pytest.mark.parametrize("family", ["gaussian", pytest.param("student_t", marks=pytest.mark.slow)])
@pytest.mark.parametrize("budget", [1, maximum._POINT_BUDGET], ids=["few points", "ample points"])
def test_the_total_agrees_with_quadrature(family, budget, monkeypatch):
    """Rows that shared their points would share their errors, which would then add up."""
    monkeypatch.setattr(maximum, "_POINT_BUDGET", budget)
    rows, dim = 200, 8
    corr = reference.factor_corr(np.full(dim, 0.85))
    rng = np.random.default_rng(0)
    z = rng.multivariate_normal(np.zeros(dim), corr, rows)
    if family == "student_t":
        z /= np.sqrt(rng.chisquare(5, (rows, 1)))
    frame = pd.DataFrame(z.clip(min=0))
    fit = jc.fit(frame, copula=f"{family}(exchangeable)", method="ml")

    loadings = np.full(dim, np.sqrt(fit.posterior[f"{family}_rho"].item()))
    df = fit.posterior["student_t_df"].item() if family == "student_t" else None
    cells = fit.cells(frame)
    lower, upper = np.exp(cells.lower.log), np.exp(cells.upper.log)
    exact = sum(reference.one_factor(loadings, df, *row) for row in zip(lower, upper, strict=True))
    assert_allclose(fit.log_likelihood, exact, atol=0.1)


def test_like_tables_get_one_shape_for_their_last_climb():
    copula = jc.Gaussian(reference.factor_corr(np.full(6, 0.7)))

    def shapes(zeros, is_brief):
        u = np.asarray(copula.sample(jax.random.key(0), 256))
        cells = jc.Cells.from_bounds(np.where(u < zeros, 0, u), np.maximum(u, zeros))
        demand = Demand(0.01, 2_000_000, np.ones((1, 256)), is_brief)
        rows, error = copula.fix([jax.device_get(cells)], demand)
        assert error <= 0.01
        return rows.points, *map(np.shape, jax.tree.leaves(rows))

    assert shapes(0.25, is_brief=True) == shapes(0.4, is_brief=True)
    assert shapes(0.25, is_brief=False) != shapes(0.4, is_brief=False)


def test_an_interval_that_a_bent_ridge_turns_back_still_holds_its_estimate():
    estimate, reach = np.array([0.9, 0.3, 0.99, 0.02]), np.array([0.02, 0.03, 0.02, 0.1])
    mapped = np.array([[0.88, 0.36, 0.96, 0.001], [0.886, 0.33, 0.98, 0.4]])
    wanted = [[0.88, 0.27, 0.96, 0.001], [0.92, 0.33, 1.0, 0.4]]
    assert_allclose(_unbent(estimate, mapped, reach), wanted)
