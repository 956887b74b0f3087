"""`Joint` against sums, integrals and formulas written out with SciPy."""

import doctest
import inspect
import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.distributions.transforms import AbsTransform, AffineTransform
from numpyro.infer import Predictive, log_likelihood
from numpyro.infer.util import initialize_model, log_density
from scipy import stats

import jaxcopula as jc
from jaxcopula.numpyro import Joint

KEY = jax.random.key(0)
NAN = np.nan


def clayton(u, v):
    """The distribution function at theta 2."""
    return (u**-2.0 + v**-2.0 - 1) ** -0.5


def given_first(u, v):
    """Its slope in `u`."""
    return (clayton(u, v) / u) ** 3


def density(u, v):
    return 3 * clayton(u, v) ** 5 / (u * v) ** 3


def log_prob(margins, table, copula=None):
    """Compiled whole, with the table on the host."""
    return jax.jit(lambda: Joint(copula or jc.Clayton(2.0), margins).log_prob(table))()


def test_zeros_counts_and_missing_cells_follow_the_formulas():
    def joint(a):
        margins = [dist.HurdleLogNormal(0.3, 0.0, a), dist.ZeroInflatedPoisson(0.2, a)]
        return Joint(jc.Clayton(2.0), margins)

    def expected(a):
        u, f = 0.3 + 0.7 * stats.lognorm.cdf(1.7, a), 0.7 * stats.lognorm.pdf(1.7, a)
        v = 0.2 + 0.8 * stats.poisson.cdf(range(3), a)
        zero, point = clayton(0.3, v), f * given_first(u, v)
        return np.log([zero[0], zero[2] - zero[1], point[0], point[2] - point[1], f, v[0], 1])

    table = np.array([[0, 0], [0, 2], [1.7, 0], [1.7, 2], [1.7, NAN], [NAN, 0], [NAN, NAN]])
    many = np.tile(table, (5, 1))  # enough for each distinct value to be evaluated once

    def total(a):
        rows = joint(a).log_prob(many)
        return rows.sum(), rows[-7:]

    slope, rows = jax.jit(jax.grad(total, has_aux=True))(1.5)
    assert_allclose(rows, expected(1.5), atol=1e-10)
    assert_allclose(slope, 5 * (expected(1.5001) - expected(1.4999)).sum() / 2e-4, rtol=1e-6)


@pytest.mark.slow
def test_it_is_a_pytree_and_takes_a_traced_table():
    margins = [dist.HurdleLogNormal(0.3), dist.ZeroInflatedPoisson(0.2, 1.5), dist.Bernoulli(0.4)]
    joint = Joint(jc.Gaussian(0.5 + np.eye(3) / 2), margins, tolerance=0.1)
    table = np.array([[0, 0, 1], [1.7, 2, 0], [1.7, NAN, 1], [NAN, NAN, NAN]])
    assert jax.jit(lambda joint: joint)(joint).tolerance == 0.1
    found = jax.jit(lambda joint, table: joint.log_prob(table))(joint, table)
    assert_allclose(found, joint.log_prob(table), atol=1e-4)


@pytest.mark.slow
def test_probabilities_sum_to_one_and_match_the_draws():
    margins = [dist.Binomial(3, 0.4), dist.Categorical(np.array([0.2, 0.5, 0.3]))]
    margins.append(dist.HurdlePoisson(0.4, 0.5))
    grid = np.array(list(itertools.product(range(4), range(3), range(14))))
    chances = np.exp(log_prob(margins, grid))
    assert_allclose(chances.sum(), 1, atol=1e-10)
    rows = jax.jit(lambda: Joint(jc.Clayton(2.0), margins).sample(KEY, (20_000,)))()
    counts = (np.asarray(rows)[:, None] == grid).all(-1).sum(0)
    assert counts.sum() == 20_000
    assert stats.binom.sf(counts - 1, 20_000, chances).min() > 1e-4
    assert stats.binom.cdf(counts, 20_000, chances).min() > 1e-4


