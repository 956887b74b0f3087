"""Model choice."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcopula as jc
from benchmarks.common import paper_panel
from jaxcopula._analysis import comparison, contest, criteria
from jaxcopula._data.design import Design
from jaxcopula._fit.prepare import applied
from jaxcopula._fit.settings import Settings
from tests import tables
from tests.tables import read_columns
from tests.uncertainty import surveys

FRAME = tables.gaussian_incomes()


@pytest.fixture(scope="module")
def ranking():
    return jc.compare(FRAME, ["clayton", "gaussian"])


def test_criteria_on_a_normal_mean():
    """With a flat prior and unit variance, each has a closed form."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=10)
    logs = stats.norm.logpdf(y, rng.normal(y.mean(), 0.1**0.5, (40_000, 1)))
    loo, k = criteria.psis_loo(logs)
    assert_allclose(loo, stats.norm.logpdf(y, (y.sum() - y) / 9, (10 / 9) ** 0.5), atol=0.01)
    assert k.max() < 0.7
    mean, within = stats.norm.logpdf(y, y.mean()) - 0.05, stats.norm.logpdf(y, y.mean(), 1.1**0.5)
    assert_allclose(criteria.dic3(logs), -4 * mean + 2 * within, atol=0.02)


def test_the_true_model_comes_first(ranking):
    assert list(ranking.index) == ["gaussian", "clayton"]
    assert ranking["converged"].all()
    assert ranking["dic3"].is_monotonic_increasing
    assert ranking.loc["clayton", "cv_diff"] < -3 * ranking.loc["clayton", "cv_diff_se"] < 0
    assert_allclose(ranking["loo"], ranking["cv"], atol=0.02)
    assert_allclose(ranking["p_loo"], [3, 1], rtol=0.4)
    assert_allclose(ranking["dic3"], -2 * len(FRAME) * ranking["loo"], atol=0.5)


@pytest.mark.slow
def test_folds_score_as_separate_fits_do(ranking):
    rows = FRAME.iloc[np.lexsort(FRAME.to_numpy().T)]
    fold, atoms = contest._deal_folds(np.arange(400), 5, 0), {"y0": {"atoms": [0, 3]}}
    scores = [
        jc.fit(rows[fold != k], copula="clayton", margins=atoms).score(rows[fold == k])
        for k in range(5)
    ]
    assert_allclose(ranking.loc["clayton", "cv"], pd.concat(scores).mean(), atol=0.001)


def test_other_folds_compile_nothing(ranking, caplog):
    with jax.log_compiles():
        jc.compare(FRAME, ["gaussian"], folds=3, seed=1)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(np.ones(3))
        assert "Compiling" in caplog.text


@pytest.mark.slow
def test_a_value_unseen_in_training_has_a_finite_score():
    frame = (2 * FRAME[:60].clip(upper=2)).round()
    frame.iloc[0] = [9, -1, 2]  # levels that occur once
    assert np.isfinite(jc.compare(frame, ["clayton"], margins="discrete")["cv"]).all()


def test_folds_share_the_whole_tables_atoms():
    column = read_columns(FRAME, None, None)[0][1]
    margin = column.refitted(np.r_[0.0, FRAME["y1"][FRAME["y1"] > 0][:50]], {}, np.ones(51)).margin
    assert list(margin.values[margin.is_atom]) == [0]
    assert margin.counts.sum() == 51


def test_a_groups_rows_share_a_fold_and_an_error():
    labels = np.random.default_rng(0).choice(list("abcdefg"), 50)
    group = contest._group_numbers(labels, 50)
    assert (pd.Series(contest._deal_folds(group, 3, 0)).groupby(labels).nunique() == 1).all()

    gaps = np.random.default_rng(0).normal(size=40)
    twice = {
        spec: dict.fromkeys(("loo", "dic3"), x.repeat(2))
        for spec, x in [("a", 0 * gaps + 9), ("b", gaps)]
    }
    design = Design(np.arange(40).repeat(2), np.zeros(40, int), True, False)
    table = comparison._rank(twice, design, np.ones(80))
    assert_allclose(table.loc["b", "loo_diff_se"], stats.sem(gaps))


