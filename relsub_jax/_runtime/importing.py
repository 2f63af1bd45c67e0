"""Make the package quicker to import, and note when its import began."""

import contextlib
import gc
import time
from collections.abc import Iterator

BEGAN = time.monotonic()
"""The time at which the package began to load. The command line's status line counts its seconds from here."""


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Pause Python's garbage collector for a block that imports modules.

    An import makes many objects and little garbage. Searching those objects again and again takes a sixth of the time
    that it takes to import JAX.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        # Freezing and unfreezing moves the new objects straight to the oldest generation, which they would otherwise
        # reach by being searched twice. It would also undo a freeze of the user's own, so it is skipped then.
        user_has_frozen_objects = gc.get_freeze_count() > 0
        if not user_has_frozen_objects:
            gc.freeze()
            gc.unfreeze()
        if was_enabled:
            gc.enable()
