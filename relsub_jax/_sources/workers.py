"""Spread work over this process's devices and cores."""

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from relsub_jax._compat import float64

T = TypeVar("T")
R = TypeVar("R")


def devices() -> Sequence[Any]:
    """The local devices, or the one that the user has made the default."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


@functools.cache
def count() -> int:
    """XLA runs a tiled loop on one core, so each core gets a thread that feeds it chunks."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(min(cores, 16), jax.local_device_count())


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count(), thread_name_prefix="relsub")


def _portable(function: Callable[[], None]) -> Callable[[], None]:
    """The function with the settings that JAX keeps for each thread, so that any thread can run it."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]

    def run() -> None:
        with float64(), jax.default_device(default):
            function()

    return run


def spread(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map in parallel, in order. `function` must wait for its own results, and must not call `spread`."""
    if len(items) < 2:
        return [function(item) for item in items]
    waiting, results = collections.deque(range(len(items))), {}

    def work() -> None:
        try:
            while (index := _next(waiting)) is not None:
                results[index] = function(items[index])
        finally:
            # After an error or an interrupt, the other threads stop too.
            waiting.clear()

    # This thread works as well: handing everything over would leave a core idle while the others wake.
    helpers = [_pool().submit(_portable(work)) for _ in range(min(count(), len(items)) - 1)]
    _portable(work)()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[index] for index in range(len(items))]


def _next(waiting: collections.deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@contextlib.contextmanager
def meanwhile(function: Callable[[], None]) -> Iterator[None]:
    """Run a function in another thread during the block. An error in it is dropped."""
    with ThreadPoolExecutor(1, thread_name_prefix="relsub-aside") as aside:
        aside.submit(_portable(function))
        yield


def read_ahead(items: Iterable[T]) -> Iterator[T]:
    """Produce each item in another thread while the one before it is in use."""
    iterator, end = iter(items), object()
    with ThreadPoolExecutor(1, thread_name_prefix="relsub-read") as reader:
        coming: Any = reader.submit(next, iterator, end)
        while (item := coming.result()) is not end:
            coming = reader.submit(next, iterator, end)
            yield item
