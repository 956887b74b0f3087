"""Archimedean likelihoods, against the corner sum in 150 digits."""

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from tests import reference
from tests.marks import among

FAMILIES = {"clayton": jc.Clayton, "gumbel": jc.Gumbel, "frank": jc.Frank, "joe": jc.Joe}
THETAS = {
    "clayton": (1e-9, 0.15, 2.0, 40.0),
    "gumbel": (1 + 1e-9, 1.2, 3.0, 25.0),
    "frank": (1e-8, 1.0, 8.0, 70.0),
    "joe": (1 + 1e-9, 1.3, 4.0, 25.0),
}


def hard_rows():
    """Fifty columns: random rows of eight cells, then rows on which the corner sum cancels."""
    lower, upper = reference.random_rows(0, 12, 8)
    rows = [list(zip(*row, strict=True)) for row in zip(lower, upper, strict=True)]
    rows += [
        [(0.4, 0.6)] * 20,
        [(0.4, 0.6)] * 40,
        [(0.0, 0.3)] * 20 + [(0.3, 0.5)] * 28 + [(0.45, 0.45)] * 2,
        [(0.9, 1.0)] * 50,
        [(0.5, 0.5 + 1e-9)] * 9,
        [(1 - 1e-12, 1.0)] * 3,
        [(1e-14, 2e-14)] * 2 + [(0.0, 1e-13)],
    ]
    return np.array([row + [(0.0, 1.0)] * (50 - len(row)) for row in rows]).transpose(2, 0, 1)


def assert_close(found, exact, tolerance):
    """Within `tolerance * max(1, |exact|)`."""
    assert_allclose((found - np.asarray(exact)) / np.maximum(1, np.abs(exact)), 0, atol=tolerance)


@pytest.mark.parametrize("family", among(FAMILIES, "gumbel"))
def test_any_row_and_its_slope(family):
    lower, upper = hard_rows()
    cells, rows = jc.Cells.from_bounds(lower, upper), list(zip(lower, upper, strict=True))

    @jax.jit
    def with_slopes(theta):
        return jax.jvp(lambda t: FAMILIES[family](t).log_likelihood(cells), (theta,), (1.0,))

    for place, theta in enumerate(THETAS[family]):
        values, slopes = with_slopes(theta)
        digits = 500 if place == 3 else 150
        exact = [reference.archimedean(family, theta, *row, digits) for row in rows]
        assert_close(values, exact, 1e-8)
        if place in (0, 2):
            exact = [reference.archimedean_slope(family, theta, *row) for row in rows]
            assert_close(slopes, exact, 1e-5)


@pytest.mark.parametrize(
    ("copula", "lower", "upper", "probability"),
    [
        (jc.Clayton(2.0), [0, 0], [0.5, 0.5], 0.377964473009),
        (jc.Clayton(2.0), [0, 0.6], [0.3, 0.6], 0.100051367552),
        (jc.Gumbel(2.0), [0.95, 0.95], [1, 1], 0.030028849283),
        (jc.Clayton(2.0), [0.4] * 20, [0.6] * 20, 5.279187204067e-10),
        (jc.Clayton(2.0), [0.4] * 40, [0.6] * 40, 1.468803436174e-18),
    ],
)
def test_atoms_are_intervals_and_do_not_cancel(copula, lower, upper, probability):
    assert_allclose(np.exp(jc.log_likelihood(copula, [lower], [upper])), probability, rtol=1e-9)


def test_densities_in_any_dimension():
    assert_allclose(jc.Gumbel(3.0).log_prob([0.2, 0.5, 0.9]), -4.418603993651, rtol=1e-11)
    u = np.arange(1, 101) / 101
    assert_allclose(jc.Gumbel(1.25).log_prob(u), -4.654786757351, rtol=1e-10)
    assert_allclose(jc.Clayton(2.0).log_prob(u), -252.9540891018, rtol=1e-11)


@pytest.mark.parametrize(
    ("family", "theta", "value"),
    [("gumbel", 1.0, 0.0), ("clayton", 1e-10, -6.9693e-11), ("joe", 1.0, 0), ("frank", 0.0, 0)],
)
def test_the_edge_of_the_range(family, theta, value):
    u = [0.15, 0.8]
    found, slope = jax.jit(jax.value_and_grad(lambda t: FAMILIES[family](t).log_prob(u)))(theta)
    assert_allclose(found, value, atol=1e-14)
    assert_allclose(slope, reference.archimedean_slope(family, theta, u, u), rtol=1e-6)


@pytest.mark.parametrize(("dim", "thetas"), [(2, (-900, -3, 1e-7, 4, 900)), (5, (0.01, 4, 60))])
def test_franks_short_formula(dim, thetas):
    u = np.random.default_rng(0).beta(0.3, 0.3, (8, dim)).clip(1e-12, 1 - 1e-12)
    for theta in thetas:
        exact = [
            reference.archimedean("frank", theta, row, row, 150 + int(abs(theta))) for row in u
        ]
        assert_close(jc.Frank(theta).log_prob(u), exact, 1e-11)


