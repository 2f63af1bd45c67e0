"""The logarithm of the regularised upper incomplete gamma function Q(a, x), which the gamma families need.

JAX's own `gammaincc` underflows in the tail, and has no second derivative in the shape `a`. Here Q comes from a series
or a continued fraction. Both are loops, which JAX cannot differentiate in reverse mode, and would run again for each
direction in forward mode. So the first and second derivatives are worked out once, as an `Expansion`, and
`with_expansion` hands them to JAX. The generalized gamma family uses that mechanism for a function of its own, too.

DLMF is the NIST Digital Library of Mathematical Functions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import digamma, gammaln

from relsub_jax._families.elementary import log, log1p

_MAX_TERMS = 5000
"""This many terms are enough for shapes up to about 300,000. Where the series needs more, the result is NaN."""

_NEGLIGIBLE_TERM = 1e-18
"""The series stops at a term that is this fraction of the sum. It is below rounding, as the derivatives lag behind."""


class Expansion(NamedTuple):
    """The value of a function of `a` and `x`, and its first and second partial derivatives.

    For example, `by_ax` is the derivative once by `a` and once by `x`.
    """

    value: Array
    by_a: Array
    by_aa: Array
    by_x: Array
    by_xx: Array
    by_ax: Array


def twice_differentiated(function: Callable[[Array], Array], a: Array) -> tuple[Array, Array, Array]:
    """Return an elementwise function's value and its first two derivatives, by forward mode, which can follow loops."""
    direction = jnp.ones_like(a)

    def value_and_derivative(at: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (at,), (direction,))

    (value, first), (_, second) = jax.jvp(value_and_derivative, (a,), (direction,))
    return value, first, second


def with_expansion(function: Callable[[Any, Any], Array], expand: Callable[[Any, Any], Expansion]) -> Any:
    """Wrap a function of `a` and `x` so that JAX takes its derivatives from `expand`, in any mode.

    JAX differentiates the function's Taylor polynomial of degree 2, which has the same first and second derivatives.
    Asking for a third derivative raises an error.
    """

    def quadratic(a: Array, x: Array) -> Array:
        at = expand(lax.stop_gradient(a), lax.stop_gradient(x))
        # These steps have the value 0 and the derivative 1.
        da = a - lax.stop_gradient(a)
        dx = x - lax.stop_gradient(x)
        terms_with_a = da * (at.by_a + da * at.by_aa / 2 + dx * at.by_ax)
        terms_in_x_alone = dx * (at.by_x + dx * at.by_xx / 2)
        change = terms_with_a + terms_in_x_alone
        return at.value + change + _third_derivative_guard(da + dx)

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, tangents: jax.jvp(quadratic, primals, tangents))
    return wrapped


@jax.custom_jvp
def _not_differentiable(x: Array) -> Array:
    """Return `x`, and raise an error if JAX asks for the derivative."""
    return x


@_not_differentiable.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("The gamma families have first and second derivatives only.")