@pytest.mark.parametrize("copula", [None, pytest.param("gaussian", marks=pytest.mark.slow)])
def test_censored_margins(copula):
    right = dist.RightCensoredDistribution(dist.Exponential(1.0), np.array([0, 1, 1, 0, 1, 0]))
    is_left, is_right = np.array([[0, 0, 1, 0, 0, 0], [0, 0, 0, 1, 0, 0]])
    interval = dist.IntervalCensoredDistribution(dist.Normal(), is_left, is_right)
    ends = [[0.5, 0.5], [-1, 0.5], [NAN, 0.5], [0.5, np.inf], [0.5, 0.5], [NAN, 1]]
    table = np.column_stack([[2, 2, 2, 2, 0, 2], ends])
    u, f = stats.expon.cdf(2), stats.expon.pdf(2)
    (low, v), g = stats.norm.cdf([-1, 0.5]), stats.norm.pdf(0.5)
    expected = [
        f * g * density(u, v),
        v - low - clayton(u, v) + clayton(u, low),
        v - clayton(u, v),
        f * (1 - given_first(u, v)),
        g,
        f,
    ]
    if copula:  # with no correlation
        copula = jc.Gaussian(np.eye(2))
        expected = [f * g, (1 - u) * (v - low), (1 - u) * v, f * (1 - v), g, f]
    assert_allclose(np.exp(log_prob([right, interval], table, copula)), expected, rtol=1e-9)


@pytest.mark.slow
def test_censoring_that_is_traced():
    def log_rows(rate, flags):
        margins = [dist.LeftCensoredDistribution(dist.Poisson(rate), flags), dist.Normal()]
        return Joint(jc.Clayton(2.0), margins).log_prob(np.array([[2, 0.5]] * 2))

    u, v = stats.poisson.cdf([1, 2], 3), stats.norm.cdf(0.5)
    below, upto = stats.norm.pdf(0.5) * given_first(v, u)
    assert_allclose(np.exp(jax.jit(log_rows)(3.0, np.array([1, 0]))), [upto, upto - below])


def test_far_tails_keep_their_digits():
    margins = [dist.Normal(), dist.Exponential(1.0)]
    z = np.array([-40.0, -stats.norm.ppf(np.exp(-600))])
    corr = np.array([[1, 0.3], [0.3, 1]])
    expected = stats.multivariate_normal(cov=corr).logpdf(z) - stats.norm.logpdf(z[1]) - 600
    assert_allclose(log_prob(margins, [-40.0, 600.0], jc.Gaussian(corr)), expected, rtol=1e-10)


def test_an_impossible_value_gives_minus_infinity_and_a_warning():
    shifted = dist.TransformedDistribution(dist.LogNormal(), AffineTransform(1.0, 1.0))
    margins = [dist.Binomial(3, 0.4), shifted]
    table = np.array([[1, 2], [4, 2], [1.5, 2], [-1, 2], [1, 0.5], [1, np.inf]])
    with pytest.warns(UserWarning, match="row 1, column 0 .* outside the support"):
        found = Joint(jc.Clayton(2.0), margins).log_prob(table)
    assert np.isfinite(found[0])
    assert_array_equal(found[1:], -np.inf)


class Triangle(dist.Distribution):
    support = dist.constraints.unit_interval

    def log_prob(self, value):
        return jnp.log(2 - 2 * value)


class TriangleWithCdf(Triangle):
    def cdf(self, value):
        return 1 - (1 - value) ** 2


class Impostor(dist.Normal):
    def log_prob(self, value):
        return dist.Laplace().log_prob(value)


def test_a_margin_with_its_own_cdf_is_nan_where_that_rounds_to_one():
    found = log_prob([TriangleWithCdf()] * 2, [[0.5, 0.25], [0.5, 1 - 1e-12]])
    assert_allclose(np.exp(found), [1.5 * density(0.75, 0.4375), NAN])


@pytest.mark.parametrize(
    ("margin", "message"),
    [
        (Triangle, "Triangle has no distribution function"),
        (Impostor, "Impostor has no distribution function"),
        (lambda: dist.VonMises(0.0, 1.0), "VonMises has no distribution function"),
        (lambda: dist.HurdleDistribution(Triangle(), gate=0.5), "Triangle has no"),
        (lambda: dist.TransformedDistribution(dist.Normal(), AbsTransform()), "AbsTransform"),
        (lambda: dist.Dirichlet(np.ones(2)), r"event shape \(2,\)"),
        (lambda: dist.IntervalCensoredDistribution(dist.Normal(), 1, 1), "on both sides"),
        (lambda: "normal", "not a NumPyro distribution"),
    ],
)
def test_a_margin_is_refused_by_name_and_column(margin, message):
    with pytest.raises(jc.InputError, match=f"column 1 .*{message}"):
        Joint(jc.Clayton(2.0), [dist.Normal(), margin()])


