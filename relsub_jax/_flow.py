"""Control flow for code that is written once, and runs either on the host or under a JAX trace.

On the host, small steps run in NumPy between compiled kernels: an eager `jnp` call would compile a program of its own.
Under `jit` and `vmap` the same steps run in `jnp`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = Any
"""A NumPy array on the host, and a JAX array under a trace."""

T = TypeVar("T")


class Flow(NamedTuple):
    xp: Any

    def loop(self, go_on: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        if self.xp is jnp:
            return jax.lax.while_loop(go_on, body, state)
        while go_on(state):
            state = body(state)
        return state

    def select(self, condition: Any, yes: T, no: T) -> T:
        if self.xp is jnp:
            return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
        return yes if condition else no

    def when(self, condition: Any, compute: Callable[[], T], otherwise: T) -> T:
        """Compute only if needed. Under `vmap` a `cond` always runs both branches, and a loop does not."""
        if isinstance(condition, bool | np.bool_):
            return compute() if condition else otherwise
        return self.loop(lambda state: state[0], lambda _: (np.False_, compute()), (condition, otherwise))[1]


HOST = Flow(np)
TRACED = Flow(jnp)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require_float64(what: str) -> None:
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise RuntimeError(
            f"Under jax.jit, jax.grad or jax.vmap, {what} needs 64-bit floats. Put the outermost call inside "
            "`with jax.enable_x64(True):`, or call `jax.config.update('jax_enable_x64', True)` at start-up."
        )
