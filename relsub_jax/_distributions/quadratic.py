"""Give a function of two arguments derivatives that are worked out once, however many directions ask for them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Expansion(NamedTuple):
    """A function of `a` and `x`, with its first and second derivatives."""

    value: Array
    by_a: Array
    by_aa: Array
    by_x: Array
    by_xx: Array
    by_ax: Array


def twice_differentiated(function: Callable[[Array], Array], a: Array) -> tuple[Array, Array, Array]:
    """An elementwise function and its two derivatives, in forward mode, which goes through loops."""
    one = jnp.ones_like(a)
    (value, first), (_, second) = jax.jvp(lambda at: jax.jvp(function, (at,), (one,)), (a,), (one,))
    return value, first, second


def with_expansion(function: Callable[[Any, Any], Array], expand: Callable[[Any, Any], Expansion]) -> Any:
    """The function, for JAX to differentiate in any mode as the local quadratic that `expand` gives."""

    def quadratic(a: Array, x: Array) -> Array:
        at = expand(lax.stop_gradient(a), lax.stop_gradient(x))
        da, dx = a - lax.stop_gradient(a), x - lax.stop_gradient(x)
        change = da * (at.by_a + da * at.by_aa / 2 + dx * at.by_ax) + dx * (at.by_x + dx * at.by_xx / 2)
        # The last term adds nothing, and raises an error where a third derivative would come out silently wrong.
        return at.value + change + _twice_only(da + dx)

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, tangents: jax.jvp(quadratic, primals, tangents))
    return wrapped


@jax.custom_jvp
def _last_order(x: Array) -> Array:
    return x


@_last_order.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("The gamma families have first and second derivatives only.")


def _with_slope(slope: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A function that is 0, with a given derivative. It is used at 0 only."""
    function = jax.custom_jvp(lambda x: jnp.zeros_like(x))
    function.defjvp(lambda primals, tangents: (function(*primals), tangents[0] * slope(*primals)))
    return function


_twice_only = _with_slope(_with_slope(_last_order))
