"""Compile a kernel for a call from the host, with options that leave the caller's own JAX settings alone."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax

from relsub_jax._compat import compiler_options

_STATIC = ("setting", "tiles", "with_totals")


@functools.cache
def outermost(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """A jitted kernel again, with our compiler options. JAX allows those only on a call that is inside no trace."""
    plain = inspect.unwrap(kernel)
    static = [name for name in inspect.signature(plain).parameters if name in _STATIC]
    return jax.jit(plain, static_argnames=static, compiler_options=compiler_options())
