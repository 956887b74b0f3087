"""Host threads. Compiled code and the compiler both release the GIL, so each thread gets a core."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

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
    items = list(items)
    if len(items) < 2:
        return list(map(function, items))
    pool = ThreadPoolExecutor(core_count())
    try:
        return list(pool.map(_with_settings(function), items))
    finally:
        pool.shutdown(cancel_futures=True)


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
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_with_settings(function))
    pool.shutdown(wait=False)
    return future
