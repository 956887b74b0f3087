"""`Fit.predict`, against closed forms, the exact chances of boxes, and held-out rows."""

import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import jaxcopula as jc
from jaxcopula._cli.main import main
from tests.exact_boxes import FAMILIES, INF, exact, fit_at
from tests.faults.tables import LONG, PAIR, lengthened, ml, no_doubts, panel
from tests.marks import among, real_tables

LEVELS = 0.001, 0.1, 0.5, 0.9, 0.999
ROWS = pd.DataFrame({"b": [0.3, 3, -3.5, np.nan, np.nan], "c": [-0.5, 2.5, -3, 2, np.nan]})


@pytest.mark.parametrize("family", among(FAMILIES, "survival_clayton", "hidden_markov"))
def test_quantiles_have_their_exact_conditional_chances(family):
    found = fit_at(family).predict(ROWS, "a", LEVELS)
    for (_, row), quantiles in zip(ROWS.iterrows(), found.to_numpy()[:, 1:], strict=True):
        given = {name: (x, x) for name, x in row.dropna().items()}
        chances = [exact(family, {"a": (-INF, x)}, given) for x in quantiles[1::2]]
        assert_allclose(special.ndtri(chances), special.ndtri(LEVELS[1::2]), atol=0.004)
    assert_allclose(found.iloc[-1], [0, *special.ndtri(LEVELS)], atol=1e-3)


def test_a_gaussian_copula_with_log_normal_margins_has_its_closed_form():
    fit = ml(np.exp(PAIR), margins="lognormal")
    rho, scale, sigma, other_scale, other_sigma = fit.summary()["mean"]
    frame = pd.DataFrame({"q": [0.01, 1, 500, np.nan], "note": "x"}, index=list("wxyz"))
    with no_doubts():
        found = fit.predict(frame, "p", (0.5, 0.99))
    z = np.log(frame["q"] / other_scale) / other_sigma
    spread = sigma * np.where(z.isna(), 1, np.sqrt(1 - rho**2))
    law = stats.lognorm(spread, scale=scale * np.exp(sigma * rho * z.fillna(0)))
    wanted = {"mean": law.mean(), "q0.5": law.median(), "q0.99": law.ppf(0.99)}
    assert_frame_equal(found, pd.DataFrame(wanted, frame.index), rtol=2e-4)
    assert_frame_equal(fit.predict(frame.assign(p="not read"), "p", (0.5, 0.99)), found)
    assert list(fit.predict(frame[:0], "p", ())) == ["mean"]


@pytest.fixture(scope="module")
def mixed():
    z = np.random.default_rng(0).multivariate_normal([0] * 3, 0.6 + 0.4 * np.eye(3), 600)
    band = pd.cut(z[:, 2], [-9, -0.5, 0.7, 9], labels=["low", "middle", "high"])
    return pd.DataFrame({"pay": np.exp(z[:, 0]).clip(0.5, 3) - 0.5, "age": z[:, 1], "band": band})


