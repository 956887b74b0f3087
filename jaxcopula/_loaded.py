"""The loading of the package: when it began, and how it is kept short."""

import contextlib
import gc
import time
from collections.abc import Iterator

LOADED_AT = time.time()  # source that changed later is not what this process runs


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Pause the garbage collector. Imports make next to no garbage, and it would search them over
    and over."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
