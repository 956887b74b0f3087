"""The log-likelihood that maximum likelihood reports, against quadrature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from jaxcopula._optimise import maximum
from jaxcopula._optimise.standard_errors import _unbent
from tests import reference


@pytest.mark.parametrize("family", ["gaussian", pytest.param("student_t", marks=pytest.mark.slow)])
def test_the_total_of_a_table_that_affords_few_points(family, monkeypatch):
    """Rows that shared their points would share their errors, which would then add up."""
    monkeypatch.setattr(maximum, "_POINT_BUDGET", 1)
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


def test_an_interval_that_a_bent_ridge_turns_back_still_holds_its_estimate():
    estimate, reach = np.array([0.9, 0.3, 0.99, 0.02]), np.array([0.02, 0.03, 0.02, 0.1])
    mapped = np.array([[0.88, 0.36, 0.96, 0.001], [0.886, 0.33, 0.98, 0.4]])
    wanted = [[0.88, 0.27, 0.96, 0.001], [0.92, 0.33, 1.0, 0.4]]
    assert_allclose(_unbent(estimate, mapped, reach), wanted)
