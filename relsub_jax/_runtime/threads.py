"""Spread work over this process's cores."""

import collections
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 16
_this_thread = threading.local()


@functools.cache
def cores() -> int:
    """How many threads to use: one for each core that this process may run on."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(available, _MOST_THREADS)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="relsub")


if hasattr(os, "register_at_fork"):
    # A forked child has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def with_settings(function: Callable[[], R]) -> Callable[[], R]:
    """The function with the settings that JAX and NumPy keep for each thread, so that any thread can run it."""
    device, errors = jax.config.jax_default_device, np.geterr()  # type: ignore[attr-defined]

    def run() -> R:
        with jax.default_device(device), np.errstate(**errors):
            return function()

    return run


def spread(function: Callable[[T], R], items: Sequence[T], threads: int = 0) -> list[R]:
    """Map in order, on a thread for each core, or on `threads` if that is more. Nested calls use no more threads."""
    if len(items) < 2 or getattr(_this_thread, "busy", False):
        return [function(item) for item in items]
    waiting, results = collections.deque(range(len(items))), {}

    def work() -> None:
        _this_thread.busy = True
        try:
            while (index := _next(waiting)) is not None:
                results[index] = function(items[index])
        finally:
            # After an error or an interrupt, the other threads stop too.
            waiting.clear()
            _this_thread.busy = False

    # This thread works as well: handing everything over would leave a core idle while the others wake.
    helpers = [_pool().submit(with_settings(work)) for _ in range(min(max(cores(), threads), len(items)) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[index] for index in range(len(items))]


def side_by_side(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map in order, on a thread for each of a few items, any of which may `spread` its own work as well."""
    with ThreadPoolExecutor(max(min(len(items), 2 * cores()), 1), thread_name_prefix="relsub-side") as pool:
        try:
            return [
                *pool.map(lambda task: task(), [with_settings(functools.partial(function, item)) for item in items])
            ]
        finally:
            pool.shutdown(cancel_futures=True)


def _next(waiting: collections.deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def read_ahead(items: Iterable[T]) -> Iterator[T]:
    """Produce each item in another thread while the one before it is in use."""
    iterator, end = iter(items), object()
    with ThreadPoolExecutor(1, thread_name_prefix="relsub-read") as reader:
        coming: Any = reader.submit(next, iterator, end)
        while (item := coming.result()) is not end:
            coming = reader.submit(next, iterator, end)
            yield item


# Keep NumPy's linear algebra on one thread while passes over rows need every core.
#
# After even a tiny product, OpenBLAS's threads spin for a tenth of a second, which slows the next pass by half.

_lock = threading.Lock()
_limits: list[Any] = []
"""One for each block that is open, in any thread. The first holds the user's own setting."""


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        _limits.append(_controller().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()
