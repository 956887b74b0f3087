"""The memory of a wide fit, of the estimate for it, and of a process that makes many fits."""

import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxcopula as jc
from benchmarks import memory as benchmark
from jaxcopula._copulas.prior import Prior
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._devices import compiled
from jaxcopula._optimise import standard_errors
from jaxcopula._posterior.naming import Naming
from jaxcopula._posterior.posterior import Posterior

Z = special.ndtri(0.975)


def summary_at(text, columns, position, root):
    """The summary of a maximum that is given, which needs no rows and no search."""
    spec = CopulaSpec.parse(text)
    template = spec.template(columns)
    model = Posterior(template, None, Prior.resolve(None, spec.names, template))
    naming = Naming(model, spec, [f"y{j}" for j in range(columns)], None)
    return standard_errors.summarise(naming, position, root, root[:, :0])


def test_a_wide_summary_is_exact_and_small():
    free, error = 3.0, 0.05
    tracemalloc.start()
    try:
        summary = summary_at("gaussian(ar1)", 150, np.array([free]), np.array([[error]]))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.1 * 8 * len(summary) ** 2
    lag = np.r_[1, -np.subtract(*np.triu_indices(150, 1))]
    low, rho, high = np.tanh((free + Z * error * np.array([-1, 0, 1])) / 2)
    assert_allclose(summary["mean"], rho**lag)
    assert_allclose(summary["sd"], lag * rho ** (lag - 1) * (1 - rho**2) / 2 * error, rtol=1e-6)
    assert_allclose(summary[["lower_95", "upper_95"]].T, [low**lag, high**lag])


def test_intervals_agree_in_batches_and_by_fishers_z(monkeypatch):
    rng = np.random.default_rng(0)
    maximum = "gaussian+clayton", 8, 0.4 * rng.normal(size=30), 0.005 * rng.normal(size=(30, 30))
    whole = summary_at(*maximum)
    assert_allclose(whole["upper_95"] - whole["lower_95"], 2 * Z * whole["sd"], rtol=0.01)
    monkeypatch.setattr(standard_errors, "_BATCH_NUMBERS", 1)
    assert_allclose(summary_at(*maximum), whole)
    monkeypatch.setattr(standard_errors, "_MOST_NUMBERS", 1)
    gaps = (summary_at(*maximum) - whole).abs().max(axis=1) / whole["sd"]
    is_correlation = whole.index.str.contains("corr")
    assert 1e-6 < gaps[is_correlation].max() < 0.2
    assert gaps[~is_correlation].max() < 1e-6


@pytest.mark.parametrize(
    ("limit", "field", "most"), [("_MOST_MAPS", "maps", 60), ("_MOST_PROGRAMS", "programs", 8)]
)
def test_compiled_code_is_dropped_once_there_is_much(monkeypatch, limit, field, most):
    if field == "maps" and not Path("/proc/self/maps").exists():
        pytest.skip("this system does not list a process's memory maps")
    double = jax.jit(lambda x: 2 * x)
    jax.clear_caches()
    double(np.zeros(100))
    monkeypatch.setattr(compiled, "_remaining", compiled.held())
    monkeypatch.setattr(compiled, limit, most)
    counts = []
    for length in range(1, 41):
        compiled.release_if_crowded()
        double(np.zeros(length))
        counts.append(getattr(compiled.held(), field))
    changes = np.diff(counts)
    assert 1 <= (changes < 0).sum() < 10
    assert np.ptp(counts) < 0.7 * changes.clip(min=0).sum()


def test_a_fit_begins_by_dropping_it(monkeypatch):
    class DroppedError(Exception):
        pass

    def drop():
        raise DroppedError

    monkeypatch.setattr(compiled, "_MOST_PROGRAMS", -(10**9))
    monkeypatch.setattr(jax, "clear_caches", drop)
    with pytest.raises(DroppedError):
        jc.fit(benchmark.panel(benchmark.CASES[0]), copula="gaussian", method="ml")


@pytest.mark.slow
def test_fits_of_ever_new_shapes_keep_within_the_limit(monkeypatch):
    monkeypatch.setattr(compiled, "_MOST_PROGRAMS", 15)
    monkeypatch.setattr(compiled, "_remaining", compiled.held())
    before = compiled.held().programs
    for columns in range(2, 10):
        frame = benchmark.panel(benchmark.Case("gaussian", 100, columns, 0.0, 0))
        jc.fit(frame, copula="gaussian", method="ml")
    assert compiled.held().programs < before + 30


@pytest.mark.slow
@pytest.mark.parametrize("case", benchmark.CASES, ids=str)
def test_a_fit_takes_about_what_it_announces(case):
    found = benchmark.measure(case)
    assert 1 / 1.5 < found["peak GiB"] / found["announced GiB"] < 1.5
