"""The pieces from which the samplers and the optimiser build a posterior."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxcopula as jc
from jaxcopula._cells.chunked import ChunkedCells
from jaxcopula._cells.lanes import pack_lanes
from jaxcopula._copulas.prior import Prior
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._numerics.arrays import replace, take
from jaxcopula._optimise import scores
from jaxcopula._posterior.objective import Objective, fixed_uniforms
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._posterior.tabulated import Tabulated, whole_span
from tests import reference, tables
from tests.marks import among

LOWER, UPPER = reference.random_rows(5, 48, 3)
CELLS = jc.Cells.from_bounds(LOWER, UPPER)


def posterior_at(spec):
    parsed = CopulaSpec.parse(spec)
    like = parsed.template(3)
    free = 0.4 * np.random.default_rng(0).normal(size=len(jc.to_free(like)))
    chunked = ChunkedCells.of(CELLS)
    posterior = Posterior.build(like, chunked, Prior.resolve(None, parsed.labels, like))
    return posterior.tuned(free, chunked), free


rows = jax.jit(
    lambda posterior, free, uniforms: posterior.log_rows(free, posterior.chunk(0), uniforms)[0]
)


def test_a_table_reproduces_the_likelihood():
    table = Tabulated.build(jc.Clayton(1.0), CELLS, whole_span(jc.Clayton(1.0)))
    for free in -20.0, -7.3, 0.0, 1.49, 4.2:
        exact = jc.Clayton(np.exp(free)).log_likelihood(CELLS)
        assert_allclose(
            table.estimate(None, np.array([free]), np.zeros((1, 0)))[0], exact, 1e-7, 1e-7
        )


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["gaussian", "student_t", "normal_mixture(2)"])
def test_a_proposals_weights_average_to_the_likelihood(spec):
    posterior, free = posterior_at(spec)
    copula = jc.from_free(posterior.template, free)[0]
    uniforms = np.random.default_rng(1).random((20_000, posterior.chunk(0).width))
    logs = jax.jit(lambda chunk, u: posterior.log_terms(free, chunk, u)[0][0])(
        posterior.chunk(0), uniforms
    )
    assert_allclose(special.logsumexp(logs, axis=0), copula.log_likelihood(CELLS), atol=0.015)


@pytest.mark.parametrize(
    "spec",
    among(
        ["gaussian+clayton", "student_t+gaussian(ar1)", "gaussian+normal_mixture(2)"],
        "gaussian+clayton",
    ),
)
def test_row_scores_match_differences(spec):
    posterior, free = posterior_at(spec)
    uniforms, steps = fixed_uniforms(posterior.chunk(0), 2), 1e-5 * np.eye(len(free))
    slopes = [
        rows(posterior, free + h, uniforms) - rows(posterior, free - h, uniforms) for h in steps
    ]
    slopes = np.array(slopes) / 2e-5
    assert_allclose(scores.outer_product(posterior, free, 2), slopes @ slopes.T, atol=1e-5)


@pytest.mark.parametrize("observed", [None, np.zeros(1745)], ids=["fixed", "moving"])
def test_nearby_tables_are_padded_to_one_shape(observed):
    shapes = set()
    for rows in 1600, 1745:
        u = np.random.default_rng(rows).random((rows, 3))
        u[0] = 0.05  # as a sorted table's first row is
        cells = jax.device_get(jc.Cells.from_bounds(np.where(u < 0.1, 0, u), np.maximum(u, 0.1)))
        dealt = ChunkedCells.deal(functools.partial(take, cells), np.ones(rows), 1, observed)
        assert dealt.weights.sum() == rows
        assert_allclose(dealt.chunks[0].upper.log[:rows], cells.upper.log)
        counts = (dealt.chunks[0].kind != jc.Kind.POINT).sum(1)
        shapes.add((dealt.weights.shape, pack_lanes(counts)[0].shape))
    assert shapes == {((1, 1792), (3, 192))}


@pytest.mark.parametrize("spec", among(["hidden_markov(regimes=3)", "normal_mixture(2)"]))
def test_a_rough_sum_has_the_value_and_slope_of_the_precise_rows(spec, hardware):
    """The table has several of the hidden Markov copula's blocks, and the last has no weight."""
    objective = tables.objective(tables.gaussian_incomes(530), spec)
    posterior = objective.posterior
    weight = posterior.chunks.weight * np.random.default_rng(0).exponential(size=768)
    posterior = replace(posterior, chunks=replace(posterior.chunks, weight=weight))
    free = posterior.components[0].start(tables.CORR, True)
    chunk = jax.device_put(posterior.chunk(0))
    uniforms = fixed_uniforms(chunk, 2)

    def precise(free):
        logs, log_prior = posterior.log_rows(free, chunk, uniforms)
        return chunk.total(logs) + log_prior

    found = Objective(posterior, objective.chunked).evaluator(2, with_prior=True)(free[None])[0]
    assert_allclose(found, np.append(*jax.jit(jax.value_and_grad(precise))(free)), 1e-4, 5e-3)


@pytest.mark.slow
def test_a_normal_mixtures_own_orders_and_tilts_cut_its_noise():
    corr = np.array([rho + (1 - rho) * np.eye(10) for rho in (0.4, 0.85)])
    copula = jc.NormalMixture(
        [0.5, 0.5], np.outer([-0.5, 0.5], np.ones(10)), np.ones((2, 10)), corr
    )
    levels = np.floor(3 * np.asarray(copula.sample(jax.random.key(0), 100)))
    cells = jc.Cells.from_bounds(levels / 3, (levels + 1) / 3)
    template = jc.Mixture([copula], [1.0])
    chunked = ChunkedCells.of(cells)
    plain = Posterior.build(template, chunked, Prior.resolve(None, ["normal_mixture"], template))
    free = np.asarray(jc.to_free(template))
    uniforms = np.random.default_rng(0).random((2000, plain.chunk(0).width))
    terms = jax.jit(lambda chunk: plain.log_terms(free, chunk, uniforms)[0][0][:, :100])
    before, after = (terms(each.chunk(0)) for each in (plain, plain.tuned(free, chunked)))
    assert after.var(0).sum() < before.var(0).sum() / 5
    assert_allclose(special.logsumexp(after, axis=0), copula.log_likelihood(cells), atol=0.03)

    # A completed row comes from its own component's order, and lies within its bounds.
    rows = plain.tuned(free, chunked).chunk(0).parts[0]
    u = np.exp(jax.jit(lambda rows: rows.complete(copula, jax.random.key(1)))(rows)[1].log[:100])
    assert_allclose(np.floor(3 * u), levels)
