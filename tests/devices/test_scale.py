"""Many chains, long tables, and the plan that fits them into memory."""

import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcopula as jc
from benchmarks.common import paper_panel
from jaxcopula._cells import chunked as dealing
from jaxcopula._cells.chunked import ChunkedCells
from jaxcopula._devices import memory
from jaxcopula._devices.layout import Layout
from jaxcopula._devices.memory import GIB, Needs
from jaxcopula._devices.planning import plan
from jaxcopula._mcmc import blocks, diagnostics
from jaxcopula._mcmc.chains import Chains
from jaxcopula._mcmc.gibbs import Choice, GibbsSampler
from jaxcopula._optimise import pilot
from tests import tables

FRAME = tables.gaussian_incomes()
PAPER_SIZE = Needs(host=GIB, data=8e6, state=4e5, work=4e6, draw=1e4, cells=1745 * 13)


@pytest.fixture(scope="module")
def fit():
    return jc.fit(FRAME, copula="gaussian")


def assert_agree(first, second):
    a, b = first.summary(margins="known"), second.summary(margins="known")
    error = np.sqrt(a["sd"] ** 2 / a["ess_bulk"] + b["sd"] ** 2 / b["ess_bulk"])
    assert (abs(a["mean"] - b["mean"]) < 4 * error).all()
    assert_allclose(a["sd"], b["sd"], rtol=0.15)


def accelerators(count, gib):
    client = SimpleNamespace(local_devices=lambda: found)
    shared = {"platform": "gpu", "device_kind": "card", "process_index": 0, "client": client}
    found = [
        SimpleNamespace(id=i, memory_stats=lambda: {"bytes_limit": gib * GIB}, **shared)
        for i in range(count)
    ]
    return found


def test_chains_in_lockstep_are_the_threaded_ones():
    sampler = GibbsSampler.untuned(
        tables.objective(FRAME, "gaussian").posterior, Choice(True, False, False)
    )
    runs = []
    for width in 1, 2:
        runs.append(Chains(sampler, np.zeros((5, 3)), 0, Layout(jax.devices(), 5, width)))
        runs[-1].advance_to(5)
    assert_allclose(*(run.draws().position for run in runs), atol=1e-9)
    assert len(np.unique(runs[0].draws().position[:, -1, 0])) == 5


def test_many_short_chains(fit):
    many = jc.fit(FRAME, copula="gaussian", chains=130, warmup=60)
    assert many.converged
    assert many.posterior.sizes["draw"] <= 100
    assert many.diagnostics["superchains"] == 8
    assert "in lockstep" in many.diagnostics["layout"]
    assert_agree(fit, many)


def test_nested_r_hat_passes_short_chains_and_fails_a_remembered_start():
    rng = np.random.default_rng(0)
    draws = 0.8 * rng.normal(size=(1, 512, 1)) + 0.6 * rng.normal(size=(1, 512, 10))
    assert diagnostics.diagnose(draws)["r_hat"][0] > 1.3
    assert diagnostics.diagnose(draws, 8)["r_hat"][0] < 1.015
    draws[:, ::8] += 0.8
    assert diagnostics.diagnose(draws, 8)["r_hat"][0] > 1.025


def test_chunks_keep_every_row_and_its_place():
    bounds = np.random.default_rng(0).random((37, 2))
    chunked = ChunkedCells.of(jc.Cells.from_bounds(bounds, bounds), 5)
    assert chunked.weights.sum() == 37
    assert_allclose(
        chunked.in_order([cells.upper.log.T for cells in chunked.chunks]).T, np.log(bounds)
    )


@pytest.mark.slow
def test_chunks_and_a_pilot_leave_the_posterior_alone(fit, monkeypatch):
    scores = fit.score(FRAME)
    monkeypatch.setattr(dealing, "_CPU_CELLS", 450)
    monkeypatch.setattr(pilot, "PILOT_FROM", 200)
    monkeypatch.setattr(pilot, "_PILOT_ROWS", 140)
    assert_agree(fit, jc.fit(FRAME, copula="gaussian"))
    assert_allclose(fit.score(FRAME), scores, atol=1e-9)


