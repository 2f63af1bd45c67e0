"""Kernels: pure functions that are compiled when the host calls them, and inlined when a trace does."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from relsub_jax._arrays import is_traced
from relsub_jax._devices import own_settings

P = ParamSpec("P")
T = TypeVar("T")


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """Let XLA use AVX-512 where the CPU has it, and keep each loop on one core, since every core has its own chunk.

    XLA's options are no stable interface, so they are left out if it refuses them.
    """
    options = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def device_kernel(function: Callable[P, T]) -> Callable[P, T]:
    """A kernel whose results stay on the device. Its arguments are pytrees, which carry all that is static."""
    # JAX allows compiler options only on a call that is inside no trace.
    outermost = functools.cache(lambda: jax.jit(function, compiler_options=_compiler_options()))
    inner = jax.jit(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_traced((args, kwargs)):
            return inner(*args, **kwargs)
        with own_settings():
            return outermost()(*args, **kwargs)

    return call


def kernel(function: Callable[P, T]) -> Callable[P, T]:
    """A kernel that gives the host NumPy arrays."""
    compiled = device_kernel(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        result = compiled(*args, **kwargs)
        return result if is_traced(result) else jax.tree.map(np.asarray, result)

    return call
