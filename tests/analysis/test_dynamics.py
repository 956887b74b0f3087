"""Inequality, mobility at any lag, changes and spells."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from jaxcopula._analysis.coding import Coded
from jaxcopula._analysis.intervals import Draws, _within_limits
from jaxcopula._analysis.measure_set import MeasureSet
from jaxcopula._analysis.measures import yardstick_of
from jaxcopula._analysis.options import MeasureOptions
from tests import plain_dynamics, tables
from tests.analysis.test_measures import in_sample

OLDER = ("mean", "median", "sd", "skewness", "kurtosis", "zero_share", "fgt_1", "fgt_2", "kendall")
OLDER += ("zero_to_positive", "positive_to_zero", "shorrocks")


def steady_panel(rows, seed, periods=6):
    lags = np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))
    u = tables.gaussian_uniforms(np.random.default_rng(seed), rows, 0.75**lags)
    pay = np.where(u < 0.25, 0.0, -np.log1p(-u))
    return pd.DataFrame(pay, columns=[f"y{2000 + t}" for t in range(periods)])


@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
@pytest.mark.parametrize("seed", range(6))
def test_sample_values_equal_pandas(seed):
    """With ties, gaps, weights, negative values, skipped years, and columns in any order."""
    rng = np.random.default_rng(seed)
    frame = tables.cohort(200, 8, seed).round(1 + seed % 3)
    frame = frame.mask(rng.random(frame.shape) < 0.06 * (seed > 0))
    frame = frame.mask(rng.random(frame.shape) < 0.02 * (seed == 4), -0.5)
    times = [0, 1, 2, 3, 4, 5, 6, 7] if seed < 3 else [0, 1, 2, 3, 4, 6, 7, 8]
    frame.columns = [f"y{2000 + t}" for t in times]
    weights = pd.Series(rng.gamma(2, size=200) if seed % 2 else np.ones(200))
    lines = pd.Series(np.linspace(1, 2, 8), frame.columns)
    options = {"lags": (1, 5), "line": lines, "discount": 0.02 * seed, "zero_class": seed > 1}
    shuffled = frame.iloc[:, rng.permutation(8)]
    found, yardstick = in_sample(shuffled, weights.to_numpy() if seed % 2 else None, **options)
    limits = yardstick.class_limits()
    expected = plain_dynamics.by_pandas(frame, weights, times, (1, 5), limits, lines, 0.02 * seed)
    for lag in 1, 5:
        pairs = [x for x in found["spearman"].index if int(x[-4:]) - int(x[1:5]) == lag]
        expected["average_spearman", f"lag {lag}"] = expected["spearman"][pairs].mean()
        index = found["shorrocks"][pairs].mean(skipna=False)
        if "average_transition" in found:
            expected = expected.combine_first(0 * found[["average_transition"]])
            count = limits.shape[1]
            staying = [f"lag {lag}: {k} to {k}" for k in range(1, count + 1)]
            index = (count - expected["average_transition"][staying].sum()) / (count - 1)
        expected["average_shorrocks", f"lag {lag}"] = index
    found = found[[name not in OLDER and "foster" not in name for name, _ in found.index]]
    assert found.notna().mean() > 0.85
    assert_allclose(found, expected.reindex(found.index), atol=1e-9)


def test_the_short_cuts_for_a_long_simulated_table_keep_its_measures(monkeypatch):
    frame = tables.cohort(40_000, 6)
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.02)
    table, yardstick = Coded.of(frame.to_numpy()), in_sample(frame, lags=(1, 3))[1]
    measure_set = MeasureSet(yardstick, table.pick(np.arange(1000)))
    quick = pd.Series(measure_set.evaluate(table, exact=True), measure_set.index(False))
    monkeypatch.setattr("jaxcopula._analysis.panel.spells._MANY_ROWS", np.inf)
    exact = in_sample(frame, lags=(1, 3))[0]
    is_change = exact.index.get_level_values("measure").str.contains("change")
    assert_allclose(quick[~is_change], exact[~is_change], atol=1e-12)
    assert not quick[is_change].equals(exact[is_change])
    # Two halves differ by twice the noise that the whole table has anyway.
    first, second = (in_sample(frame[k::2], lags=(1, 3))[0] for k in range(2))
    errors = pd.DataFrame({"added": quick - exact, "own": (first - second) / 2})[is_change]
    assert (errors["added"] ** 2).sum() < 0.2 * (errors["own"] ** 2).sum()


def test_spells_worked_by_hand():
    paths = [
        [1, 0, 1, 1, 1],  # out of work for one period
        [1, 0, 0, 1, 0],  # for two, and back after one
        [1, 1, 1, 0, 0],  # open at the end
        [0, 0, 1, 1, 1],  # under way at the start
        [1, 0, np.nan, 0, 1],  # cut by a gap, and under way after it
    ]
    found = in_sample(pd.DataFrame(paths).add_prefix("wave"))[0]
    assert_allclose(found["zero_exit"], [1 / 3, 1, np.nan, 2 / 3])
    assert_allclose(found["zero_survival"], [2 / 3, 0, 0])
    assert_allclose(found["zero_spell_length"], 5 / 3)
    assert_allclose(found["zero_return"], [1 / 3, 0, np.nan])


def test_a_lognormal_panel_has_the_textbook_values():
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 200_000)
    found = in_sample(pd.DataFrame(np.exp(z), columns=["y2000", "y2001"]))[0]
    assert_allclose(found["gini"], 0.5205, atol=0.004)
    assert_allclose(found["p90_p10"], np.exp(2 * 1.2816), rtol=0.02)
    assert_allclose(found["top_10_share"], 0.3891, atol=0.005)
    assert_allclose(found["log_change_spread", "lag 1"], 2 * 1.2816, rtol=0.01)
    assert_allclose(found["log_change_skewness", "lag 1"], 0, atol=0.01)
    assert_allclose(found["log_change_kurtosis", "lag 1"], 2.906, rtol=0.01)


def test_zero_as_a_class_of_its_own():
    frame = tables.cohort(500)
    limits = in_sample(frame, classes=4, zero_class=True)[1].class_limits()
    quartiles = frame.apply(
        lambda x: np.quantile(x[x > 0], [0.25, 0.5, 0.75], method="inverted_cdf")
    )
    assert (limits["class 1"] == 0).all()
    assert_allclose(limits.iloc[:, 1:4], quartiles.T)
    assert in_sample(frame + 1, classes=4, zero_class=True)[1].class_limits().shape == (8, 4)


def test_limits_and_lines_by_period_follow_prices():
    frame = steady_panel(300, 0)
    prices = pd.Series(2.0 ** np.arange(6), frame.columns)
    real = in_sample(frame, classes=[0.5, 1], line=0.6)[0]
    classes = {name: [0.5 * price, price] for name, price in prices.items()}
    nominal = in_sample(frame * prices, classes=classes, line=dict(0.6 * prices))[0]
    same = ["transition", "fgt_1", "foster_2", "poverty_exit", "mean_rank", "gini"]
    assert_allclose(nominal[same], real[same])
    relative = in_sample(frame * prices, line="relative")[1]
    assert_allclose(relative.lines, 0.6 * prices * frame[frame > 0].median())


def test_a_ratio_that_may_be_infinite_has_no_interval():
    draws = np.where(np.arange(100)[:, None] < [1, 10, 10], np.nan, 3.0)
    table = Draws(draws, np.full(3, 3.0), draws).table(np.array([True, True, False]))
    assert_allclose(table["upper_95"], [3, np.nan, 3])


def test_centring_leaves_draws_on_a_limit_there():
    shared = np.tile(np.minimum(np.linspace(3, 5, 40), 4)[:, None], 3)
    fresh = np.array([[4, 4, 4.5]])  # so the last has no limit at 4
    moved = _within_limits(shared, fresh, shared + np.array([-0.1, 0.1, 0.1]))
    assert_allclose([moved.min(0), moved.max(0)], [[2.9, 3.1, 3.1], [4, 4, 4.1]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": (1, 6)}, "lie 6 steps apart. Choose `lags` among 1, 2, 3, 4, 5"),
        ({"lags": 0}, "`lags` must be a whole number"),
        ({"lags": []}, "`lags` is empty"),
        ({"line": {"y2000": 1}}, "`line` has no entry for y2001"),
        ({"line": {"y1999": 1}}, "`line` names 'y1999', which is no period"),
        ({"line": [1, 2]}, "a dict by period"),
        ({"line": "median"}, "or 'relative'"),
        ({"classes": {"y2000": [1], "y2001": [1, 2]}}, "same number of limits"),
        ({"classes": [0, 1], "zero_class": True}, "must be positive"),
        ({"discount": 3}, "`discount` must be a number from 0 to 1"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(jc.InputError, match=message):
        in_sample(steady_panel(30, 0), **options)


@pytest.mark.slow
def test_each_measure_covers_the_truth():
    """A measure's rate is over all its places and 100 panels. Ranks and fifths are fixed from each
    sample, so the truth is a large table measured with that sample's yardstick."""

    options = {"lags": (1, 4), "zero_class": True, "classes": 3, "discount": 0.03}
    population = Coded.of(steady_panel(300_000, 999).to_numpy())
    covered = []
    for seed in range(100):
        fit = jc.fit(steady_panel(2000, seed), copula="gaussian(ar1)", method="ml", seed=seed)
        found = fit.measures(**options, draws=119, seed=seed)
        yardstick = yardstick_of(fit._run, MeasureOptions(**options))
        truth = MeasureSet(yardstick, population).evaluate(population)
        inside = (truth >= found["lower_95"] - 1e-9) & (truth <= found["upper_95"] + 1e-9)
        covered.append(inside.astype(float).where(~np.isnan(truth)))
    rates = pd.concat(covered).groupby("measure").mean().dropna().drop(list(OLDER))
    print(rates.sort_values().to_string())
    assert len(rates) > 35
    assert rates.min() > 0.88
    assert 0.93 < rates.mean() < 0.975