def test_identical_rows_collapse_without_changing_the_likelihood():
    frame = pd.DataFrame((tables.gaussian_uniforms(np.random.default_rng(0), 30_000) > 0.4) * 1)
    best = jc.fit(frame, copula="clayton", method="ml")
    zeros = (frame == 0).mean().to_numpy()
    copula = jc.Clayton(best.summary(margins="known").loc["clayton_theta", "mean"])
    rows = jc.log_likelihood(copula, np.where(frame, zeros, 0), np.where(frame, 1, zeros))
    assert_allclose(best.log_likelihood, rows.sum(), atol=1e-3)
    assert_allclose(best.bic, np.log(30_000) - 2 * best.log_likelihood)


def test_the_layout_follows_the_hardware():
    assert str(plan(PAPER_SIZE, accelerators(2, 16), None, None, "auto").layout) == (
        "256 chains on 2 card devices, chains split 2 ways, 128 in lockstep"
    )
    assert plan(PAPER_SIZE, accelerators(4, 16), 2, None, "auto").layout.row_shards == 2
    long = Needs(host=GIB, data=20 * GIB, state=GIB, work=1e8, draw=1e4, cells=10**8)
    assert plan(long, accelerators(4, 16), None, None, "auto").layout.row_shards == 2


def test_an_accelerator_gets_many_chains_as_far_as_its_memory_goes(monkeypatch):
    monkeypatch.setattr(memory, "host_capacity", lambda: 64 * GIB)
    long = Needs(host=GIB, data=GIB, state=GIB / 8, work=GIB / 8, draw=1e4, cells=13 * 10**6)

    def layout(needs, gib, draws=None):
        return plan(needs, accelerators(1, gib), None, draws, "auto").layout

    assert [layout(long, gib).chains for gib in (80, 16, 2)] == [128, 48, 4]
    assert layout(long, 80).batches == layout(long, 16).batches == 1
    assert layout(dataclasses.replace(PAPER_SIZE, cells=1000), 80).chains == 1024
    # The host has to hold the draws of them all.
    assert layout(dataclasses.replace(PAPER_SIZE, draw=GIB / 1000), 80, draws=1000).chains == 56


def test_what_will_not_fit_is_batched_or_refused(monkeypatch):
    monkeypatch.setattr(memory, "host_capacity", lambda: 8 * GIB)
    tight = plan(PAPER_SIZE, accelerators(1, 1), 1000, None, "auto")
    assert tight.layout.batches > 1
    assert tight.peak < GIB
    with pytest.raises(ValueError, match="Lower `chains` to 2"):
        plan(PAPER_SIZE, accelerators(1, 1), 5000, None, "auto")
    with pytest.raises(ValueError, match="Lower `draws`"):
        jc.fit(FRAME, draws=10**8)
    monkeypatch.setattr(memory, "host_capacity", lambda: 0.5 * GIB)
    with pytest.raises(ValueError, match="even with one chain"):
        jc.fit(FRAME)


@pytest.mark.slow
@pytest.mark.parametrize("joint", [False, True])
def test_the_estimate_covers_what_the_compiler_asks_for(joint):
    objective = tables.objective(paper_panel(), "gaussian+clayton+gumbel")
    posterior, count = objective.posterior, 16
    sampler = GibbsSampler.untuned(posterior, Choice(True, False, joint))
    states = Chains(
        sampler, np.zeros((count, posterior.size)), 0, Layout(jax.devices(), count)
    ).states
    arguments = sampler, np.zeros((count, 2), np.uint32), states, np.int32(0), np.int32(1)
    asked = (
        jax.jit(blocks.run_batch, static_argnums=0)
        .lower(None, *arguments)
        .compile()
        .memory_analysis()
    )
    total = asked.argument_size_in_bytes + asked.output_size_in_bytes + asked.temp_size_in_bytes
    needs = Needs.estimate(posterior.template, objective.chunked.chunks[0], 1745, augmented=False)
    print((needs.data + count * (needs.state + needs.work)) / total)
    assert total < needs.data + count * (needs.state + needs.work) < 4 * total