def test_maximum_likelihood_scores_a_survey_as_separate_fits_do():
    frame = surveys.survey(0, clusters=12)
    settings = {"method": "ml", "columns": ["a", "b"], "survey_weights": "w"}
    design = {"clusters": "village", "strata": "region"}
    table = jc.compare(frame, ["gumbel", "clayton"], folds=3, **settings, **design)
    assert list(table.index) == ["clayton", "gumbel"]
    whole = jc.fit(frame, copula="gumbel", **settings)
    assert_allclose(table.loc["gumbel", ["bic", "aic"]].astype(float), [whole.bic, whole.aic])

    with applied(Settings(**settings, **design)) as checked:
        entered = contest.enter(frame, ["clayton"], 3, None, checked)
    fold = entered.fold[np.argsort(entered.problems["clayton"].rows)]
    fits = [jc.fit(frame[fold != k], copula="clayton", **settings) for k in range(3)]
    scores = pd.concat([fit.score(frame[fold == k]) for k, fit in enumerate(fits)]).sort_index()
    assert_allclose(table.loc["clayton", "cv"], np.average(scores, weights=frame["w"]), atol=1e-4)

    by_row = jc.compare(frame, ["gumbel", "clayton"], folds=0, **settings)
    assert table.loc["gumbel", "bic_diff_se"] > 1.2 * by_row.loc["gumbel", "bic_diff_se"]


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["survey_weights", "frequency_weights"])
def test_both_methods_give_much_the_same_weighted_scores(weights):
    frame = surveys.survey(0, clusters=12)
    settings = {"columns": ["a", "b"], weights: np.arange(len(frame)) % 3, "folds": 3}
    specs = ["gaussian", "gaussian+clayton"]
    by_ml, by_mcmc = (jc.compare(frame, specs, method=m, **settings) for m in ("ml", "mcmc"))
    assert_allclose(by_ml["cv"], by_mcmc["cv"], atol=0.01)
    assert_allclose(by_mcmc["loo"], by_mcmc["cv"], atol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"copulas": []}, "is empty"),
        ({"copulas": ["gausian"]}, "Did you mean"),
        ({"folds": 1}, "`folds` must be"),
        ({"groups": [1, 2]}, "one label for each"),
        ({"groups": "house"}, "no column 'house'"),
        ({"groups": np.arange(400) % 3}, r"rows or groups \(3\)"),
        ({"prior": {"df": (2, 1)}}, "No model has a prior"),
        ({"draws": 5}, "at least 100 draws"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jc.compare(FRAME, **options)


@pytest.mark.slow
def test_the_papers_seven_models():
    table = jc.compare(paper_panel())
    print(table.to_string())
    assert table.index[0] == table["dic3"].idxmin() == "gaussian+clayton+gumbel"
    others = table.iloc[1:]
    assert (abs(others["cv_diff"] - others["loo_diff"]) < others["cv_diff_se"]).all()


def test_a_series_of_groups_is_matched_by_its_index():
    frame = pd.DataFrame({"p": [1.0, 2.0, 3.0]}, index=[7, 8, 9])
    for index, wanted in ([9, 8, 7], "cba"), ([0, 1, 2], "abc"):  # else by position
        _, labels = contest._take_groups(frame, pd.Series(list("abc"), index), Settings())
        assert "".join(labels) == wanted


def test_a_lone_column_takes_a_prior_for_the_models_asked():
    lone = FRAME.iloc[:, :1] + 1

    def enter(prior):
        with applied(Settings(margins="lognormal", prior=prior)) as settings:
            return contest.enter(lone, ["clayton"], 0, None, settings)

    assert list(enter({"theta": (2, 0.5)}).problems) == ["clayton"]
    with pytest.raises(jc.InputError, match="No model has a prior called 'corr'"):
        enter({"corr": 2})
