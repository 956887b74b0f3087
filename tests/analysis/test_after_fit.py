"""Scores, samples, imputation and measures: on the fit's device, and in an accelerator's way."""

import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from jaxcopula._analysis import completion, prediction, simulation
from jaxcopula._analysis.coding import Coded
from jaxcopula._analysis.measure_set import MeasureSet
from jaxcopula._analysis.measures import simulator_for, yardstick_of
from jaxcopula._analysis.options import MeasureOptions
from jaxcopula._analysis.uniforms import DeviceUniforms
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._numerics.logspace import Prob
from jaxcopula._posterior import predictive
from tests import tables

PANEL = pd.DataFrame(
    2 * tables.gaussian_uniforms(np.random.default_rng(0), 200), columns=["y2001", "y2002", "y2003"]
)


@pytest.fixture(scope="module")
def fit():
    return jc.fit(PANEL, copula="gaussian", method="ml")


def in_an_accelerators_batches(monkeypatch):
    for module in simulation, prediction, predictive, completion:
        monkeypatch.setattr(module, "on_cpu", lambda: False)


@pytest.mark.parametrize(
    "spec", ["clayton", pytest.param("gaussian+clayton+gumbel", marks=pytest.mark.slow)]
)
def test_draws_in_batches_give_the_same_scores(spec, monkeypatch):
    target = tables.objective(PANEL if spec == "clayton" else tables.gaussian_incomes(40), spec)
    free = 0.3 * np.random.default_rng(0).normal(size=(7, target.posterior.size))
    in_turn = predictive.log_mean_likelihood(target, free, 56)
    each = predictive.log_likelihoods(target.posterior, 0, free)
    in_an_accelerators_batches(monkeypatch)
    assert predictive._draws_at_once(target.posterior, 8, 7) == 7
    monkeypatch.setattr(predictive, "_draws_at_once", lambda *_: 5)  # which leaves some over
    assert_allclose(predictive.log_mean_likelihood(target, free, 56), in_turn, atol=1e-10)
    assert_allclose(predictive.log_likelihoods(target.posterior, 0, free), each, atol=1e-10)


def test_rows_in_larger_batches_are_the_same_rows(fit, monkeypatch):
    on_a_cpu = fit.sample(5000)
    in_an_accelerators_batches(monkeypatch)
    assert_allclose(fit.sample(5000), on_a_cpu)


def test_rows_in_larger_batches_get_the_same_random_numbers(monkeypatch):
    bounds = np.random.default_rng(0).uniform(0.1, 0.9, (100, 3))
    cells = jax.device_get(jc.Cells.from_bounds(bounds * [1, 0, 0], bounds))
    sizes = []

    def echo(copula, cells, order, uniforms):
        sizes.append(len(order))
        return Prob(cells.upper.log, uniforms.T), uniforms[0]

    monkeypatch.setattr(completion, "_in_turn", echo)
    on_a_cpu = completion._by_turns(None, cells, np.random.default_rng(0))
    in_an_accelerators_batches(monkeypatch)
    assert_allclose(completion._by_turns(None, cells, np.random.default_rng(0)), on_a_cpu)
    assert_allclose(on_a_cpu[0], np.log(bounds))
    assert sizes == [1024] * 5 + [16 * 1024]


def test_a_table_is_tallied_on_the_device_as_on_the_host(fit, monkeypatch):
    in_an_accelerators_batches(monkeypatch)
    simulator = simulator_for(fit._run, 40, 0)
    options = MeasureOptions(line=0.8, cutoff=0.6, windows=[("y2001", "y2003"), ("y2002", "y2003")])
    measure_set = MeasureSet(yardstick_of(fit._run, options), simulator.whole)
    there = simulator.plain_population(0, 4000, 0, whole=True)
    assert isinstance(there.codes, jax.Array)
    here = Coded(there.book, np.asarray(there.codes))
    assert_allclose(measure_set.evaluate(there), measure_set.evaluate(here), atol=1e-6)
    assert_allclose(here.counts().cumsum(1) / 4000, simulator._running(True) / 200, atol=0.03)


def test_an_accelerator_finds_the_same_measures_and_checks(fit, monkeypatch):
    measured, checked = fit.measures(draws=100), fit.checks(draws=100)
    in_an_accelerators_batches(monkeypatch)
    for found, expected in (fit.measures(draws=100), measured), (fit.checks(draws=100), checked):
        assert not found["mean"].equals(expected["mean"])
        width = expected["upper_95"] - expected["lower_95"]
        assert ((found["mean"] - expected["mean"]).abs() <= 0.2 * width + 1e-9).all()
        assert_allclose(((found["upper_95"] - found["lower_95"]) / width).median(), 1, atol=0.1)


def test_an_accelerator_simulates_a_mixture_on_shared_random_numbers():
    uniforms = DeviceUniforms(CopulaSpec.parse("gaussian+gaussian"), 2, np.dtype("float32"), seed=0)

    def table(share):
        free = np.array([np.arctanh(0.9), np.arctanh(-0.9), np.log(share / (1 - share))])
        return np.asarray(uniforms.population(free, 20_000, 0))

    spearman = 6 / np.pi * np.arcsin(0.9 / 2)
    assert_allclose(pd.DataFrame(table(0.8).T).corr().iloc[0, 1], 0.6 * spearman, atol=0.02)
    assert_allclose((table(0.8) != table(0.75)).any(0).mean(), 0.05, atol=1e-3)


SCRIPT = """
import pickle, jax
jax.config.update("jax_num_cpu_devices", 2)
import jaxcopula as jc
from jaxcopula._analysis import host_draws
from jaxcopula._analysis import prediction
from jaxcopula._analysis import completion
from jaxcopula._posterior import predictive
from tests import tables

used = {}
def watch(module, name):
    def watched(*arguments, function=getattr(module, name)):
        result = function(*arguments)
        used.setdefault(name, set()).add(jax.tree.leaves(result)[0].device.id)
        return result
    setattr(module, name, watched)

frame = tables.gaussian_incomes(40).iloc[:, :2].rank(method="first")
fit = jc.fit(frame, copula="gaussian", method="ml", device=jax.devices()[1])
watch(host_draws, "_factor")
watch(prediction, "_sample_each")
watch(predictive, "_log_sum")
watch(completion, "_by_own_method")
fit.score(frame), fit.sample(5), fit.impute(frame.mask(frame < 3), 1), fit.checks(draws=40)
assert list(used.values()) == [{1}] * 4, used
used.clear()
pickle.loads(pickle.dumps(fit)).sample(5)
assert used == {"_sample_each": {0}}, used
"""


def test_a_fit_remembers_its_device_and_can_still_be_pickled(fit):
    with fit._run.as_fitted():
        assert jax.config.jax_default_device == jax.devices()[0]
    loaded = pickle.loads(pickle.dumps(fit))._run
    assert loaded.device is None
    with loaded.as_fitted():  # the device is part of a cached program's name
        assert jax.config.jax_default_device == jax.devices()[0]


@pytest.mark.slow
def test_the_work_is_done_on_the_device_of_the_fit():
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=Path(__file__).parents[2], check=True)
