"""Margins estimated with the copula, weights and attrition, on tables whose truth is known."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxcopula as jc
from jaxcopula._cli.main import main
from tests import tables
from tests.margins.test_parametric import Weibull

FRAME = tables.gaussian_incomes()
WEIGHTS = np.random.default_rng(0).integers(0, 4, len(FRAME))


def test_frequency_weights_are_repeated_rows():
    options = {"copula": "gaussian", "draws": 20, "warmup": 20}
    with pytest.warns(jc.ConvergenceWarning):
        weighted = jc.fit(FRAME.assign(w=WEIGHTS), frequency_weights="w", **options)
        repeated = jc.fit(FRAME.loc[FRAME.index.repeat(WEIGHTS)], **options)
    xr.testing.assert_identical(weighted.posterior, repeated.posterior)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "mcmc"])
def test_survey_weights_have_no_scale_and_undo_the_sampling(method):
    rng = np.random.default_rng(0)
    people = tables.gaussian_panel(3000)
    chance = np.where((people == 0).sum(axis=1) == 1, 0.9, 0.3)
    seen = rng.random(len(people)) < chance
    sample, weights = people[seen], 1 / chance[seen]
    fit, scaled = (
        jc.fit(sample, copula="gaussian", survey_weights=k * weights, method=method)
        for k in (1, 1234.5)
    )
    xr.testing.assert_identical(fit.posterior, scaled.posterior)
    summary = fit.summary(margins="known")
    assert (abs(summary["mean"] - tables.CORR[tables.PAIRS]) < 3 * summary["sd"]).all()
    zeros = fit.measures(draws=40).loc["zero_share"]
    assert_allclose(zeros["sample"], np.average(sample == 0, axis=0, weights=weights))
    assert_allclose(zeros["mean"], zeros["sample"], atol=0.01)


def two_part_table(rows=1500):
    rng = np.random.default_rng(0)
    u, x = tables.gaussian_uniforms(rng, rows), rng.normal(size=rows)
    zero = special.expit(-1 + x)
    rank = ((u[:, 0] - zero) / (1 - zero)).clip(0)
    pay = stats.weibull_min.ppf(rank, 2, scale=np.exp(9 + 0.5 * x))
    visits = stats.nbinom.ppf(u[:, 1], 2, 2 / (2 + np.exp(1 - 0.3 * x)))
    return pd.DataFrame({"pay": pay, "visits": visits, "rest": u[:, 2], "x": x})


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"two_stage": True}, {"method": "ml"}, {"dtype": "float32"}]
)
def test_a_two_part_model_with_a_family_of_ones_own(options, tmp_path):
    margins = {
        "pay": {"family": Weibull(), "atoms": [0], "location": "x", "atom_odds": "x"},
        "visits": {"family": "negative_binomial", "location": "x"},
    }
    frame = two_part_table()
    fit = jc.fit(frame, copula="gaussian", margins=margins, **options)
    truth = [*tables.CORR[tables.PAIRS], 9, 0.5, 2, -1, 1, 1, -0.3, 2]
    assert fit.converged
    assert (
        abs(fit.summary(margins="known")["mean"] - truth) < 3.5 * fit.summary(margins="known")["sd"]
    ).all()
    fit.save(tmp_path)
    assert "Does it fit? <strong>No misfit" in (tmp_path / "report.html").read_text()
    with pytest.raises(jc.InputError, match="give yours again"):
        jc.load(tmp_path).sample(5)
    loaded = jc.load(tmp_path, families=[Weibull()])
    pd.testing.assert_frame_equal(loaded.sample(50), fit.sample(50))
    filled = loaded.impute(frame.assign(pay=np.nan), draws=1)[0]
    assert_allclose((filled["pay"] == 0).mean(), (frame["pay"] == 0).mean(), atol=0.04)
    assert_allclose(filled.corr("spearman"), frame.corr("spearman"), atol=0.06)


@pytest.mark.slow
def test_margins_are_ranked_from_a_config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    u = np.asarray(jc.Clayton(2.0).sample(jax.random.key(0), 400, 2))
    pd.DataFrame(stats.gamma.ppf(u, 1.5), columns=["a", "b"]).to_csv("t.csv", index=False)
    (tmp_path / "c.toml").write_text(
        '[data]\npath = "t.csv"\n[compare]\nfolds = 2\n[compare.copulas]\n'
        'wrong = { copula = "clayton", margins = "lognormal" }\n'
        'right = { copula = "clayton", margins = "gamma" }\n'
    )
    assert main(["compare", "c.toml", "--out", "ranking.csv"]) == 0
    ranking = pd.read_csv("ranking.csv", index_col=0)
    assert list(ranking.index) == ["right", "wrong"]
    x = stats.gamma.ppf(u, 1.5)
    truth = (jc.Clayton(2.0).log_prob(u) + stats.gamma.logpdf(x, 1.5).sum(1)).mean()
    assert_allclose(ranking.loc["right", ["cv", "loo"]].astype(float), truth, atol=0.03)


@pytest.mark.slow
def test_a_deductible_leaves_the_shape_unbiased():
    shapes = []
    for seed in range(20):
        u = np.asarray(jc.Gumbel(1.5).sample(jax.random.key(seed), 6000, 2))
        claims = pd.DataFrame(stats.lomax.ppf(u, 2, scale=1000), columns=["loss", "cost"])
        margins = {"loss": {"family": "lomax", "truncate_below": 400}, "cost": "lomax"}
        seen = claims[claims["loss"] > 400][:2500]
        fit = jc.fit(seen, copula="gumbel", margins=margins, method="ml").summary(margins="known")[
            "mean"
        ]
        shapes.append(fit[["margins[loss: shape]", "margins[cost: shape]", "gumbel_theta"]])
    mean, error = np.mean(shapes, axis=0), stats.sem(shapes)
    print(f"Shapes and theta: {mean} +- {error}")
    assert (abs(mean - [2, 2, 1.5]) < 3 * error).all()


@pytest.mark.slow
def test_attrition_is_undone(tmp_path):
    """Each year a fifth of the poorest quarter leave, and 4% of the rest."""
    rng, lag, found = np.random.default_rng(0), np.abs(np.subtract.outer(range(6), range(6))), []
    for _ in range(8):
        u = tables.gaussian_uniforms(rng, 1500, 0.55 + 0.45 * 0.84**lag)
        leaves = rng.random((1500, 5)) < np.where(u[:, :5] < 0.25, 0.2, 0.04)
        gone = np.pad(leaves.cumsum(1) > 0, ((0, 0), (1, 0)))
        frame = pd.DataFrame(np.where(gone, np.nan, u), columns=[f"wave{t}" for t in range(1, 7)])
        fit = jc.fit(frame, copula="gaussian", attrition=True)
        assert fit.converged
        found.append(fit.measures(line=0.2, draws=200).loc["fgt_0"])
    poverty = pd.concat(found)
    covered = (poverty["lower_95"] < 0.2) & (poverty["upper_95"] > 0.2)
    print(poverty.loc["wave6"], covered.mean())
    assert_allclose(poverty.loc["wave6"].mean()[["sample", "mean"]], [0.13, 0.2], atol=0.012)
    assert covered.mean() > 0.85
    assert (poverty["upper_95"] - poverty["lower_95"]).max() < 0.07
    fit.report(tmp_path)
    assert pd.read_csv(tmp_path / "tables" / "attrition.csv")["moved"].iloc[-1] > 0.04
