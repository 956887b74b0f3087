"""The array code that stands in for LAPACK, against NumPy, and its slopes against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxcopula._cells.lanes import pack_lanes
from jaxcopula._copulas.elliptical.slots import Slots
from jaxcopula._numerics import elimination, linalg, sequential, stacks
from jaxcopula._numerics.lookup import gather_padded, look_up
from jaxcopula._numerics.truncated import Interval

pytestmark = pytest.mark.usefixtures("hardware")


def covariances(rng, size, count):
    roots = rng.normal(size=(count, size, size + 2))
    return roots @ roots.mT / size


def assert_right_slope(function, *point):
    """Along one random direction, of one random sum of the results."""
    rng = np.random.default_rng(1)
    direction = jax.tree.map(lambda a: rng.normal(size=np.shape(a)), point)
    weights = [rng.normal(size=a.shape) for a in jax.tree.leaves(jax.eval_shape(function, *point))]

    @jax.jit
    @jax.value_and_grad
    def along(t):
        found = function(*jax.tree.map(lambda a, b: a + t * b, point, direction))
        return sum((a * w).sum() for a, w in zip(jax.tree.leaves(found), weights, strict=True))

    assert_allclose(along(0.0)[1], (along(1e-6)[0] - along(-1e-6)[0]) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("size", [1, 3, 13, 37])
def test_factors_and_inverses(size):
    (matrix,) = covariances(np.random.default_rng(size), size, 1)

    def everything(matrix):
        factor = linalg.cholesky(matrix)
        return factor, linalg.invert_lower(factor), stacks.inverse_factor(matrix[..., None])[..., 0]

    factor = np.linalg.cholesky(matrix)
    expected = factor, np.linalg.inv(factor), np.linalg.cholesky(np.linalg.inv(matrix))
    assert_allclose(
        stacks.invert(jnp.asarray(matrix)[..., None])[..., 0], np.linalg.inv(matrix), 1e-9, 1e-10
    )
    for found, right in zip(jax.jit(everything)(matrix), expected, strict=True):
        assert_allclose(found, right, rtol=1e-9, atol=1e-10)
    assert_right_slope(everything, matrix)


def test_a_matrix_that_is_not_positive_definite_has_no_factor():
    assert np.isnan(linalg.cholesky(jnp.array([[1.0, 2.0], [2.0, 1.0]]))).any()


@pytest.mark.parametrize("size", [1, 4, 8])
def test_elimination_solves_each_system(size):
    """On a CPU the last size takes the loop, and the others are written out."""
    rng = np.random.default_rng(size)
    matrices, sides = covariances(rng, size, 5), rng.normal(size=(size, 5))
    packed = matrices[:, *np.triu_indices(size)].T
    found = elimination.eliminate(packed, sides)
    triangles = np.moveaxis(found.columns[:, :size], 2, 0)
    solutions = np.linalg.solve(triangles, found.linear.T[..., None])
    assert_allclose(solutions, np.linalg.solve(matrices, sides.T[..., None]), rtol=1e-9)
    assert_allclose(found.pivots.prod(0), np.linalg.det(matrices), rtol=1e-9)

    def used(packed, sides):
        columns, pivots, linear = elimination.eliminate(packed, sides)
        return columns[np.triu_indices(size, 1)], pivots, linear

    assert_right_slope(used, packed, sides)


@pytest.mark.parametrize("candidates", [1, 6])
def test_sequential_draws_are_scipys_and_can_be_undone(candidates):
    rng, shape = np.random.default_rng(0), (3, 1, 4)
    couplings = np.triu(rng.normal(size=(4, 3, 4)), 1).transpose(1, 2, 0)
    centre, lower, shift = rng.normal(size=(3, *shape))
    variance, gap = rng.uniform(0.5, 1.5, (2, *shape))
    uniforms = rng.random((3, candidates, 4))

    def law(centre, variance, shift, lower, gap):
        bounds = Interval(lower, lower + gap, gap)
        return sequential.Law(centre, 1 / variance, variance**-0.5, shift, bounds)

    own = centre, variance, shift, lower, gap
    values, log_weight = sequential.draw(couplings, law(*own), uniforms)
    mean = centre - variance * np.einsum("jil,icl->jcl", couplings[:, :3], values)
    sd = variance**0.5
    moved = mean + shift * sd
    proposal = stats.truncnorm((lower - moved) / sd, (lower + gap - moved) / sd, moved, sd)
    assert_allclose(values, proposal.ppf(uniforms), atol=1e-9)
    ratio = stats.norm(mean, sd).logpdf(values) - proposal.logpdf(values)
    assert_allclose(log_weight, ratio, atol=1e-9)
    assert_allclose(sequential.weigh(couplings, law(*own), values), [ratio, uniforms], atol=1e-8)

    def draw(couplings, *own):
        later = np.triu(np.ones((3, 4)), 1)[..., None]
        return sequential.draw(couplings * later, law(*own), uniforms)

    assert_right_slope(draw, couplings, *own)


@pytest.mark.parametrize("size", [4, 81, 608])
def test_a_look_up_sums_the_slopes_of_repeated_entries(size):
    rng = np.random.default_rng(size)
    index, weights = rng.integers(size, size=(3, 2000)), rng.normal(size=(3, 2000))
    slope = jax.jit(jax.grad(lambda table: (look_up(table, index) * weights).sum()))(np.ones(size))
    assert_allclose(slope, np.bincount(index.ravel(), weights.ravel(), size), atol=1e-12)


def test_padding_is_read_but_has_no_slope():
    index, live = np.array([2, 0, 2, 2]), np.array([True, True, False, False])
    total = jax.jit(jax.value_and_grad(lambda flat: gather_padded(flat, index, live).sum()))
    value, slope = total(np.array([1.0, 10.0, 100.0]))
    assert (value, slope.tolist()) == (301, [1, 0, 1])


@pytest.mark.usefixtures("hardware")
@pytest.mark.parametrize("share", [0.1, 0.9])
def test_slots_go_back_to_their_cells(share):
    rng = np.random.default_rng(0)
    table, is_unknown = rng.normal(size=(5, 40)), rng.random((5, 40)) < share
    row, turn = pack_lanes(is_unknown.sum(0), (5, 0))
    slots = Slots.of((40, 5), row, np.argsort(~is_unknown, axis=0)[turn, row])
    assert (row < 0).any()
    values = jnp.where(row < 0, np.nan, slots.from_table(jnp.asarray(table)))
    assert_allclose(slots.to_table(values, -table), np.where(is_unknown, table, -table))
