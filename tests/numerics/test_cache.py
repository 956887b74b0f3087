"""The cache of compiled programs: what it saves, and that it never serves the wrong code."""

import os
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.compilation_cache import compilation_cache
from numpy.testing import assert_allclose

import jaxcopula as jc
from jaxcopula._numerics import cache, cache_keys, programs
from jaxcopula._posterior.posterior import _mixture_at
from tests import tables


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The package's cache, which the other tests replace by JAX's."""
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # a command may have run
    compilation_cache.reset_cache()
    monkeypatch.setenv("JAXCOPULA_CACHE_DIR", str(tmp_path / "programs"))
    monkeypatch.setattr(cache_keys, "LOADED_AT", time.time())
    yield tmp_path / "programs"
    jax.config.update("jax_compilation_cache_dir", before)
    compilation_cache.reset_cache()


@pytest.fixture
def events():
    """Counts of the programs that are traced and compiled."""
    counts = {"jaxpr_trace_duration": 0, "backend_compile_duration": 0}

    def note(event, seconds, **_):
        if (name := event.rpartition("/")[2]) in counts:
            counts[name] += 1

    jax.monitoring.register_event_duration_secs_listener(note)
    yield counts
    jax.monitoring.unregister_event_duration_listener(note)


def afresh(function, *args):
    """As a new process would call it within a fit."""
    jax.clear_caches()
    with cache.keeping():
        return function(*args)


def theta(family=jc.Clayton, free=1.0):
    return float(afresh(_mixture_at, family(2.0), np.array([free])).theta)


def test_a_kept_program_is_neither_traced_nor_compiled_again(folder, events):
    assert theta() == pytest.approx(np.e)
    before = dict(events)
    assert min(before.values()) > 0
    assert theta(free=2.0) == pytest.approx(np.e**2)
    assert events == before
    assert theta(jc.Gumbel) == pytest.approx(1 + np.e)
    with jax.enable_x64(False):
        assert afresh(_mixture_at, jc.Clayton(2.0), np.ones(1)).theta.dtype == np.float32
    assert len(list(folder.iterdir())) == 3


def test_another_table_loads_all_of_a_fits_code_and_no_setting_changes(folder):
    u = tables.gaussian_uniforms(np.random.default_rng(0), 680)[:, :2]
    frame = pd.DataFrame(np.maximum(u - 0.2, 0), columns=["pay", "tips"])
    first, second = frame[:380], frame[380:]
    settings = dict(jax.config.values)
    jax.clear_caches()
    cold = jc.fit(first, copula="clayton", method="ml")
    assert settings.items() <= jax.config.values.items()
    entries = set(folder.iterdir())
    jax.clear_caches()
    jc.fit(second, copula="clayton", method="ml")
    assert entries
    assert set(folder.iterdir()) == entries
    assert jc.fit(first, copula="clayton", method="ml").summary().equals(cold.summary())


def test_a_change_in_the_source_is_seen(folder, monkeypatch):
    theta()
    monkeypatch.setattr(cache_keys, "_source_digest", lambda: b"another release")
    theta()
    assert len(list(folder.iterdir())) == 2
    monkeypatch.setattr(cache_keys, "LOADED_AT", 0.0)  # every file has changed since then
    assert cache_keys.by_source("at", jc.Clayton) is None


FACTOR = 2.0


class Scaler(eqx.Module):
    def from_free(self, free):
        return FACTOR * free, None


def test_a_change_in_a_users_class_is_seen(folder, events, monkeypatch):
    assert_allclose(afresh(_mixture_at, Scaler(), np.ones(2)), 2)
    compiled = events["backend_compile_duration"]
    assert_allclose(afresh(_mixture_at, Scaler(), np.ones(2)), 2)
    assert events["backend_compile_duration"] == compiled
    monkeypatch.setitem(globals(), "FACTOR", 3.0)
    assert_allclose(afresh(_mixture_at, Scaler(), np.ones(2)), 3)


def test_a_large_constant_and_a_callback_are_not_served_stale(folder):
    for last in 1.0, 2.0:
        table = np.append(np.arange(9999.0), last)
        add = programs.program(lambda x, table=table: x + jnp.asarray(table))
        assert afresh(add, np.zeros(10_000))[-1] == last
        ask = programs.program(lambda x, last=last: jax.pure_callback(lambda y: y + last, x, x))
        assert afresh(ask, np.zeros(())) == last


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[::-1]])
def test_a_damaged_entry_is_replaced(folder, damage):
    theta()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert theta() == pytest.approx(np.e)
    assert cache.read(folder, entry.stem) is not None


def test_a_folder_that_cannot_be_made_does_no_harm(folder):
    folder.write_text("a file is in the way")
    assert theta() == pytest.approx(np.e)


def test_the_entries_unused_for_longest_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    folder.mkdir()
    (folder / "notes.txt").write_bytes(bytes(5000))
    for age, key in enumerate("abc"):
        cache.write(folder, key, os.urandom(1000))
        os.utime(folder / f"{key}.program", (age, age))
    cache.read(folder, "a")
    cache.write(folder, "d", os.urandom(1000))
    assert sorted(entry.stem for entry in folder.iterdir()) == ["a", "c", "d", "notes"]


def test_nothing_is_kept_outside_a_fit_or_against_jax_settings(folder, tmp_path):
    _mixture_at(jc.Frank(2.0), np.ones(1))
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        theta()
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "own"))
    theta()
    assert list((tmp_path / "own").glob("jit__mixture_at-*"))
    assert not folder.exists()

    jax.config.update("jax_compilation_cache_dir", None)  # which leaves JAX's cache open
    assert theta() == theta() == pytest.approx(np.e)
