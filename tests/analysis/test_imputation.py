"""Conditional draws and completed tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxcopula as jc
from jaxcopula._analysis.completion import Completer
from jaxcopula._cli.main import main
from jaxcopula._copulas.prior import Prior
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._posterior.posterior import mixture_at
from tests import tables

FRAME = tables.gaussian_incomes()
SLOW = ["student_t", "gumbel", "frank", "joe", "survival_clayton", "gaussian+clayton+gumbel"]
SLOW += ["hidden_markov(regimes=3,levels=24)", "normal_mixture+clayton"]


@pytest.fixture(scope="module")
def fit():
    return jc.fit(FRAME, copula="gaussian", method="ml")


@pytest.mark.parametrize(
    "spec", ["clayton", *(pytest.param(spec, marks=pytest.mark.slow) for spec in SLOW)]
)
def test_draws_given_a_one_in_a_million_event_follow_the_likelihood(spec):
    """The conditional distribution function is a ratio of two rows' likelihoods."""
    parsed, rows = CopulaSpec.parse(spec), 4000
    template = parsed.template(4)
    corr = 0.4 + 0.6 * np.eye(4)
    starts = [part.start(corr, True) - 0.3 for part in template.components]
    free = np.concatenate([*starts, np.zeros(len(starts) - 1)])
    lower, upper = np.array([1 - 1e-6, 0.5, 0.97, 0]), np.array([1, 0.9, 0.97, 1])
    cells = jc.Cells.from_bounds(np.tile(lower, (rows, 1)), np.tile(upper, (rows, 1)))
    completer = Completer(template, Prior.resolve(None, parsed.names, template), cells, free)
    u, rest = completer.draw(free, cells, np.random.default_rng(0))
    assert (rest[:, 0] <= 1.000001e-6).all()
    assert_allclose(u[:, 2], 0.97, atol=1e-6)
    tops = np.tile(upper, (7, 1))
    levels = np.array([0.1, 0.5, 0.9])
    tops[1:4, 1], tops[4:, 3] = np.quantile(u[:, 1], levels), np.quantile(u[:, 3], levels)
    logs = jc.log_likelihood(mixture_at(template, free), np.tile(lower, (7, 1)), tops)
    assert_allclose(np.exp(logs[1:] - logs[0]), np.tile(levels, 2), atol=0.03)


def test_only_the_gaps_are_filled(fit):
    frame = FRAME[:200].astype({"y2": "float32"}).assign(id=[f"p{i}" for i in range(200)])
    frame = frame.set_axis(frame.index[::-1] // 2)
    frame.iloc[::2, 1] = frame.iloc[::5, 2] = np.nan
    filled = fit.impute(frame, draws=3)
    for table in filled:
        assert not table.isna().any(axis=None)
        pd.testing.assert_frame_equal(table.mask(frame.isna().to_numpy()), frame)
        assert table["y1"].isin(FRAME["y1"]).all()
    assert not filled[0].equals(filled[1])
    assert filled[0].equals(fit.impute(frame, draws=3)[0])
    assert 0.1 < (filled[0]["y1"].iloc[::2] == 0).mean() < 0.35


def test_given_a_value_is_the_normal_regression(fit):
    value = FRAME["y1"].sort_values().iloc[359]
    drawn = fit.sample(4000, given={"y1": value})
    assert (drawn["y1"] == value).all()
    rho = fit.summary(margins="known").loc["gaussian_corr[y1, y2]", "mean"]
    law = stats.norm(rho * special.ndtri(360 / 401), (1 - rho**2) ** 0.5)
    for x in 0, 1, 3:
        wanted = law.cdf(special.ndtri((FRAME["y2"] <= x).mean()))
        assert_allclose((drawn["y2"] <= x).mean(), wanted, atol=0.025)
    for given, message in ({"y9": 0}, "no column 'y9'"), ({"y0": (4, None)}, "no value in"):
        with pytest.raises(jc.InputError, match=message):
            fit.sample(5, given=given)


def test_the_commands(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("run", report=False)
    (tmp_path / "t.csv").write_text("id,y0,y1,y2\n007,1.50,,2\n=x,0,1,NA\n")
    assert main(["impute", "run", "t.csv", "--out", "full.csv", "--draws", "2"]) == 0
    full = pd.read_csv("full.csv", dtype=str)
    assert full[["imputation", "id", "y0"]].to_numpy()[[0, 3]].tolist() == [
        ["1", "007", "1.50"],
        ["2", "'=x", "0"],
    ]
    assert not full.isna().any(axis=None)
    assert main(["sample", "run", "--out", "s.csv", "--given", "y1=2..", "--rows", "40"]) == 0
    assert pd.read_csv("s.csv")["y1"].min() >= 2