def _zero_with_derivative(derivative: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Make a function whose value is 0, and whose derivative JAX takes from `derivative`. It is used at 0 only."""

    @jax.custom_jvp
    def zero(x: Array) -> Array:
        return jnp.zeros_like(x)

    @zero.defjvp
    def zero_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (x,) = primals
        (dx,) = tangents
        return zero(x), dx * derivative(x)

    return zero


_third_derivative_guard = _zero_with_derivative(_zero_with_derivative(_not_differentiable))
"""At 0, this function and its first two derivatives are 0, and its third derivative raises an error.

Adding it to a quadratic changes nothing, except that a third derivative cannot silently come out as 0.
"""


def _series(a: Array, x: Array) -> Array:
    """Sum ``x**n / ((a + 1) ... (a + n))`` over n from 0. For ``x < a + 1``, each term is less than the last."""

    def is_unfinished(state: tuple[Array, Array, Array]) -> Array:
        n, term, total = state
        return (n < _MAX_TERMS) & (term > _NEGLIGIBLE_TERM * total).any()

    def add_term(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        n, term, total = state
        term = term * x * (1 / (a + n))
        return n + 1, term, total + term

    start = (jnp.ones(()), jnp.ones_like(x), jnp.ones_like(x))
    n_terms, _, total = lax.while_loop(is_unfinished, add_term, start)
    return jnp.where(n_terms < _MAX_TERMS, total, jnp.nan)


def _continued_fraction(a: Array, x: Array, needed: Array) -> Array:
    """Evaluate Legendre's continued fraction from its far end, for ``x >= a + 1``.

    The fraction is ``b(0) + c(1) / (b(1) + c(2) / (b(2) + ...))``, with ``b(n) = x + 2n + 1 - a`` and
    ``c(n) = n (a - n)``. All elements go to the same depth, which is the greatest that any `needed` one asks for.

    The depth is set beforehand, and not by a test of convergence. At a whole-number shape, ``c(a)`` is 0, so the
    fraction ends early, but its derivatives by the shape do not.
    """
    # This is a rule of thumb. The fraction converges slowly for a small x, and for an x close to a large shape.
    terms_for_small_x = 8 + 110 / x + 16 / jnp.sqrt(x)
    terms_for_large_shape = jnp.minimum(10 * jnp.cbrt(a), 40 * x / jnp.maximum(x - a, 1))
    most_terms = jnp.where(needed, terms_for_small_x + terms_for_large_shape, 0.0).max()
    depth = lax.stop_gradient(jnp.ceil(jnp.minimum(most_terms, _MAX_TERMS)))

    def is_unfinished(state: tuple[Array, Array]) -> Array:
        n, _ = state
        return n > 0

    def add_level(state: tuple[Array, Array]) -> tuple[Array, Array]:
        n, tail = state
        return n - 1, n * (a - n) / (x + 2 * n + 1 - a + tail)

    leading_term = x + 1 - a
    _, tail = lax.while_loop(is_unfinished, add_level, (depth, jnp.zeros_like(x)))
    return leading_term + tail


def _log_q(a: Array, log_x: Array) -> Array:
    """Compute ``log Q(a, x)`` by whichever of two formulas converges faster.

    With ``prefactor = x**a exp(-x) / Gamma(a + 1)``, they are ``1 - Q = prefactor * series`` (DLMF 8.7.1) and
    ``Q = prefactor * a / fraction`` (DLMF 8.9.2, in its even form). Both are evaluated for every element, so the one
    that is not used gets a harmless `x`.
    """
    x = jnp.exp(log_x)
    use_series = x < a + 1
    log_prefactor = a * log_x - x - gammaln(a + 1)

    lower_tail = jnp.exp(log_prefactor) * _series(a, jnp.where(use_series, x, 0.0))

    log_numerator = log_prefactor + jnp.log(a)
    fraction = _continued_fraction(a, jnp.where(use_series, 2 * a + 1, x), needed=~use_series)
    log_q_by_fraction = log_numerator - log(fraction)

    log_q_by_series = log1p(-jnp.where(use_series, lower_tail, 0.0))
    return jnp.where(use_series, log_q_by_series, log_q_by_fraction)


def _log_q_expansion(a: Array, log_x: Array) -> Expansion:
    """Return ``log Q`` with its derivatives by `a` and by `log_x`. Only `by_a` and `by_aa` have to follow the loops."""
    value, by_a, by_aa = twice_differentiated(lambda shape: _log_q(shape, log_x), a)
    x = jnp.exp(log_x)
    # The derivative of Q by log x is -x**a exp(-x) / Gamma(a). Dividing by Q gives that of log Q.
    by_x = -jnp.exp(a * log_x - x - gammaln(a) - value)
    # Differentiating that exponential multiplies it by the derivative of its exponent.
    by_xx = by_x * (a - x - by_x)
    by_ax = by_x * (log_x - digamma(a) - by_a)
    return Expansion(value, by_a, by_aa, by_x, by_xx, by_ax)


log_upper_gamma = with_expansion(_log_q, _log_q_expansion)
"""The function ``log Q(a, x)``, of `a` and ``log(x)``. It can be differentiated twice in both."""
