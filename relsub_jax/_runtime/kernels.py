"""Kernels: pure functions that are compiled when the host calls them, and inlined when a trace does."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from relsub_jax._runtime.devices import own_settings

P = ParamSpec("P")
T = TypeVar("T")

Compiler = Callable[[Callable[..., Any], bool, tuple[Any, ...]], Callable[..., Any]]
"""From a function, whether to compile it hastily, and arguments, to compiled code that takes such arguments."""

_FAST_CODE = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""Use AVX-512 where the CPU has it, and keep each loop on one core, since every core has a chunk of its own."""
_HASTY = {"xla_cpu_use_fusion_emitters": False}
"""XLA's older code generator takes half as long. On a few thousand rows its code is as fast; on a chunk, far slower."""
_FEW_NUMBERS = 4096


@functools.cache
def _options(hasty: bool) -> dict[str, Any]:
    """XLA's options are no stable interface, so those that it refuses are left out."""
    options = _FAST_CODE | _HASTY if hasty else _FAST_CODE
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return _options(False) if hasty else {}
    return options


@functools.cache
def jitted(function: Callable[..., Any], hasty: bool) -> Any:
    """JAX allows compiler options only on a call that is inside no trace."""
    return jax.jit(function, compiler_options=_options(hasty))


_compilers: list[Compiler] = [lambda function, hasty, _: jitted(function, hasty)]


@contextlib.contextmanager
def compiling_with(compiler: Compiler) -> Iterator[None]:
    """For a block, and in all threads. The command line keeps compiled code on disk this way."""
    _compilers.append(compiler)
    try:
        yield
    finally:
        _compilers.remove(compiler)


def _as_kernel(function: Callable[..., T], to_host: bool) -> Callable[..., T]:
    inlined = jax.jit(function)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        leaves = jax.tree.leaves(args)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return inlined(*args)
        hasty = to_host and all(getattr(leaf, "size", 1) <= _FEW_NUMBERS for leaf in leaves)
        with own_settings():
            result = _compilers[-1](function, hasty, args)(*args)
        return jax.tree.map(_on_host, result) if to_host else result

    return call


def _on_host(leaf: jax.Array) -> jax.Array | np.ndarray:
    return leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)


def kernel(function: Callable[P, T]) -> Callable[P, T]:
    """A kernel that gives the host NumPy arrays. Its arguments are pytrees, which carry all that is static."""
    return _as_kernel(function, to_host=True)


def device_kernel(function: Callable[P, T]) -> Callable[P, T]:
    """A kernel for heavy work, whose results stay on the device."""
    return _as_kernel(function, to_host=False)
