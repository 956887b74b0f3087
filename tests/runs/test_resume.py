"""Checkpoints, signals, and resuming."""

import errno
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr

import jaxcopula as jc
from jaxcopula._fit import mcmc
from jaxcopula._mcmc.chains import Chains
from jaxcopula._runs import checkpointer, checkpoints
from tests import tables

FRAME = tables.gaussian_incomes()
SETTINGS = {"copula": "gaussian", "chains": 3, "warmup": 100, "draws": 150}
pytestmark = pytest.mark.filterwarnings("ignore::jaxcopula.ConvergenceWarning")


@pytest.fixture(scope="module")
def unbroken():
    return jc.fit(FRAME, **SETTINGS)


def assert_same(first, second):
    xr.testing.assert_identical(first.posterior, second.posterior)
    xr.testing.assert_identical(first.sample_stats, second.sample_stats)


def at_step(patch, step, action):
    """Make blocks of 10 steps, and act after the one that ends at `step`."""
    advance = Chains._advance

    def watched(chains, sampler, size):
        advance(chains, sampler, min(size, 10 - chains.steps % 10))
        if chains.steps == step:
            action()

    patch.setattr(Chains, "_advance", watched)


def stop_at(step, folder, number=signal.SIGINT, **settings):
    with pytest.MonkeyPatch.context() as patch:
        at_step(patch, step, lambda: signal.raise_signal(number))
        with pytest.raises(KeyboardInterrupt, match="resume"):
            jc.fit(FRAME, out=folder, resume=True, **SETTINGS | settings)


def test_stops_at_and_between_windows_change_no_draw(unbroken, tmp_path):
    for step in 10, 40, 60, 100:
        stop_at(step, tmp_path)
        with pytest.raises(ValueError, match="resume it"):
            jc.load(tmp_path)
    stop_at(170, tmp_path, signal.SIGTERM)
    partial = jc.load(tmp_path)
    xr.testing.assert_identical(partial.posterior, unbroken.posterior.isel(draw=slice(70)))
    assert any("stopped after 70 draws" in text for text in partial.diagnostics["warnings"])
    assert len(partial.sample(3)) == 3
    assert_same(jc.fit(FRAME[::-1], out=tmp_path, resume=True, **SETTINGS), unbroken)
    assert_same(jc.load(tmp_path), unbroken)
    assert len(checkpoints.stored(tmp_path)) == 1


def test_a_finished_run_is_extended(unbroken, tmp_path):
    jc.fit(FRAME, out=tmp_path, **SETTINGS | {"draws": 35})
    with pytest.raises(ValueError, match=r"already holds a run.*Resume or extend"):
        jc.fit(FRAME, out=tmp_path, **SETTINGS)
    assert_same(jc.fit(FRAME, out=tmp_path, resume=True, **SETTINGS | {"chains": None}), unbroken)
    with pytest.raises(ValueError, match="already holds 150 draws"):
        jc.fit(FRAME, out=tmp_path, resume=True, **SETTINGS | {"draws": 35})
    assert_same(jc.load(tmp_path), unbroken)


@pytest.mark.slow
def test_a_run_that_strengthens_its_sampler_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(mcmc.diagnostics, "LEAST_ESS", 4000)
    monkeypatch.setattr(mcmc, "_TRIAL_DRAWS", 0)
    monkeypatch.setattr(mcmc, "_SLOW_DRAWS", 0)
    monkeypatch.setattr(mcmc, "_MOST_STRENGTHENINGS", 1)
    settings = {"draws": None, "max_draws": 500}
    whole = jc.fit(FRAME, **SETTINGS | settings)
    assert whole.diagnostics["warmup"] == 600
    for step in 500, 530, 1020:
        stop_at(step, tmp_path, **settings)
    assert_same(jc.fit(FRAME, out=tmp_path, resume=True, **SETTINGS | settings), whole)


@pytest.mark.parametrize(
    ("frame", "change", "message"),
    [
        (FRAME, {"seed": 1}, "`seed` was 0 and is now 1"),
        (FRAME, {"chains": 2}, "`chains` was 3"),
        (FRAME, {"copula": "clayton"}, "`copula` was 'gaussian'"),
        (FRAME, {"prior": {"corr": 2}}, "`prior` was"),
        (FRAME, {"margins": {"y1": "continuous"}}, "`margins` for 'y1'"),
        (FRAME[1:], {}, "`rows` was 400 and is now 399"),
        (FRAME.assign(y2=FRAME["y2"] * 2), {}, "values of column 'y2'"),
        (FRAME.assign(y2=FRAME["y2"].to_numpy()[::-1]), {}, "which values share a row"),
    ],
)
def test_a_change_is_refused_by_name(tmp_path, frame, change, message):
    stop_at(10, tmp_path)
    before = [path.read_bytes() for path in checkpoints.stored(tmp_path)]
    with pytest.raises(ValueError, match=message):
        jc.fit(frame, out=tmp_path, resume=True, **SETTINGS | change)
    assert before == [path.read_bytes() for path in checkpoints.stored(tmp_path)]