@pytest.mark.parametrize("dim", among((1, 2, 5, 7), 2))
@pytest.mark.parametrize("family", ["clayton", "gumbel"])
def test_the_short_formulas_and_their_slopes(family, dim):
    u = np.random.default_rng(0).beta(0.3, 0.3, (6, dim)).clip(1e-12, 1 - 1e-12)
    u[-2:] = [[1e-100], [1 - 1e-15]] * (1 - 1e-16 * np.arange(dim))
    log_prob = jax.jit(jax.vmap(jax.value_and_grad(lambda t, u: FAMILIES[family](t).log_prob(u))))
    for excess in 1e-9, 0.004, 0.3, 2.0, 150.0:
        theta = excess + (family == "gumbel")
        values, slopes = log_prob(np.full(len(u), theta), u)
        assert_close(values, [reference.archimedean(family, theta, x, x) for x in u], 1e-9)
        assert_close(slopes, [reference.archimedean_slope(family, theta, x, x) for x in u], 1e-8)


@pytest.mark.parametrize("dim", among((6, 24, 30), 6))
@pytest.mark.parametrize("family", ["clayton", "gumbel"])
def test_rows_of_points_zeros_and_gaps(family, dim):
    rng = np.random.default_rng(dim)
    upper = rng.beta(0.3, 0.3, (8, dim)).clip(1e-12, 1 - 1e-12)
    upper[:2] = [[1e-100], [1 - 1e-15]] * (1 - 1e-16 * np.arange(dim))
    upper[2:][rng.random((6, dim)) < np.linspace(0, 1, 6)[:, None]] = 1
    lower = upper * (rng.random(upper.shape) < 0.6) * (upper < 1)
    rows, cells = list(zip(lower, upper, strict=True)), jc.Cells.from_bounds(lower, upper)

    @jax.jit
    def with_slopes(theta):
        return jax.jvp(lambda t: FAMILIES[family](t).log_likelihood(cells), (theta,), (1.0,))

    for excess in 1e-9, 0.004, 2.0, 150.0:
        theta = excess + (family == "gumbel")
        values, slopes = with_slopes(theta)
        digits = 150 + 10 * dim  # near independence, each point costs the reference nine
        exact = [reference.archimedean(family, theta, *row, digits) for row in rows]
        assert_close(values, exact, 1e-9)
        exact = [reference.archimedean_slope(family, theta, *row, digits) for row in rows]
        assert_close(slopes, exact, 1e-8)


def test_missing_cells_drop_out():
    lower, upper = [[0.3, 0, 0.6], [0, 0, 0]], [[0.3, 1, 0.6], [1, 1, 1]]
    values, slopes = jax.jvp(
        jax.jit(lambda theta: jc.log_likelihood(jc.Clayton(theta), lower, upper)), (2.0,), (1.0,)
    )
    assert_allclose(values, [-0.147906461482, 0], atol=1e-12)
    exact = reference.archimedean_slope("clayton", 2.0, [0.3, 0.6], [0.3, 0.6])
    assert_allclose(slopes, [exact, 0], atol=1e-10)


def test_negative_frank_and_survival():
    lower, upper = reference.random_rows(1, 20, 2)
    rows = list(zip(lower, upper, strict=True))
    exact = [reference.archimedean("frank", -5.0, *row) for row in rows]
    assert_close(jc.log_likelihood(jc.Frank(-5.0), lower, upper), exact, 1e-9)
    # 1 - u is rounded, which moves a sliver's width in its seventh digit.
    exact = [reference.archimedean("clayton", 2.0, 1 - b, 1 - a) for a, b in rows]
    assert_close(jc.log_likelihood(jc.Survival(jc.Clayton(2.0)), lower, upper), exact, 1e-6)


@pytest.mark.parametrize("theta", [0.0, 1e-12, 1e-5, 2e-5, 9e-4, 2e-3, -3.0, 700.0])
def test_franks_pair_density_and_its_slope(theta):
    def exact(t):
        a, b, p = (mp.expm1(-t * x) for x in (mp.mpf(0.15), mp.mpf(0.8), 1))
        return mp.log(-t * p / (p + a * b) ** 2) - t * (mp.mpf(0.15) + 0.8)

    found = jax.value_and_grad(lambda t: jc.Frank(t).log_prob(np.array([0.15, 0.8])))(theta)
    with mp.workdps(400):
        at = mp.mpf(theta or 1e-30)
        assert_allclose(found, [float(exact(at)), float(mp.diff(exact, at))], rtol=1e-9, atol=1e-13)
