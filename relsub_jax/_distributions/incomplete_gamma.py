"""The logarithm of the regularised upper incomplete gamma function, twice differentiable in both arguments.

JAX's `gammaincc` underflows in the tail and has no second derivative in the shape.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import digamma, gammaln

from relsub_jax._distributions.elementary import log, log1p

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


@jax.custom_jvp
def _last_order(x: Array) -> Array:
    return x


@_last_order.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("The gamma family has first and second derivatives only.")


def _with_slope(slope: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A function that is 0, with a given derivative. It is used at 0 only."""
    function = jax.custom_jvp(lambda x: jnp.zeros_like(x))
    function.defjvp(lambda primals, tangents: (function(*primals), tangents[0] * slope(*primals)))
    return function


_change = _with_slope(_with_slope(_last_order))


@jax.custom_jvp
def log_upper_gamma(a: Array, log_x: Array) -> Array:
    """``log Q(a, x)``."""
    return _log_q(a, log_x)


log_upper_gamma.defjvp(lambda primals, tangents: jax.jvp(_with_derivatives, primals, tangents))


def _with_derivatives(a: Array, log_x: Array) -> Array:
    """The same value, at several times the cost.

    The loops cannot be differentiated in reverse. So the derivatives in the shape are taken through them once, in
    forward mode, and the caller differentiates the local quadratic that they define.
    """
    a0, log_x0 = lax.stop_gradient(a), lax.stop_gradient(log_x)
    one = jnp.ones_like(a0)
    (value, by_a), (_, by_aa) = jax.jvp(lambda s: jax.jvp(lambda r: _log_q(r, log_x0), (s,), (one,)), (a0,), (one,))
    x = jnp.exp(log_x0)
    by_x = -jnp.exp(a0 * log_x0 - x - gammaln(a0) - value)
    by_xx, by_ax = by_x * (a0 - x - by_x), by_x * (log_x0 - digamma(a0) - by_a)
    da, dx = a - a0, log_x - log_x0
    # `_change` adds nothing, and raises an error where a third derivative would come out silently wrong.
    return value + da * (by_a + da * by_aa / 2 + dx * by_ax) + dx * (by_x + dx * by_xx / 2) + _change(da + dx)
