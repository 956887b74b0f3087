"""Rubin's rules."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxcopula as jc
from jaxcopula._cli.main import main

ESTIMATES = np.array([1.31, 0.94, 1.12, 1.55, 1.02])
VARIANCES = np.array([0.091, 0.084, 0.102, 0.097, 0.088])


@pytest.mark.parametrize(
    ("df", "freedom", "missing"),
    [(None, 20.827136001284, 0.485395922368), (45, 11.199129211020, 0.517368756966)],
)
def test_it_agrees_with_mice(df, freedom, missing):
    """The values are those of `pool.scalar` in mice 3.19."""
    found = jc.pool(ESTIMATES, VARIANCES, df=df).iloc[0]
    expected = [1.188, 0.164484**0.5, freedom, missing]
    assert_allclose(found[["estimate", "se", "df", "missing_information"]], expected, rtol=1e-10)
    law = stats.t(freedom, 1.188, 0.164484**0.5)
    assert_allclose(found[["lower_95", "upper_95"]], law.interval(0.95))
    assert_allclose(found["p_value"], 2 * law.cdf(0))


def test_equal_estimates_give_the_plain_interval():
    found = jc.pool([2.0] * 3, [0.25] * 3).iloc[0]
    assert found["df"] == np.inf and found["missing_information"] == 0
    assert_allclose(found[["lower_95", "upper_95"]], stats.norm(2, 0.5).interval(0.95))


def test_every_form_gives_one_result():
    estimates = pd.DataFrame({"a": ESTIMATES, "b": -2 * ESTIMATES})
    variances = pd.DataFrame({"a": VARIANCES, "b": 3 * VARIANCES})
    expected = jc.pool(estimates, variances)
    assert_allclose(expected.loc["a"], jc.pool(ESTIMATES, VARIANCES).iloc[0])
    rows = [row for _, row in variances.iterrows()]
    for given in (
        variances[["b", "a"]],
        variances.to_numpy(),
        variances.to_dict("records"),
        [row[::-1] if k % 2 else row for k, row in enumerate(rows)],
        [pd.DataFrame(np.diag(row) + 0.01 * np.eye(2)[::-1], row.index, row.index) for row in rows],
    ):
        assert_frame_equal(jc.pool(estimates, given), expected)


@pytest.mark.parametrize(
    ("estimates", "variances", "message"),
    [
        ([1.0], [1.0], "two or more completed tables"),
        (1.0, 1.0, "must list a result"),
        ([1, 2, 3], [1, 1], "has 3 tables of 1 quantities, but `variances` has 2"),
        ([1, np.nan], [1, 1], "`estimates`, table 2 has nan"),
        ([1, 2], [-1, 1], "`variances`, table 1 has -1"),
        ([1, "x"], [1, 1], "table 2 must have numbers"),
        ([{"a": 1}, {"b": 1}], [1, 1], "only one of tables 1 and 2 has"),
        ([{"a": 1}] * 2, [{"b": 1}] * 2, "nothing for 'a'"),
    ],
)
def test_faults_are_named(estimates, variances, message):
    with pytest.raises(jc.InputError, match=message):
        jc.pool(estimates, variances)


def test_the_command(tmp_path, capsys):
    terms = pd.DataFrame({"term": "age", "estimate": ESTIMATES, "se": VARIANCES**0.5})
    pd.concat([terms, terms.assign(term="pay")]).to_csv(tmp_path / "terms.csv", index=False)
    assert main(["pool", str(tmp_path / "terms.csv"), "--df", "45"]) == 0
    for line in capsys.readouterr().out.splitlines()[1:]:
        assert line.split()[1:4] == ["1.188", "0.405566", "11.1991"]
