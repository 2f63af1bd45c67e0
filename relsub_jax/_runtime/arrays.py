"""Arrays, and loops over them that work both inside a JAX trace and between compiled kernels.

Sums over rows always run in JAX. The algebra on a few parameters between them runs in `jnp` under a trace, and in NumPy
on the host, where each eager `jnp` call would compile a program of its own. A function that serves both takes its
array module from its arguments, as in the array API standard.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray

T = TypeVar("T")


def namespace(*trees: object) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX array, and otherwise NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require_float64(what: str) -> None:
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise RuntimeError(
            f"{what} needs 64-bit floats. Put the outermost call inside `with jax.enable_x64(True):`, or call "
            "`jax.config.update('jax_enable_x64', True)` at start-up."
        )


def while_loop(go_on: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """`jax.lax.while_loop` for a traced state, and a Python loop for any other."""
    while not is_traced(state):
        if not go_on(state):
            return state
        state = body(state)
    return jax.lax.while_loop(go_on, lambda now: varying_like(state, body(now)), varying_like(state, state))


def varying_like(others: object, tree: T) -> T:
    """Inside `shard_map`, mark a loop's state as differing between devices wherever any of the others does."""
    axes = {axis for leaf in jax.tree.leaves(others) for axis in _varying_axes(leaf)}
    if not axes:
        return tree

    def mark(leaf: Array) -> Array:
        missing = tuple(axes - _varying_axes(leaf))
        if hasattr(jax.lax, "pcast"):
            return jax.lax.pcast(leaf, missing, to="varying")
        return jax.lax.pvary(leaf, missing)  # type: ignore[attr-defined]

    return jax.tree.map(mark, tree)


def _varying_axes(leaf: object) -> frozenset[str]:
    kind = jax.typeof(leaf)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def select(condition: Any, yes: T, no: T) -> T:
    """One of two pytrees."""
    if isinstance(condition, jax.Array):
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
    return yes if condition else no


def only_if(condition: Any, compute: Callable[[], T], otherwise: T) -> T:
    """Compute only if needed. Under `vmap`, a `cond` always runs both of its branches, and a loop does not."""
    return while_loop(lambda state: state[0], lambda _: (np.False_, compute()), (condition, otherwise))[1]


def pick(stack: T, index: Any) -> T:
    """One member of a stack of pytrees."""
    return jax.tree.map(lambda leaf: namespace(leaf, index).asarray(leaf)[index], stack)


def stacked(trees: list[T]) -> T:
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *trees)
