"""Keep NumPy's linear algebra on one thread while passes over rows need every core.

After even a tiny product, OpenBLAS's threads spin for a tenth of a second, which slows the next pass by half.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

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
