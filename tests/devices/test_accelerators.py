"""What decides whether the samplers run, and run rightly, on a GPU or TPU, checked on a CPU."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from jaxcopula._copulas.prior import Prior
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._fit import mcmc
from jaxcopula._mcmc import blocks, moves
from jaxcopula._mcmc.gibbs import Choice, GibbsSampler
from jaxcopula._mcmc.joint import JointSampler
from jaxcopula._mcmc.paper import PaperSampler
from jaxcopula._numerics.arrays import replace
from jaxcopula._posterior.chunks import Chunk
from jaxcopula._posterior.posterior import Posterior
from tests import tables
from tests.marks import among

FRAME = tables.gaussian_incomes(60).mask(np.eye(60, 3, dtype=bool))
SLOW = pytest.mark.slow
ATOMIC_SUM = r"stablehlo\.scatter(?!.*unique_indices = true).*\n.*tensor<f\d+>.*\n.*stablehlo\.add"


def assert_lowers(function, *arguments, repeatable=True):
    """With no callback, no LAPACK and no lost digits; if `repeatable`, with no atomic sum."""
    for platform in "cuda", "tpu":
        text = jax.export.export(function, platforms=[platform])(*arguments).mlir_module()
        assert not re.search(r"custom_call @\w*(callback|solver)|stablehlo\.(chol|triang)", text)
        assert jax.config.jax_enable_x64 or not re.search(r"[<x]f64", text)
        assert not (repeatable and re.search(ATOMIC_SUM, text)), "the sums are not repeatable"
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products
        assert all("HIGHEST" in line for line in products)


def test_an_atomic_sum_would_be_noticed():
    slope = jax.grad(lambda x: jnp.dot(x[np.array([0, 0])], x, precision="highest"))
    with pytest.raises(AssertionError, match="repeatable"):
        assert_lowers(jax.jit(slope), np.ones(2))


@pytest.mark.usefixtures("as_on_an_accelerator")
@pytest.mark.parametrize(
    ("spec", "name", "double"),
    [
        ("gaussian+clayton", "auto", False),
        pytest.param("gaussian+clayton", "auto", True, marks=SLOW),
        pytest.param("student_t(panel)+gaussian(factors=1)+gumbel", "auto", False, marks=SLOW),
        pytest.param("gaussian+clayton+gumbel", "paper", False, marks=SLOW),
        pytest.param("gaussian+clayton+gumbel", "paper-single", False, marks=SLOW),
        pytest.param("hidden_markov(2)+normal_mixture(2)", "joint", False, marks=SLOW),
        pytest.param("hidden_markov(2,drift=1)", "joint", False, marks=SLOW),
        pytest.param("gaussian", "joint", True, marks=SLOW),
    ],
)
def test_a_block_of_sweeps_lowers(spec, name, double):
    with jax.enable_x64(double):
        objective = tables.objective(FRAME, spec, chunks=2)
        sampler = GibbsSampler.untuned(objective.posterior, Choice(True, True, True, True))
        if name.startswith("paper"):
            sampler = PaperSampler.build(
                objective.posterior, objective.chunked.chunks, name != "paper"
            )
        if name == "joint":
            sampler = replace(JointSampler.untuned(objective.posterior), coarse=double)
        assert_a_block_lowers(sampler)


def assert_a_block_lowers(sampler):
    state = sampler.init(np.zeros(sampler.posterior.size, sampler.posterior.chunks.weight.dtype))
    states = jax.tree.map(lambda leaf: np.stack([leaf] * 3), state)
    block = jax.jit(lambda *rest: blocks.run_batch(None, sampler, *rest))
    assert_lowers(block, np.zeros((3, 2), np.uint32), states, np.int32(0), np.int32(50))


@SLOW
@pytest.mark.usefixtures("as_on_an_accelerator")
@pytest.mark.parametrize("spec", ["student_t+clayton+gumbel", "hidden_markov(2)+normal_mixture(2)"])
def test_margins_that_move_lower(spec, monkeypatch):
    def check(objective, *_):
        assert_a_block_lowers(JointSampler.untuned(objective.posterior))
        raise InterruptedError

    frame = FRAME.assign(y2=FRAME["y2"].clip(0, 2.5).round(), y3=FRAME["y1"].round()[::-1].values)
    margins = {"y0": "auto", "y1": {"family": "gamma", "atoms": [0]}}
    margins |= {"y2": "ordered_probit", "y3": "poisson"}
    monkeypatch.setattr(mcmc, "set_up", check)
    with pytest.raises(InterruptedError):
        jc.fit(frame, copula=spec, margins=margins)


@pytest.mark.usefixtures("as_on_an_accelerator")
def test_the_likelihood_and_its_gradient_lower_in_single_precision():
    with jax.enable_x64(False):
        cells = tables.objective(FRAME, "gaussian").chunked.chunks[0]
        like = CopulaSpec.parse("gaussian+clayton+gumbel").template(3)
        total = jax.value_and_grad(lambda x: jc.from_free(like, x)[0].log_likelihood(cells).sum())
        assert_lowers(jax.jit(total), np.zeros(like.size, np.float32), repeatable=False)


@pytest.mark.filterwarnings("ignore::jaxcopula.ConvergenceWarning")
@pytest.mark.parametrize("copula", among(["gaussian", "student_t+clayton"], "gaussian"))
def test_an_accelerators_code_makes_the_draws_of_a_cpus(copula, request):
    """That covers the search from all starts at once, the tuning and the sampler."""
    settings = {"copula": copula, "chains": 2, "warmup": 10, "draws": 10}
    expected = jc.fit(FRAME, **settings).posterior
    request.getfixturevalue("as_on_an_accelerator")
    for name, values in jc.fit(FRAME, **settings).posterior.items():
        assert_allclose(values, expected[name], atol=1e-4)
        assert np.ptp(values.values, axis=1).max() > 0.01


def test_the_warm_up_shortens_as_chains_are_added():
    sampler = GibbsSampler.untuned(
        tables.objective(FRAME, "gaussian").posterior, Choice(True, False, False)
    )
    lengths = [sampler.warmup_for(chains) for chains in (1, 4, 16, 64, 1024)]
    assert lengths == [120, 120, 60, 30, 30]


def test_no_module_asks_for_lapack():
    """Its batched routines can fill XLA's thread pool, and then wait on it for ever."""
    routines = r"(jnp|lax|jax\.scipy|jax\.numpy)\.linalg(?!\.norm)|from jax\b\S* import .*linalg"
    sources = list(Path(jc.__file__).parent.rglob("*.py"))
    assert len(sources) > 50
    assert not [path for path in sources if re.search(routines, path.read_text("utf-8"))]


