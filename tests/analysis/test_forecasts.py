"""Forecasts, against conditional laws that are known, and the names of the periods ahead."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxcopula as jc
from jaxcopula._analysis.completion import Completer
from jaxcopula._analysis.panel.labels import following
from jaxcopula._cli.main import main
from jaxcopula._copulas.prior import Prior
from jaxcopula._reading.times import read_times
from tests import tables
from tests.analysis.test_dynamics import steady_panel
from tests.copulas.test_rich_families import drifting, markov
from tests.marks import among

PANEL = steady_panel(300, 0, periods=3)
LONG = PANEL.set_axis([2000, 2001, 2002], axis=1).rename_axis("who").reset_index()
LONG = LONG.melt("who", var_name="year", value_name="pay").astype({"year": int}).assign(note="x")
SETTINGS = {"copula": "gaussian(ar1)", "method": "ml"}


@pytest.fixture(scope="module")
def fit():
    return jc.fit(PANEL, **SETTINGS)


def test_an_autoregression_goes_on_from_the_last_value_that_was_seen(fit):
    high = PANEL["y2002"].quantile(0.9, interpolation="lower")
    histories = [[0, 0, high], [0, PANEL["y2001"].max(), np.nan], [np.nan] * 3]
    frame = pd.DataFrame(histories * 100, columns=PANEL.columns)
    drawn = pd.concat(fit.forecast(frame, periods=2, draws=60))
    rho, last = fit.summary(margins="known").loc["gaussian_rho", "mean"], PANEL["y2002"]
    scores = special.ndtri([(last <= high).sum() / 301, 300 / 301, 0.5])
    for kind, (score, gap) in enumerate(zip(scores, [0, 1, np.inf], strict=True)):
        for ahead, name in enumerate(["y2003", "y2004"], 1):
            slope, own = rho ** (ahead + gap), drawn.loc[drawn.index % 3 == kind, name]
            for limit in 0, last.median(), high:
                bound = special.ndtri((last <= limit).mean())
                wanted = special.ndtr((bound - slope * score) / np.sqrt(1 - slope**2))
                assert_allclose((own <= limit).mean(), wanted, atol=0.025)


@pytest.mark.parametrize("make", among([markov, drifting], drifting))
def test_the_hidden_markov_forecast_follows_its_likelihood(make):
    """After an atom, a gap and a point, the chance of a box is a ratio of two likelihoods."""
    copula = make()._continued(2)
    past = np.array([[0, 0, 0.7], [0.3, 1, 0.7]])
    unknown, box = (np.hstack([past, x]) for x in ([[0, 0], [1, 1]], [[0.4, 0], [1, 0.6]]))
    logs = jc.log_likelihood(copula, *np.stack([unknown, box], axis=1))
    assert_allclose(logs[0], jc.log_likelihood(make(), *past[:, None])[0], atol=1e-6)

    cells = jax.device_get(jc.Cells.from_bounds(*np.repeat(unknown[:, None], 250, axis=1)))
    mixture = jc.Mixture([copula], [1.0])
    free, rng = np.asarray(jc.to_free(mixture)), np.random.default_rng(0)
    completer = Completer(mixture, Prior.resolve(None, ["hidden_markov"], mixture), cells, free)
    quick = completer.ahead(free, cells, 2, 60, rng)[0]
    general = np.array([completer.draw(free, cells, rng)[0].T[3:] for _ in range(60)])
    for u in quick, general:
        inside = (u[:, 0] > 0.4) & (u[:, 1] <= 0.6)
        assert_allclose(inside.mean(), np.exp(logs[1] - logs[0]), atol=0.012)


def test_the_copies_keep_the_table_and_the_last_margin(fit):
    frame = PANEL.mask(PANEL > 2.5).assign(name="a").set_axis(np.arange(300) // 2)
    first, again = (fit.forecast(frame, periods=2, draws=3, seed=1) for _ in range(2))
    assert [table.equals(other) for table, other in zip(first, again, strict=True)] == [True] * 3
    assert not first[0].equals(first[1])
    assert list(first[0]) == [*frame, "y2003", "y2004"]
    pd.testing.assert_frame_equal(first[0][list(frame)], frame)
    assert first[0]["y2004"].isin(PANEL["y2002"]).all()
    grown = fit.forecast(frame, periods=2, draws=3, seed=1, growth=0.1)[0]
    assert_allclose(grown[["y2003", "y2004"]], first[0][["y2003", "y2004"]] * [1.1, 1.21])


def test_periods_that_the_fit_has_not_seen_are_not_used(fit):
    with pytest.warns(jc.FitWarning, match="already has y2003"):
        found = fit.forecast(PANEL.assign(y2003=-1.0), draws=1)
    pd.testing.assert_frame_equal(found[0], fit.forecast(PANEL, draws=1)[0])


@pytest.mark.parametrize("spelt", [int, lambda y: pd.Timestamp(y, 12, 31), "category"])
def test_a_long_table_gains_rows(fit, spelt):
    years = LONG["year"].astype(spelt) if spelt == "category" else LONG["year"].map(spelt)
    frame = LONG.assign(year=years)
    long = jc.fit(frame, id="who", time="year", value="pay", **SETTINGS)
    (found,) = long.forecast(frame, periods=2, draws=1)
    added = found[len(frame) :]
    assert added["year"][:2].tolist() == [
        y if spelt == "category" else spelt(y) for y in (2003, 2004)
    ]
    assert found["year"].dtype.kind == frame["year"].dtype.kind
    assert added["note"].isna().all()
    wide = fit.forecast(PANEL, periods=2, draws=1)[0]
    assert_allclose(added.pivot(index="who", columns="year", values="pay"), wide.iloc[:, 3:])


def test_the_command_keeps_the_files_own_text(fit, tmp_path):
    fit.save(tmp_path / "run", report=False)
    PANEL.assign(code="007", y2003=1.0)[:5].to_csv(tmp_path / "t.csv", index=False)
    paths = [str(tmp_path / name) for name in ("run", "t.csv", "f.csv")]
    flags = ["--periods", "2", "--draws", "3", "--growth", "-0.5"]
    assert main(["forecast", *paths[:2], "--out", paths[2], *flags]) == 0
    found = pd.read_csv(paths[2], dtype={"code": str})
    assert list(found) == ["draw", *PANEL, "code", "y2003", "y2004"]
    assert (found["code"] == "007").all()
    wanted = pd.concat(fit.forecast(PANEL[:5], 2, 3, growth=-0.5))
    assert_allclose(found[list(wanted)], wanted)


def test_bad_input_is_named(fit):
    with pytest.raises(jc.InputError, match=r"clayton does not know time.*hidden_markov.*\(ar1\)"):
        jc.fit(PANEL, copula="clayton", method="ml").forecast(PANEL)
    with pytest.raises(jc.InputError, match="periods=True"):
        jc.fit(PANEL, periods=False, **SETTINGS).forecast(PANEL)
    for wrong in {"periods": 0}, {"draws": 0}, {"growth": "2%"}, {"growth": -2}, {"seed": -1}:
        with pytest.raises(jc.InputError, match=f"`{next(iter(wrong))}` must be"):
            fit.forecast(PANEL, **wrong)
    with pytest.raises(jc.InputError, match="no column 'y2002'"):
        fit.forecast(PANEL.iloc[:, :2])
    with pytest.raises(jc.InputError, match="no unit"):
        fit.forecast(PANEL[:0])


@pytest.mark.parametrize(
    ("periods", "wanted"),
    [
        (["y2005", "y2006"], ["y2007", "y2008"]),
        (["re74", "re75", "re78"], ["re79", "re80"]),
        (["y1997", "y1999", "y2001"], ["y2003", "y2005"]),
        (["y97", "y98", "y99"], ["y00", "y01"]),
        (["wave11", "wave12"], ["wave13", "wave14"]),
        (["w08", "w09"], ["w10", "w11"]),
        (["pay2_2014Q3", "pay2_2014Q4"], ["pay2_2015Q1", "pay2_2015Q2"]),
        (["2014-10", "2014-11", "2014-12"], ["2015-01", "2015-02"]),
        ([201410, 201411, 201412], [201501, 201502]),
        (["Nov 2014", "Dec 2014"], ["Jan 2015", "Feb 2015"]),
        (["2012/13", "2013/14"], ["2014/15", "2015/16"]),
        (["2019-11-30", "2019-12-31"], ["2020-01-31", "2020-02-29"]),
        (["13.12.2019", "20.12.2019", "27.12.2019"], ["03.01.2020", "10.01.2020"]),
        ([2014.25, 2014.5, 2014.75], [2015.0, 2015.25]),
        ([0, 1, 2], [3, 4]),
        (
            [datetime.date(2020, k, 1) for k in (6, 9, 12)],
            [datetime.date(2021, k, 1) for k in (3, 6)],
        ),
        (
            list(pd.period_range("2020Q3", periods=2, freq="Q")),
            list(pd.period_range("2021Q1", periods=2, freq="Q")),
        ),
        (["before", "during"], ["during+1", "during+2"]),
    ],
    ids=lambda value: str(value[0]),
)
def test_the_next_periods_are_spelt_like_the_last(periods, wanted):
    times = read_times(periods)
    steps = np.subtract(times.steps, times.steps[0]) if times else np.arange(2)
    assert following(periods, (steps // np.gcd.reduce(steps)).tolist(), 2) == wanted


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"copula": "hidden_markov(regimes=1,shocks=1,drift=1)", "method": "ml"},
        {"copula": "hidden_markov(regimes=1,shocks=1,drift=1)", "dtype": "float32"},
        {"copula": "hidden_markov(regimes=1,shocks=1,drift=1)", "method": "bootstrap", "draws": 40},
        {"copula": "hidden_markov(regimes=1,shocks=1,drift=1)+gaussian(ar1)", "method": "ml"},
    ],
)
def test_a_cohort_is_forecast_with_its_latest_persistence(settings):
    frame = tables.cohort(1000, 6)
    fit = jc.fit(frame, **settings)
    drawn = pd.concat(fit.forecast(frame, draws=20))
    before = frame["y2004"].corr(frame["y2005"], "spearman")
    assert_allclose(drawn["y2005"].corr(drawn["y2006"], "spearman"), before, atol=0.04)
    assert_allclose((drawn["y2006"] == 0).mean(), (frame["y2005"] == 0).mean(), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["student_t(panel)", "gaussian(ar1)+gaussian(panel)"])
def test_parametric_margins_keep_their_covariates_and_limits(copula):
    frame = (PANEL + 0.1).assign(boost=np.arange(300) % 2)
    frame[list(PANEL)] = frame[list(PANEL)].mul(1 + 4 * frame["boost"], axis=0).clip(upper=10)
    margin = {"family": "lognormal", "location": "boost", "censor_above": 10}
    fit = jc.fit(frame, columns=list(PANEL), margins={"*": margin}, copula=copula, method="ml")
    drawn = pd.concat(fit.forecast(frame, periods=6, draws=10))
    assert drawn["y2008"].max() == 10
    assert_allclose(
        *(t.groupby("boost")[y].median() for t, y in ((drawn, "y2008"), (frame, "y2002"))),
        rtol=0.35,
    )
