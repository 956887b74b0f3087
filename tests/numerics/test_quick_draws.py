"""The draws and moments that quasi-Monte Carlo uses, against SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxcopula._numerics.moments import moments
from jaxcopula._numerics.quick_draws import Truncated
from jaxcopula._numerics.truncated import Interval

RNG = np.random.default_rng(0)
UPPER = np.r_[RNG.normal(size=200) * 3, -30, 30, 0]
GAP = 10 ** RNG.uniform(-3, 1, len(UPPER))


@pytest.mark.parametrize("two_sided", [False, True])
def test_masses_draws_and_their_slopes(two_sided, hardware):
    lower = UPPER - GAP if two_sided else np.full_like(UPPER, -np.inf)
    u = np.random.default_rng(1).uniform(1e-6, 1 - 1e-6, len(UPPER))
    law = Truncated.within(jnp.array([lower, UPPER] if two_sided else [UPPER]))
    peer = stats.truncnorm(lower, UPPER)
    x, stretch = law.draw(u)
    exact = peer.ppf(u)
    log_mass = stats.norm.logpdf(exact) - peer.logpdf(exact)
    assert_allclose(x, exact, atol=5e-8)
    assert_allclose(law.log_mass(), log_mass, atol=5e-8)
    assert_allclose(stretch, 1 / peer.pdf(exact), rtol=1e-6)
    slope = np.exp(stats.norm.logpdf(UPPER) - log_mass)
    assert_allclose(law.log_mass_slopes()[-1], slope, rtol=1e-7)


@pytest.mark.parametrize("xp", [np, jnp])
def test_moments_on_the_host_and_the_device(xp):
    gap = np.maximum(GAP, 0.1)  # SciPy's own variances cancel in narrower intervals
    found = moments(Interval(*map(xp.asarray, (UPPER - gap, UPPER, gap))))
    mean, variance = stats.truncnorm.stats(UPPER - gap, UPPER)
    assert isinstance(found.mean, np.ndarray) == (xp is np)
    assert_allclose(found.mean, mean, atol=1e-9)
    assert_allclose(found.variance, variance, atol=1e-7)
