"""What decides whether the samplers run, and run rightly, on a GPU or TPU, checked on a CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from jaxcopula._copulas.spec import Prior, Spec
from jaxcopula._inference import blocks, moves
from jaxcopula._inference.default import Choice, DefaultSampler
from jaxcopula._inference.joint import JointSampler
from jaxcopula._inference.model import Chunk, Model
from jaxcopula._inference.paper import PaperSampler
from tests import tables

FRAME = tables.gaussian_incomes(60).mask(np.eye(60, 3, dtype=bool))
SLOW = pytest.mark.slow


def assert_lowers(function, *arguments):
    for platform in "cuda", "tpu":
        text = jax.export.export(function, platforms=[platform])(*arguments).mlir_module()
        assert "callback" not in re.sub(r"loc\(.*", "", text)
        assert jax.config.jax_enable_x64 or not re.search(r"[<x]f64", text)
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products
        assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize(
    ("spec", "name", "double"),
    [
        ("gaussian+clayton", "auto", False),
        ("gaussian+clayton", "auto", True),
        pytest.param("student_t(panel)+gaussian(factors=1)+gumbel", "auto", False, marks=SLOW),
        pytest.param("gaussian+clayton+gumbel", "paper", False, marks=SLOW),
        pytest.param("hidden_markov(2)+normal_mixture(2)", "joint", False, marks=SLOW),
    ],
)
def test_a_block_of_sweeps_lowers(spec, name, double):
    with jax.enable_x64(double):
        target = tables.target(FRAME, spec, chunks=2)
        sampler = DefaultSampler.untuned(target.model, Choice(True, True, True))
        if name == "paper":
            sampler = PaperSampler.build(target.model, target.table.chunks, single=False)
        if name == "joint":
            sampler = JointSampler.untuned(target.model)
        state = sampler.init(np.zeros(target.model.size, target.model.chunks.weight.dtype))
        states = jax.tree.map(lambda leaf: np.stack([leaf] * 3), state)
        block = jax.jit(lambda *rest: blocks.run_batch(None, sampler, *rest))
        assert_lowers(block, np.zeros((3, 2), np.uint32), states, np.int32(0), np.int32(50))


def test_the_likelihood_and_its_gradient_lower_in_single_precision():
    with jax.enable_x64(False):
        cells = tables.target(FRAME, "gaussian").table.chunks[0]
        like = Spec.parse("gaussian+clayton+gumbel").template(3)
        total = jax.value_and_grad(lambda x: jc.from_free(like, x)[0].log_likelihood(cells).sum())
        assert_lowers(jax.jit(total), np.zeros(like._size, np.float32))


def test_a_million_rows_keep_their_differences_in_single_precision():
    """A move of one posterior standard deviation, whose log acceptance ratio is about 1."""
    rng, like = np.random.default_rng(0), Spec.parse("gaussian").template(4)
    y = rng.normal(size=(250, 4000)).astype(np.float32)
    start, end = np.float32([0.0]), np.float32([1e-3])
    exact = ((y.astype(float) ** 2 - (y - float(end[0]) * np.ones(1)) ** 2) / 2).sum()

    def terms(x, _, y):
        return 20 - (y - x[0]) ** 2 / 2, jnp.zeros(())

    with jax.enable_x64(False):
        chunks = Chunk((), np.ones_like(y), np.arange(250))
        model = Model(like, jax.device_put(chunks), Prior.resolve(None, ["g"], like))
        density = model.log_density(terms, jnp.asarray(start), y)[1]
        assert_allclose(density(end) - density(start), exact, atol=0.01)
        plain = (
            terms(end, None, jnp.asarray(y))[0].sum() - terms(start, None, jnp.asarray(y))[0].sum()
        )
        assert abs(plain - exact) > 0.1


def test_a_million_members_keep_the_correlation_density_in_single_precision():
    rng, members = np.random.default_rng(0), 1e6
    corr = 0.55 + 0.45 * 0.84 ** np.abs(np.subtract.outer(np.arange(13), np.arange(13)))
    rows = rng.normal(size=(int(members), 13)) @ np.linalg.cholesky(corr).T
    scatter, centre = rows.T @ rows, np.float32(jc.to_free(jc.Gaussian(corr)))
    points = centre + np.float32(5e-4 * rng.normal(size=(6, 78)))

    def exact(free):
        matrix = np.asarray(jc.from_free(jc.Gaussian(corr), free.astype(float))[0].corr)
        return (
            -(members * np.linalg.slogdet(matrix)[1] + np.trace(np.linalg.solve(matrix, scatter)))
            / 2
        )

    expected = np.array([exact(free) for free in points])
    with jax.enable_x64(False):
        like = Spec.parse("gaussian").template(13)
        model, form = (
            Model(like, None, Prior.resolve(None, ["g"], like)),
            like.components[0].correlation,
        )
        density = moves.correlation_density(
            model, 0, form.from_free(centre)[0], jnp.asarray(scatter), jnp.float32(members)
        )
        found = np.array([density(form.from_free(free)[0]) for free in points])
    assert np.ptp(expected) > 5
    assert_allclose(found - found[0], expected - expected[0], atol=0.05)


@pytest.mark.parametrize(
    ("device", "message"),
    [("gpu", r"no gpu device.*jaxcopula\[cuda\]"), ("cup", "Did you mean 'cpu'"), (3, "must be")],
)
def test_a_missing_device_is_never_replaced(device, message):
    if jax.default_backend() == device:
        pytest.skip("there is such a device")
    with pytest.raises(ValueError, match=message):
        jc.fit(FRAME, device=device)
