"""Panel measures, a user's own, and predictive checks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from jaxcopula._analysis.coding import Coded
from jaxcopula._analysis.measure_set import MeasureSet
from jaxcopula._analysis.options import MeasureOptions
from jaxcopula._analysis.panel.calendar import Calendar
from jaxcopula._analysis.yardstick import Yardstick
from jaxcopula._data.intake import read_dataset
from jaxcopula._data.periods import Timeline
from jaxcopula._uncertainty import influence
from tests import tables
from tests.plain_measures import by_pandas

PANEL = tables.gaussian_panel()
SMALL = pd.DataFrame({"a": [0, 0, 1, 2, 4, 8], "b": [0, 1, 0, 4, 2, 8], "c": [1, 4, 0, 8, 2, 8]})


def in_sample(frame, weights=None, **options):
    """The measures of a table itself, which need no fit, and the yardstick that took them."""
    dataset = read_dataset(frame)[0]
    calendar = Calendar.of(dataset, Timeline.of(dataset, True).order, None)
    sample = Coded.of(frame.to_numpy(float), weights)
    yardstick = Yardstick(calendar, sample, MeasureOptions(**options))
    measure_set = MeasureSet(yardstick, sample)
    return pd.Series(measure_set.evaluate(sample, exact=True), measure_set.index(False)), yardstick


@pytest.fixture(scope="module")
def fit():
    return jc.fit(PANEL, copula="gaussian")


@pytest.fixture(scope="module")
def measures(fit):
    return fit.measures(line=0.8, draws=200)


def test_a_case_worked_by_hand():
    windows = [("a", "c"), ("b", "c")]
    found = in_sample(SMALL, classes=[0, 2], line=2, cutoff=0.6, windows=windows)[0]
    expected = {
        ("mean", "a"): 2.5,
        ("median", "a"): 1.5,
        ("sd", "a"): 9.5**0.5,
        ("zero_share", "a"): 1 / 3,
        ("fgt_0", "a"): 3 / 6,  # the 2 is on the line, so it is not poor
        ("fgt_1", "a"): 2.5 / 6,
        ("fgt_2", "a"): 2.25 / 6,
        ("spearman", "a, b"): 13.75 / 17,
        ("kendall", "a, b"): (11 - 2) / 14,
        ("zero_to_positive", "a, b"): 1 / 2,
        ("positive_to_zero", "a, b"): 1 / 4,
        ("transition", "a, b: 2 to 1"): 1 / 2,
        ("transition", "a, b: 2 to 2"): 0,
        ("shorrocks", "a, b"): (3 - 1) / 2,
        ("foster_headcount", "a to c"): 3 / 6,
        ("foster_0", "a to c"): 8 / 18,
        ("foster_1", "a to c"): (2.5 + 1.5 + 2.5) / 18,
        ("foster_headcount", "b to c"): 2 / 6,
        ("foster_2", "b to c"): (1.25 + 2) / 12,
    }
    assert_allclose(found[list(expected)], list(expected.values()))


@pytest.mark.parametrize("seed", range(4))
def test_sample_values_equal_pandas(seed, monkeypatch):
    """The columns are summed together, in pairs, or singly as those of a long table are."""
    monkeypatch.setattr("jaxcopula._analysis.measure_set._CACHED_VALUES", (1000, 100, 10, 10)[seed])
    rng = np.random.default_rng(seed)
    frame = tables.gaussian_panel(150, seed).round(1).mask(rng.random((150, 3)) < 0.1 * seed)
    found, yardstick = in_sample(frame, classes=3 + seed, line=0.7, cutoff=0.3 * seed)
    expected = by_pandas(frame, yardstick.class_limits().T, 0.7, 0.3 * seed)
    assert_allclose(found[expected.index], expected, atol=1e-12)


def test_classes_are_limited_only_by_the_memory_that_their_transitions_need():
    assert in_sample(SMALL, classes=1000)[0].equals(in_sample(SMALL, classes=12)[0])
    assert len(in_sample(SMALL[["a", "b"]], classes=range(200))[0]["transition"]) == 201**2
    with pytest.raises(jc.InputError, match="Lower `classes`"):
        in_sample(SMALL, classes=range(8000))


def test_classes_never_split_an_atom():
    frame = PANEL.where(PANEL > 0.95, 0.0)  # nearly half are zeros
    limits = in_sample(frame)[1].class_limits()
    assert limits.shape == (3, 4)
    assert (limits["class 1"] == 0).all()


def test_an_undefined_rate_is_nan():
    found = in_sample(SMALL.assign(a=SMALL["a"] + 1), classes=[0, 2])[0]
    undefined = [
        ("zero_to_positive", "a, b"),
        ("transition", "a, b: 1 to 2"),
        ("shorrocks", "a, b"),
    ]
    assert found[undefined].isna().all()
    assert found["shorrocks", "b, c"] == 0.5


def test_kendall_from_some_pairs_is_unbiased():
    exact, yardstick = in_sample(PANEL)
    orders = [np.random.default_rng(seed).permutation(400) for seed in range(100)]
    sample = Coded.of(PANEL.to_numpy())
    measure_set = MeasureSet(yardstick, sample)
    found = pd.DataFrame([measure_set.evaluate(sample.pick(o)) for o in orders], None, exact.index)
    assert_allclose(found.mean(), exact, atol=0.002)
    assert (found["kendall"].std() > 0.001).all()


@pytest.mark.parametrize(
    ("names", "order"),
    [
        (["y1982", "y1980", "y1981"], [1, 2, 0]),
        (["re74", "re75", "re78"], [0, 1, 2]),
        (["wave10", "wave9"], [1, 0]),
        (["A1", "A2", "A3"], None),
        (["pay1980", "hours1980"], None),
        ([0, 1, 2], None),
    ],
)
def test_periods_are_read_from_names(names, order):
    frame = pd.DataFrame(np.random.default_rng(0).random((5, len(names))), columns=names)
    assert Timeline.of(read_dataset(frame)[0], None).order == order


def test_the_model_and_the_sample_side_by_side(measures):
    expected = by_pandas(PANEL, pd.DataFrame(measures.attrs["classes"]), 0.8)
    assert_allclose(measures["sample"][expected.index], expected, atol=1e-12)
    measures = measures.dropna()
    spread = (measures["sample_upper_95"] - measures["sample_lower_95"]) / 4
    assert (abs(measures["mean"] - measures["sample"]) < 3.5 * spread + 0.03).all()


def test_intervals_carry_the_margins_uncertainty(measures):
    poor = measures.loc["fgt_0"]
    binomial = 2 * 1.96 * np.sqrt(poor["sample"] * (1 - poor["sample"]) / len(PANEL))
    assert_allclose(poor["upper_95"] - poor["lower_95"], binomial, rtol=0.2)


def test_a_box_has_the_copulas_probability(fit):
    box, given = {"y2002": 0}, {"y2001": 0, "y2003": (None, None)}
    found = fit.probability(box, given, draws=100)
    shares, copula = (
        (PANEL == 0).mean(),
        jc.Gaussian(fit.posterior["gaussian_corr"].mean(axis=(0, 1))),
    )
    both = copula.cdf(np.array([[shares.iloc[0], shares.iloc[1], 1.0]]))[0]
    assert_allclose(found["mean"], both / shares.iloc[0], atol=0.015)
    assert found["sample"] == (PANEL["y2002"][PANEL["y2001"] == 0] == 0).mean()
    with pytest.warns(jc.FitWarning):
        assert fit.probability(box, {"y2001": (50, None)}, draws=40).isna().all()


@pytest.mark.slow
def test_simulation_noise_does_not_widen_an_interval(fit):
    def rates(table):
        zero = table.to_numpy() == 0
        return {"stay": zero[zero[:, 0], 1].mean(), "always": zero.all(1).mean()}

    usual, large = (
        sum(fit.measure(rates, draws=60, rows=rows, seed=seed) for seed in range(3)) / 3
        for rows in (None, 50_000)
    )
    assert_allclose(*(t["upper_95"] - t["lower_95"] for t in (usual, large)), rtol=0.07)
    assert_allclose(usual["mean"], large["mean"], atol=0.01)


@pytest.mark.slow
def test_a_thinned_table_gives_the_same_intervals(monkeypatch):
    long = jc.fit(tables.gaussian_panel(6000), copula="gaussian")
    options = {"line": 0.8, "draws": 200}
    whole, checked = long.measures(**options), long.checks(**options)
    monkeypatch.setattr(influence, "_THIN_ROWS", 1500)
    thinned, rechecked = long.measures(**options), long.checks(**options)
    assert_allclose(thinned["sample"], whole["sample"])
    for before, after, side in [
        (whole, thinned, ""),
        (whole, thinned, "sample_"),
        (checked, rechecked, ""),
    ]:
        widths = [table[f"{side}upper_95"] - table[f"{side}lower_95"] for table in (before, after)]
        assert 0.85 < (widths[1] / widths[0]).median() < 1.15
        assert (
            (after[f"{side}lower_95"] - before[f"{side}lower_95"]) / widths[0]
        ).abs().median() < 0.12


def test_checks_are_quiet_under_the_right_model(fit):
    checks = fit.checks(draws=200)
    assert not checks["misfit"].any()
    assert checks["flagged"].mean() < 0.12
    assert {"both_low", "both_high", "zeros_in_row", "shorrocks"} <= set(checks.index.levels[0])


def test_checks_find_a_missed_lower_tail():
    rng = np.random.default_rng(0)
    u = (1 + rng.exponential(size=(400, 3)) / rng.gamma(1 / 3, size=(400, 1))) ** (-1 / 3)
    checks = jc.fit(tables.incomes(u), copula="gaussian", periods=True).checks(draws=200)
    assert checks.loc["both_low", "flagged"].all()
    assert checks.loc["both_low", "misfit"].all()


def test_ignoring_the_atoms(fit):
    plain = fit.without_atoms()
    assert (plain.margins["kind"] == "continuous").all()
    assert plain.posterior.equals(jc.fit(PANEL, copula="gaussian", margins="continuous").posterior)
    with pytest.raises(ValueError, match="none can be ignored"):
        plain.without_atoms()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.measures(classes=1), "`classes` must be"),
        (lambda fit: fit.measures(classes=[2, 1]), "rising upper limits"),
        (lambda fit: fit.measures(line=-1), "`line` must be"),
        (lambda fit: fit.measures(cutoff=2), "from 0 to 1"),
        (lambda fit: fit.measures(windows=[("y2001", "y2030")]), "no period"),
        (lambda fit: fit.measures(windows=[("y2003", "y2001")]), "backwards"),
        (lambda fit: fit.measures(draws=3), "`draws` must be"),
        (lambda fit: fit.checks(lines=1), "Did you mean 'line'"),
        (lambda fit: fit.measure(lambda table: "text"), "must return a number"),
        (lambda fit: fit.probability({"y2000": 0}), "no column 'y2000'"),
        (lambda fit: fit.probability({"y2001": (2, 1)}), "runs backwards"),
        (lambda fit: fit.plot("trace"), "Did you mean 'traces'"),
    ],
)
def test_bad_input_is_named(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    options = {"classes": [0, 0.8, 1.6], "line": 0.8}
    truth = in_sample(tables.gaussian_panel(1_000_000, seed=999), **options)[0]
    keys = [
        ("shorrocks", "y2001, y2002"),
        ("transition", "y2002, y2003: 1 to 1"),
        ("zero_to_positive", "y2001, y2002"),
        ("foster_headcount", "y2001 to y2003"),
    ]
    covered = []
    for seed in range(200):
        fit = jc.fit(tables.gaussian_panel(200, seed), copula="gaussian", seed=seed)
        found = fit.measures(**options, draws=200, seed=seed).loc[keys]
        covered.append(truth[keys].between(found["lower_95"], found["upper_95"]))
    rates = pd.DataFrame(covered).mean()
    print(rates)
    assert rates.between(0.90, 0.99).all()


@pytest.mark.slow
def test_checks_keep_their_rate_on_panels_from_the_fit(fit):
    flagged, missed = [], []
    for seed in range(60):
        again = jc.fit(fit.sample(400, seed), copula="gaussian", seed=seed)
        checks = again.checks(draws=200, seed=seed)
        flagged.append(checks["flagged"].mean())
        missed.append(checks["misfit"].any())
    print(np.mean(flagged), np.mean(missed))
    assert 0.015 < np.mean(flagged) < 0.06
    assert np.mean(missed) < 0.12
