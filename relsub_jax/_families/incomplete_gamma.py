"""Give a function of two arguments derivatives that are worked out once, however many directions ask for them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import digamma, gammaln

from relsub_jax._families.elementary import log, log1p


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


# The logarithm of the regularised upper incomplete gamma function, twice differentiable in both arguments.
#
# JAX's `gammaincc` underflows in the tail and has no second derivative in the shape.

_MAX_TERMS = 5000
"""Enough for shapes up to about 300,000. Beyond that the result is NaN."""


def _series(a: Array, x: Array) -> Array:
    """The sum of ``x**n / ((a + 1) ... (a + n))``, for ``x < a + 1``."""

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        n, term, total = state
        term = term * x * (1 / (a + n))
        return n + 1, term, total + term

    start = (jnp.ones(()), jnp.ones_like(x), jnp.ones_like(x))
    n, _, total = lax.while_loop(lambda s: (s[0] < _MAX_TERMS) & (s[1] > 1e-18 * s[2]).any(), add, start)
    return jnp.where(n < _MAX_TERMS, total, jnp.nan)


def _fraction(a: Array, x: Array, needed: Array) -> Array:
    """Legendre's continued fraction, for ``x >= a + 1``, summed from its far end.

    The depth is set beforehand: at a whole shape the fraction ends early, and its derivatives do not.
    """
    terms = 8 + 110 / x + 16 / jnp.sqrt(x) + jnp.minimum(10 * jnp.cbrt(a), 40 * x / jnp.maximum(x - a, 1))
    depth = lax.stop_gradient(jnp.ceil(jnp.minimum(jnp.where(needed, terms, 0.0).max(), _MAX_TERMS)))

    def deepen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        n, tail = state
        return n - 1, n * (a - n) / (x + 2 * n + 1 - a + tail)

    return x + 1 - a + lax.while_loop(lambda state: state[0] > 0, deepen, (depth, jnp.zeros_like(x)))[1]


def _log_q(a: Array, log_x: Array) -> Array:
    x = jnp.exp(log_x)
    near = x < a + 1
    log_front = a * log_x - x - gammaln(a + 1)
    lower = jnp.exp(log_front) * _series(a, jnp.where(near, x, 0.0))
    upper = log_front + jnp.log(a) - log(_fraction(a, jnp.where(near, 2 * a + 1, x), ~near))
    return jnp.where(near, log1p(-jnp.where(near, lower, 0.0)), upper)


def _expansion(a: Array, log_x: Array) -> Expansion:
    value, by_a, by_aa = twice_differentiated(lambda shape: _log_q(shape, log_x), a)
    x = jnp.exp(log_x)
    by_x = -jnp.exp(a * log_x - x - gammaln(a) - value)
    return Expansion(value, by_a, by_aa, by_x, by_x * (a - x - by_x), by_x * (log_x - digamma(a) - by_a))


log_upper_gamma = with_expansion(_log_q, _expansion)
"""``log Q(a, x)``, of `a` and ``log(x)``."""
