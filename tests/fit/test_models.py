"""One small whole fit of each model and sampler, against the truth that made its table.

Compiling takes most of the time, so fits of one model share a table.
"""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxcopula as jc
from tests import tables
from tests.copulas.test_rich_families import markov, mixture

pytestmark = pytest.mark.filterwarnings("ignore::jaxcopula.ConvergenceWarning")

MIXED = tables.incomes(tables.mixture_uniforms(np.random.default_rng(0), 800))
SHORT = {"chains": 2, "warmup": 50, "draws": 60}


def correlations(family, columns, corr):
    return {
        f"{family}_corr[{columns[first]}, {columns[second]}]": corr[first, second]
        for first, second in zip(*np.triu_indices(len(columns), 1), strict=True)
    }


def assert_recovered(fit, truth, widest):
    """A fit that had learnt nothing would cover the truth too, so `widest` bounds each sd."""
    found = fit.summary(margins="known").loc[list(truth)]
    assert (abs(found["mean"] - list(truth.values())) < 3.5 * found["sd"]).all(), found
    assert (found["sd"] < widest).all(), found


@pytest.fixture(scope="module")
def default_fit():
    return jc.fit(MIXED)


def test_the_default_model_converges_to_the_truth(default_fit):
    assert default_fit.spec == "gaussian+clayton+gumbel"
    assert default_fit.converged
    weights = {"weights[gaussian]": 0.5, "weights[clayton]": 0.3, "weights[gumbel]": 0.2}
    assert_recovered(default_fit, weights, widest=0.12)
    assert_recovered(default_fit, {"clayton_theta": 6, "gumbel_theta": 2}, widest=1.5)
    corr = 2 * tables.CORR - 1.2
    assert_recovered(default_fit, correlations("gaussian", MIXED.columns, corr), widest=0.15)


def test_a_mixtures_maximum_lies_within_its_posterior(default_fit):
    best = jc.fit(MIXED, method="ml")
    assert best.converged
    posterior = default_fit.summary(margins="known")
    assert (abs(best.summary(margins="known")["mean"] - posterior["mean"]) < posterior["sd"]).all()
    assert_allclose(best.summary(margins="known")["sd"], posterior["sd"], rtol=0.5)


@pytest.mark.parametrize("sampler", ["paper", "paper-single"])
def test_the_papers_samplers(sampler):
    """On the table of the other quick tests. `test_calibration` gives these samplers a mixture."""
    frame = tables.gaussian_incomes()
    fit = jc.fit(frame, copula="gaussian", sampler=sampler, chains=2, warmup=300, draws=600)
    assert_recovered(fit, correlations("gaussian", frame.columns, tables.CORR), widest=0.06)
    assert fit.summary(margins="known")["r_hat"].max() < 1.1


def test_a_student_t(optimised):
    draws = stats.multivariate_t(None, tables.CORR, df=3, seed=0).rvs(400)
    frame = tables.incomes(stats.t.cdf(draws, 3))
    fit = jc.fit(frame, copula="student_t", **SHORT)
    assert_recovered(fit, correlations("student_t", frame.columns, tables.CORR), widest=0.07)
    assert_recovered(fit, {"student_t_df": 3}, widest=1.5)


@pytest.mark.slow
def test_a_nearly_singular_table_of_levels_takes_the_joint_move():
    """Its posterior has a long tail to the singular matrix, so it takes about 2,600 draws."""
    corr = np.array([[1, 0.97, 0.6], [0.97, 1, 0.75], [0.6, 0.75, 1]])
    u = tables.gaussian_uniforms(np.random.default_rng(0), 1000, corr)
    frame = pd.DataFrame(np.floor(u * [2, 3, 4]), columns=["a", "b", "c"])
    fit = jc.fit(frame, copula="gaussian")
    assert fit.converged
    assert fit.diagnostics["step"].startswith("a joint HMC move")
    assert_recovered(fit, correlations("gaussian", frame.columns, corr), widest=0.05)


def test_an_ordered_probit_under_survey_weights_is_sampled_jointly_with_the_copula():
    """Rows whose two cells disagree are seen five times as often as the rest."""
    rng = np.random.default_rng(0)
    z = special.ndtri(tables.gaussian_uniforms(rng, 2000, tables.CORR[:2, :2]))
    age = rng.normal(size=len(z))
    health = np.digitize(0.5 + 0.8 * age + z[:, 0], [0, 1])
    chance = np.where(z.prod(axis=1) < 0, 1, 0.2)
    is_seen = rng.random(len(z)) < chance
    assert np.corrcoef(z[is_seen].T)[0, 1] < 0.45
    people = {"health": health, "pay": np.exp(0.5 * z[:, 1]), "age": age, "weight": 1 / chance}
    margins = {"health": {"family": "ordered_probit", "location": "age"}, "pay": "lognormal"}
    frame = pd.DataFrame(people)[is_seen]
    fit = jc.fit(frame, copula="gaussian", margins=margins, survey_weights="weight", **SHORT)
    truth = {
        "gaussian_corr[health, pay]": 0.7,
        "margins[health: coef intercept]": 0.5,
        "margins[health: coef age]": 0.8,
        "margins[health: gap_1]": 1,
        "margins[pay: scale]": 1,
        "margins[pay: sigma]": 0.5,
    }
    assert_recovered(fit, truth, widest=0.1)


def test_a_hidden_markov_copula():
    copula = markov(levels=16, times=range(5), noise=[0.3, 1.0], shocks=[0.3, 1.0])
    frame = tables.incomes(np.asarray(copula.sample(jax.random.key(0), 200)))
    spec = "hidden_markov(regimes=2,levels=16)"
    fit = jc.fit(frame, copula=spec, periods=True, chains=2, warmup=25, draws=25)
    truth = copula.parameters()
    names = "persistence", "regime_1_rank", "regime_2_noise"
    assert_recovered(fit, {f"hidden_markov_{name}": truth[name] for name in names}, widest=0.1)


def test_a_normal_mixture():
    u = np.asarray(mixture().sample(jax.random.key(0), 20_000))
    frame = tables.incomes(u[:400])
    fit = jc.fit(frame, copula="normal_mixture(components=2)", method="ml")
    assert fit.converged
    truth = correlations("normal_mixture_rank", frame.columns, stats.spearmanr(u).statistic)
    assert_recovered(fit, truth, widest=0.07)
