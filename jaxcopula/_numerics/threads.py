"""Host threads. Compiled code and the compiler both release the GIL, so each thread gets a core."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _with_settings(function: Callable[..., Result]) -> Callable[..., Result]:
    """JAX's precision and default device belong to a thread, so hand the caller's on."""
    double, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def call(*args: Any) -> Result:
        with jax.enable_x64(double), jax.default_device(device):
            return function(*args)

    return call


def in_parallel(function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
    """`function` on each item, one a core at a time; results keep the items' order."""
    pool = ThreadPoolExecutor(core_count())
    try:
        return list(pool.map(_with_settings(function), items))
    finally:
        pool.shutdown(cancel_futures=True)


def in_background(function: Callable[[], Result]) -> Future[Result]:
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_with_settings(function))
    pool.shutdown(wait=False)
    return future
