"""Host threads. Compiled code and the compiler both release the GIL, so each thread gets a core."""

import atexit
import collections
import contextlib
import contextvars
import os
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")

_NAME = "jaxcopula worker"
_EXIT_SECONDS = 2.0
# Those of JAX's context managers that a caller may put around a fit.
_SETTINGS = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "debug_nans",
    "debug_infs",
    "disable_jit",
    "log_compiles",
    "transfer_guard_device_to_host",
    "transfer_guard_host_to_device",
)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def with_settings(function: Callable[..., Result]) -> Callable[..., Result]:
    """JAX's settings belong to a thread, so hand the caller's on."""
    settings = {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS}
    context = contextvars.copy_context()  # NumPy's error state is there

    def call(*args: Any) -> Result:
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                stack.enter_context(getattr(jax, name)(value))
            return context.copy().run(function, *args)

    return call


def in_parallel(function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
    """`function` on each item, one a core at a time; results keep the items' order.

    After an error the calls in hand are waited for, but not after an interrupt: they may be stuck.
    """
    items = list(items)
    if len(items) < 2:
        return list(map(function, items))
    futures: list[Future[Result]] = [Future() for _ in items]
    pending = collections.deque(zip(futures, items, strict=True))
    call = with_settings(function)

    def work() -> None:
        with contextlib.suppress(IndexError):
            while True:
                future, item = pending.popleft()
                _settle(future, call, item)

    try:
        workers = [_start(work) for _ in range(min(core_count(), len(items)))]
        for future in futures:
            error = future.exception()
            if error is not None:
                pending.clear()
                if not isinstance(error, Exception):
                    raise error
                break
        for worker in workers:
            worker.join()
        return [future.result() for future in futures]
    finally:
        pending.clear()


def stack_results(function: Callable[[Any], Result], items: Sequence[Any]) -> Result:
    """`function`'s pytrees with their leaves stacked on the host, holding no second copy of them.

    The first call is made alone, so that what it compiles is compiled once.
    """
    first = function(items[0])
    whole = jax.tree.map(lambda a: np.empty((len(items), *a.shape), a.dtype), first)

    def store(place: int, result: Result) -> None:
        for leaf, part in zip(jax.tree.leaves(whole), jax.tree.leaves(result), strict=True):
            leaf[place] = part

    store(0, first)
    in_parallel(lambda place: store(place, function(items[place])), range(1, len(items)))
    return whole


def in_background(function: Callable[[], Result]) -> Future[Result]:
    future: Future[Result] = Future()
    _start(_settle, future, with_settings(function))
    return future


def _settle(future: Future[Result], function: Callable[..., Result], *args: Any) -> None:
    try:
        future.set_result(function(*args))
    except BaseException as error:
        future.set_exception(error)


def _start(function: Callable[..., None], *args: Any) -> threading.Thread:
    """Unlike an executor's threads, a daemon that is stuck does not keep Python from exiting."""
    thread = threading.Thread(target=function, args=args, name=_NAME, daemon=True)
    thread.start()
    return thread


@atexit.register
def _let_threads_end() -> None:
    """A daemon that returns from native code while Python is exiting can abort the process."""
    deadline = time.monotonic() + _EXIT_SECONDS
    for thread in threading.enumerate():
        if thread.name == _NAME:
            thread.join(max(0.0, deadline - time.monotonic()))