@pytest.mark.parametrize("damage", ["cut", "flipped"])
def test_a_damaged_checkpoint_leaves_the_one_before(unbroken, tmp_path, damage):
    stop_at(50, tmp_path)
    stop_at(80, tmp_path)
    before, last = checkpoints.stored(tmp_path)
    raw = bytearray(last.read_bytes())
    raw[len(raw) // 2] ^= 1
    last.write_bytes(raw[:1000] if damage == "cut" else raw)
    with pytest.raises(ValueError, match=f"damaged.*resume from {before.name}"):
        jc.fit(FRAME, out=tmp_path, resume=True, **SETTINGS)
    last.unlink()
    assert_same(jc.fit(FRAME, out=tmp_path, resume=True, **SETTINGS), unbroken)


def test_no_changed_bit_in_a_checkpoint_is_read_wrongly(tmp_path):
    """The arrays' headers and the archive's index are at the two ends of the file."""
    arrays = {"long": np.arange(900.0), "short": np.ones(3)}
    checkpoints.write(tmp_path, checkpoints.Checkpoint({"seconds": 1.0}, arrays))
    (path,) = checkpoints.stored(tmp_path)
    raw, refused = path.read_bytes(), 0
    for place in [*range(600), *range(len(raw) - 200, len(raw))]:
        path.write_bytes(raw[:place] + bytes([raw[place] ^ 1]) + raw[place + 1 :])
        try:
            found = checkpoints.read_latest(tmp_path)
        except jc.InputError:
            refused += 1
        else:
            np.testing.assert_equal(found.arrays, arrays)
    assert 0 < refused < 800  # some bits, such as a time stamp's, mean nothing


def test_a_full_disk_leaves_the_last_checkpoint(unbroken, tmp_path):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(checkpointer, "_LONGEST_INTERVAL", 0)
        at_step(patch, 120, lambda: patch.setattr(os, "fsync", full))
        with pytest.raises(OSError, match=r"No space left.*is intact"):
            jc.fit(FRAME, out=tmp_path, **SETTINGS)
    assert checkpoints.read_latest(tmp_path).record["chains"]["steps"] >= 110
    assert_same(jc.fit(FRAME, out=tmp_path, resume=True, **SETTINGS), unbroken)


def test_a_resumed_fit_does_not_search_again(tmp_path, monkeypatch):
    stop_at(10, tmp_path)
    monkeypatch.setattr("jaxcopula._posterior.objective.value_and_slope", None)
    monkeypatch.setattr("jaxcopula._uncertainty.summaries.with_estimated", lambda run: run)
    assert jc.fit(FRAME, out=tmp_path, resume=True, **SETTINGS).posterior.sizes["draw"] == 150


@pytest.mark.slow
def test_twenty_kills_at_random_moments(tmp_path):
    """Each kill falls in a fit of its own, anywhere from the search for modes to the last save."""
    tables.incomes(tables.mixture_uniforms(np.random.default_rng(0), 500)).to_csv(
        tmp_path / "t.csv", index=False
    )
    command = [sys.executable, "-m", "jaxcopula", "fit", str(tmp_path / "t.csv"), "--no-report"]
    command += ["--copula", "gaussian+clayton", "--draws", "2500", "--resume", "--quiet", "--out"]

    def start(name):
        process = subprocess.Popen([*command, tmp_path / name], stdout=subprocess.DEVNULL)
        while process.poll() is None and not (tmp_path / name).exists():
            time.sleep(0.01)
        return process, time.perf_counter()

    for name in "compiling", "whole":
        process, began = start(name)
        assert process.wait() == 0
    length, steps, rng = time.perf_counter() - began, [], np.random.default_rng(0)
    while len(steps) < 20:
        name = f"killed-{rng.integers(10**9)}"
        process = start(name)[0]
        time.sleep(rng.uniform(0, length))
        process.kill()
        if process.wait() == -signal.SIGKILL:
            found = checkpoints.read_latest(tmp_path / name)
            steps.append(found.record.get("chains", {}).get("steps", 0) if found else 0)
            assert start(name)[0].wait() == 0
            assert_same(jc.load(tmp_path / name), jc.load(tmp_path / "whole"))
    print("Resumed from steps", sorted(steps))
    assert len(set(steps)) > 5
