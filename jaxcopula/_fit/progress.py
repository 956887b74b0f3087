"""Progress: a live line on a terminal or in a notebook, and a line now and then in a file."""

import contextlib
import contextvars
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from jaxcopula._errors import FitWarning
from jaxcopula._validate import check_flags

if TYPE_CHECKING:
    from rich.console import RenderableType

_QUIET_SECONDS = 15.0  # between two lines about one stage, in a file
_LOOK_SECONDS = 1.0  # between two looks at whether such a line is due
_LONG_SECONDS = 3.0, 10.0  # from which a call shows progress unasked: on a terminal, and elsewhere


class Progress:
    """Shows nothing."""

    def stage(self, text: str, steps: int | None = None) -> None:
        """Begin a stage of `steps` steps, if their number is known."""

    def advance(self, steps: int) -> None:
        """Count steps of the present stage as done. Any thread may call this."""

    def note(self, text: str) -> None:
        """Tell the user something that should stay in sight."""


class Unshown(Progress):
    """For a user who asked for no progress, and who would still want a note."""

    def note(self, text: str) -> None:
        warnings.warn(text, FitWarning, stacklevel=2)


class Stage:
    """A stage's count of steps, and the time left at their pace."""

    def __init__(self, text: str, steps: int | None, now: float) -> None:
        self.text = text
        self.steps = steps
        self.done = 0
        self.began = now
        self._first = (now, 0)  # the time and the count when steps were first reported
        self._latest = now

    def advance(self, steps: int, now: float) -> None:
        if not self.done:
            self._first = (now, steps)
        self.done += steps
        self._latest = now

    def seconds_left(self, now: float) -> float | None:
        """None until there is a pace to go by, and once the stage has outrun it."""
        if not self.steps or not 0 < self.done < self.steps:
            return None
        since, before = self._first
        # The first steps wait for the compiler, so they set the pace only until as many again are
        # done. Threads that started together report together, which says nothing of the pace.
        if self.done < 2 * before or self._latest - since < 0.1 * (since - self.began):
            since, before = self.began, 0
        pace = (self._latest - since) / (self.done - before)
        left = pace * (self.steps - self.done) - (now - self._latest)
        return left if left > 0 else None

    def status(self, now: float) -> str:
        parts = [f"{duration(now - self.began)} so far"]
        if self.steps:
            parts.insert(0, f"{min(100 * self.done // self.steps, 100)}% done")
        if (left := self.seconds_left(now)) is not None:
            parts.append(f"about {duration(max(left, 1))} left")
        return ", ".join(parts)


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    minutes = round(seconds / 60)
    if minutes < 100:
        return f"{minutes} min"
    return f"{minutes // 60} h {minutes % 60} min"


class _Counted(Progress):
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.clock = clock
        self.lock = threading.RLock()
        self.present: Stage | None = None

    def stage(self, text: str, steps: int | None = None) -> None:
        self.follow(Stage(text, steps, self.clock()))

    def follow(self, stage: Stage) -> None:
        with self.lock:
            self.present = stage

    def note(self, text: str) -> None:
        with contextlib.suppress(OSError):
            print(text, file=sys.stderr, flush=True)  # which Rich puts above its live line

    def advance(self, steps: int) -> None:
        with self.lock:
            if self.present is not None:
                self.present.advance(steps, self.clock())


