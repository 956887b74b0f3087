"""Parametric margins, censoring and formulas, against SciPy and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxcopula as jc
from jaxcopula._data.intake import read_dataset
from jaxcopula._margins.families import FAMILIES
from jaxcopula._margins.formula import Formula
from jaxcopula._margins.laws import Bound, ParametricLaw

RNG = np.random.default_rng(0)
SCALE = np.exp(0.7)
LAWS = {
    "normal": ((1.3,), stats.norm(0.7, 1.3)),
    "lognormal": ((1.3,), stats.lognorm(1.3, scale=SCALE)),
    "gamma": ((2.5,), stats.gamma(2.5, scale=SCALE / 2.5)),
    "lomax": ((1.7,), stats.lomax(1.7, scale=SCALE)),
    "dagum": ((3.0, 0.6), stats.burr(3.0, 0.6, scale=SCALE)),
    "singh_maddala": ((3.0, 0.6), stats.burr12(3.0, 0.6, scale=SCALE)),
    "weibull": ((0.8,), stats.weibull_min(0.8, scale=SCALE)),
    "gpd": ((0.3,), stats.genpareto(0.3, scale=SCALE)),
    "gev": ((1.3, -0.2), stats.genextreme(0.2, 0.7, 1.3)),
    "student_t": ((1.3, 2.5), stats.t(2.5, 0.7, 1.3)),
    "beta": ((6.0,), stats.beta(6 * SCALE / (1 + SCALE), 6 / (1 + SCALE))),
    "gb2": ((3.0, 1.0, 0.6), stats.burr12(3.0, 0.6, scale=SCALE)),
    "poisson": ((), stats.poisson(SCALE)),
    "negative_binomial": ((1.5,), stats.nbinom(1.5, 1.5 / (1.5 + SCALE))),
}
TABLE = pd.DataFrame({"x": RNG.normal(size=500), "z": RNG.normal(size=500)})
TABLE = TABLE.assign(pay=RNG.lognormal(TABLE["x"]), other=RNG.normal(size=500))


class Weibull(jc.Margin):
    name, support, shapes = "weibull", "positive", ("k",)

    def log_tails(self, x, location, k):
        power = jnp.exp(k * (jnp.log(x) - location))
        return jnp.log(-jnp.expm1(-power)), -power


@pytest.mark.parametrize("name", [*LAWS, "own"])
def test_a_family_matches_scipy_far_into_both_tails(name):
    family = FAMILIES.get(name, Weibull())
    shapes, law = LAWS.get(name, ((1.4,), stats.weibull_min(1.4, scale=SCALE)))
    below = np.array([1e-9, 0.03, 0.4, 0.8, 1 - 2.0**-25])
    x, location = law.ppf(below), np.full(5, 0.7)
    tails = np.array(jax.jit(family.log_tails)(x, location, *shapes))
    assert_allclose(tails.min(0), np.minimum(law.logcdf(x), law.logsf(x)), rtol=1e-7)
    assert_allclose(family.quantile(below, 1 - below, location, *shapes), x, rtol=1e-7)
    if hasattr(law, "pdf"):
        assert_allclose(jax.jit(family.log_density)(x, location, *shapes), law.logpdf(x), 1e-9)


def test_gb2_is_a_power_of_a_ratio_of_gammas():
    law, x = stats.betaprime(0.4, 2.2), np.array([1e-30, 0.1, 1, 30, 1e20])
    arguments = np.zeros(5), 1.5, 0.4, 2.2
    below, above = np.exp(FAMILIES["gb2"].log_tails(x, *map(jnp.asarray, arguments)))
    assert_allclose([below, above], [law.cdf(x**1.5), law.sf(x**1.5)], rtol=1e-9)
    assert_allclose(FAMILIES["gb2"].quantile(below, above, *arguments), x, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "mcmc"])
@pytest.mark.parametrize("name", ["weibull", "gpd", "gev", "student_t", "beta", "gb2"])
def test_a_family_is_recovered_beside_a_copula(name, method):
    shapes, law = LAWS[name]
    u = np.asarray(jc.Clayton(2.0).sample(jax.random.key(0), 1500, 2))
    frame = pd.DataFrame({"x": law.ppf(u[:, 0]), "y": u[:, 1]})
    fit = jc.fit(frame, copula="clayton", margins={"x": name}, method=method)
    found = fit.summary()[-len(shapes) :]
    assert fit.converged
    assert (abs(found["mean"] - shapes) < 3.5 * found["sd"]).all()
    assert_allclose(fit.quantile("x", 0.9)["mean"], law.ppf(0.9), rtol=0.1)


def test_a_users_family_keeps_a_name_that_a_built_in_one_has_too(tmp_path):
    for folder, family, shape in ("own", Weibull(), "k"), ("built_in", "weibull", "shape"):
        fit = jc.fit(TABLE[["pay"]], margins=family, method="ml")
        assert fit.summary().index[-1] == f"margins[pay: {shape}]"
        fit.save(tmp_path / folder, report=False)
        loaded = jc.load(tmp_path / folder, families=[Weibull()])
        assert loaded._run.columns[0].spec.family == family
    jc.load(tmp_path / "own").save(tmp_path / "again", report=False)
    with pytest.raises(jc.InputError, match="your own margin 'weibull'"):
        jc.load(tmp_path / "again").sample(1)


def test_gradients_in_shapes():
    beta = jax.jit(jax.grad(lambda a: jnp.exp(jc.log_beta_tails(0.4, a, 3.0)[0])))
    assert_allclose(beta(2.0), -0.240869376088, rtol=1e-10)
    gamma = jax.jit(jax.grad(lambda a, x: jc.log_gamma_tails(x, a)[1]))
    for a, x in (0.3, 0.1), (3.0, 2.0), (3.0, 80.0), (400.0, 430.0):
        with mpmath.workdps(30):
            exact = mpmath.diff(
                lambda a, x=x: mpmath.log(mpmath.gammainc(a, x) / mpmath.gamma(a)), a
            )
        assert_allclose(gamma(a, x), float(exact), rtol=1e-9)


def test_atoms_censoring_truncation_and_brackets_by_hand():
    frame = pd.DataFrame(
        {
            "pay": [0, 5, 1.0, 9, 2.5, np.nan],
            "cap": [np.nan, np.nan, 4, 9, 2.5, 3],
            "count": [0, 1, 2, 7, 3, 0],
            "low": [np.nan, 1, 2, 1, np.nan, 4],
            "high": [1, 2, np.nan, 2, np.nan, 4],
            "loss": [1.5, 2, 3, 4, 5, 6],
        }
    )
    margins = {
        "pay": {"family": "lognormal", "atoms": [0, 5], "censor_above": "cap"},
        "count": {"family": "poisson", "atoms": [0]},
        "band": {"family": "normal", "bracket": ["low", "high"]},
        "loss": {"family": "lomax", "truncate_below": 1},
    }
    sample, _ = read_dataset(frame, list(margins), margins)
    own, data = sample.marginals, sample.read(frame)
    free = np.random.default_rng(1).normal(size=own.size) / 2
    observed = own.observe(own.intervals(data), data.context)
    cells, log_density, window = jax.jit(type(own.module).at)(own.module, free, observed)
    found, p = np.exp(log_density + cells.log_width - window.log_width).T, own.reported(free)

    pay = stats.lognorm(p["pay: sigma"], scale=p["pay: scale"])
    zero, five = p["pay: mass at 0"], p["pay: mass at 5"]
    rest = 1 - zero - five
    wanted = [zero, five, rest * pay.pdf(1), rest * pay.sf(9), five + rest * pay.sf(2.5), 1]
    assert_allclose(found[0], wanted)
    count, hurdle = stats.poisson(p["count: mean"]), p["count: mass at 0"]
    positive = (1 - hurdle) * count.pmf(frame["count"]) / count.sf(0)
    assert_allclose(found[1], np.where(frame["count"] == 0, hurdle, positive))
    band = stats.norm(p["band: mean"], p["band: sigma"])
    middle = band.cdf(2) - band.cdf(1)
    assert_allclose(found[2], [band.cdf(1), middle, band.sf(2), middle, 1, band.pdf(4)])
    loss = stats.lomax(p["loss: shape"], scale=p["loss: scale"])
    assert_allclose(found[3], loss.pdf(frame["loss"]) / loss.sf(1))


def test_a_law_with_an_atom_keeps_both_far_tails():
    x = np.array([1e-200, 0.1, 0.9, 1.1, 3.0, 1e200])
    law = ParametricLaw(FAMILIES["lognormal"], True, (), *map(np.array, (0.0, 1.0, [1.0])))
    bound = Bound(x, np.zeros(6, np.int8), (x >= 1)[:, None])
    setting = law.at(jnp.array([0.0, 0.0, np.log(0.25)]), (np.ones((6, 1)),) * 2)
    found = jax.jit(ParametricLaw.tails)(law, setting, bound)
    atom = np.where(x >= 1, np.log(0.2), -np.inf), np.where(x < 1, np.log(0.2), -np.inf)
    own = stats.lognorm.logcdf(x, 1), stats.lognorm.logsf(x, 1)
    assert_allclose(found, np.logaddexp(atom, np.log(0.8) + np.array(own)), rtol=1e-12, atol=1e-15)


def test_an_empirical_margin_is_kaplan_and_meiers():
    time, limit = RNG.exponential(size=(2, 200)).round(1)
    frame = pd.DataFrame({"t": np.minimum(time, limit), "flag": time > limit, "o": range(200)})
    margin = read_dataset(frame, None, {"t": {"censored": "flag"}})[0].columns[0].margin
    peer = stats.ecdf(stats.CensoredData.right_censored(frame["t"], frame["flag"])).cdf
    assert_allclose(margin.counts.cumsum()[:-1] / 200, peer.evaluate(margin.values[:-1]))


@pytest.mark.slow
def test_a_tobit_is_that_of_a_plain_optimiser_in_any_unit(tmp_path):
    frame = TABLE.assign(y=np.maximum(1000 * (0.3 + TABLE["x"] + TABLE["other"]), 0))
    options = {"columns": ["y"], "method": "ml"}
    options["margins"] = {"y": {"family": "normal", "location": "x", "censor_below": 0}}
    fit = jc.fit(frame, **options)

    def loss(p):
        law = stats.norm(1000 * (p[0] + p[1] * frame["x"]), 1000 * p[2])
        return -np.where(frame["y"] > 0, law.logpdf(frame["y"]), law.logcdf(0)).sum()

    best = optimize.minimize(loss, [0, 1, 1], method="Nelder-Mead", tol=1e-8)
    assert_allclose(fit.summary()["mean"], 1000 * best.x, rtol=1e-4)
    assert_allclose(fit.log_likelihood, -best.fun, atol=1e-5)
    assert_allclose(fit.score(frame, kind="joint").sum(), -best.fun, atol=1e-5)
    thousands = jc.fit(frame.assign(y=frame["y"] / 1000), **options).summary()
    assert_allclose(1000 * thousands, fit.summary(), rtol=1e-5)

    fit.save(tmp_path)
    assert "margins[y: coef x]" in (tmp_path / "report.html").read_text()
    drawn = jc.load(tmp_path).sample(4000, given={"x": -0.5})["y"]
    zeros = stats.norm.cdf((0.5 * best.x[1] - best.x[0]) / best.x[2])
    assert_allclose((drawn == 0).mean(), zeros, atol=0.025)


def test_a_formula_is_worked_out():
    context = {"x": np.array([1.0, 2, 3]), "a b": np.array([0.0, 1, 2])}
    formula = Formula("log(x) + I(x**2 - period):C(`a b`)", "y", 1)
    names, matrix = formula.matrix(context, {"a b": list("pqr")}, 3)
    assert names[:2] == ["intercept", "log(x)"]
    assert_allclose(matrix.T, [[1, 1, 1], np.log([1, 2, 3]), [0, 0, 0], [0, 3, 0], [0, 0, 8]])


@pytest.mark.parametrize(
    "text",
    [
        "open('made', 'w')",
        "I(__import__('os').mkdir('made'))",
        "{open('made', 'w')}",
        "x.real",
        "I([open('made', 'w') for _ in x])",
        "C(open('made', 'w'))",
        "y ~ x",
    ],
)
def test_a_formula_never_runs_code(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(jc.InputError):
        jc.fit(TABLE, margins={"pay": {"family": "lognormal", "location": text}})
    assert not list(tmp_path.iterdir())


def changed(name, row, value):
    frame = TABLE.assign(w=1.0)
    frame.loc[row, name] = value
    return frame


@pytest.mark.parametrize(
    ("frame", "margin", "options", "message"),
    [
        (changed("pay", 7, 0), {}, {}, "'pay', data row 8.* value is 0.*declare it as an atom"),
        (changed("pay", 7, -2), {"atoms": [0]}, {}, "'pay', data row 8.*numbers above 0"),
        (TABLE, {"family": "poisson"}, {}, "'pay', data row 1.*whole numbers"),
        (changed("x", 3, np.nan), {"location": "x"}, {}, "'pay', data row 4.*'x' is missing"),
        (TABLE, {"location": "xx"}, {}, "no column 'xx'. Did you mean 'x'"),
        (TABLE.assign(z=2 * TABLE["x"]), {"location": "x + z"}, {}, "'pay' are collinear: z"),
        (
            TABLE.assign(pay=TABLE["x"] > 0),
            {"family": "probit", "location": "z + x"},
            {},
            "separation in column 'pay': x",
        ),
        (
            TABLE.assign(pay=TABLE["pay"] * (TABLE["z"] > 0)),
            {"atoms": [0], "atom_odds": "z"},
            {},
            "separation in column 'pay': z.*atom at 0",
        ),
        (changed("w", 2, -1), {}, {"survey_weights": "w"}, "'w' holds -1 in data row 3"),
        (changed("w", 2, 0.5), {}, {"frequency_weights": "w"}, "'w' holds 0.5.*whole"),
        (TABLE, {"truncate_below": 1}, {}, "'pay', data row .*beyond its truncation"),
        (TABLE, {"truncate_below": 1e-9}, {"two_stage": True}, "Leave out `two_stage`"),
        (TABLE, {"atom": [0]}, {}, "Did you mean 'atoms'"),
        (TABLE, {"family": "auto", "location": "x"}, {}, "needs a parametric margin"),
        (TABLE, {}, {"sampler": "paper"}, "sampler='auto'"),
    ],
)
def test_bad_input_names_the_column(frame, margin, options, message):
    margins = {"pay": {"family": "lognormal", **margin}}
    with pytest.raises(jc.InputError, match=message):
        jc.fit(frame, columns=["pay", "other"], margins=margins, **options)
