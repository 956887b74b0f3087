"""How often 95% intervals hold the truth. `pytest -m slow -rP` shows the shares."""

import numpy as np
import pytest

import jaxcopula as jc
from tests.uncertainty import surveys

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning")]

TABLES = 300
METHODS = {"ml": {}, "mcmc": {}, "bootstrap": {"draws": 79}}  # whose ends are then its second draws


def holds(summary, truth):
    return summary["lower_95"].iloc[0] < truth < summary["upper_95"].iloc[0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("zeros", [0, 0.2])
@pytest.mark.parametrize("family", surveys.TRUTH)
def test_with_empirical_margins(family, zeros, method):
    found = []
    for seed in range(TABLES):
        frame = surveys.simple(family, zeros, seed)
        fit = jc.fit(frame, copula=family, method=method, seed=seed, **METHODS[method])
        summaries = fit.summary(), fit.summary(margins="known")
        found.append([holds(summary, surveys.TRUTH[family]) for summary in summaries])
    estimated, known = np.mean(found, axis=0)
    print(f"Coverage of {family}, {zeros}, {method}: {estimated:.3f}, or {known:.3f} if known")
    assert 0.92 <= estimated <= 0.98
    assert known < 0.92


@pytest.mark.parametrize("method", METHODS)
def test_in_a_survey(method):
    truth = surveys.TRUTH["clayton"]
    found = []
    for seed in range(TABLES):
        frame = surveys.survey(seed)
        settings = {"copula": "clayton", "columns": ["a", "b"], "seed": seed}
        summary = jc.fit(
            frame, method=method, **METHODS[method], **surveys.DESIGN, **settings
        ).summary()
        plain = "ml" if method == "bootstrap" else method
        naive = jc.fit(frame, method=plain, survey_weights="w", **settings).summary(margins="known")
        found.append([holds(summary, truth), holds(naive, truth), summary["mean"].iloc[0]])
    estimated, known, _ = np.mean(found, axis=0)
    simply = (surveys.simple("clayton", 0.2, seed, len(frame)) for seed in range(20))
    errors = [jc.fit(x, copula="clayton", method="ml").summary()["sd"].iloc[0] for x in simply]
    effect = np.var(found, axis=0)[2] / np.mean(np.square(errors))
    print(f"Coverage of a survey, {method}: {estimated:.3f}, or {known:.3f}; effect {effect:.1f}")
    assert 2.4 < effect < 3.8
    assert 0.92 <= estimated <= 0.98
    assert known < 0.92


def test_the_measures_and_checks_of_a_survey():
    """Kendall's tau of the population is taken from a million rows."""
    truth = surveys.simple("clayton", 0.2, 0, 1_000_000).pipe(
        lambda x: x["a"].corr(x["b"], "kendall")
    )
    found = []
    for seed in range(100):
        frame = surveys.survey(seed)
        settings = {"copula": "clayton", "columns": ["a", "b"], "method": "ml"}
        fit = jc.fit(frame, **surveys.DESIGN, **settings)
        tau = fit.measures(draws=100).loc["kendall"].iloc[0]
        model = tau["lower_95"] < truth < tau["upper_95"]
        sample = tau["sample_lower_95"] < truth < tau["sample_upper_95"]
        naive = jc.fit(frame, survey_weights="w", **settings)
        alarms = [each.checks(draws=100)["misfit"].any() for each in (fit, naive)]
        found.append([model, sample, *alarms])
    model, sample, alarms, naive_alarms = np.mean(found, axis=0)
    print(
        f"Coverage of tau: {model:.3f} and {sample:.3f}. Alarms: {alarms:.3f}, {naive_alarms:.3f}"
    )
    assert model >= 0.9
    assert sample >= 0.9
    assert alarms < 0.09
