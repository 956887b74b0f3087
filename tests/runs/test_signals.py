"""Signals end processes that are held in native code for good."""

import signal
import socket
import subprocess
import sys
import threading
import time

import jax
import pytest

from jaxcopula._numerics.threads import in_parallel
from jaxcopula._runs.checkpointer import Checkpointer
from jaxcopula._runs.signals import Signals
from tests import tables

# Locking a mutex twice never returns, and no signal wakes the thread. The compiled loop is endless.
PRELUDE = """
import ctypes, sys
import jax, pandas as pd
import jaxcopula as jc
from jaxcopula._cli.main import main
from jaxcopula._runs import signals
from jaxcopula._numerics.threads import in_parallel

def deadlock(*_, **__):
    lock, mutex = ctypes.CDLL(None).pthread_mutex_lock, ctypes.create_string_buffer(128)
    lock(mutex)
    print("stuck", flush=True)
    lock(mutex)

def spin(*_, **__):
    loop = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.sin, x))
    loop(3.0).block_until_ready()
    print("stuck", flush=True)
    loop(1.0).block_until_ready()

def in_workers(*_, **__):
    in_parallel(lambda call: call(), [spin, int])

def in_a_block(*args):
    args[-1].signals.patient = True
    deadlock()

def fit_with(stuck, **options):
    from jaxcopula._fit import fitting
    fitting._estimate = stuck
    jc.fit(pd.read_csv("table.csv"), copula="gaussian", **options)
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it locks a mutex of glibc's")


@pytest.fixture
def launch(tmp_path):
    tables.gaussian_incomes().to_csv(tmp_path / "table.csv", index=False)
    running = []

    def start(code, *arguments):
        # A shell's background jobs inherit an ignored SIGINT.
        reset = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
        command = [sys.executable, "-c", f"{reset}\n{PRELUDE}\n{code}", *arguments]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        running.append(subprocess.Popen(command, cwd=tmp_path, text=True, **pipes))
        return running[-1]

    yield start
    for process in running:
        process.kill()
        process.communicate()


def signalled(process, number):
    """The exit status and output of a process that is sent a signal once it is stuck."""
    said = []
    for line in process.stdout:
        if line == "stuck\n":
            break
        said.append(line)
    with pytest.raises(subprocess.TimeoutExpired):
        print(process.wait(0.5), *said)
    process.send_signal(number)
    text = process.communicate(timeout=120)[0]
    return process.returncode, text


def test_ctrl_c_ends_a_command_whose_main_thread_is_stuck(launch):
    code = "from jaxcopula._cli import inputs; inputs.read_source = deadlock; sys.exit(main())"
    status, text = signalled(launch(code, "describe", "table.csv"), signal.SIGINT)
    assert status == 130
    assert "without waiting" in text


def test_sigterm_ends_a_command_whose_block_never_does(launch):
    code = (
        "from jaxcopula._fit import fitting; fitting._estimate = in_a_block\n"
        "signals.BLOCK_SECONDS = 4; sys.exit(main())"
    )
    status, text = signalled(launch(code, "fit", "table.csv", "--out", "run"), signal.SIGTERM)
    assert status == 143
    assert "resume to go on from run" in text


@pytest.mark.parametrize(
    ("call", "number"),
    [
        ("fit_with(deadlock)", signal.SIGINT),
        ("fit_with(spin, out='run')", signal.SIGTERM),
        ("in_workers()", signal.SIGINT),
    ],
)
def test_a_program_outlives_its_stuck_fit_and_can_exit(launch, call, number):
    code = f"try:\n    {call}\nexcept KeyboardInterrupt:\n    sys.exit(7)"
    status, text = signalled(launch(code), number)
    assert status == 7, text


@pytest.mark.parametrize(
    "code",
    [
        "from jaxcopula._devices.processes import join; join(sys.argv[1], 1, 0); deadlock()",
        "jax.distributed.initialize(sys.argv[1], 1, 0, cluster_detection_method='deactivate', "
        "coordinator_bind_address=sys.argv[1]); fit_with(deadlock)",
    ],
    ids=["joined by the command", "joined by the user"],
)
def test_sigterm_ends_a_process_that_has_joined_others(launch, code):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    assert signalled(launch(code, address), signal.SIGTERM)[0] == -signal.SIGTERM


def test_abandoned_work_is_interrupted_and_may_save_nothing(tmp_path):
    signals, unwound = Signals(tmp_path), threading.Event()

    def work():
        try:
            signal.raise_signal(signal.SIGINT)
            while True:
                unwound.wait(0.01)
        finally:
            unwound.set()

    with pytest.raises(KeyboardInterrupt, match="resume"), signals.caught():
        signals.attend(work)
    assert unwound.wait(60)
    with pytest.raises(KeyboardInterrupt):
        signals.received()


def test_a_fits_thread_has_its_callers_settings():
    def settings():
        return jax.config.jax_enable_x64, jax.config.jax_log_compiles

    with jax.enable_x64(False), jax.log_compiles():
        assert Checkpointer().attend(settings) == (False, True)
    assert Checkpointer().attend(settings) == (True, False)


def test_threads_keep_the_order_and_raise_the_first_error():
    assert in_parallel(lambda x: x * x, range(50)) == [x * x for x in range(50)]
    with pytest.raises(IndexError):
        in_parallel(lambda x: [1 / (x - 9)][x > 4], range(50))


def test_a_signal_that_is_handled_late_still_ends_the_wait(tmp_path, monkeypatch):
    """The handler outlasts one look at the work, as it can on a busy machine."""
    monkeypatch.setattr("jaxcopula._runs.signals.BLOCK_SECONDS", 0.0)
    signals, ended = Signals(tmp_path), threading.Event()
    signals.patient = True
    handle = signals._on_signal
    signals._on_signal = lambda *given: (time.sleep(0.3), handle(*given))

    def work():
        time.sleep(0.03)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
        for _ in range(1000):
            time.sleep(0.01)
        ended.set()

    with pytest.raises(KeyboardInterrupt), signals.caught():
        signals.attend(work)
    assert not ended.is_set()
