"""The special functions, against mpmath and SciPy."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxcopula._cells.lanes import pack_lanes
from jaxcopula._numerics import elementary, logspace, normal, student, truncated, variates
from jaxcopula._numerics.moments import moments
from jaxcopula._numerics.quadrature import sobol
from jaxcopula._numerics.truncated import Interval


def interval(lower, upper):
    return Interval(*jnp.asarray([lower, upper, upper - lower], float))


def test_logarithms():
    x = np.r_[np.geomspace(1e-300, 1e300, 999), np.linspace(0.5, 2, 999), 0, -1, np.inf, np.nan]
    near = np.r_[x, -np.geomspace(1e-300, 1, 999), -2]
    with np.errstate(all="ignore"):
        assert_allclose(elementary.log(x), np.log(x), rtol=5e-16)
        assert_allclose(elementary.log1p(near), np.log1p(near), rtol=7e-16)


def test_the_exponential():
    x = np.r_[np.linspace(-708, 709, 9999), np.linspace(-1, 1, 999), 0, 1e-300]
    x = np.r_[x, -800, -1e300, -np.inf, 710, 1e300, np.inf, np.nan]
    with np.errstate(all="ignore"):
        assert_allclose(elementary.exp(x), np.exp(x), rtol=5e-16)
    x = np.r_[np.linspace(-800, 708, 999), np.linspace(-2, 2, 999), -1e-300, 1e-20, -np.inf]
    assert_allclose(elementary.expm1(x), np.expm1(x), rtol=7e-16)


@pytest.mark.parametrize("draw", [False, True])
def test_second_derivatives_survive_a_loop(draw):
    """There JAX differentiates a function's body in place of its custom rule."""

    def step(x, _):
        y, z = truncated.draw(interval(-1.0, 0.5).shift(x), 0.3) if draw else (x, 0.0)
        return y * elementary.log(3 + x) + elementary.log1p(x * x) + elementary.exp(x) * z, None

    def looped(x):
        return jax.lax.scan(step, x, None, length=2)[0]

    slope, curvature = jax.jit(jax.grad(looped)), jax.jit(jax.hessian(jax.checkpoint(looped)))
    assert_allclose(curvature(0.7), (slope(0.7 + 1e-5) - slope(0.7 - 1e-5)) / 2e-5, rtol=1e-6)


def test_normal_tails_and_quantile():
    x = np.r_[-np.geomspace(1e-3, 300, 60), 0, np.geomspace(1e-3, 30, 60)]
    tails = normal.cdf(jnp.asarray(x))
    assert_allclose(tails.log, special.log_ndtr(x), rtol=1e-12)
    assert_allclose(tails.log_c, special.log_ndtr(-x), rtol=1e-12)
    assert_allclose(normal.quantile(tails), x, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize(
    ("ours", "exact"),
    [
        (logspace.log_exprel, lambda x: mp.log(mp.expm1(x) / x)),
        (logspace.log1p_ratio, lambda x: mp.log1p(x) / x),
        (logspace.log_cosh, lambda x: mp.log(mp.cosh(x))),
        (lambda x: logspace.log1mexp(-x), lambda x: mp.log(1 - mp.exp(-x))),
        (lambda x: logspace.log_gamma_ratio(x, 2.5), lambda x: mp.log(mp.rf(x, 2.5))),
    ],
)
def test_log_space_functions_and_their_slopes(ours, exact):
    x = np.geomspace(1e-12, 50, 40)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(ours)))(x)
    with mp.workdps(60):
        assert_allclose(values, [float(exact(mp.mpf(v))) for v in x], rtol=1e-12)
        assert_allclose(slopes, [float(mp.diff(exact, mp.mpf(v))) for v in x], rtol=1e-10)


@pytest.mark.parametrize("double", [True, False])
def test_truncated_normal_in_the_far_tails(double):
    with jax.enable_x64(double):
        tolerance = 1e-9 if double else 1e-5
        above = interval(9.0, truncated.far(jnp.zeros(())))
        assert_allclose(moments(above).mean, 9.108523105, rtol=tolerance)
        assert_allclose(truncated.log_mass(above), -43.62814911333, rtol=tolerance)
        assert_allclose(truncated.log_mass(interval(40.0, 41.0)), -804.6084420138, rtol=tolerance)
        u = (np.arange(1000) + 0.5) / 1000
        for lower, upper in (8.0, 9.0), (-10.0, -9.0), (40.0, 41.0), (-0.5, 2.0):
            drawn = truncated.draw(interval(lower, upper), jnp.asarray(u))[0]
            assert_allclose(drawn, stats.truncnorm.ppf(u, lower, upper), tolerance, tolerance)


def test_an_infinite_bound_has_a_finite_gradient():
    above = interval(1.0, truncated.far(jnp.zeros(())))
    slope = jax.grad(lambda scale: truncated.log_mass(above.scale(1 / scale)))(1.0)
    assert_allclose(slope, 1.525135276161, rtol=1e-11)


@pytest.mark.parametrize("df", [0.7, 3.0, 25.0, 1e4])
def test_student_cdf_and_quantile(df):
    x, held = np.r_[-np.geomspace(1e-2, 30, 30), np.geomspace(1e-2, 30, 30)], jnp.asarray(df)
    tails = student.cdf(jnp.asarray(x), held)
    assert_allclose(tails.log, stats.t.logcdf(x, df), rtol=1e-10, atol=1e-15)
    back = student.quantile(normal.quantile(tails), held, student.quantile_table(held))
    assert_allclose(back, x, rtol=1e-9)


def test_student_quantile_has_derivatives_in_df():
    def quantile(df):
        return student.quantile(jnp.asarray(special.ndtri(0.01)), df, student.quantile_table(df))

    below, at, above = stats.t.ppf(0.01, [3.999, 4.0, 4.001])
    slope, curvature = jax.jit(jax.value_and_grad(jax.grad(quantile)))(4.0)
    assert_allclose(slope, (above - below) / 0.002, rtol=1e-6)
    assert_allclose(curvature, (above - 2 * at + below) / 1e-6, rtol=1e-4)


def test_sobol_points_are_stratified_and_nested():
    points = sobol(20, 256)
    assert (np.sort((points * 256).astype(int)) == np.arange(256)).all()
    assert (sobol(5, 256) == points[:5]).all()


@pytest.mark.parametrize("seed", range(20))
def test_lanes_hold_each_unknown_cell_once(seed):
    rng = np.random.default_rng(seed)
    counts = rng.binomial(rng.integers(1, 15), rng.random(), rng.integers(1, 200))
    row, turn = pack_lanes(counts)
    held = sorted(zip(row[row >= 0].tolist(), turn[row >= 0].tolist(), strict=True))
    assert held == [(i, j) for i, count in enumerate(counts) for j in range(count)]
    assert (row[1:] == row[:-1])[turn[:-1] > 0].all()


@pytest.mark.parametrize("shape", [1e-3, 0.3, 1.0, 40.0])
def test_gamma_variates_and_their_slope(shape):
    def logs(shape):
        return variates.sample_log_gamma(jax.random.key(0), shape, (50_000,))

    draws, slopes = jax.jvp(jax.jit(logs), (shape,), (1.0,))
    assert stats.kstest(draws, stats.loggamma(shape).cdf).pvalue > 1e-3
    # The mean of the log is digamma(shape).
    assert_allclose(slopes.mean(), special.polygamma(1, shape), rtol=0.02)