@SLOW
def test_a_wide_table_of_zeros_does_not_hang():
    script = (
        "import pandas, jaxcopula, benchmarks.tables\n"
        "rain = pandas.DataFrame(benchmarks.tables.rain()).add_prefix('x')\n"
        "jaxcopula.fit(rain, chains=2, warmup=10, draws=10)"
    )
    root, two_threads = Path(__file__).parents[2], os.environ | {"PJRT_NPROC": "2", "NPROC": "2"}
    ended = subprocess.run([sys.executable, "-c", script], cwd=root, env=two_threads, timeout=900)
    assert ended.returncode == 0


def test_a_million_rows_keep_their_differences_in_single_precision():
    """A move of one posterior standard deviation, whose log acceptance ratio is about 1."""
    rng, like = np.random.default_rng(0), CopulaSpec.parse("gaussian").template(4)
    y = rng.normal(size=(250, 4000)).astype(np.float32)
    start, end = np.float32([0.0]), np.float32([1e-3])
    exact = ((y.astype(float) ** 2 - (y - float(end[0]) * np.ones(1)) ** 2) / 2).sum()

    def terms(x, _, y):
        return 20 - (y - x[0]) ** 2 / 2, jnp.zeros(())

    with jax.enable_x64(False):
        chunks = Chunk((), np.ones_like(y), np.arange(250))
        posterior = Posterior(like, jax.device_put(chunks), Prior.resolve(None, ["g"], like))
        density = posterior.log_density(terms, jnp.asarray(start), y)[1]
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
        like = CopulaSpec.parse("gaussian").template(13)
        posterior, form = (
            Posterior(like, None, Prior.resolve(None, ["g"], like)),
            like.components[0].correlation,
        )
        density = moves.correlation_density(
            posterior, 0, form.from_free(centre)[0], jnp.asarray(scatter), jnp.float32(members)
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
