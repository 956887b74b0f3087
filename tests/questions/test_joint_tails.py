"""`Fit.risk` and `Fit.tail_dependence`."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import jaxcopula as jc
from jaxcopula._cli.main import main
from tests.exact_boxes import FAMILIES, LOADINGS, fit_at
from tests.faults.tables import PAIR, ml, no_doubts
from tests.reference import factor_corr

FEW = {"rows": 40_000, "draws": 40}


def assert_within_error(found, wanted, most):
    assert (abs(found["estimate"] - wanted) < 4 * found["error"]).all()
    assert (found["error"] < most * abs(np.asarray(wanted))).all()


def of_normal_sum(corr, weights, level):
    sd, z = np.sqrt(weights @ corr @ weights), special.ndtri(level)
    shares = weights * (corr @ weights) / sd**2
    return [sd * z, sd * stats.norm.pdf(z) / (1 - level), *shares, *shares]


def test_a_sum_of_normals_has_its_closed_form_at_one_in_100_000():
    weights = np.array([1.0, 2.0, -1.5])
    with no_doubts():
        found = fit_at("gaussian").risk(
            dict(zip("abc", weights, strict=True)), [0.9, 0.99999], **FEW
        )
    for level in 0.9, 0.99999:
        own = found.xs(level, level="level")
        wanted = of_normal_sum(factor_corr(LOADINGS), weights, level)
        assert_within_error(own[:2], wanted[:2], most=0.01)
        assert_within_error(own[2:], wanted[2:], most=0.1)


@pytest.mark.slow
def test_twenty_light_tails_and_their_stated_errors():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 20)))
    fit = ml(frame, "gaussian(exchangeable)", margins="normal")
    means, sds = fit.summary()["mean"].filter(like="margins").to_numpy().reshape(20, 2).T
    wanted = np.array(of_normal_sum(np.asarray(fit.copula().corr), sds, 0.99999)[:2]) + means.sum()
    found = pd.concat([fit.risk(levels=0.99999, seed=seed, **FEW)[:2] for seed in range(30)])
    misses = (found["estimate"] - np.tile(wanted, 30)) / found["error"]
    assert (found["error"] < 0.005 * found["estimate"]).all()
    assert 0.6 < np.sqrt((misses**2).mean()) < 1.5


@pytest.mark.slow
def test_heavy_tails_under_a_t_copula_match_quadrature():
    u = np.asarray(jc.StudentT([[1, 0.5], [0.5, 1]], 4.0).sample(jax.random.key(0), 3000))
    fit = ml(
        pd.DataFrame(stats.lomax.ppf(u, [2.0, 2.5]), columns=["a", "b"]),
        "student_t",
        margins="lomax",
    )
    df, rho, *rest = fit.summary()["mean"]
    first, second = (stats.lomax(shape, scale=scale) for scale, shape in np.reshape(rest, (2, 2)))

    def beyond(total):
        def half(one, other):
            def given(depth):
                x = one.isf(np.exp(-depth))
                t = stats.t.isf([np.exp(-depth), other.sf(total - x)], df)
                unit = np.sqrt((df + 1) / (df + t[0] ** 2) / (1 - rho**2))
                return np.exp(-depth) * stats.t.sf((t[1] - rho * t[0]) * unit, df + 1)

            return integrate.quad(given, 0, -one.logsf(total / 2), epsabs=0, epsrel=1e-6)[0]

        both = fit.probability(dict.fromkeys("ab", (total / 2, None)), draws=40)["mean"]
        return half(first, second) + half(second, first) + both

    value = np.exp(optimize.brentq(lambda y: np.log(beyond(np.exp(y)) / 1e-5), 2, 10))
    y = np.linspace(0, 16, 49)
    excess = integrate.simpson(
        [beyond(value * np.exp(each)) * value * np.exp(each) for each in y], x=y
    )
    assert_within_error(fit.risk(levels=0.99999)[:2], [value, value + excess / 1e-5], most=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_matches_plain_simulation(family):
    fit = fit_at(family)
    z = special.ndtri(np.asarray(fit.copula().sample(jax.random.key(0), 400_000, 3)))
    sums = z[:, 0] + z[:, 2]
    value = np.quantile(sums, 0.99)
    found = fit.risk(["a", "c"], 0.99, **FEW)["estimate"]
    assert_allclose(found.iloc[:2], [value, sums[sums > value].mean()], rtol=0.015)
    assert_allclose(
        found.iloc[-2], z[sums > value, 0].mean() / sums[sums > value].mean(), atol=0.01
    )


def test_one_pareto_column_and_an_infinite_mean(tmp_path, capsys):
    def fitted(shape):
        frame = pd.DataFrame({"x": stats.genpareto.rvs(shape, size=2000, random_state=0)})
        return ml(frame, margins="gpd")

    fit = fitted(0.7)
    scale, shape = fit.summary()["mean"]
    value = stats.genpareto.isf(1e-5, shape, scale=scale)
    found = fit.risk(levels=0.99999, rows=40_000)
    assert_within_error(found[:2], [value, (value + scale) / (1 - shape)], most=0.03)
    assert_allclose(found.iloc[0, 2:], fit.quantile("x", 0.99999, draws=200).iloc[0, 1:], rtol=0.1)
    fitted(1.3).save(tmp_path, report=False)
    with pytest.warns(jc.FitWarning, match="the mean is infinite"):
        found = jc.load(tmp_path).risk(**FEW)["estimate"]
    assert np.isfinite(found.iloc[0]) and found.iloc[1] == np.inf and np.isnan(found.iloc[3])
    assert np.isfinite(jc.load(tmp_path).risk({"x": -1}, **FEW)["estimate"]).all()
    assert main(["risk", str(tmp_path), "--weight", "x=2", "--rows", "40000"]) == 0
    assert "inf" in capsys.readouterr().out


def test_a_tie_at_the_value_at_risk_and_the_end_of_a_margin():
    frame = np.maximum(PAIR - 1, 0)
    fit = ml(frame)
    found = fit.risk(levels=0.6, **FEW)["estimate"]
    assert found.iloc[0] == 0
    assert_allclose(found.iloc[1], frame.mean().sum() / 0.4, rtol=0.02)
    assert_allclose(found.iloc[-2:], frame.mean() / frame.mean().sum(), atol=0.01)
    with pytest.warns(jc.FitWarning, match=r"past the end.*'tail': 'pareto'"):
        fit.risk(levels=0.9999, **FEW)


GUMBEL = pd.DataFrame(
    np.asarray(jc.Gumbel(2.0).sample(jax.random.key(0), 4000, 2)), columns=["a", "b"]
)


def test_a_gaussian_copula_is_seen_to_miss_gumbels_upper_tail():
    right, wrong = (ml(GUMBEL, name) for name in ("gumbel", "gaussian"))
    found = right.tail_dependence(levels=(0.95, 0.99))
    u = np.array([0.05, 0.01, 0.95, 0.99])
    diagonal = u ** (2 ** (1 / float(right.copula().theta)))
    wanted = np.where(u < 0.5, diagonal / u, (1 - 2 * u + diagonal) / (1 - u))
    assert_allclose(found["mean"], wanted)
    is_high = GUMBEL.rank(pct=True) > 0.95
    assert_allclose(
        found.loc[("a", "b", "upper", 0.95), "sample"], is_high["b"][is_high["a"]].mean()
    )
    assert not found["flagged"].any()
    missed = wrong.tail_dependence(levels=(0.95, 0.99)).xs("upper", level="tail")
    assert missed["flagged"].all() and (missed["sample"] > missed["upper_95"]).all()
    assert len(wrong.plot("tail_dependence").axes) == 2


def test_a_tail_takes_an_atom_whole():
    frame = np.maximum(PAIR + 0.8, 0)
    fit = ml(frame)
    found = fit.tail_dependence([0.95], pairs=[("q", "p")]).loc[("q", "p", "lower", 0.95)]
    is_zero = frame == 0
    size = np.sqrt(is_zero.mean().prod())
    assert_allclose(found["sample"], is_zero.all(axis=1).mean() / size)
    assert_allclose(found["mean"], fit.probability({"p": 0, "q": 0}, draws=40)["mean"] / size)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.risk({"a": "1"}), "must be a finite number"),
        (lambda fit: fit.risk({"a": 0}), "other than 0"),
        (lambda fit: fit.risk(np.ones(3)), "`weights` must list columns"),
        (lambda fit: fit.risk(["d"]), "no column 'd'"),
        (lambda fit: fit.risk(levels=0.01), "between 0.5 and"),
        (lambda fit: fit.risk(rows=100), "`rows` must be"),
        (lambda fit: fit.risk(given={"a": 1}), "only covariates"),
        (lambda fit: fit.tail_dependence(levels=95), "`levels` must list chances"),
        (lambda fit: fit.tail_dependence(pairs=["a", "b"]), "`pairs` must list pairs"),
        (lambda fit: fit.quantile("a", [1.0]), "`levels` must list chances"),
        (lambda fit: fit.quantile("a", 0.5, {"b": 1}), "only covariates"),
        (lambda fit: fit.cdf("a", [np.nan]), "not finite"),
        (lambda fit: fit.cdf("a", []), "`values` must list"),
        (lambda fit: fit.predict(PAIR, "a"), "no column 'b'"),
        (lambda fit: fit.predict(PAIR, "a", "median"), "`quantiles` must list"),
        (lambda fit: fit.probability({"a": 1}, how="some"), "Unknown how"),
        (lambda fit: fit.probability({"a": 1}, progress="no"), "True or False"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_wrong_arguments_are_refused_by_name(call, message):
    with pytest.raises(jc.InputError, match=message):
        call(fit_at("gaussian"))
