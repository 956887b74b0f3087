"""Each NumPyro margin's tails, slopes and quantiles, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.distributions.transforms import AffineTransform
from scipy import special, stats

from jaxcopula._numerics.logspace import Prob
from jaxcopula.numpyro._families import law_of
from jaxcopula.numpyro._tails import is_zero
from tests.marks import among


class Reflected:
    """`1 - X`."""

    def __init__(self, base):
        self.cdf, self.sf = lambda x: base.sf(1 - x), lambda x: base.cdf(1 - x)
        self.ppf, self.isf = lambda q: 1 - base.isf(q), lambda q: 1 - base.ppf(q)


class Blend:
    """A mixture, in which a weight may be negative. Its first part says where to test it."""

    def __init__(self, *weighted):
        self.cdf = lambda x: sum(weight * part.cdf(x) for weight, part in weighted)
        self.sf = lambda x: sum(weight * part.sf(x) for weight, part in weighted)
        self.ppf, self.isf = weighted[0][1].ppf, weighted[0][1].isf


ZERO = stats.randint(0, 1)


def past_a_hurdle(gate, base):
    rest = (1 - gate) / base.sf(0)
    return Blend((rest, base), (1 - rest, ZERO))


def table_of(probs):
    return stats.rv_discrete(values=(range(len(probs)), probs))


def mixing(first):
    return dist.Categorical(jnp.array([first, 1 - first]))


# From a parameter near 1.5: NumPyro's distribution, and SciPy's.
CONTINUOUS = {
    "normal": (lambda a: dist.Normal(900, a), lambda a: stats.norm(900, a)),
    "t": (lambda a: dist.StudentT(a * np.ones(1), 1, 2), lambda a: stats.t(a, 1, 2)),
    "cauchy": (lambda a: dist.Cauchy(1, a), lambda a: stats.cauchy(1, a)),
    "gumbel": (lambda a: dist.Gumbel(1, a), lambda a: stats.gumbel_r(1, a)),
    "laplace": (lambda a: dist.Laplace(1, a), lambda a: stats.laplace(1, a)),
    "logistic": (lambda a: dist.Logistic(1, a), lambda a: stats.logistic(1, a)),
    "soft laplace": (lambda a: dist.SoftLaplace(1, a), lambda a: stats.hypsecant(1, a)),
    "asymmetric": (
        lambda a: dist.AsymmetricLaplace(1, 2, a),
        lambda a: stats.laplace_asymmetric(a, 1, 2),
    ),
    "by quantile": (
        lambda a: dist.AsymmetricLaplaceQuantile(1, a, 0.2),
        lambda a: stats.laplace_asymmetric(0.5, 1, 2.5 * a),
    ),
    "exponential": (dist.Exponential, lambda a: stats.expon(scale=1 / a)),
    "gamma": (lambda a: dist.Gamma(a, 3), lambda a: stats.gamma(a, scale=1 / 3)),
    "narrow gamma": (lambda a: dist.Gamma(900 * a), lambda a: stats.gamma(900 * a)),
    "inverse gamma": (lambda a: dist.InverseGamma(a, 3), lambda a: stats.invgamma(a, scale=3)),
    "lognormal": (lambda a: dist.LogNormal(0, a), stats.lognorm),
    "weibull": (lambda a: dist.Weibull(2, a), lambda a: stats.weibull_min(a, scale=2)),
    "gompertz": (lambda a: dist.Gompertz(a, 2), lambda a: stats.gompertz(a, scale=0.5)),
    "dagum": (lambda a: dist.Dagum(a, 3, 2), lambda a: stats.burr(3, a, scale=2)),
    "half normal": (dist.HalfNormal, lambda a: stats.halfnorm(scale=a)),
    "half cauchy": (dist.HalfCauchy, lambda a: stats.halfcauchy(scale=a)),
    "levy": (lambda a: dist.Levy(0.0, a), lambda a: stats.levy(0, a)),
    "pareto": (lambda a: dist.Pareto(2, a), lambda a: stats.pareto(a, scale=2)),
    "beta": (lambda a: dist.Beta(a, 8 * a), lambda a: stats.beta(a, 8 * a)),
    "kumaraswamy": (lambda a: dist.Kumaraswamy(1, 8 * a), lambda a: stats.beta(1, 8 * a)),
    "uniform": (lambda a: dist.Uniform(0, a), lambda a: stats.uniform(0, a)),
    "reflected": (
        lambda a: dist.TransformedDistribution(dist.LogNormal(0, a), AffineTransform(1, -1)),
        lambda a: Reflected(stats.lognorm(a)),
    ),
    "folded": (lambda a: dist.FoldedDistribution(dist.Normal(a)), stats.foldnorm),
    "truncated": (
        lambda a: dist.TruncatedNormal(a, 1, low=7),
        lambda a: stats.truncnorm(7 - a, np.inf, a),
    ),
    "truncated twice": (
        lambda a: dist.TruncatedNormal(a, 1, low=0, high=2),
        lambda a: stats.truncnorm(-a, 2 - a, a),
    ),
    "hurdle": (
        lambda a: dist.HurdleGamma(a / 5, a),
        lambda a: Blend((1 - a / 5, stats.gamma(a)), (a / 5, ZERO)),
    ),
    "atom inside": (
        lambda a: dist.HurdleDistribution(dist.Normal(a), gate_logits=-a),
        lambda a: Blend((special.expit(a), stats.norm(a)), (special.expit(-a), ZERO)),
    ),
    "batched mixture": (
        lambda a: dist.Mixture(mixing(a / 5), dist.Normal(jnp.array([a, 4.0]))),
        lambda a: Blend((a / 5, stats.norm(a)), (1 - a / 5, stats.norm(4))),
    ),
    "listed mixture": (
        lambda a: dist.Mixture(mixing(0.3), [dist.Normal(a), dist.Logistic()]),
        lambda a: Blend((0.3, stats.norm(a)), (0.7, stats.logistic())),
    ),
}
COUNTS = {
    "poisson": (lambda a: dist.Poisson(40 * a), lambda a: stats.poisson(40 * a)),
    "negative binomial": (
        lambda a: dist.NegativeBinomial2(6.0, a),
        lambda a: stats.nbinom(a, a / (a + 6)),
    ),
    "by logits": (
        lambda a: dist.NegativeBinomialLogits(2.0, a),
        lambda a: stats.nbinom(2, special.expit(-a)),
    ),
    "geometric": (lambda a: dist.Geometric(a / 9), lambda a: stats.geom(a / 9, -1)),
    "binomial": (
        lambda a: dist.Binomial(50, logits=a),
        lambda a: stats.binom(50, special.expit(a)),
    ),
    "bernoulli": (lambda a: dist.Bernoulli(a / 5), lambda a: stats.bernoulli(a / 5)),
    "beta binomial": (lambda a: dist.BetaBinomial(a, 2, 9), lambda a: stats.betabinom(9, a, 2)),
    "ordered": (
        lambda a: dist.OrderedLogistic(a, np.array([0.0, 2.0])),
        lambda a: table_of(np.diff(special.expit([-np.inf, -a, 2 - a, np.inf]))),
    ),
    "discrete uniform": (lambda a: dist.DiscreteUniform(-2, 4), lambda a: stats.randint(-2, 5)),
    "zero-inflated": (
        lambda a: dist.ZeroInflatedPoisson(a / 5, a),
        lambda a: Blend((1 - a / 5, stats.poisson(a)), (a / 5, ZERO)),
    ),
    "count hurdle": (
        lambda a: dist.HurdlePoisson(a / 4, a),
        lambda a: past_a_hurdle(a / 4, stats.poisson(a)),
    ),
}
CASES = CONTINUOUS | COUNTS
QUICK = "reflected", "atom inside", "negative binomial"


def smaller_tail(reference, x):
    return np.log(np.minimum(reference.cdf(x), reference.sf(x)))


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("name", among(CASES, *QUICK))
def test_tails_slopes_and_quantiles(name):
    make, reference = CASES[name]
    law = reference(1.5)
    far = 1e-14 if name in COUNTS else 1e-6 if name in ("uniform", "truncated twice") else 1e-25
    x = np.append(law.ppf([1e-6, 0.1, 0.45]), law.isf([0.2, far]))
    x = x[law.sf(x) > 0]
    is_lower = law.cdf(x) < law.sf(x)
    u = np.array([1e-9, 0.01, 0.2, 0.35, 0.55, 0.9, 1 - 1e-9])

    @jax.jit
    def found(a):
        def tail(a):
            return jnp.where(is_lower, *law_of(make(a)).tails(x))

        return tail(a), jax.jacrev(tail)(a), law_of(make(a)).quantile(Prob.of(jnp.asarray(u)))

    tail, slope, quantile = map(np.asarray, found(1.5))
    error = 2e-6 if name == "beta binomial" else 1e-7  # JAX's `betaln` has six digits
    assert_allclose(tail, smaller_tail(law, x), atol=error)
    step = 1e-9 if name == "uniform" else 1e-4
    above, below = (smaller_tail(reference(1.5 + h), x) for h in (step, -step))
    assert_allclose(slope, (above - below) / (2 * step), rtol=1e-4, atol=1e-4)
    before = quantile - (1 if name in COUNTS else 1e-14 * abs(quantile) + 1e-300)
    room = 1e-5 * np.minimum(u, 1 - u) + 2e-14
    assert (law.cdf(before) <= u + room).all() and (u - room <= law.cdf(quantile)).all()


@pytest.mark.parametrize("name", among(CASES, "reflected"))
def test_values_outside_the_support_leave_the_slopes_finite(name):
    x = np.array([-np.inf, np.inf, np.nan])

    def total(a):
        bounds = law_of(CASES[name][0](a)).bounds(x)
        return sum(leaf.sum() for leaf in jax.tree.leaves(bounds)), bounds

    slope, bounds = jax.jit(jax.grad(total, has_aux=True))(1.5)
    assert np.isfinite(slope)
    assert_array_equal(is_zero(bounds.log_prob), True)
    assert_allclose(np.exp(bounds.upper.log[:2]), [0, 1], atol=1e-14)
