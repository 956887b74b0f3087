"""The package's exception and warnings."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Input that cannot be used. The message names the cause, the place and the remedy."""


class FitWarning(UserWarning):
    """A doubt about the data, the model or the result."""


class ConvergenceWarning(FitWarning):
    """The chains or the optimiser stopped short of the convergence targets."""


class Stopped(KeyboardInterrupt):
    """A signal has stopped a fit that can be resumed."""

    def __init__(self, signal: int, remedy: str) -> None:
        super().__init__(f"Stopped by a signal. {remedy}")
        self.signal = signal


def suggest(word: object, choices: Iterable[object]) -> str:
    """The remedy for an unknown name: the nearest known one, and the list."""
    names = [str(choice) for choice in choices]
    nearest = [name for name in names if name.lower() == str(word).strip().lower()]
    nearest = nearest or difflib.get_close_matches(str(word)[:200], names, n=1)
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return (f"Did you mean {nearest[0]!r}? " if nearest else "") + f"Choose from: {listed}."
