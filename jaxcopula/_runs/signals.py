"""Ctrl-C and SIGTERM, which must end a fit wherever it is.

Python runs a signal's handler on the main thread alone, and only between two of its instructions.
A compile or a compiled call can hold that thread for minutes. So a fit does its work on another
thread, while the main one waits and can always walk away.

The command imports this file as it starts, so it uses the standard library alone.
"""

import atexit
import contextlib
import ctypes
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from types import FrameType
from typing import ClassVar, TypeVar

from jaxcopula._errors import Stopped

Result = TypeVar("Result")

BLOCK_SECONDS = 15.0  # for the block in hand to end, after a first signal
SUMMARY_SECONDS = 60.0  # for the draws so far to become a run, once their checkpoint is safe
_UNWINDING_SECONDS = 1.0
_POLLING_SECONDS = 0.1


class Signals:
    """One fit's signals. With no `folder` there is nothing to save, so they act as anywhere else.

    `number` is that of the signal that has come, or 0. While `patient` is set, a first signal only
    asks the work to stop, and a second one does not wait.
    """

    # Until this time a signalled fit is saving its work. A process has one main thread, so at most
    # one fit has its handlers in place.
    deadline: ClassVar[float] = 0.0

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.number = 0
        self.patient = False
        self._abandoned = False
        self._waiting = False
        # A SimpleQueue would wait for ever if a signal's handler ran past the wait's timeout.
        self._knocks: queue.Queue[threading.Event] = queue.Queue()

    @contextlib.contextmanager
    def caught(self) -> Iterator[None]:
        """Turn both signals into `Stopped`, if there is a folder from which to resume."""
        if not _on_main_thread():
            yield
            return
        if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            # jax.distributed can have put in a handler that Python does not see, and that ends
            # nothing.
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        before = {}
        if self.folder is not None:
            for number in signal.SIGINT, signal.SIGTERM:
                before[number] = signal.signal(number, self._on_signal)
        try:
            yield
        finally:
            Signals.deadline = 0.0
            for number, handler in before.items():
                signal.signal(number, handler)
        self.check()

    def attend(self, work: Callable[[], Result]) -> Result:
        """Do `work` on a thread of its own, and abandon it if a signal's handler raises."""
        if not _on_main_thread():
            return work()
        outcome: Future[Result] = Future()

        def run() -> None:
            try:
                outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)
            self._knocks.put(threading.Event())

        worker = threading.Thread(target=run, name="jaxcopula fit", daemon=True)
        self._waiting = True
        try:
            worker.start()
            while not outcome.done():
                with contextlib.suppress(queue.Empty):
                    self._knocks.get(timeout=_POLLING_SECONDS).set()
                if 0 < Signals.deadline < time.monotonic():
                    raise self.stopped()
        except BaseException:
            self._abandoned = True
            if not outcome.done():
                _interrupt(worker)
            raise
        finally:
            self._waiting = False
        return outcome.result()

    def received(self) -> int:
        """`number`, once the main thread has had its turn to handle whatever has arrived."""
        if self._waiting:
            answered = threading.Event()
            self._knocks.put(answered)
            answered.wait(_UNWINDING_SECONDS)
        self.check_wanted()
        return self.number

    def check(self) -> None:
        """Raise if the work should not go on."""
        self.check_wanted()
        if self.number:
            raise self.stopped()

    def allow_summary(self) -> None:
        """The checkpoint is safe, so the work is not stuck and may take longer."""
        if Signals.deadline and self.number:
            Signals.deadline = time.monotonic() + SUMMARY_SECONDS

    def stopped(self) -> Stopped:
        return Stopped(
            self.number, f"Give the same settings and resume to go on from {self.folder}."
        )

    def check_wanted(self) -> None:
        """Abandoned work must write nothing, since another fit may have its folder by now."""
        if self._abandoned:
            raise KeyboardInterrupt

    def _on_signal(self, number: int, _: FrameType | None) -> None:
        is_first = not self.number
        self.number = number
        if not (self.patient and is_first):
            raise self.stopped()
        Signals.deadline = time.monotonic() + BLOCK_SECONDS


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _interrupt(thread: threading.Thread) -> None:
    """Raise KeyboardInterrupt in `thread` when it next runs Python, as Ctrl-C would have."""
    if thread.ident is not None:
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(thread.ident), ctypes.py_object(KeyboardInterrupt)
        )
        thread.join(_UNWINDING_SECONDS)
        # A daemon that returns from native code while Python is exiting can abort the process.
        atexit.register(thread.join, _UNWINDING_SECONDS)
