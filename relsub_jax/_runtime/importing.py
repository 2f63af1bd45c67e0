"""Import faster."""

import contextlib
import gc
import time
from collections.abc import Iterator

BEGAN = time.monotonic()
"""When the package began to load."""


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Modules are no garbage, and searching them for it again and again takes a sixth of the time to import JAX."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():
            # This moves the new objects to the oldest generation, which they would reach by being searched twice.
            gc.freeze()
            gc.unfreeze()
        if was_on:
            gc.enable()
