"""Copulas as objects: given to a fit, and got back from it."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxcopula as jc
from jaxcopula._copulas.spec import CopulaSpec
from tests import tables
from tests.copulas.own_families import AliMikhailHaq, Khoudraji, OwnClayton

pytestmark = pytest.mark.filterwarnings("ignore::jaxcopula.ConvergenceWarning")


def amh_table(rows=400, theta=0.7):
    """By the geometric frailty, in NumPy alone. A quarter of the cells are zeros."""
    rng = np.random.default_rng(0)
    t = rng.exponential(size=(rows, 2)) / rng.geometric(1 - theta, (rows, 1))
    u = (1 - theta) / (np.exp(t) - theta)
    return pd.DataFrame(np.maximum(u - 0.25, 0), columns=["p", "q"])


FRAME = amh_table()


@pytest.fixture(scope="module")
def fit():
    return jc.fit(FRAME, copula=AliMikhailHaq(0.3), method="ml")


@pytest.mark.parametrize(
    "text",
    [
        "gaussian+clayton+survival_gumbel",
        "student_t(factors=1)+frank",
        "gaussian(ar1,times=0/2/3)+gaussian(exchangeable)",
        "hidden_markov(regimes=2,levels=16,shocks=2,times=0/1/2)",
        "normal_mixture(components=2)",
    ],
)
def test_an_object_gives_its_spec_and_its_start(text):
    template = CopulaSpec.parse(text).template(3)
    free = np.linspace(-1, 1, template.size)
    spec = CopulaSpec.of(jax.jit(lambda x: jc.from_free(template, x)[0])(free))
    assert str(spec) == text
    assert_allclose(spec.start(3), free, atol=1e-9)
    assert "times=0/1/2" not in str(spec.at_times([1990, 1995, 2000]))


def test_nested_objects_are_flattened():
    inner = jc.Survival(jc.Mixture([jc.Clayton(2.0), jc.Gaussian(np.eye(2))], [0.25, 0.75]))
    spec = CopulaSpec.of(jc.Mixture([inner, jc.Survival(jc.Survival(jc.Joe(2.0)))], [0.4, 0.6]))
    assert str(spec) == "survival_clayton+gaussian+joe"
    assert_allclose(spec.weights, [0.1, 0.3, 0.6])


def test_the_estimate_is_the_maximum_of_the_likelihood(fit):
    cells = fit.cells(FRAME)

    def loss(theta):
        return -AliMikhailHaq(theta).log_likelihood(cells).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.01, 0.99), options={"xatol": 1e-5})
    found = fit.summary().loc["amh_theta"]
    assert_allclose([found["mean"], fit.copula().theta], best.x, atol=1e-3)
    assert_allclose(fit.log_likelihood, -best.fun, atol=1e-4)
    assert abs(found["mean"] - 0.7) < 3 * found["sd"]
    assert isinstance(fit.copula(), AliMikhailHaq)
    assert_allclose(fit.copula(draws=1000).theta.std(), found["sd"], rtol=0.15)


def test_a_run_takes_its_family_again(fit, tmp_path):
    fit.save(tmp_path, report=False)
    bare = jc.load(tmp_path)
    assert bare.summary().equals(fit.summary())
    with pytest.raises(jc.InputError, match=r"'amh' is not built in.*families="):
        bare.sample(1)
    for again in jc.load(tmp_path, families=[AliMikhailHaq(0.9)]), pickle.loads(pickle.dumps(fit)):
        assert again.copula().theta == fit.copula().theta

    class Wider(AliMikhailHaq):
        name = "amh"
        ranges = {"theta": (-1, 1)}

    with pytest.raises(jc.InputError, match="'amh' has other parameters, ranges or formulas"):
        jc.load(tmp_path, families=[Wider(0.5)])


def test_cells_serve_under_jit_in_either_precision(fit):
    with jax.enable_x64(False):
        total = jax.jit(lambda copula, cells: copula.log_likelihood(cells).sum())
        assert_allclose(total(fit.copula(), fit.cells(FRAME)), fit.log_likelihood, atol=2e-3)
    assert fit.cells(FRAME[:0]).shape == (0, 2)


def test_what_cannot_be_fitted_is_refused(fit):
    class Independence(jc.Copula):
        def joint_cdf(self, u):
            return u.prod()

    for copula, settings, message in [
        (Independence(), {}, "independence has no parameter"),
        (AliMikhailHaq, {}, "`copula` must be a spec"),
        (jax.vmap(jc.Clayton)(np.ones(3)), {}, "several draws"),
        (jc.Gaussian(np.eye(3)), {}, "3 columns, but 2"),
        (AliMikhailHaq(0.5), {"dtype": "float32"}, "amh would lose too many digits"),
        (AliMikhailHaq(0.5), {"prior": {"amh_thetta": 1}}, "Did you mean 'amh_theta'"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            jc.fit(FRAME, copula=copula, **settings)


def test_the_posterior_against_quadrature(fit):
    drawn = jc.fit(FRAME, copula=AliMikhailHaq(0.3), prior={"theta": (3, 2)}, chains=2, draws=600)
    grid = np.linspace(0.005, 0.995, 100)
    cells = fit.cells(FRAME)
    logs = np.array([AliMikhailHaq(x).log_likelihood(cells).sum() for x in grid])
    weights = np.exp(logs - logs.max()) * grid**2 * (1 - grid)
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    found = drawn.summary().loc["amh_theta"]
    assert abs(found["mean"] - mean) < 4 * sd / found["ess_bulk"] ** 0.5
    assert_allclose(found["sd"], sd, rtol=0.15)
    assert_allclose(drawn.copula().theta, drawn.posterior["amh_theta"].median(), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"sampler": "paper", "draws": 2000},
        {"margins": {"y1": {"family": "lognormal", "atoms": [0]}}},
        {"method": "ml"},
    ],
    ids=str,
)
def test_a_twin_gives_the_answers_of_the_built_in_family(settings):
    frame = tables.gaussian_incomes(300)
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.1)
    own, twin = (jc.fit(frame, copula=c(2.0), **settings) for c in (OwnClayton, jc.Clayton))
    first, second = own.summary().iloc[0], twin.summary().iloc[0]
    assert abs(first["mean"] - second["mean"]) < 0.3 * second["sd"]
    assert_allclose(own.score(frame).mean(), twin.score(frame).mean(), atol=2e-3)
    first, second = (each.measures(draws=60).loc["spearman", "mean"] for each in (own, twin))
    assert_allclose(first, second, atol=0.02)
    first, second = (pd.concat(each.impute(frame, 20)).rank().corr() for each in (own, twin))
    assert_allclose(first, second, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "mcmc"])
def test_a_family_with_a_vector_is_recovered_and_reported(method, tmp_path):
    truth = Khoudraji(5.0, [0.9, 0.5])
    u = np.asarray(truth.sample(jax.random.key(0), 1000, 2))
    frame = pd.DataFrame(np.maximum(u - 0.1, 0), columns=["p", "q"])
    fit = jc.fit(frame, copula=Khoudraji(2.0, [0.7, 0.7]), method=method)
    summary = fit.summary()
    assert list(summary.index) == ["khoudraji_theta", "khoudraji_powers[0]", "khoudraji_powers[1]"]
    assert (abs(summary["mean"] - [5.0, 0.9, 0.5]) < 3.5 * summary["sd"]).all()
    filled = fit.impute(frame.assign(q=np.nan), 1)[0]
    assert_allclose(filled.corr("spearman"), frame.corr("spearman"), atol=0.08)
    fit.save(tmp_path)
    assert not pd.read_csv(tmp_path / "tables" / "checks.csv")["misfit"].any()
    assert jc.load(tmp_path, families=[truth]).posterior.equals(fit.posterior)


@pytest.mark.slow
def test_a_mixture_of_objects_comes_back_as_one():
    frame = tables.incomes(tables.mixture_uniforms(np.random.default_rng(0), 600))
    start = jc.Mixture([jc.Gaussian(np.eye(3)), jc.Clayton(2.0)], [0.5, 0.5])
    fit = jc.fit(frame, copula=start, method="ml")
    assert_allclose(fit.aic, jc.fit(frame, copula="gaussian+clayton", method="ml").aic, atol=0.1)
    cells = fit.cells(frame)
    assert_allclose(fit.copula().log_likelihood(cells).sum(), fit.log_likelihood, atol=0.2)
    totals = jax.vmap(lambda c: c.log_likelihood(cells, points=64).sum())(fit.copula(draws=50))
    assert_allclose(2 * (fit.log_likelihood - totals.mean()), 5, atol=2)  # chi-squared on 5
    ranking = jc.compare(frame, [AliMikhailHaq(0.5), "gaussian"], folds=0)
    assert list(ranking.index) == ["gaussian", "amh"]


@pytest.mark.slow
def test_a_survival_family_resumes_to_the_same_draws(tmp_path):
    settings = {"copula": jc.Survival(AliMikhailHaq(0.5)), "chains": 2}
    jc.fit(-FRAME, draws=50, out=tmp_path, **settings)
    resumed = jc.fit(-FRAME, draws=100, out=tmp_path, resume=True, **settings)
    assert resumed.posterior.equals(jc.fit(-FRAME, draws=100, **settings).posterior)
    assert jc.load(tmp_path, families=[AliMikhailHaq(0.1)]).spec == "survival_amh"


@pytest.mark.slow
def test_dependence_beyond_a_familys_reach_is_named():
    u = np.asarray(jc.Clayton(6.0).sample(jax.random.key(0), 400, 2))
    with pytest.warns(jc.FitWarning, match="beyond this family's reach"):
        jc.fit(pd.DataFrame(u, columns=["p", "q"]), copula=AliMikhailHaq(0.5), method="ml")
