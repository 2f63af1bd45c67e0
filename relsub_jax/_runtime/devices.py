"""Where the library computes, and the JAX settings that it uses there without changing the caller's own."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from relsub_jax._runtime.errors import warn


def chosen_devices() -> Sequence[Any]:
    """The local devices, or the one that the user has made the default."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def devices() -> Sequence[Any]:
    """The devices to compute on."""
    chosen = chosen_devices()
    return _instead_of_tpu() if chosen[0].platform == "tpu" else chosen


@functools.cache
def _instead_of_tpu() -> Sequence[Any]:
    warn("A TPU lacks the 64-bit arithmetic that relsub_jax needs, so it runs on the CPU instead.", RuntimeWarning)
    return jax.local_devices(backend="cpu")


def on_cpu() -> bool:
    return devices()[0].platform == "cpu"


def float64() -> contextlib.AbstractContextManager[Any]:
    """Switch this thread to 64-bit arithmetic for a block. Never yield from inside it: the setting would leak."""
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(True)
    from jax import experimental

    return experimental.enable_x64(True)  # type: ignore[attr-defined]


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """For a block: 64-bit floats, a default device that has them, and none of the caller's mesh."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(float64())
        if chosen_devices()[0].platform == "tpu":
            stack.enter_context(jax.default_device(devices()[0]))
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
        yield
