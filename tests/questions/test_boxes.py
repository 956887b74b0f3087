"""`Fit.probability`, against high-precision references, closed forms and simulation."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxcopula as jc
from tests import exact_boxes
from tests.exact_boxes import FAMILIES, INF, exact, fit_at
from tests.faults.tables import PAIR, ml, no_doubts
from tests.marks import among

pytestmark = pytest.mark.filterwarnings("ignore:The probability could be worked out only")


def agrees(family, event, given=None, **settings):
    found = fit_at(family).probability(event, given, draws=40, **settings)
    wanted = exact(family, event, given)
    assert abs(found["mean"] - wanted) <= found["error"], (event, given)
    return wanted, found["error"] / wanted


@pytest.mark.parametrize(
    ("family", "event", "given"),
    [
        ("gaussian", {"a": (6.3, INF), "b": (6.0, INF)}, None),
        ("gumbel", {"a": (7.0, INF), "c": (7.0, INF)}, None),
        ("survival_clayton", {"a": (-INF, -7.0)}, {"b": (1.0, 1.0)}),
        ("hidden_markov", {"a": (-INF, -5.5), "c": (-INF, -5.5)}, None),
    ],
)
def test_a_rare_box_has_its_exact_chance(family, event, given):
    wanted, error = agrees(family, event, given)
    assert wanted < 1e-10 and error < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_is_within_its_stated_error(family):
    wanted, errors = np.transpose([agrees(family, *box) for box in exact_boxes.boxes()])
    assert wanted.min() < 1e-12
    if not family.startswith("own"):
        assert errors.max() < 0.01


@pytest.mark.parametrize("family", among(["gumbel", "gaussian", "frank"], "gumbel"))
def test_any_side_is_the_sum_less_what_is_shared(family):
    a, c = {"a": (7.0, INF)}, {"c": (6.5, 7.5)}
    wanted = exact(family, a) + exact(family, c) - exact(family, a | c)
    for box in a | c, c | a:
        found = fit_at(family).probability(box, how="any", draws=40)
        assert_allclose(found["mean"], wanted, rtol=1e-7)


def test_an_own_familys_lost_digits_are_warned_of():
    with pytest.warns(jc.FitWarning, match="only to within"):
        fit_at("own_copula").probability({"a": (7, None), "b": (7, None)}, draws=40)


@pytest.fixture(scope="module")
def lognormal():
    return ml(np.exp(PAIR), margins="lognormal")


def test_a_far_box_and_a_point_have_their_closed_forms(lognormal):
    with no_doubts():
        far = lognormal.probability({"p": (300, None)})
        given = lognormal.probability({"p": (2, None)}, given={"q": 3.0}, rows=1000)
    assert_allclose(far["mean"], 2.05e-8, rtol=5e-3)
    assert far["lower_95"] < far["mean"] / 3 and far["upper_95"] > 3 * far["mean"]
    assert_allclose(given["mean"], 0.452, atol=5e-4)
    assert np.isnan(given["sample"])


def test_an_event_on_a_given_column(lognormal):
    def chance(event, given):
        return lognormal.probability({"q": event}, {"q": given}, draws=40)["mean"]

    assert (chance((2, 4), 3.0), chance((4, 5), 3.0), chance(3.0, (1, 9))) == (1, 0, 0)
    assert_allclose(
        chance((2, None), (1, None)), chance((2, None), (0, None)) / chance((1, None), (0, None))
    )
    with pytest.warns(jc.FitWarning, match="`given` has no chance"):
        assert np.isnan(chance((2, 4), -1.0))


def test_the_interval_carries_the_margins_and_the_copula():
    """Of one empirical column it is a binomial's, and a pair's is nearly as wide as one."""
    fit = ml(PAIR)
    one = fit.probability({"p": (None, 0)}, draws=1000)
    assert_allclose(one["mean"], (PAIR["p"] <= 0).mean())
    assert_allclose(one["upper_95"] - one["lower_95"], 3.92 * 0.5 / 20, rtol=0.1)
    assert_allclose(one.iloc[3:6], one.iloc[:3], atol=0.006)
    both = fit.probability({"p": (None, 0), "q": (None, 0)}, draws=1000)
    spread = np.sqrt(both["mean"] * (1 - both["mean"]) / 400)
    assert 0.8 < (both["upper_95"] - both["lower_95"]) / (3.92 * spread) < 1.05


def test_past_an_empirical_margins_end_the_answer_says_so():
    fit = ml(PAIR)
    with pytest.warns(jc.FitWarning, match=r"past the end of column 'p'.*'tail': 'pareto'"):
        found = fit.probability({"p": (9, None)}, draws=40)
    assert found["mean"] == 0 and np.isnan(found["upper_95"])
    with pytest.warns(jc.FitWarning, match="past the end of column 'q'"):
        fit.probability({"p": (0, None)}, {"q": -9.0}, draws=40)


@pytest.fixture(scope="module")
def tobit():
    x = np.random.default_rng(1).normal(size=400)
    frame = pd.DataFrame({"hours": np.maximum(PAIR["p"] + x, 0), "pay": PAIR["q"] - x, "x": x})
    normal = {"family": "normal", "location": "x"}
    return frame, ml(frame, margins={"hours": normal | {"censor_below": 0}, "pay": normal})


def test_covariates_are_given_or_averaged_over(tobit):
    frame, fit = tobit
    rho, a, b, sd, c, d, other = fit.summary(margins="known")["mean"]

    def by_hand(x, pay):
        z = (pay - c - d * x) / other
        chances = special.ndtr((-(a + b * x) / sd - rho * z) / np.sqrt(1 - rho**2))
        return np.average(chances, weights=stats.norm.pdf(z))

    x = frame["x"].to_numpy()
    for given, own in ({"x": -1.0}, -np.ones(1)), ({}, x), ({"x": (0, None)}, x[x >= 0]):
        found = fit.probability({"hours": 0}, given | {"pay": 2.0}, draws=100)
        assert_allclose(found["mean"], by_hand(own, 2.0), rtol=1e-6)
        assert found["lower_95"] < found["mean"] < found["upper_95"]


def test_a_censored_value_is_as_it_is_recorded(tobit):
    fit = tobit[1]
    assert_allclose(fit.probability({"hours": (0, None)}, draws=40)["mean"], 1)
    at_limit = fit.probability({"hours": 0}, draws=40)["mean"]
    assert_allclose(at_limit, fit.cdf("hours", 0, draws=40)["mean"])
    with pytest.warns(jc.FitWarning, match="censored at 0"):
        beyond = fit.probability({"hours": (None, -1)}, draws=40)["mean"]
    assert_allclose(beyond, fit.cdf("hours", -1, draws=40)["mean"])


@pytest.mark.slow
def test_mixed_columns_with_covariates_match_the_fits_own_draws():
    rng = np.random.default_rng(0)
    z, x = rng.multivariate_normal([0] * 3, 0.5 + 0.5 * np.eye(3), 800), rng.normal(size=800)
    u = special.ndtr(z)
    frame = pd.DataFrame(
        {
            "pay": stats.gamma.ppf((u[:, 0] - 0.2).clip(0) / 0.8, 2) * np.exp(x / 2),
            "visits": stats.poisson.ppf(u[:, 1], np.exp(0.5 + 0.3 * x)),
            "band": pd.cut(z[:, 2], [-9, -0.5, 0.7, 9], labels=["low", "middle", "high"]),
            "x": x,
        }
    )
    margins = {
        "pay": {"family": "gamma", "atoms": [0], "location": "x", "shape": "x"},
        "visits": {"family": "poisson", "location": "x"},
    }
    fit = ml(frame, "gaussian+clayton", margins=margins)
    t = fit.sample(400_000)
    found = fit.probability({"pay": (3, None), "visits": (2, None)}, {"band": "high"})
    assert_allclose(
        found["mean"], ((t.pay >= 3) & (t.visits >= 2))[t.band == "high"].mean(), atol=0.005
    )
    found = fit.probability({"pay": 0, "visits": (2, 3), "band": "middle"}, how="any")
    holds = (t.pay == 0) | t.visits.between(2, 3) | (t.band == "middle")
    assert_allclose(found["mean"], holds.mean(), atol=0.003)


@pytest.mark.slow
def test_the_intervals_of_a_rare_box_cover():
    truth = exact("gumbel", {"a": (3.5, INF), "b": (3.5, INF)})
    hits = []
    for seed in range(150):
        u = jc.Gumbel(2.0).sample(jax.random.key(seed), 500, 2)
        frame = pd.DataFrame(stats.lomax.ppf(u, 2.5), columns=["a", "b"])
        fit = ml(frame, "gumbel", margins={"a": "lomax", "b": {"tail": "pareto"}})
        side = stats.lomax.isf(special.ndtr(-3.5), 2.5), None
        found = fit.probability({"a": side, "b": side})
        hits.append(found["lower_95"] <= truth <= found["upper_95"])
    print(f"Covered: {np.mean(hits):.3f}")
    assert np.mean(hits) >= 0.9


def test_a_tail_that_ends_at_the_estimates_alone_is_warned_of():
    fit = ml(
        pd.DataFrame({"x": stats.genpareto.rvs(-0.1, size=150, random_state=0)}), margins="gpd"
    )
    assert fit.summary()["mean"].iloc[1] < 0
    with pytest.warns(jc.FitWarning, match="quote the interval"):
        assert fit.probability({"x": (40, None)})["mean"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("family", ["mixture", "hidden_markov"])
def test_the_code_for_accelerators_gives_the_same_answers(family, as_on_an_accelerator):
    agrees(family, {"a": (4.5, INF), "b": (3.5, INF), "c": (2.5, 4.5)})
    found = (
        fit_at(family).predict(pd.DataFrame({"b": [2.0], "c": [1.0]}), "a", [0.9])["q0.9"].item()
    )
    assert_allclose(exact(family, {"a": (-INF, found)}, {"b": (2, 2), "c": (1, 1)}), 0.9, atol=1e-3)
