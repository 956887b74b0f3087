"""Host threads. Compiled code and the compiler both release the GIL, so each thread gets a core."""

import atexit
import collections
import contextlib
import contextvars
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from typing import ParamSpec, TypeVar

import jax
import numpy as np
import threadpoolctl

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Result = TypeVar("Result")

_NAME = "jaxcopula worker"
_EXIT_SECONDS = 2.0
_SMALL_MATRIX = 400  # rows, up to which a second thread hardly speeds BLAS up
# Those of JAX's context managers that a caller may put around a fit.
_SETTINGS: dict[str, Callable[..., contextlib.AbstractContextManager[object]]] = {
    "jax_enable_x64": jax.enable_x64,
    "jax_default_device": jax.default_device,
    "jax_default_matmul_precision": jax.default_matmul_precision,
    "jax_debug_nans": jax.debug_nans,
    "jax_debug_infs": jax.debug_infs,
    "jax_disable_jit": jax.disable_jit,
    "jax_log_compiles": jax.log_compiles,
    "jax_transfer_guard_device_to_host": jax.transfer_guard_device_to_host,
    "jax_transfer_guard_host_to_device": jax.transfer_guard_host_to_device,
}


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def blas_threads_for(size: int) -> contextlib.AbstractContextManager[object]:
    """A context in which BLAS has one thread, if its matrices have only about `size` rows.

    After each product its other threads would spin, on cores that compiled code needs.
    """
    if size > _SMALL_MATRIX:
        return contextlib.nullcontext()
    return threadpoolctl.threadpool_limits(1, "blas")


def with_settings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, to be run in another thread under the JAX settings that this one has now."""
    values = jax.config.values
    context = contextvars.copy_context()  # NumPy's error state is there

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with contextlib.ExitStack() as stack:
            for name, setting in _SETTINGS.items():
                stack.enter_context(setting(values[name]))
            return context.copy().run(function, *args, **kwargs)

    return call


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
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


def stack_results(function: Callable[[Item], Result], items: Sequence[Item]) -> Result:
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
    """Start `function` in a thread of its own."""
    future: Future[Result] = Future()
    _start(_settle, future, with_settings(function))
    return future


def _settle(future: Future[Result], function: Callable[..., Result], *args: object) -> None:
    try:
        future.set_result(function(*args))
    except BaseException as error:
        future.set_exception(error)


def _start(function: Callable[..., None], *args: object) -> threading.Thread:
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
