"""`Likelihood`, against quadrature over a factor and against the plain call."""

import os
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from tests import reference
from tests.copulas.own_families import AliMikhailHaq
from tests.copulas.test_rich_families import markov, mixture
from tests.copulas.test_transformations import CORR, KINDS, LOWER, UPPER, differences
from tests.marks import among

CELLS = jc.Cells.from_bounds(LOWER, UPPER)
MAKERS = {
    "gaussian": lambda: jc.Gaussian(CORR),
    "student_t": lambda: jc.StudentT(CORR, 5.0),
    "clayton": lambda: jc.Clayton(2.0),
    "nested": lambda: jc.Mixture(
        [jc.Survival(jc.Mixture([jc.Gaussian(CORR), jc.Gumbel(1.7)], [0.7, 0.3])), jc.Frank(4.0)],
        [0.6, 0.4],
    ),
    "own": lambda: AliMikhailHaq(0.5),
    "hidden_markov": markov,
    "normal_mixture": mixture,
}


def moved(x):
    lower, upper = (u + x * u * (1 - u) for u in (LOWER, UPPER))
    return jc.Cells.from_bounds(lower, upper, KINDS)


def total_of(rows, like):
    """A function of the free vector and, last, a margin's parameter, which moves every bound."""
    start = np.append(jc.to_free(like), 0.0)
    return lambda x: rows(jc.from_free(like, x[:-1])[0], moved(x[-1])).sum(), start


def zeros_table(rows, dim, seed=0):
    """The loadings of one factor, and bounds drawn under it whose lowest half are zeros."""
    loadings = np.linspace(0.6, 0.9, dim)
    z = np.random.default_rng(seed).multivariate_normal(
        np.zeros(dim), reference.factor_corr(loadings), rows
    )
    u = reference.special.ndtr(z)
    return loadings, np.where(u < 0.5, 0, u), u.clip(0.5)


@pytest.mark.parametrize("name", among(MAKERS, "gaussian"))
def test_values_and_gradients_away_from_where_it_was_prepared(name):
    like = MAKERS[name]()
    rows = jc.Likelihood(like, CELLS, tolerance=5e-4)
    total, x = total_of(rows, like)
    both = jax.jit(jax.value_and_grad(total))
    x += 0.1
    value, slope = both(x)
    plain = jc.from_free(like, x[:-1])[0].log_likelihood(moved(x[-1]))
    assert_allclose(value, plain.sum(), atol=3e-3)
    assert_allclose(slope, differences(lambda x: both(x)[0], x), rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", MAKERS)
def test_rows_hessians_and_batches(name):
    like = MAKERS[name]()
    rows = jc.Likelihood(like, CELLS, tolerance=5e-4)
    assert_allclose(rows(like), like.log_likelihood(CELLS), atol=2e-3)
    total, x = total_of(rows, like)
    curvature = differences(jax.jit(jax.grad(total)), x)
    assert_allclose(jax.jit(jax.hessian(total))(x), curvature, rtol=1e-3, atol=1e-4)
    batch = np.stack([x, x + 0.1])
    assert_allclose(jax.jit(jax.vmap(total))(batch), list(map(jax.jit(total), batch)), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MAKERS if name != "nested"])
