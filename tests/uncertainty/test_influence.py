"""Summaries that allow for estimated margins, against theory and against the bootstrap."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxcopula as jc
from jaxcopula._margins.empirical import EmpiricalMargin
from jaxcopula._uncertainty.directions import Directions
from jaxcopula._uncertainty.influence import Influence
from tests import tables
from tests.fit.test_search import panel
from tests.marks import among
from tests.uncertainty import surveys


@pytest.mark.parametrize("method", ["ml", "mcmc"])
def test_a_gaussian_correlation_has_its_known_variance(method):
    """Klaassen and Wellner (1997) give it for ranks. With known margins it is less."""
    fit = jc.fit(surveys.simple("gaussian", 0, 0, 2000), copula="gaussian", method=method)
    (rho, sd), known = fit.summary().iloc[0, :2], fit.summary(margins="known")["sd"].iloc[0]
    assert_allclose(sd, (1 - rho**2) / 2000**0.5, rtol=0.06)
    assert_allclose(known, (1 - rho**2) / (2000 * (1 + rho**2)) ** 0.5, rtol=0.08)
    assert_allclose(np.ptp(fit.summary().iloc[0, 2:4]), 3.92 * sd, rtol=0.08)
    with pytest.raises(jc.InputError, match="margins"):
        fit.summary(margins="fixed")


@pytest.mark.parametrize("censoring", ["none", "right", "both"])
def test_a_rows_influence_on_a_margin_is_that_of_changing_its_weight(censoring):
    rng = np.random.default_rng(0)
    low = rng.normal(size=60).round(1)
    high = np.where((rng.random(60) < 0.3) & (censoring != "none"), np.inf, low)
    low = np.where((rng.random(60) < 0.2) & (censoring == "both"), -np.inf, low)
    weights = rng.uniform(0.5, 2, 60)
    directions = Directions(EmpiricalMargin.estimate(low, high, weights, np.zeros(0)))
    found = directions.influences(low, high, weights)
    for row in range(0, 60, 7):
        heavier = weights * (1 + 0.01 * (np.arange(60) == row))
        margin = EmpiricalMargin.estimate(low, high, heavier, np.zeros(0))
        moved = Directions(margin).scores - directions.scores
        by = np.sqrt(directions.shares[1:] + directions.shares[:-1])
        wanted = np.linalg.lstsq(directions.basis * by[:, None], moved * by)[0] / 0.01
        assert_allclose(found[row], wanted, atol=0.02 * np.abs(wanted).max() + 1e-4)


def censored(frame):
    limit = np.random.default_rng(1).uniform(0.8, 4, len(frame))
    return frame.assign(a=frame["a"].clip(upper=limit), cut=frame["a"] > limit)


PLAIN = surveys.simple("clayton", 0, 3, 1000)
SURVEY = surveys.survey(1)
ZEROS = {"family": "lognormal", "atoms": [0]}
MIXED = tables.incomes(tables.mixture_uniforms(np.random.default_rng(0), 1500))
CASES = {
    "censored": (censored(PLAIN), {"margins": {"a": {"censored": "cut"}}}),
    "half parametric": (PLAIN, {"margins": {"a": "lognormal"}}),
    "two stages": (PLAIN, {"margins": "lognormal", "two_stage": True}),
    "two stages, half": (PLAIN, {"margins": {"a": "lognormal"}, "two_stage": True}),
    "parametric survey": (SURVEY, {"margins": {"*": ZEROS}, **surveys.DESIGN}),
    "two-stage survey": (SURVEY, {"margins": {"*": ZEROS}, "two_stage": True, **surveys.DESIGN}),
    "weights": (SURVEY, {"columns": ["a", "b"], "survey_weights": "w"}),
    "attrition": (PLAIN.assign(b=PLAIN["b"].mask(PLAIN["a"] > 1.6)), {"attrition": True}),
    "ordinal": (np.floor(2 * PLAIN).clip(upper=4), {"copula": "gaussian"}),
    "float32": (PLAIN, {"dtype": "float32"}),
    "mixture": (MIXED, {"copula": "gaussian+clayton"}),
    "t survey": (SURVEY, {"copula": "student_t", **surveys.DESIGN}),
}


@pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning")
@pytest.mark.parametrize("case", among(CASES, "censored"))
def test_one_newton_step_agrees_with_the_whole_climb(case):
    frame, settings = CASES[case]
    settings = {"copula": "clayton"} | settings
    climbed = jc.fit(frame, method="bootstrap", draws=300, **settings).summary()["sd"]
    for method in "ml", "mcmc":
        ratios = jc.fit(frame, method=method, **settings).summary()["sd"] / climbed
        ratios = ratios.drop("student_t_df", errors="ignore")  # whose law is far from normal
        print(case, method, ratios.round(2).tolist())
        assert_allclose(ratios, 1, atol=0.2)


@pytest.mark.slow
def test_a_joint_fit_of_parametric_margins_needs_no_correction():
    fit = jc.fit(PLAIN, copula="clayton", margins="lognormal", method="ml")
    assert_frame_equal(fit.summary(), fit.summary(margins="known"))


@pytest.mark.slow
def test_some_rows_of_a_long_table_tell_its_spread():
    frame = surveys.simple("gaussian", 0, 0, 60_000)
    rho, sd = jc.fit(frame, copula="gaussian", method="ml").summary().iloc[0, :2]
    assert_allclose(sd, (1 - rho**2) / 60_000**0.5, rtol=0.05)
    weights = pd.Series(np.random.default_rng(0).exponential(size=len(frame)))
    sd = jc.fit(frame, copula="gaussian", method="ml", survey_weights=weights).summary().iloc[0, 1]
    assert_allclose(sd, (1 - rho**2) / 30_000**0.5, rtol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["hidden_markov(regimes=4,levels=24)", "normal_mixture(4)"])
def test_a_rich_familys_measures_do_not_leave_its_ridges(copula):
    """It has more parts than the table needs, and whole steps give widths 2 to 4 times these."""
    frame = panel(300)[1].iloc[:, :4]
    wanted = jc.fit(frame, copula=copula, method="bootstrap").measures(draws=200).loc["spearman"]
    width = wanted["upper_95"] - wanted["lower_95"]
    survey = frame.assign(unit=np.arange(len(frame)))
    fits = [
        jc.fit(frame, copula=copula, method="ml"),
        jc.fit(survey, copula=copula, method="ml", clusters="unit"),
        jc.fit(survey, copula=copula, chains=1, draws=300, clusters="unit"),
    ]
    for fit in fits:
        found = fit.measures(draws=200).loc["spearman"]
        assert 0.7 < ((found["upper_95"] - found["lower_95"]) / width).median() < 1.7
        assert ((found["mean"] - wanted["mean"]).abs() / width).median() < 0.25


def test_a_runs_influence_is_worked_out_once(monkeypatch):
    fit = jc.fit(surveys.simple("gaussian", 0, 0, 2000), copula="gaussian", method="ml")
    fit.summary()
    monkeypatch.delattr(Influence, "_slope")
    assert fit.measures(draws=40).loc["spearman"].notna().all(axis=None)