@pytest.mark.filterwarnings("ignore:.*reaches past the end")
@pytest.mark.parametrize(
    "copula",
    among(
        ["gaussian", "student_t", "gaussian+clayton+gumbel", "normal_mixture(components=2)"],
        "gaussian",
    ),
)
def test_discrete_cells_and_atoms_agree_with_the_chances_of_boxes(mixed, copula):
    fit = ml(mixed, copula)
    rows = pd.DataFrame({"age": [1.0, np.nan], "band": ["high", "low"], "pay": [0, 2.5]})
    pay, band = fit.predict(rows, "pay", [0.6]), fit.predict(rows, "band", [0.5])
    assert list(pay) == ["mean", "q0.6", "p0", "p2.5"]
    assert list(band)[2:] == ["p_low", "p_middle", "p_high"]
    assert_allclose(band.iloc[:, 2:].sum(axis=1), 1)
    assert band["q0.5"].cat.categories.tolist() == ["low", "middle", "high"]
    for place, row in rows.iterrows():

        def chance(name, side, row=row):
            return fit.probability({name: side}, row.drop(name).dropna().to_dict(), draws=40)[
                "mean"
            ]

        assert_allclose(pay.loc[place, "p0"], chance("pay", 0), atol=0.002)
        assert_allclose(band.loc[place, "p_high"], chance("band", "high"), atol=0.002)
        quantile = pay.loc[place, "q0.6"]
        assert chance("pay", (None, quantile)) > 0.598 and chance("pay", (quantile, None)) > 0.398
    blank = fit.predict(pd.DataFrame({"age": [np.nan], "band": [None]}), "pay")
    assert_allclose(
        blank[["mean", "p0"]].iloc[0], [mixed.pay.mean(), (mixed.pay == 0).mean()], 1e-3
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning")
@pytest.mark.parametrize("method", ["ml", "mcmc"])
def test_parametric_columns_agree_with_conditional_draws(method):
    """With covariates, counts, censoring and truncation, on so few rows that draws differ."""
    rng = np.random.default_rng(0)
    z, x = rng.multivariate_normal([0] * 3, 0.5 + 0.5 * np.eye(3), 70), rng.normal(size=70)
    counts = stats.poisson.ppf(special.ndtr(z[:, 2]), np.exp(0.5 + 0.3 * x))
    frame = pd.DataFrame({"h": np.maximum(z[:, 0] + x, 0), "t": z[:, 1], "n": counts, "x": x})
    margins = {
        "h": {"family": "normal", "censor_below": 0, "location": "x"},
        "t": {"family": "normal", "truncate_below": -1},
        "n": {"family": "poisson", "location": "x"},
    }
    fit = jc.fit(frame[frame.t > -1], copula="gaussian", margins=margins, method=method)
    row = {"h": 1.0, "t": 0.5, "n": 2, "x": 0.8}
    for name, side in ("h", (None, None)), ("t", (-1, None)), ("n", (None, None)):
        found = fit.predict(pd.DataFrame([row]), name, draws=256).iloc[0]
        drawn = fit.sample(100_000, given=row | {name: side})[name]
        tolerance = 0.015 if method == "ml" else 0.08
        assert_allclose(
            found.iloc[:4], [drawn.mean(), *drawn.quantile([0.1, 0.5, 0.9])], atol=tolerance
        )
        assert_allclose(found.get("p0", 0), (drawn == 0).mean(), atol=tolerance / 4)


@pytest.mark.filterwarnings("ignore:.*reaches past the end")
def test_a_long_table_is_predicted_row_by_row_in_python_and_by_the_command(tmp_path):
    wide = panel([1, 2, 3], "y_")
    long = lengthened(wide, [1, 2, 3]).sample(frac=0.9, random_state=0)
    fit = ml(long, **LONG)
    found = fit.predict(long, "y", [0.5])
    assert found.index.equals(long.index)
    second = long[long["time"] == 2]
    by_unit = fit.predict(long, "y_2", [0.5])
    assert_allclose(found.loc[second.index], by_unit.loc[second["id"]], atol=1e-9)
    assert found["mean"].corr(long["y"]) > 0.6

    fit.save(tmp_path / "run", report=False)
    long.assign(note="=1+1").to_csv(tmp_path / "in.csv", index=False)
    run, table, out = (str(tmp_path / name) for name in ("run", "in.csv", "out.csv"))
    assert main(["predict", run, table, "--column", "y", "--quantiles", "0.5", "--out", out]) == 0
    written = pd.read_csv(out)
    assert list(written) == ["id", "time", "y", "note", "y_mean", "y_q0.5"]
    assert_allclose(written["y_mean"], found["mean"], atol=1e-3)
    assert written["note"][0] == "'=1+1"
    assert main(["predict", run, out, "--column", "y", "--out", out + "2"]) == 2


def test_an_infinite_mean_and_a_quantile_past_the_end_are_warned_of():
    heavy = ml(
        pd.DataFrame(stats.lomax.ppf(special.ndtr(PAIR), 0.5), columns=["p", "q"]), margins="gpd"
    )
    with pytest.warns(jc.FitWarning, match="mean of 'p' is infinite in 2"):
        found = heavy.predict(pd.DataFrame({"q": [1.0, np.nan]}), "p")
    assert np.isinf(found["mean"]).all() and np.isfinite(found["q0.9"]).all()
    with pytest.warns(jc.FitWarning, match=r"past the end of column 'p'.*'tail': 'pareto'"):
        ml(PAIR).predict(pd.DataFrame({"q": [1.0]}), "p", [0.9999])


@pytest.mark.slow
@real_tables
@pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning")
def test_held_out_predictions_of_a_real_panel_are_calibrated():
    frame = pd.read_csv(f"{os.environ['JAXCOPULA_DATA']}/psid_women.csv")
    fit, held_out = ml(frame[::2], "hidden_markov(regimes=3)"), frame[1::2]
    found = pd.concat([fit.predict(held_out, name).assign(seen=held_out[name]) for name in frame])
    for level in 0.1, 0.5, 0.9:
        own = found[found[f"q{level}"] > 0]  # the atom holds many levels at once
        assert_allclose((own["seen"] < own[f"q{level}"]).mean(), level, atol=0.03)
    assert_allclose(found["p0"].fillna(0).mean(), (found["seen"] == 0).mean(), atol=0.015)
