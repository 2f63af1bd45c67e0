"""Choose how many replicates of a study one device runs at once.

On a CPU that is a matter of speed. On a GPU it is a matter of memory: they must fit, by the compiler's own figures.
"""

from collections.abc import Callable

from relsub_jax._model.form import Form
from relsub_jax._runtime.errors import DataError

_CPU_BATCH = 8
_LARGEST_GPU_BATCH = 128
"""Both sizes were chosen by trial."""

_SHARE_OF_FREE_MEMORY = 0.5
"""A batch may take this much of what is free. It needs one unbroken piece, and free memory may be in several."""
_BUDGET_IF_UNKNOWN = 2**30
"""The bytes that a batch may take on a device that does not report its memory."""
_BYTES_PER_ROW = 200
"""A first guess at what one replicate needs. Compiled for a GPU, a Weibull's needs about 50, and a gamma's 220."""


def size_for_cpu(form: Form, is_fresh: bool) -> int:
    """Give the size for a CPU. `is_fresh` says that each replicate makes its own data."""
    # A batch gains by sharing its passes over one data set. But it waits for its slowest replicate, and may spill the
    # cache.
    gains_nothing = is_fresh or form.traits.needs_search or form.link is not None
    return 1 if gains_nothing else _CPU_BATCH


def size_within_memory(n_wanted: int, n_rows: int, free: int | None, bytes_for: Callable[[int], int]) -> int:
    """Give the size for a GPU with `free` bytes, of at most `n_wanted` replicates on `n_rows` rows.

    `bytes_for` compiles a batch of some size, and gives the bytes that it needs. That is slow, so it begins from a
    guess. If that does not fit, the second try usually does, since the need is nearly in proportion to the size.
    """
    budget = _BUDGET_IF_UNKNOWN if free is None else int(_SHARE_OF_FREE_MEMORY * free)
    guess = max(1, budget // (_BYTES_PER_ROW * n_rows))
    size = min(guess, n_wanted, _LARGEST_GPU_BATCH)
    needed = bytes_for(size)
    while needed > budget and size > 1:
        size = max(1, size * budget // needed)
        needed = bytes_for(size)
    if free is not None and needed > free:
        raise DataError(
            f"One replicate needs {needed / 1e9:.3g} GB, and the device has {free / 1e9:.3g} GB free. Study fewer "
            "units, or run on the CPU, inside `with jax.default_device('cpu'):`."
        )
    return size
