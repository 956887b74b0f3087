"""Nothing is lost or half written."""

import datetime
import os
import subprocess
import sys
import threading

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxcopula as jc
from jaxcopula._cli.main import main
from tests.faults.tables import LONG, PAIR, lengthened, ml

posix = pytest.mark.skipif(os.name != "posix", reason="it sets a limit on the size of a file")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    ml(PAIR).save(folder := tmp_path_factory.mktemp("saved") / "run", report=False)
    return folder


def command(*arguments, **options):
    words = [sys.executable, "-m", "jaxcopula", *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=300, **options)


DAYS = [datetime.date(2020, 3, 31), datetime.date(2020, 6, 30)]
TYPED = {
    "dates as times": (lengthened(PAIR, DAYS), LONG),
    "timestamps as names": (PAIR.set_axis(pd.to_datetime(DAYS), axis=1), {}),
    "intervals as levels": (PAIR.assign(p=pd.cut(PAIR["p"], [-float("inf"), 0, 9])), {}),
}


@pytest.mark.parametrize("case", TYPED)
def test_a_saved_run_keeps_its_types(case, tmp_path):
    frame, settings = TYPED[case]
    fit = ml(frame, **settings)
    fit.save(tmp_path, report=False)
    assert_frame_equal(jc.load(tmp_path).sample(5), fit.sample(5))


def test_a_folder_has_one_writer(tmp_path, monkeypatch):
    """The second command starts while the first is between reading its table and fitting it."""
    monkeypatch.chdir(tmp_path)
    PAIR.to_csv("a.csv", index=False)
    PAIR.add_prefix("b").to_csv("b.csv", index=False)
    flags, seen = ["--out", "run", "--copula=gaussian", "--method=ml", "--no-report"], []
    from jaxcopula._fit.fitting import plan_for

    def meanwhile(*arguments):
        seen.append(command("fit", "b.csv", *flags))
        return plan_for(*arguments)

    monkeypatch.setattr("jaxcopula._fit.fitting.plan_for", meanwhile)
    assert main(["fit", "a.csv", *flags]) == 0
    assert (seen[0].returncode, "is writing in run" in seen[0].stderr) == (2, True)
    assert list(jc.load("run").margins.index) == ["p", "q"]


def test_a_save_waits_for_no_one_and_replaces_nothing(run, tmp_path, monkeypatch):
    fit, errors = jc.load(run), []

    def save():
        try:
            fit.save(tmp_path, report=False)
        except jc.InputError as error:
            errors.append(str(error))

    def meanwhile(*_):
        (thread := threading.Thread(target=save)).start()
        thread.join()
        raise LookupError

    monkeypatch.setattr("jaxcopula._fit.fitting.plan_for", meanwhile)
    with pytest.raises(LookupError):
        ml(PAIR, out=tmp_path)
    assert ["is writing" in error for error in errors] == [True]
    assert not list(tmp_path.iterdir())


@pytest.fixture
def little_room():
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)

    def limited(call, size):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            return call()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limited


def test_a_full_disk_leaves_no_part_of_a_file(run, tmp_path, little_room, capsys):
    arguments = ["sample", str(run), "--rows=5000", "--out"]
    assert main([*arguments, str(tmp_path / "whole.csv")]) == 0
    assert little_room(lambda: main([*arguments, str(tmp_path / "more.csv")]), 65_536) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["whole.csv"]
    assert "more.csv: File too large" in capsys.readouterr().err


def test_a_full_disk_leaves_no_part_of_a_run(run, tmp_path, little_room):
    fit = jc.load(run)
    with pytest.raises(OSError, match="Cannot write"):
        little_room(lambda: fit.save(tmp_path / "run", report=False), 2000)
    assert not list(tmp_path.iterdir())


def test_a_damaged_cache_is_mended(run, tmp_path):
    cache = tmp_path / "cache"
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}

    def sample(name):
        return command("sample", run, "--out", tmp_path / name, env=environment)

    sample("a.csv")
    entries = list(cache.iterdir())
    assert entries
    for entry in entries:
        os.truncate(entry, 20)
    assert (sample("b.csv").stderr, sample("c.csv").stderr) == ("", "")
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "c.csv").read_text()
    assert min(entry.stat().st_size for entry in cache.iterdir()) > 20
