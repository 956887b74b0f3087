"""What the data cannot say is said so, and the advice names the real cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from tests.faults.tables import CORRELATION, PAIR, ml, rng


@pytest.mark.parametrize("seed", [105, 1])
def test_columns_never_seen_together_have_no_standard_error(seed):
    z = rng(seed).multivariate_normal([0] * 3, 0.7 + 0.3 * np.eye(3), 400)
    z[:200, 0] = z[200:, 1] = np.nan
    with pytest.warns(jc.FitWarning) as caught:
        errors = ml(pd.DataFrame(z, columns=list("pqr"))).summary(margins="known")["sd"]
    assert "Columns 'p' and 'q' are never seen in one row" in str(caught[0].message)
    assert np.isnan(errors[CORRELATION])
    assert_allclose(errors.drop(CORRELATION), 0.03, atol=0.012)


@pytest.mark.slow
def test_counts_with_too_little_spread_are_sent_to_a_poisson_margin():
    counts = rng(108).binomial(10, 0.6, 400)
    with pytest.warns(jc.FitWarning) as caught:
        fit = ml(pd.DataFrame({"n": counts}), margins="negative_binomial")
    assert "is below its mean" in str(caught[0].message)
    assert all("Poisson" in str(each.message) for each in caught)
    assert fit.converged
    wanted = [counts.mean(), np.sqrt(counts.mean() / 400)]
    assert_allclose(
        fit.summary(margins="known").loc["margins[n: mean]", ["mean", "sd"]], wanted, rtol=0.01
    )


def test_a_theta_at_its_edge_is_named_as_independence():
    with pytest.warns(jc.FitWarning) as caught:
        ml(PAIR * [1, -1], "clayton")
    assert "clayton_theta: the estimate is independence" in str(caught[-1].message)


def test_a_copied_column_on_few_rows():
    with pytest.raises(jc.InputError, match=r"'p' and 'q' put the rows in the same .* copies"):
        ml(PAIR[:12].assign(q=3 * PAIR["p"]), "gaussian+clayton+gumbel")


@pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning")
def test_a_report_with_one_huge_weight_names_the_weights(tmp_path):
    ml(PAIR, survey_weights=np.r_[1e7, np.ones(399)]).save(tmp_path)
    assert "The survey weights leave the 400 rows" in (tmp_path / "report.html").read_text()
