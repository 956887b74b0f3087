"""One command on one device, on several, and in several processes."""

import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from jaxcopula._cells import chunked as dealing
from jaxcopula._posterior.posterior import Posterior
from tests import tables

# Neither the rows nor the chains divide evenly.
FRAME = tables.gaussian_incomes(401)
SETTINGS = {"copula": "gaussian", "chains": 3, "warmup": 20, "draws": 30}
pytestmark = pytest.mark.filterwarnings("ignore::jaxcopula.ConvergenceWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("table.csv", index=False)
    return tmp_path


def launch(*flags, program=("-m", "jaxcopula"), **settings):
    command = [sys.executable, *program, "fit", "table.csv", "--out", "run", "--no-report"]
    command += [f"--{name}={value}" for name, value in (SETTINGS | settings).items()]
    return subprocess.Popen(
        [*command, *flags], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def finish(*running):
    try:
        texts = [process.communicate(timeout=400)[0] for process in running]
    finally:
        for process in running:
            process.kill()
    assert [process.returncode for process in running] == [0] * len(running), texts
    return texts


def launch_two(*flags, **settings):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    flags = (*flags, "--coordinator", address, "--processes", "2")
    return [launch(*flags, "--process", str(number), **settings) for number in range(2)]


def assert_as_on_one_device(monkeypatch, chunks, tolerance=1e-6, **settings):
    """Given the same chunks, only the order of sums differs."""
    monkeypatch.setattr(dealing, "_CPU_CELLS", -(-FRAME.size // chunks))
    alone = jc.fit(FRAME, **SETTINGS | settings).posterior
    for name, values in jc.load("run").posterior.items():
        assert_allclose(values, alone[name], atol=tolerance)
        assert np.ptp(values.values, axis=1).max() > 0.01


def test_chains_and_rows_on_four_devices(monkeypatch):
    (text,) = finish(launch("--cpu-devices", "4", "--device", "cpu"))
    assert "3 chains on 4 cpu devices, chains split 2 ways, rows split 2 ways" in text
    assert_as_on_one_device(monkeypatch, 2)


@pytest.mark.slow
def test_rows_in_two_processes(monkeypatch):
    first, second = finish(*launch_two("--shard", "rows"))
    assert "in 2 processes, rows split 2 ways" in first
    assert "Wrote" not in second
    assert_as_on_one_device(monkeypatch, 2)


@pytest.mark.slow
def test_only_the_leader_searches_and_tunes(monkeypatch):
    """The other process would fail if it tried."""
    script = """
import sys
from jaxcopula._cli.main import main
from jaxcopula._devices import processes

def join_and_forget(coordinator, count, process, join=processes.join):
    join(coordinator, count, process)
    from jaxcopula._mcmc import gibbs, setup
    if process:
        setup.find_modes = gibbs.GibbsSampler.adapted = sys.exit
        print("Forgot how to tune")

processes.join = join_and_forget
sys.exit(main())
"""
    _, second = finish(*launch_two("--shard", "rows", program=("-c", script)))
    assert "Forgot how to tune" in second
    assert_as_on_one_device(monkeypatch, 2)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["auto", "paper"])
def test_a_mixture_in_two_processes_of_two_devices_is_extended(monkeypatch, sampler):
    settings = {"copula": "gaussian+clayton", "sampler": sampler, "warmup": 10}
    finish(*launch_two("--cpu-devices", "2", **settings, draws=5))
    finish(*launch_two("--cpu-devices", "2", "--resume", **settings, draws=12))
    assert_as_on_one_device(monkeypatch, 2, **settings, draws=12)


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["hidden_markov(regimes=2,levels=16)", "normal_mixture(2)"])
def test_the_rich_families_on_four_devices(monkeypatch, copula):
    """Paths are steered in float64 here. In float32 a difference in the last digit now and then
    tips a rounding, and moves the draws by a part in a million."""
    script = """
import sys
from jaxcopula._cli.main import main
from jaxcopula._posterior.posterior import Posterior

Posterior.rough = property(lambda posterior: posterior)
sys.exit(main())
"""
    settings = {"copula": copula, "warmup": 0, "draws": 12}
    finish(launch("--cpu-devices", "4", program=("-c", script), **settings))
    monkeypatch.setattr(Posterior, "rough", property(lambda posterior: posterior))
    jax.clear_caches()  # the next test compiles the same shapes with the other steering
    assert_as_on_one_device(monkeypatch, 2, **settings)


@pytest.mark.slow
def test_paths_steered_in_float32_on_four_devices(monkeypatch):
    settings = {"copula": "hidden_markov(regimes=2,levels=16)", "warmup": 0, "draws": 12}
    finish(launch("--cpu-devices", "4", **settings))
    jax.clear_caches()
    assert_as_on_one_device(monkeypatch, 2, tolerance=1e-4, **settings)


@pytest.mark.slow
def test_only_sums_cross_between_devices():
    script = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from jaxcopula._devices import layout
from jaxcopula._mcmc import blocks, chains, gibbs
from tests import tables
posterior = tables.objective(tables.gaussian_incomes(), "gaussian+clayton", chunks=2).posterior
sampler = gibbs.GibbsSampler.untuned(posterior, gibbs.Choice(True, True, True))
grid = layout.Layout(jax.devices(), 1, row_shards=2)
run = chains.Chains(sampler, np.zeros((1, posterior.size)), 0, grid)
own = run._placed(), run._seeds[0], run._states[0], np.int32(0), np.int32(1)
print(jax.jit(blocks.run_batch, static_argnums=0).lower(grid.mesh, *own).compile().as_text())
"""
    root = tables.__file__.removesuffix("tests/tables.py")
    text = subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True)
    crossing = re.findall(r"= (.*?) (all-[a-z-]+|collective-[a-z]+|reduce-scatter)\(", text)
    assert {kind for _, kind in crossing} == {"all-reduce"}
    assert max(int(n) for shapes, _ in crossing for n in re.findall(r"[\[,](\d+)", shapes)) < 10
