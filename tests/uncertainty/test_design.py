"""Clusters and strata: their reading, their random weights, and the intervals that they give."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize

import jaxcopula as jc
from jaxcopula._analysis.contest import enter
from jaxcopula._data.design import Design
from jaxcopula._data.intake import read_dataset
from jaxcopula._fit.prepare import applied
from jaxcopula._fit.settings import Settings
from tests.uncertainty import surveys

FRAME = surveys.survey(0, clusters=12)
SETTINGS = {"copula": "clayton", "method": "ml", **surveys.DESIGN}


@pytest.fixture(scope="module")
def fit():
    return jc.fit(FRAME, **SETTINGS)


@pytest.mark.parametrize("size", [2, 3, 7, 300])
def test_random_weights_give_a_total_the_textbooks_variance(size):
    values = np.random.default_rng(size).exponential(size=(3, size))
    design = Design(np.arange(3 * size), np.arange(3).repeat(size), True, True)
    factors = np.array([design.factors(0, draw) for draw in range(3000)])
    assert factors.min() > 0
    assert_allclose(factors.reshape(-1, 3, size).mean(2), 1)
    wanted = size * values.var(1, ddof=1).sum()
    assert_allclose((factors @ values.ravel()).var(), wanted, rtol=0.08)
    assert_allclose((design.deviations(values.reshape(-1, 1)) ** 2).sum(), wanted)


def test_the_samples_errors_are_the_linearised_ones(fit):
    measures = fit.measures(draws=600)
    widths = measures["sample_upper_95"] - measures["sample_lower_95"]
    errors = widths / (2 * 2.0154)  # Student's point for 48 clusters in 4 strata
    for name, values in ("mean", FRAME["b"]), ("zero_share", FRAME["b"] == 0):
        wanted = surveys.linearised_error(FRAME, values)
        print(f"The error of the {name} is {errors[name, 'b'] / wanted:.3f} of the textbook's")
        assert_allclose(errors[name, "b"], wanted, rtol=0.1)


def test_the_errors_of_the_estimate_are_a_jackknifes(fit):
    """Each cluster is left out in turn, with the margins estimated again and the rest scaled up."""

    def estimate(weights):
        bounds = []
        for x in FRAME[["a", "b"]].to_numpy().T:
            below, through = (
                (op(x[:, None], x) @ weights) for op in (np.greater, np.greater_equal)
            )
            middle = (below + through + 1) / (2 * weights.sum() + 2)
            bounds.append(np.where(x == 0, through / weights.sum(), middle))
        u, is_point = np.transpose(bounds), FRAME[["a", "b"]].to_numpy() > 0
        points = is_point.sum(1)

        def loss(theta):
            logs = -(1 / theta + points) * np.log((u**-theta).sum(1) - 1)
            logs += (points == 2) * np.log1p(theta) - (1 + theta) * (np.log(u) * is_point).sum(1)
            return -logs @ weights

        return optimize.minimize_scalar(loss, bounds=(1, 8), options={"xatol": 1e-7}).x

    weights = (FRAME["w"] / FRAME["w"].mean()).to_numpy()
    variance = 0
    for _, stratum in FRAME.groupby("region"):
        inside = FRAME.index.isin(stratum.index)
        factors = [np.where(inside, 12 / 11 * (FRAME["village"] != v), 1) for v in range(12)]
        variance += 11 * np.var([estimate(weights * each) for each in factors])
    found = fit.summary().loc["clayton_theta"]
    assert_allclose(found["mean"], estimate(weights), rtol=1e-3)
    assert_allclose(found["sd"], variance**0.5, rtol=0.1)


def test_the_design_changes_the_intervals_and_not_the_draws(fit):
    brief = {"copula": "clayton", "chains": 2, "draws": 400, "survey_weights": "w"}
    plain = jc.fit(FRAME, columns=["a", "b"], **brief)
    designed = jc.fit(FRAME, clusters="village", strata="region", **brief)
    assert designed.posterior.equals(plain.posterior)
    for margins in "known", "estimated":
        sd = designed.summary(margins=margins)["sd"].iloc[0]
        assert sd > 1.2 * plain.summary(margins=margins)["sd"].iloc[0]
        assert_allclose(sd, fit.summary(margins=margins)["sd"].iloc[0], rtol=0.1)


def test_neither_order_nor_names_nor_a_long_table_matter(fit):
    renamed = FRAME.assign(village="v" + FRAME["region"] + (50 - FRAME["village"]).astype(str))
    shuffled = jc.fit(renamed.sample(frac=1, random_state=0), **SETTINGS)
    assert_frame_equal(shuffled.summary(), fit.summary())
    long = FRAME.rename(columns={"a": 1, "b": 2}).reset_index()
    long = long.melt(["index", "village", "region", "w"], var_name="wave", value_name="pay")
    widened = jc.fit(long, id="index", time="wave", value="pay", **SETTINGS)
    assert_frame_equal(widened.summary(), fit.summary())


def test_a_saved_run_keeps_its_design_and_both_summaries(fit, tmp_path):
    fit.save(tmp_path, report=False)
    loaded = jc.load(tmp_path)
    for margins, file in ("estimated", "summary.csv"), ("known", "summary-known.csv"):
        assert_frame_equal(loaded.summary(margins=margins), fit.summary(margins=margins))
        assert_frame_equal(pd.read_csv(tmp_path / file, index_col=0), fit.summary(margins=margins))
    assert_frame_equal(loaded.measures(draws=40), fit.measures(draws=40))


def test_checks_allow_for_clusters(fit):
    plain = jc.fit(FRAME, copula="clayton", method="ml", columns=["a", "b"], survey_weights="w")
    widths = [(x := each.checks(draws=100))["upper_95"] - x["lower_95"] for each in (fit, plain)]
    assert (widths[0] / widths[1]).median() > 1.2


@pytest.mark.parametrize("groups", [None, np.arange(len(FRAME)) // 15])
def test_a_fold_holds_whole_clusters(groups):
    with applied(Settings(method="ml", **surveys.DESIGN)) as settings:
        contest = enter(FRAME, ["clayton"], 4, groups, settings)
    rows = FRAME.iloc[contest.problems["clayton"].rows].assign(fold=contest.fold)
    assert (rows.groupby(["region", "village"])["fold"].nunique() == 1).all()
    assert rows["fold"].nunique() == 4
    if groups is not None:
        assert (rows.groupby(groups[rows.index])["fold"].nunique() == 1).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"village": FRAME["village"] * (FRAME["region"] != "S")}, "'S' .* one cluster.* Merge"),
        ({"village": FRAME["village"] % 2, "region": "all"}, "too few clusters .* 2, .* smaller"),
        (
            {"village": FRAME["village"].mask(FRAME.index == 7)},
            "'village' is missing in data row 8",
        ),
        ({"region": FRAME["region"].mask(FRAME.index == 0)}, "`strata` needs a label"),
    ],
)
def test_a_faulty_design_is_named_with_its_remedy(changes, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit(FRAME.assign(**changes), **SETTINGS)


def test_few_clusters_draw_a_warning():
    dataset, _ = read_dataset(FRAME, ["a", "b"], clusters=FRAME["village"].tolist())
    (doubt,) = dataset.design.doubts()
    assert "12 clusters, which leaves 11 degrees of freedom. Intervals are widened by 12%" in doubt
