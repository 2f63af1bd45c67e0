"""What differs between the supported versions of JAX, and the one private part of it that we use."""

import functools
from contextlib import AbstractContextManager
from typing import Any

import jax


def float64() -> AbstractContextManager[Any]:
    """Switch this thread to 64-bit arithmetic for a block. Never yield from inside it: the setting would leak."""
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(True)
    from jax import experimental

    return experimental.enable_x64(True)  # type: ignore[attr-defined]


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Let XLA use AVX-512 where the CPU has it, which saves about a fifth of a fit's time.

    XLA's options are no stable interface, so one that it refuses is left out.
    """
    options = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def coordinator() -> Any:
    """The client of the key-value store that `jax.distributed` runs, which JAX offers under no public name."""
    from jax._src import distributed

    return distributed.global_state.client
