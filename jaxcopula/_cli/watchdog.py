"""End the command's process after a signal, even if its main thread is held in native code."""

import contextlib
import os
import signal
import socket
import threading
import time

from jaxcopula._runs.signals import Signals

_GRACE_SECONDS = 3.0


def start() -> None:
    """Watch for the rest of the process's life, since its exit can hang too.

    Python's handlers wait for the main thread, but the wake-up socket is written to at once.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach(), warn_on_full_buffer=False)
    threading.Thread(target=_watch, args=(reader,), name="jaxcopula watchdog", daemon=True).start()


def _watch(reader: socket.socket) -> None:
    number = 0
    while number not in (signal.SIGINT, signal.SIGTERM):
        number = reader.recv(1)[0]
    time.sleep(_GRACE_SECONDS)
    if Signals.deadline:  # a fit is saving its draws
        while time.monotonic() < Signals.deadline:
            time.sleep(0.1)
        time.sleep(_GRACE_SECONDS)
    with contextlib.suppress(OSError):
        # Unlike `print`, this needs no lock that the main thread could be holding.
        cursor = b"\x1b[?25h\n" if os.isatty(2) else b""  # the progress line hides it
        os.write(2, cursor + b"Ended without waiting for the work in hand.\n")
    os._exit(128 + number)
