import gc
import os

import jax
import pytest

from tests import shapes

shapes.install()
jax.config.update("jax_enable_x64", True)

_QUICK_FLAGS = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"


def pytest_configure(config):
    """The quick tests spend most of their time compiling, and these settings cut that to a third.
    The slow ones compile as a user's program does, as all do if XLA_FLAGS is set, even to nothing.
    """
    gc.set_threshold(100_000)  # tracing makes many objects, and little garbage
    is_quick = config.option.markexpr == "not slow" and jax.__version__.startswith("0.10.")
    if is_quick and os.environ.setdefault("XLA_FLAGS", _QUICK_FLAGS) == _QUICK_FLAGS:
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # for the processes that tests start
        jax.config.update("jax_disable_most_optimizations", True)


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no worker is left alone with one at the end."""
    longest = {"models", "calibration", "release", "elliptical", "transformations", "archimedean"}
    longest |= {"unordered", "imputer"}
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in longest)


@pytest.fixture
def optimised():
    """For tests whose compiled code runs for so long that optimising it pays."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="session", autouse=True)
def _compilation_cache(tmp_path_factory):
    """One cache for the run's workers and subprocesses, and none in the user's home.

    It is JAX's own, which traces every program and so sees what a test has patched.
    """
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(shared / "compiled"))
    os.environ["JAXCOPULA_CACHE_DIR"] = str(shared / "programs")
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _release_scope(fixture_name, config):
    """The quick tests of a file share their compiled code; one slow test compiles as much alone."""
    return "module" if config.option.markexpr == "not slow" else "function"


@pytest.fixture(scope=_release_scope, autouse=True)
def _release_compiled_code():
    """A process may hold only so many memory maps, and each compiled kernel takes several."""
    yield
    jax.clear_caches()


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """The CPU runs the code that an accelerator would be given, even inside a fit."""
    jax.clear_caches()
    monkeypatch.setattr("jaxcopula._numerics.arrays._platform", lambda: "gpu")
    yield
    jax.clear_caches()


@pytest.fixture(params=["cpu", "accelerator"])
def hardware(request):
    if request.param == "accelerator":
        request.getfixturevalue("as_on_an_accelerator")