def test_second_derivatives_in_far_tails_and_either_precision(name):
    e = 1e-12
    lower = np.array([[e, 0.4, 1 - e], [0, 1 - e, 0.3], [0, 0.5, e], [e, 0.6, 1 - 2 * e]])
    upper = np.array([[e, 0.4, 1 - e], [e, 1, 0.3], [e, 0.5, e], [2 * e, 0.6, 1 - e]])

    def slope_and_curvature():
        like = MAKERS[name]()
        rows = jc.Likelihood(like, jc.Cells.from_bounds(lower, upper), tolerance=1e-3)
        slope = jax.jacrev(lambda step: rows(jc.from_free(like, jc.to_free(like) + step)[0]))
        return jax.jit(lambda step: jax.jvp(slope, (step,), (1.0,)))

    both = slope_and_curvature()
    expected = (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5
    assert_allclose(both(0.0)[1], expected, rtol=1e-5, atol=1e-5, equal_nan=False)
    if name != "own":  # whose plain formulas need float64 this far out
        with jax.enable_x64(False):
            assert_allclose(slope_and_curvature()(0.0)[1], expected, rtol=0.01, atol=0.01)


@pytest.mark.slow
def test_derivatives_of_levels_are_those_of_quadrature(hardware):
    loadings = np.array([0.9, 0.8, -0.7, 0.85, 0.6, -0.9])
    z = np.random.default_rng(0).multivariate_normal(
        np.zeros(6), reference.factor_corr(loadings), 30
    )
    level = np.floor(5 * reference.special.ndtr(z))
    lower, upper = level / 5, (level + 1) / 5
    cells = jc.Cells.from_bounds(lower, upper)

    def exact(scale):
        rows = zip(lower, upper, strict=True)
        return sum(reference.one_factor(scale * loadings, None, *row) for row in rows)

    def copula(scale):
        return jc.Gaussian(scale**2 * (reference.factor_corr(loadings) - np.eye(6)) + np.eye(6))

    below, middle, above = map(exact, (0.999, 1.0, 1.001))
    for rows in jc.Likelihood(copula(1.0), cells, 0.002), lambda c: c.log_likelihood(cells):
        slope = jax.grad(lambda scale, rows=rows: rows(copula(scale)).sum())
        first, second = jax.jit(lambda scale, slope=slope: jax.jvp(slope, (scale,), (1.0,)))(1.0)
        assert_allclose(first, (above - below) / 2e-3, atol=0.1)
        assert_allclose(second, (above - 2 * middle + below) / 1e-6, rtol=2e-3)


@pytest.mark.parametrize("df", [None, pytest.param(4.0, marks=pytest.mark.slow)])
def test_the_error_is_as_asked_and_as_told(df):
    loadings, lower, upper = zeros_table(200, 6)
    corr = reference.factor_corr(loadings)
    like = jc.Gaussian(corr) if df is None else jc.StudentT(corr, df)
    rows = jc.Likelihood(like, jc.Cells.from_bounds(lower, upper), tolerance=0.01)
    exact = np.array(
        [reference.one_factor(loadings, df, *row) for row in zip(lower, upper, strict=True)]
    )
    actual = np.sqrt(((rows(like) - exact) ** 2).sum())  # rows err independently
    told = rows.error(like)
    assert 0.0025 < told < 0.01
    assert 0.6 * told < actual < 1.5 * told
    if df is None:
        (group,) = rows.parts[0].groups
        copies = (group.members[0] < group.places.size).sum(0)
        zeros = (lower == 0).sum(1)[group.rows[0].clip(max=len(lower) - 1)]
        assert copies[zeros == 6].mean() > 1.5 * copies[zeros == 2].mean()
    else:
        assert rows.error(jc.StudentT(corr, df / 2)) < 5 * told

    far = jc.from_free(like, -0.3 * jc.to_free(like) + (df is not None) * np.eye(like.size)[-1])[0]
    assert rows.prepare(far).error(far) < 0.011 < rows.error(far)


@pytest.mark.slow
def test_chunks_groups_and_either_hardware(hardware, monkeypatch):
    monkeypatch.setattr("jaxcopula._copulas.prepared.spread.chunk_count", lambda *_, **__: 3)
    monkeypatch.setattr("jaxcopula._copulas.elliptical.likelihood.CHUNK_ENTRIES", 64)
    monkeypatch.setattr("jaxcopula._copulas.elliptical.sizes.CHUNK_ENTRIES", 64)
    loadings = np.array([0.95, 0.8, -0.6, 0.3, 0.7])
    lower, upper = reference.random_rows(2, 31, 5)
    like, cells = jc.Gaussian(reference.factor_corr(loadings)), jc.Cells.from_bounds(lower, upper)
    rows = jc.Likelihood(like, cells, tolerance=1e-3)
    exact = [reference.one_factor(loadings, None, *row) for row in zip(lower, upper, strict=True)]
    assert_allclose(rows(like), exact, atol=3e-3)
    assert_allclose(rows(like, cells), rows(like), atol=1e-8)
    assert_allclose(like.log_likelihood(cells), exact, atol=3e-3)

    def total(step):
        return rows(jc.from_free(like, jc.to_free(like) + step)[0]).sum()

    slope = jax.jit(jax.grad(total))
    assert_allclose(slope(0.0), (total(1e-4) - total(-1e-4)) / 2e-4, rtol=1e-5)
    assert_allclose(jax.hessian(total)(0.0), (slope(1e-4) - slope(-1e-4)) / 2e-4, rtol=1e-4)


@pytest.mark.parametrize("name", among(sorted(MAKERS.keys() - {"own"}), "gaussian"))
def test_single_precision(name):
    exact = MAKERS[name]().log_likelihood(CELLS)
    with jax.enable_x64(False):
        like = MAKERS[name]()
        found = jc.Likelihood(like, jc.Cells.from_bounds(LOWER, UPPER), tolerance=5e-4)(like)
    assert found.dtype == np.float32
    assert_allclose(found, exact, atol=2e-3)


@pytest.mark.slow
def test_rows_sharded_over_devices():
    script = """
        import jax, numpy as np, jaxcopula as jc
        from jax.sharding import Mesh, NamedSharding, PartitionSpec
        jax.config.update("jax_num_cpu_devices", 2)
        jax.config.update("jax_enable_x64", True)
        from tests.copulas.test_prepared import reference, zeros_table

        loadings, lower, upper = zeros_table(40, 4)
        parts = [jc.Gaussian(reference.factor_corr(loadings)), jc.Clayton(2.0)]
        like = jc.Mixture(parts, [0.5, 0.5])
        cells = jc.Cells.from_bounds(lower, upper)
        slope = jax.jit(jax.grad(lambda x, rows: rows(jc.from_free(like, x)[0]).sum()))
        whole = jc.Likelihood(like, cells, tolerance=1e-3)
        for mesh in Mesh(np.array(jax.devices()), "rows"), jax.make_mesh((2,), ("rows",)):
            sharded = jax.device_put(cells, NamedSharding(mesh, PartitionSpec("rows")))
            rows = jc.Likelihood(like, sharded, tolerance=1e-3)
            assert [shard.data.shape for shard in rows(like).addressable_shards] == [(20,)] * 2
            for found in rows(like), rows(like, cells), rows(like, rows.cells):
                np.testing.assert_allclose(found, whole(like), atol=2e-3)
            x = jc.to_free(like)
            np.testing.assert_allclose(slope(x, rows), slope(x, whole), atol=0.02)
            assert 0 < rows.error(like) < 1.2e-3
    """
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], check=True, env=environment)


