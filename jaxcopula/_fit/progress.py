"""Progress on standard error: a live line on a terminal, and a line a stage elsewhere."""

import contextlib
from collections.abc import Iterator
from typing import Any


class Progress:
    """Shows nothing."""

    def stage(self, text: str, steps: int | None = None) -> None:
        """Begin a stage of `steps` steps, if their number is known."""

    def advance(self, steps: int) -> None:
        """Count steps of the present stage as done."""


class _Shown(Progress):
    def __init__(self, display: Any) -> None:
        self.display, self.task = display, display.add_task("")

    def stage(self, text: str, steps: int | None = None) -> None:
        self.display.remove_task(self.task)
        self.task = self.display.add_task(text, total=steps)
        if not self.display.console.is_terminal:
            self.display.console.out(text, highlight=False)

    def advance(self, steps: int) -> None:
        self.display.advance(self.task, steps)


@contextlib.contextmanager
def shown_if(wanted: bool) -> Iterator[Progress]:
    if not wanted:
        yield Progress()
        return
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
    )
    screen = console.Console(stderr=True)
    with progress.Progress(
        *columns, console=screen, transient=True, disable=not screen.is_terminal
    ) as display:
        yield _Shown(display)
