"""Choose the devices that the library computes on, and apply its JAX settings without changing the caller's own."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from relsub_jax._runtime.errors import warn


def chosen_devices() -> Sequence[Any]:
    """Return the devices that the user has made JAX's default, or all local devices if there is no such choice."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if default is None:
        return jax.local_devices()
    if isinstance(default, str):
        # The default may be the name of a platform, such as "cpu".
        return jax.local_devices(backend=default)
    return [default]


def devices() -> Sequence[Any]:
    """Return the devices to compute on. They are the chosen ones, except that the CPU takes the place of a TPU."""
    chosen = chosen_devices()
    return _instead_of_tpu() if chosen[0].platform == "tpu" else chosen


@functools.cache
def _instead_of_tpu() -> Sequence[Any]:
    """Return the CPU devices, with a warning. The cache makes sure that it is given only once."""
    warn("A TPU lacks the 64-bit arithmetic that relsub_jax needs, so it runs on the CPU instead.", RuntimeWarning)
    return jax.local_devices(backend="cpu")


def on_cpu() -> bool:
    """Say whether the library computes on the CPU."""
    return devices()[0].platform == "cpu"


def float64() -> contextlib.AbstractContextManager[Any]:
    """Switch this thread to 64-bit arithmetic for a block.

    A generator must never yield from inside the block: the setting would leak into the code that consumes it.
    """
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(True)
    # Older releases of JAX keep this among their experimental features.
    from jax import experimental

    return experimental.enable_x64(True)  # type: ignore[attr-defined]


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Run a block with 64-bit floats, on a default device that has them, and outside any mesh of the caller's."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(float64())
        if chosen_devices()[0].platform == "tpu":
            stack.enter_context(jax.default_device(devices()[0]))
        caller_has_mesh = not jax.sharding.get_abstract_mesh().empty
        if caller_has_mesh:
            stack.enter_context(jax.set_mesh(None))
        yield