def test_bad_input_is_named_if_concrete_and_nan_if_traced():
    cells = jc.Cells.from_bounds([[0.0, 0.4], [0.3, 0.5]], [[0.1, 0.4], [0.3, 0.5]])
    other = jc.Cells.from_bounds([[0.0, 0.4], [0.3, 0.0]], [[0.1, 0.4], [0.3, 0.5]])
    like = jc.Clayton(1.0)
    rows = jc.Likelihood(like, cells)
    for call, words in [
        (lambda: jc.Likelihood("clayton", cells), "must be a copula"),
        (lambda: jc.Likelihood(like, LOWER), "Cells.from_bounds"),
        (lambda: jc.Likelihood(like, cells, tolerance=0), "above 0"),
        (lambda: jc.Likelihood(jc.Gaussian(CORR), cells), "3 columns"),
        (lambda: jax.jit(jc.Likelihood)(like, cells), "outside jit"),
        (lambda: rows(jc.Survival(like)), r"for Clayton, but was given Survival\(Clayton\)"),
        (lambda: rows(like, CELLS), r"shape \(2, 2\)"),
        (lambda: rows(like, other), "row 1, column 1 .* as POINT, but is now LEFT"),
    ]:
        with pytest.raises(jc.InputError, match=words):
            call()
    assert np.isnan(jax.jit(lambda rows, new: rows(like, new))(rows, other)).tolist() == [0, 1]
    assert jnp.isnan(jax.jit(lambda theta: rows(jc.Clayton(theta)))(-1.0)).all()
    inside = jax.jit(lambda theta: jc.Likelihood(like, cells)(jc.Clayton(theta)))
    assert_allclose(inside(2.0), jc.Clayton(2.0).log_likelihood(cells))


def test_a_tolerance_out_of_reach_is_warned_of():
    with pytest.warns(jc.FitWarning, match="Raise `tolerance`"):
        jc.Likelihood(jc.Gaussian(CORR), CELLS, tolerance=1e-12)
