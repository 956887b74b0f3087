"""The likelihood inside a user's own JAX code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions

import jaxcopula as jc
from jaxcopula._copulas.spec import CopulaSpec
from tests import reference
from tests.marks import among

CORR = reference.factor_corr(np.array([0.8, 0.6, -0.5]))
# Zeros, top codes, missing cells, a bracket, a sliver, and rows with nothing and everything known.
LOWER = np.array(
    [[0, 0.3, 0.5], [0.8, 0, 0.2], [0, 0.9, 0.3], [0, 0, 0], [0.2, 0.4, 0.7], [0.3, 0.3, 0]]
)
UPPER = np.array(
    [
        [0.2, 0.3, 0.5],
        [1, 1, 0.2],
        [0.4, 1, 0.6],
        [1, 1, 1],
        [0.2, 0.4, 0.7],
        [0.3 + 1e-4, 0.3 + 1e-4, 1],
    ]
)
KINDS = jc.Cells.from_bounds(LOWER, UPPER).kind
MAKERS = {
    "gaussian": lambda: jc.Gaussian(CORR),
    "student_t": lambda: jc.StudentT(CORR, 5.0),
    "clayton": lambda: jc.Clayton(2.0),
    "gumbel": lambda: jc.Gumbel(1.7),
    "frank": lambda: jc.Frank(4.0),
    "survival_joe": lambda: jc.Survival(jc.Joe(2.0)),
    "mixture": lambda: jc.Mixture([jc.Gaussian(CORR), jc.Clayton(2.0)], [0.6, 0.4]),
}


def moved_likelihood(like, kinds, points=256):
    """A function of the free vector and, last, a margin's parameter, which moves every bound."""

    def total(x):
        lower, upper = (u + x[-1] * u * (1 - u) for u in (LOWER, UPPER))
        cells = jc.Cells.from_bounds(lower, upper, kinds)
        return jc.from_free(like, x[:-1])[0].log_likelihood(cells, points=points).sum()

    return total, np.append(jc.to_free(like), 0.0)


def differences(f, x, step=1e-4):
    return np.array([(f(x + h) - f(x - h)) / (2 * step) for h in step * np.eye(len(x))])


@pytest.mark.parametrize(
    "kinds", [KINDS, pytest.param(None, marks=pytest.mark.slow)], ids=["given", "traced"]
)
@pytest.mark.parametrize("name", among(MAKERS, "clayton"))
def test_gradient_in_parameters_and_bounds(name, kinds):
    total, x = moved_likelihood(MAKERS[name](), kinds)
    both = jax.jit(jax.value_and_grad(total))
    value, slope = both(x)
    assert_allclose(value, jc.log_likelihood(MAKERS[name](), LOWER, UPPER).sum(), atol=2e-3)
    # A t row's tilt is held fixed in the gradient, so the two differ by the simulation error.
    tolerance = 1e-2 if name == "student_t" else 1e-6
    assert_allclose(slope, differences(lambda x: both(x)[0], x), atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", MAKERS)
def test_hessian(name):
    total, x = moved_likelihood(MAKERS[name](), KINDS, 8192 if name == "student_t" else 256)
    slope = jax.jit(jax.grad(total))
    tolerance = 5e-3 if name == "student_t" else 2e-5
    assert_allclose(jax.jit(jax.hessian(total))(x), differences(slope, x), atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", MAKERS)
def test_vmap(name):
    total, x = moved_likelihood(MAKERS[name](), KINDS)
    batch = np.stack([x, x + 0.1])
    assert_allclose(jax.jit(jax.vmap(total))(batch), list(map(jax.jit(total), batch)), rtol=1e-8)


@pytest.mark.parametrize("double", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", among(MAKERS, "gaussian"))
def test_the_gradient_lowers_for_accelerators(name, double):
    with jax.enable_x64(double):
        total, x = moved_likelihood(MAKERS[name](), KINDS)
        both = jax.jit(jax.value_and_grad(total))
        exported = jax.export.export(both, platforms=["cuda", "tpu"])(jnp.asarray(x))
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize("name", among(MAKERS, "clayton"))
def test_single_precision(name):
    exact = jc.log_likelihood(MAKERS[name](), LOWER, UPPER)
    with jax.enable_x64(False):
        found = jc.log_likelihood(MAKERS[name](), LOWER, UPPER)
    assert found.dtype == np.float32
    assert_allclose(found, exact, atol=2e-4)


@pytest.mark.parametrize(
    "spec", ["student_t+clayton+survival_gumbel", "gaussian(exchangeable)+gaussian(ar1)+frank"]
)
def test_free_vectors_and_their_jacobian(spec):
    like = CopulaSpec.parse(spec).template(4)
    free = np.random.default_rng(0).normal(size=len(jc.to_free(like)))

    def natural(free):
        mixture, values = jc.from_free(like, free)[0], []
        for part in mixture.components:
            named = part.parameters()
            if "corr" in named:
                named["corr"] = named["corr"][np.tril_indices(4, -1)][: 0 if "rho" in named else 6]
            values += [jnp.ravel(value) for value in named.values()]
        return jnp.concatenate([*values, mixture.weights[:-1]])

    copula, log_jacobian = jax.jit(jc.from_free)(like, free)
    assert_allclose(jax.jit(jc.to_free)(copula), free, atol=1e-12)
    assert_allclose(log_jacobian, np.linalg.slogdet(jax.jit(jax.jacfwd(natural))(free))[1])


def test_the_correlation_prior_is_lkj():
    like, rng, gaps = jc.Gaussian(np.eye(4)), np.random.default_rng(1), []
    for free in rng.normal(size=(3, 6)):
        copula = jc.from_free(like, free)[0]
        factor = np.linalg.cholesky(copula.corr)
        # NumPyro's density is that of the factor; the sum is the Jacobian to the matrix.
        peer = distributions.LKJCholesky(4, 2.5).log_prob(factor)
        peer -= (np.arange(3, -1, -1) * np.log(np.diag(factor))).sum()
        gaps.append(copula.log_prior({"corr": (2.5,)}) - peer)
    assert np.ptp(gaps) < 1e-10


@pytest.mark.parametrize("name", among(MAKERS, "clayton"))
def test_a_batch_of_tables_with_different_kinds(name):
    like = MAKERS[name]()
    points = np.full_like(LOWER, 0.4)
    lower, upper = (
        np.stack([LOWER, points, LOWER[::-1, ::-1]]),
        np.stack([UPPER, points, UPPER[::-1, ::-1]]),
    )

    def total(x, lower, upper):
        return jc.log_likelihood(jc.from_free(like, x)[0], lower, upper, points=256).sum()

    both, x = jax.jit(jax.value_and_grad(total)), jc.to_free(like)
    values, slopes = jax.vmap(both, (None, 0, 0))(x, lower, upper)
    for index in range(len(lower)):
        value, slope = both(x, lower[index], upper[index])
        assert_allclose(values[index], value, rtol=1e-8)
        assert_allclose(slopes[index], slope, rtol=1e-7, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "clayton"])
def test_derivatives_in_either_mode(name):
    like, cells = MAKERS[name](), jc.Cells.from_bounds(LOWER, UPPER)

    def total(step):
        return (
            jc.from_free(like, jc.to_free(like) + step)[0].log_likelihood(cells, points=256).sum()
        )

    slope = jax.jit(jax.grad(total))
    assert_allclose(jax.jit(jax.jacfwd(total))(0.0), slope(0.0), rtol=1e-9)
    assert_allclose(jax.jit(jax.grad(slope))(0.0), (slope(1e-4) - slope(-1e-4)) / 2e-4, atol=1e-4)
