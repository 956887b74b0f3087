"""What the kernels accept, and how they refuse the rest."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcopula as jc

CLAYTON = jc.Clayton(2.0)
INDEFINITE = [[1, 0.8, 0.8], [0.8, 1, -0.3], [0.8, -0.3, 1]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.Gaussian(INDEFINITE), "smallest eigenvalue is -0.2913"),
        (lambda: jc.Gaussian([[1, 0.5], [0.2, 1]]), "symmetric"),
        (lambda: jc.Gaussian([[2, 0], [0, 1]]), "diagonal"),
        (lambda: jc.Gaussian(0.5), "square"),
        (lambda: jc.Gaussian.from_cholesky([[0.8, 0.6], [0, 1]]), "lower triangular"),
        (lambda: jc.StudentT(np.eye(2), 0), "above 0"),
        (lambda: jc.Clayton(-1), "at least 0"),
        (lambda: jc.Gumbel(0.9), "at least 1"),
        (lambda: jc.Joe(np.nan), "finite"),
        (lambda: jc.Frank(-2).log_prob([0.1, 0.2, 0.3]), "two columns"),
        (lambda: jc.Mixture([CLAYTON, CLAYTON], [0.5, 0.6]), "sum to 1"),
        (lambda: jc.Mixture([CLAYTON], [0.5, 0.5]), "needs 1 weights"),
        (lambda: jc.Gaussian(np.eye(3)).log_prob([0.5, 0.5]), "3 columns"),
        (lambda: CLAYTON.log_prob([[0.5, 0.5], [0.2, 1.0]]), "row 1, column 1"),
        (lambda: jc.log_likelihood(CLAYTON, [[0.5, 0]], [[0.5, 0]]), "row 0, column 1"),
        (lambda: jc.log_likelihood(CLAYTON, [[0.6, 0]], [[0.5, 1]]), "lower <= upper"),
        (lambda: jc.log_likelihood(CLAYTON, [[np.nan, 0]], [[0.5, 1]]), "row 0, column 0"),
        (lambda: jc.log_likelihood(CLAYTON, [0.1, 0.2], [0.1, 0.2]), "shape"),
        (lambda: jc.Cells.from_bounds([[0.5]], [[0.5]], jc.Kind.INTERIOR), "from_log_tails"),
        (lambda: CLAYTON.sample(jax.random.key(0), 5), "give `dim`"),
        (lambda: jc.from_free(CLAYTON, [0.0, 1.0]), "shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_invalid_traced_input_gives_nan():
    density = jax.jit(lambda theta, u: jc.Gumbel(theta).log_prob(u))
    u = jnp.array([[0.2, 0.4], [0.2, 1.0], [0.2, 1.5]])
    assert np.isnan(density(2.0, u)).tolist() == [False, True, True]
    assert np.isnan(density(0.5, u)).all()
    assert np.isnan(
        jax.jit(lambda corr: jc.Gaussian(corr).log_prob([0.5] * 3))(jnp.array(INDEFINITE))
    )


@pytest.mark.parametrize("double", [True, False])
def test_a_far_count_stays_discrete(double):
    poisson, count = stats.poisson(3), np.array([[27]])
    lower, upper = ((poisson.logcdf(k), poisson.logsf(k)) for k in (count - 1, count))
    with jax.enable_x64(double):
        cells = jc.Cells.from_log_tails(lower, upper)
        for copula in jc.Clayton(2.0), jc.Gaussian([[1.0]]):
            assert_allclose(copula.log_likelihood(cells), -37.895006833, 1e-10 if double else 1e-5)


def test_the_three_constructors_agree():
    lower, upper = np.array([[0, 0.2, 0.6, 0.7, 0]]), np.array([[0.3, 0.5, 0.6, 1, 1]])
    with np.errstate(divide="ignore"):
        tails = [(np.log(u), np.log1p(-u)) for u in (lower, upper)]
    plain = jc.Cells.from_bounds(lower, upper)
    assert [jc.Kind(k).name for k in plain.kind[0]] == [
        "LEFT",
        "INTERIOR",
        "POINT",
        "RIGHT",
        "MISSING",
    ]
    scores = jc.Cells.from_normal_scores(stats.norm.ppf(lower), stats.norm.ppf(upper))
    for cells in jc.Cells.from_log_tails(*tails), scores:
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-14), cells, plain)


def test_import_changes_no_setting_and_loads_no_plotting():
    code = (
        "import sys, jax; before = dict(jax.config.values); from jaxcopula import *;"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "assert 'matplotlib' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
