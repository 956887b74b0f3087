"""How often 95% intervals hold the truth. `pytest -m slow -rP` shows the shares."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxcopula as jc
from tests.uncertainty import surveys

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning")]

TABLES = 300
REPLICATES = 79  # of which the second and the last but one are then an interval's ends


def by_each_method(frame, seed, **settings):
    """The bootstrap begins with maximum likelihood, so one fit serves for both."""
    drawn = jc.fit(frame, method="bootstrap", draws=REPLICATES, seed=seed, **settings)
    as_maximum = drawn._run.settings | {"method": "ml"}
    maximum = jc.Fit(dataclasses.replace(drawn._run, settings=as_maximum, estimated=None))
    if seed == 0:
        assert_frame_equal(maximum.summary(), jc.fit(frame, method="ml", **settings).summary())
    return {"ml": maximum, "mcmc": jc.fit(frame, seed=seed, **settings), "bootstrap": drawn}


def holds(summary, truth):
    return summary["lower_95"].iloc[0] < truth < summary["upper_95"].iloc[0]


@pytest.mark.parametrize("zeros", [0, 0.2])
@pytest.mark.parametrize("family", surveys.TRUTH)
def test_with_empirical_margins(family, zeros):
    estimated, known = [], []
    for seed in range(TABLES):
        fits = by_each_method(surveys.simple(family, zeros, seed), seed, copula=family)
        for margins, found in ("estimated", estimated), ("known", known):
            summaries = {method: fit.summary(margins=margins) for method, fit in fits.items()}
            found.append({k: holds(x, surveys.TRUTH[family]) for k, x in summaries.items()})
    estimated, known = (pd.DataFrame(found).mean() for found in (estimated, known))
    print(family, zeros, estimated.round(3).to_dict(), "known:", known.round(3).to_dict())
    assert estimated.between(0.92, 0.98).all()
    assert (known < 0.92).all()


def test_in_a_survey():
    """The posterior must fail. It has the weights, but no clusters or estimated margins."""
    truth = surveys.TRUTH["clayton"]
    settings = {"copula": "clayton", "columns": ["a", "b"]}
    found, naive, estimates = [], [], []
    for seed in range(TABLES):
        frame = surveys.survey(seed, size=14)
        fits = by_each_method(frame, seed, **surveys.DESIGN, **settings)
        found.append({method: holds(fit.summary(), truth) for method, fit in fits.items()})
        low, high = np.quantile(fits["mcmc"].posterior["clayton_theta"], [0.025, 0.975])
        naive.append(low < truth < high)
        estimates.append(fits["ml"].summary(margins="known")["mean"].iloc[0])
    simply = (surveys.simple("clayton", 0.2, seed, len(frame)) for seed in range(20))
    errors = [jc.fit(x, method="ml", **settings).summary()["sd"].iloc[0] for x in simply]
    effect = np.var(estimates) / np.mean(np.square(errors))
    coverage = pd.DataFrame(found).mean()
    print("survey", coverage.round(3).to_dict(), f"posterior: {np.mean(naive):.3f}", effect)
    assert 2.4 < effect < 3.8
    assert coverage.between(0.92, 0.98).all()
    assert np.mean(naive) < 0.92


def test_the_measures_and_checks_of_a_survey():
    population = surveys.simple("clayton", 0.2, 0, 1_000_000)
    truth = population["a"].corr(population["b"], "kendall")
    found = []
    for seed in range(100):
        fit = jc.fit(surveys.survey(seed), copula="clayton", method="ml", **surveys.DESIGN)
        tau = fit.measures(draws=79).loc["kendall"].iloc[0]
        model = tau["lower_95"] < truth < tau["upper_95"]
        sample = tau["sample_lower_95"] < truth < tau["sample_upper_95"]
        found.append([model, sample, fit.checks(draws=79)["misfit"].any()])
    model, sample, alarms = np.mean(found, axis=0)
    print(f"Coverage of tau: {model:.2f} and {sample:.2f}. False alarms: {alarms:.2f}")
    assert min(model, sample) >= 0.9
    assert alarms < 0.1
