"""The likelihood that `Joint` prepares for an observed table."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxcopula as jc
from jaxcopula.numpyro import Joint, _prepared
from jaxcopula.numpyro._columns import Column


def equal_correlations(rho, dim):
    return rho + (1 - rho) * np.eye(dim)


def log_probit(rho, shift, table):
    """Equicorrelated normals share one factor, so each row is an integral over it."""
    nodes, weights = special.roots_hermitenorm(80)
    mean = (np.reshape(shift, (-1, 1, 1)) + rho**0.5 * nodes) / (1 - rho) ** 0.5
    cells = np.nan_to_num(special.ndtr((2 * table[..., None] - 1) * mean), nan=1.0)
    return np.log(cells.prod(1) @ weights / weights.sum())


def probit(rho, shift):
    margin = dist.Bernoulli(jax.scipy.special.ndtr(shift))
    return Joint(jc.Gaussian(equal_correlations(rho, 4)), [margin] * 4)


@pytest.mark.parametrize("slope", [0.0, pytest.param(1.0, marks=pytest.mark.slow)])
def test_a_table_is_prepared_once_and_knows_its_error(slope, monkeypatch):
    rng = np.random.default_rng(0)
    shift = 0.3 + slope * rng.normal(size=200)
    z = rng.multivariate_normal(np.zeros(4), equal_correlations(0.5, 4), 200)
    table = np.where(rng.random(z.shape) < 0.05, np.nan, z + shift[:, None] > 0)
    made = []

    def counted(*arguments):
        made.append(jc.Likelihood(*arguments))
        return made[-1]

    monkeypatch.setattr(_prepared, "Likelihood", counted)

    def total(rho, shift):
        return probit(rho, shift).log_prob(table).sum()

    value = jax.jit(total)(0.5, shift)
    error = jax.jit(lambda rho, shift: probit(rho, shift).error(table))(0.5, shift)
    assert len(made) == 1
    assert 0 < error < (0.4 if slope else 0.06)
    below, exact, above = (log_probit(rho, shift, table).sum() for rho in (0.499, 0.5, 0.501))
    assert abs(value - exact) < 4 * error
    if slope:
        assert_allclose(
            jax.jit(jax.grad(total))(0.5, shift), (above - below) / 0.002, atol=20 * error
        )


@pytest.mark.slow
def test_a_mixture_with_censored_absurd_and_missing_cells():
    rng = np.random.default_rng(0)
    u = stats.norm.cdf(rng.multivariate_normal(np.zeros(3), equal_correlations(0.4, 3), 150))
    times, flags = np.minimum(-np.log1p(-u[:, 0]), 1.0), u[:, 0] > 1 - np.exp(-1)
    table = np.column_stack([times, stats.poisson.ppf(u[:, 1:], 2), np.full(150, np.nan)])
    table[0, 1], table[1, 2] = -1, np.inf

    def joint(rate, tolerance=0.05):
        with jax.ensure_compile_time_eval():
            censored = dist.RightCensoredDistribution(dist.Exponential(rate), flags)
        parts = [jc.Gaussian(equal_correlations(0.4, 4)), jc.Survival(jc.Clayton(rate))]
        margins = [censored, dist.Poisson(2 * rate), dist.Poisson(2 * rate), dist.Normal()]
        return Joint(jc.Mixture(parts, [0.7, 0.3]), margins, tolerance=tolerance)

    found, exact = (jax.jit(lambda x, t=t: joint(x, t).log_prob(table))(1.0) for t in (0.05, None))
    assert np.isneginf(found[:2]).all()
    assert 0 < abs((found[2:] - exact[2:]).sum()) < 0.2


def test_a_mixture_of_normals_is_not_prepared():
    seen = Column.of(dist.Poisson(1.0)).observe(np.ones((200, 2, 1)))
    assert _prepared.is_worth_preparing(jc.Gaussian(np.eye(2)), seen)
    assert _prepared.is_worth_preparing(jc.StudentT(np.eye(2), 5.0), seen)
    assert not _prepared.is_worth_preparing(jc.NormalMixture.template(2, "2"), seen)


def test_a_wrong_tolerance_is_refused():
    with pytest.raises(jc.InputError, match="`tolerance` must be a number of nats"):
        Joint(jc.Clayton(2.0), [dist.Normal()] * 2, tolerance=0)