class Lines(_Counted):
    """For a file: each stage's name as it begins, and how it stands after each quiet spell."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__(clock)
        self._written = clock()

    def follow(self, stage: Stage) -> None:
        with self.lock:
            super().follow(stage)
            self._write(stage.text)

    def write_if_due(self) -> None:
        with self.lock:
            now = self.clock()
            if self.present is not None and now - self._written >= _QUIET_SECONDS:
                self._write(f"  {self.present.status(now)}")

    def _write(self, line: str) -> None:
        self._written = self.clock()
        with contextlib.suppress(OSError):  # a full disk or a closed pipe is no reason to stop
            print(line, file=sys.stderr, flush=True)


class _LiveLine(_Counted):
    """For a terminal, where Rich draws it several times a second."""

    def __rich__(self) -> "RenderableType":
        from rich import progress_bar, table, text

        line = table.Table.grid(padding=(0, 1))
        with self.lock:
            if (stage := self.present) is not None:
                bar = progress_bar.ProgressBar(stage.steps or None, stage.done, width=20)
                line.add_row(text.Text(stage.text), bar, stage.status(self.clock()))
        return line


@contextlib.contextmanager
def _meanwhile(work: Callable[[threading.Event], None]) -> Iterator[None]:
    """Run `work` in a thread, so that it goes on while the fit compiles. Its event ends it."""
    ended = threading.Event()
    context = contextvars.copy_context()  # by which a notebook knows the cell
    thread = threading.Thread(target=context.run, args=(work, ended), daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


@contextlib.contextmanager
def _in_a_file() -> Iterator[Lines]:
    lines = Lines()

    def keep_writing(ended: threading.Event) -> None:
        while not ended.wait(_LOOK_SECONDS):
            lines.write_if_due()

    with _meanwhile(keep_writing):
        yield lines


@contextlib.contextmanager
def _in_a_notebook(title: str) -> Iterator[_Counted]:
    """One output, which is rewritten in place and is blank at the end."""
    from IPython.display import display

    counted = _Counted()
    output = display({"text/plain": ""}, raw=True, display_id=True)

    def keep_rewriting(ended: threading.Event) -> None:
        while not ended.wait(_LOOK_SECONDS / 2):
            if (stage := counted.present) is not None:
                line = f"{stage.text}: {stage.status(counted.clock())}"
                output.update({"text/plain": f"{title}. {line}" if title else line}, raw=True)
        output.update({"text/plain": ""}, raw=True)

    with _meanwhile(keep_rewriting):
        yield counted


@contextlib.contextmanager
def shown_if(wanted: bool) -> Iterator[Progress]:
    if not wanted:
        yield Unshown()
        return
    with _shown() as display:
        yield display


_title: contextvars.ContextVar[str] = contextvars.ContextVar("title", default="")


@contextlib.contextmanager
def titled(title: str) -> Iterator[None]:
    """A context in which any progress that is shown begins with the `title`."""
    token = _title.set(title)
    try:
        yield
    finally:
        _title.reset(token)


_present: contextvars.ContextVar[Progress] = contextvars.ContextVar("progress")


def present() -> Progress:
    """That of the call which is being `watched`, if there is one."""
    return _present.get(Progress())


@contextlib.contextmanager
def watched(text: str, wanted: bool | None) -> Iterator[None]:
    """Around a call to a fit. Unless `wanted` says, it is shown once it has proved long, or as the
    call around it is."""
    check_flags(progress=wanted)
    if wanted is None and _present.get(None) is not None:
        yield
        return
    with _once_long() if wanted is None else shown_if(wanted) as display:
        display.stage(text)
        token = _present.set(display)
        try:
            yield
        finally:
            _present.reset(token)


@contextlib.contextmanager
def _once_long() -> Iterator[Progress]:
    counted = _Counted()

    def show(ended: threading.Event) -> None:
        is_terminal = sys.stderr is not None and sys.stderr.isatty()
        if ended.wait(_LONG_SECONDS[0 if is_terminal else 1]):
            return
        with _shown() as display:
            while not ended.is_set():
                if counted.present not in (None, display.present):
                    display.follow(counted.present)
                ended.wait(_LOOK_SECONDS)

    with _meanwhile(show):
        yield counted


@contextlib.contextmanager
def _shown() -> Iterator[_Counted]:
    from rich import console, live

    screen = console.Console(stderr=True)
    title = _title.get()
    if screen.is_jupyter:
        with _in_a_notebook(title) as counted:
            yield counted
        return
    if title:
        _Counted().note(title)
    if screen.is_terminal and not screen.is_dumb_terminal:
        line = _LiveLine()
        with live.Live(line, console=screen, transient=True):
            yield line
    else:
        with _in_a_file() as lines:
            yield lines