def test_shapes_that_disagree_are_refused():
    with pytest.raises(jc.InputError, match="has 3 columns, but 2"):
        Joint(jc.Gaussian(np.eye(3)), [dist.Normal()] * 2)
    with pytest.raises(jc.InputError, match="do not broadcast"):
        Joint(jc.Clayton(2.0), [dist.Normal(np.zeros(2)), dist.Normal(np.zeros(3))])
    joint = Joint(jc.Clayton(2.0), [dist.Normal(np.zeros(4))] * 2)
    for shape in (4, 3), (5, 2), ():
        with pytest.raises(jc.InputError, match="The table has the shape"):
            joint.log_prob(np.zeros(shape))
    with pytest.raises(jc.InputError, match="must hold numbers"):
        joint.log_prob(pd.DataFrame({"a": ["x"] * 4, "b": 1.0}))


def test_a_regression_under_a_plate():
    x = np.linspace(-2, 2, 400)

    def model(table=None):
        slope = numpyro.sample("slope", dist.Normal())
        with numpyro.plate("rows", len(x)):
            joint = Joint(jc.Clayton(2.0), [dist.Normal(slope * x), dist.Gumbel()])
            numpyro.sample("y", joint, obs=table)

    slopes = {"slope": np.array([1.0, 30.0])}
    drawn = np.asarray(Predictive(model, slopes)(KEY)["y"])
    u, v = stats.norm.cdf(drawn[1, :, 0] - 30 * x), stats.gumbel_r.cdf(drawn[1, :, 1])
    for uniform in u, v, given_first(u, v):
        assert stats.kstest(uniform, "uniform").pvalue > 0.001
    margins = stats.norm.pdf(stats.norm.ppf(u)) * stats.gumbel_r.pdf(drawn[1, :, 1])
    frame = pd.DataFrame(drawn[1])
    found = log_likelihood(model, slopes, frame)["y"]
    assert_allclose(found[1], np.log(margins * density(u, v)), atol=1e-8)
    masked = numpyro.handlers.mask(model, mask=x > 0)
    total = jax.jit(lambda: log_density(masked, (drawn[1],), {}, {"slope": 30.0})[1]["y"]["fn"])()
    assert_allclose(jax.jit(lambda: total.log_prob(drawn[1]))(), found[1] * (x > 0), atol=1e-8)


def test_it_cannot_be_latent():
    def model():
        numpyro.sample("y", Joint(jc.Clayton(2.0), [dist.Normal()] * 2))

    with pytest.raises(jc.InputError, match="cannot be a latent variable"):
        initialize_model(KEY, model)


@pytest.mark.slow
def test_single_precision():
    def joint():
        margins = [dist.HurdleGamma(0.3, 2.0), dist.NegativeBinomial2(4.0, 2.0), dist.StudentT(3.0)]
        return Joint(jc.Gaussian(0.5 + np.eye(3) / 2), margins)

    with jax.enable_x64(False):
        table = np.asarray(joint().sample(KEY, (300,)))
        found = joint().log_prob(table)
    assert found.dtype == np.float32
    assert_allclose(found, joint().log_prob(table), atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("public", [Joint, Joint.log_prob, Joint.sample, Joint.error])
def test_the_example_runs(public):
    names = {"jc": jc, "np": np, "jax": jax}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(public), names, "Joint", None, 0)
    assert test.examples and not doctest.DocTestRunner().run(test).failed


def test_numpyro_is_optional():
    code = "import sys, jaxcopula; assert 'numpyro' not in sys.modules; "
    code += "sys.modules['numpyro'] = None; import jaxcopula.numpyro"
    failed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: jaxcopula.numpyro needs NumPyro" in failed.stderr
