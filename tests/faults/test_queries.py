"""A question that a fit cannot answer well draws a warning or a refusal."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from tests.faults.tables import PAIR, ml, no_doubts, regressors, rng


@pytest.fixture(scope="module")
def lognormal():
    return ml(np.exp(PAIR), margins="lognormal")


@pytest.mark.parametrize(
    "function",
    [
        lambda t: t.p.quantile(1 - 1e-6),
        lambda t: t.q.quantile(1e-5),
        lambda t: t.sum(axis=1).quantile(1 - 1e-6),
        lambda t: (t.p > 300).mean(),
        lambda t: t.p[t.p > 300].mean(),
    ],
    ids=["quantile", "low quantile", "quantile of a sum", "share", "mean beyond"],
)
def test_a_far_measure_names_rows(lognormal, function):
    with pytest.warns(jc.FitWarning, match="Raise `rows`"):
        lognormal.measure(function, draws=40)


def test_a_far_quantile_of_an_empirical_margin_names_the_sample():
    with pytest.warns(jc.FitWarning, match="most extreme of the sample's rows"):
        ml(PAIR).measure(lambda t: t.p.quantile(1 - 1e-6), draws=40)


def test_ordinary_measures_draw_no_warning(lognormal):
    def usual(t):
        return [t.p.mean(), t.q.std(), t.p.quantile(0.99), t.corr().iloc[0, 1], t.corr().iloc[0, 0]]

    with no_doubts():
        lognormal.measure(usual, draws=40)
        lognormal.probability({"p": (2, None)}, {"q": (2.5, 3.5)}, draws=40)


@pytest.mark.parametrize("value", [np.inf, -np.inf, np.nan, (np.inf, None), (1, np.nan)], ids=str)
def test_a_condition_that_is_not_finite_is_refused(lognormal, value):
    with pytest.raises(jc.InputError, match=r"'q', .*(inf|nan).* is not finite"):
        lognormal.sample(3, given={"q": value})


def test_a_covariate_that_is_not_finite_is_refused():
    margins = {"e": {"family": "normal", "location": "log(s)"}}
    fit = ml(regressors(), columns=["e"], margins=margins)
    with pytest.raises(jc.InputError, match="'s', inf is not finite"):
        fit.sample(3, given={"s": np.inf})
    with pytest.raises(jc.InputError, match=r"log\(s\) of column 'e' is not finite"):
        fit.sample(3, given={"s": -1})


def test_the_samples_value_does_not_count_gaps():
    frame = (PAIR + 5).assign(q=lambda t: t["q"].mask(t.index < 100))

    def shares(t):
        return [(t.q > 5).mean(), (t.p > 5).mean(), t.q.mean(), t.sum(axis=1).mean()]

    complete = shares(frame.dropna())
    wanted = [complete[0], (frame["p"] > 5).mean(), *complete[2:]]
    assert_allclose(ml(frame).measure(shares, draws=40)["sample"], wanted)
    assert_allclose(wanted[0], 0.543, atol=1e-3)


def test_replicates_are_truncated_as_the_sample_was(tmp_path):
    z = rng(109).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 3000)
    frame = pd.DataFrame(z[z[:, 0] > 0][:1000], columns=["p", "q"])
    fit = ml(frame, margins={"p": {"family": "normal", "truncate_below": 0}, "q": "normal"})
    checks = fit.checks(draws=100)
    assert not checks["misfit"].any()
    assert_allclose(checks.loc["spearman", "mean"], 0.589, atol=0.015)
    assert "No misfit found" in fit.report(tmp_path).read_text()
