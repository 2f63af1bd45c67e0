"""The logarithm of the regularised upper incomplete gamma function, twice differentiable in both arguments.

JAX's `gammaincc` underflows in the tail and has no second derivative in the shape.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import digamma, gammaln

from relsub_jax._distributions.elementary import log, log1p
from relsub_jax._distributions.quadratic import Expansion, twice_differentiated, with_expansion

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
