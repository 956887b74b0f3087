"""The stage and the time left, in a file and on a terminal."""

import re
import sys
import threading
import time
import warnings

import pytest

import jaxcopula as jc
from jaxcopula._fit import progress
from jaxcopula._numerics.threads import in_parallel
from tests import tables


def test_the_time_left_leaves_out_the_wait_for_the_compiler():
    stage = progress.Stage("Sampling", 1000, now=0.0)
    assert stage.status(30.0) == "0% done, 30 s so far"
    for block in range(5):
        stage.advance(50, now=40.0 + 10 * block)
    assert stage.seconds_left(80.0) == pytest.approx(150)
    assert stage.status(110.0) == "25% done, 2 min so far, about 2 min left"
    assert stage.seconds_left(300.0) is None


def test_threads_that_report_together_do_not_set_the_pace():
    stage = progress.Stage("Climbing", 8, now=0.0)
    stage.advance(1, now=20.0)
    stage.advance(1, now=20.1)
    assert stage.seconds_left(20.1) == pytest.approx(60.3)


def test_a_file_gets_each_stage_and_a_line_after_each_quiet_spell(capsys):
    now = 0.0
    lines = progress.Lines(lambda: now)
    lines.stage("Warming up", 400)
    for _ in range(32):
        now += 1
        in_parallel(lines.advance, [1] * 4)
        lines.write_if_due()
    lines.stage("Writing")
    now += 7200
    lines.write_if_due()
    assert capsys.readouterr().err.splitlines() == [
        "Warming up",
        "  15% done, 15 s so far, about 81 s left",
        "  30% done, 30 s so far, about 68 s left",
        "Writing",
        "  2 h 0 min so far",
    ]


def test_lines_come_while_no_step_is_reported(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    monkeypatch.setattr(progress, "_LOOK_SECONDS", 0.01)
    told = threading.Event()

    class File:
        def write(self, text):
            if "so far" in text:
                told.set()

        def flush(self):
            pass

    monkeypatch.setattr(sys, "stderr", File())
    threads = set(threading.enumerate())
    with progress.shown_if(True) as shown:
        shown.stage("Compiling")
        assert told.wait(60)
    assert set(threading.enumerate()) <= threads


def test_a_terminal_gets_a_live_line(monkeypatch, capsys):
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "120"}.items():
        monkeypatch.setenv(name, value)
    now = 0.0
    with progress.shown_if(True) as shown:
        shown.clock = lambda: now
        shown.stage("Sampling [a]", 100)
        now = 10.0
        shown.advance(25)
    text = capsys.readouterr().err
    assert "Sampling [a]" in text
    assert "25% done, 10 s so far, about 30 s left" in text


@pytest.mark.parametrize("shown", [True, False])
def test_a_long_run_is_announced_once_with_the_quicker_method(shown, monkeypatch, capsys):
    monkeypatch.setattr("jaxcopula._fit.forecast.LONG_SECONDS", 0.0)
    frame = tables.gaussian_incomes(100)
    with warnings.catch_warnings(record=True, action="always") as caught:
        jc.fit(frame, copula="clayton", draws=400, progress=shown)
    said = capsys.readouterr().err if shown else "".join(str(each.message) for each in caught)
    assert len(re.findall(r"MCMC will take roughly \d+ s, for 400 draws .*bootstrap", said)) == 1


def test_a_call_shows_its_progress_once_it_proves_long(capsys, monkeypatch):
    with progress.watched("A short call", None):
        progress.present().stage("Its work", 2)
    assert not capsys.readouterr().err

    monkeypatch.setattr(progress, "_LONG_SECONDS", (0.0, 0.0))
    monkeypatch.setattr(progress, "_LOOK_SECONDS", 0.01)
    shown = ""
    with progress.watched("A long call", None):
        progress.present().stage("Its work", 2)
        for _ in range(3000):
            time.sleep(0.01)
            if "Its work" in (shown := shown + capsys.readouterr().err):
                break
    assert "Its work" in shown

    with progress.watched("A quiet call", False), progress.watched("One within it", None):
        progress.present().stage("Its work", 2)
        time.sleep(0.05)
    assert not capsys.readouterr().err
