"""Logarithms and related functions, written so that XLA can vectorise them. The families' formulas are built on them.

On a CPU, XLA computes a 64-bit `exp` inline, but calls the C library once for each element for `log`, `log1p` and
`expm1`, at three to six times the cost. These versions are plain arithmetic, good to a few units in the last place.
Most have their derivative given by formula, which is cheaper and more accurate than differentiating that arithmetic.

Several functions choose between two formulas with `where`. The formula that is not chosen gets a harmless argument,
because a NaN or an infinity in it would otherwise leak into the derivatives.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def _polynomial(coefficients: Sequence[Fraction | int], x: Array) -> Array:
    """Evaluate a polynomial by Horner's rule. The constant coefficient comes first."""
    total = lax.full_like(x, float(coefficients[-1]))
    for coefficient in reversed(coefficients[:-1]):
        total = lax.add(lax.mul(total, x), np.float64(coefficient))
    return total


def _pade_of_log1p(order: int) -> tuple[list[Fraction], list[Fraction]]:
    """Return the coefficients of P and Q in the Padé approximant ``log(1 + u) = u P(u) / Q(u)`` of an order n.

    Q has the coefficients ``C(n, k)**2 / C(2n, k)``. P is the product of Q and the Taylor series of
    ``log(1 + u) / u``, cut off after n terms.
    """
    denominator = [Fraction(math.comb(order, k) ** 2, math.comb(2 * order, k)) for k in range(order + 1)]
    taylor = [Fraction((-1) ** k, k + 1) for k in range(order)]
    numerator = []
    for k in range(order):
        products = [denominator[k - j] * taylor[j] for j in range(k + 1)]
        numerator.append(sum(products, Fraction(0)))
    return numerator, denominator


# The approximant of order 8 is exact to rounding for 1 + u between sqrt(1/2) and sqrt(2).
_LOG_NUMERATOR, _LOG_DENOMINATOR = _pade_of_log1p(8)

# A positive 64-bit float is 2**exponent * (1 + fraction). Its low 52 bits hold the fraction, and the bits above them
# hold exponent + 1023.
_FRACTION_BITS = 52
_EXPONENT_BIAS = 1023
_BITS_OF_ONE = np.float64(1.0).view(np.int64)
_BITS_OF_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
_BITS_OF_TWO_TO_52 = np.float64(2.0**_FRACTION_BITS).view(np.int64)


def _mantissa_and_exponent(x: Array) -> tuple[Array, Array]:
    """Split a positive float into ``mantissa * 2**exponent``, with the mantissa between sqrt(1/2) and sqrt(2)."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    # This addition carries into the exponent's bits just when 1 + fraction is at least sqrt(2).
    carried = bits + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    biased_exponent = lax.shift_right_logical(carried, np.int64(_FRACTION_BITS))
    # Taking that exponent out of the bits, and putting the exponent of 1 in its place, divides by 2**exponent.
    mantissa = lax.bitcast_convert_type(bits - (biased_exponent << _FRACTION_BITS) + _BITS_OF_ONE, jnp.float64)
    # AVX2 cannot convert 64-bit integers to floats. But the last bit of the float 2**52 is worth 1, so writing a small
    # integer into its low bits gives the float 2**52 + that integer.
    offset_exponent = lax.bitcast_convert_type(biased_exponent | _BITS_OF_TWO_TO_52, jnp.float64)
    exponent = offset_exponent - (2.0**_FRACTION_BITS + _EXPONENT_BIAS)
    return mantissa, exponent


@jax.jit
def _log(x: Array, x_minus_one: Array) -> Array:
    """Compute ``log(x)`` as ``exponent * log(2) + log(1 + u)``, where ``1 + u`` is the mantissa of `x`."""
    mantissa, exponent = _mantissa_and_exponent(x)
    # Near 1, the mantissa is x itself, and the caller's x - 1 may have digits that x has lost.
    u = jnp.where(exponent == 0, x_minus_one, mantissa - 1)
    denominator = _polynomial(_LOG_DENOMINATOR, u)
    numerator = exponent * math.log(2) * denominator + u * _polynomial(_LOG_NUMERATOR, u)

    # The logarithm is minus infinity at 0, infinity at infinity, and NaN for a negative number or NaN.
    special_value = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    is_ordinary = (x > 0) & (x < jnp.inf)
    # Ending on a division stops XLA from copying the polynomials into every consumer of the result. A positive divisor
    # leaves the special values as they are.
    return jnp.where(is_ordinary, numerator, special_value) / jnp.where(denominator > 0, denominator, 1.0)


@jax.custom_jvp
def log_near_one(x: Array, x_minus_one: Array) -> Array:
    """Return ``log(x)``, for a caller who also knows ``x - 1`` to full precision. Derivatives flow through `x` only."""
    return _log(x, x_minus_one)


@log_near_one.defjvp
def _log_near_one_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The derivative of ``log(x)`` is ``1 / x``."""
    x, x_minus_one = primals
    dx, _ = tangents
    return log_near_one(x, x_minus_one), dx * (1 / x)


def log(x: Array | np.ndarray) -> Array:
    """Return the natural logarithm."""
    return log_near_one(x, x - 1)


def log1p(x: Array) -> Array:
    """Return ``log(1 + x)``, to full relative precision for small `x`."""
    return log_near_one(1 + x, x)


_LEAST_GUARDED_ARGUMENT = 1e-150
"""The second derivative of the logarithm is ``-1 / x**2``, which overflows a little below this."""


def guarded_log(x: Array) -> Array:
    """Return ``log(x)``, or a constant minus infinity where `x` is so small that the derivatives would overflow.

    A constant has derivatives of 0, so a caller can mask it out without leaving NaN in a gradient.
    """
    vanishing = x < _LEAST_GUARDED_ARGUMENT
    safe_x = jnp.where(vanishing, 1.0, x)
    return jnp.where(vanishing, -jnp.inf, log(safe_x))


_EXP_SERIES_RADIUS = 0.25
"""Nearer to 0 than this, ``exp(x) - 1`` loses digits by cancellation, so a dozen Taylor terms are used instead."""


def _exp_series(first_power: int, n_terms: int) -> list[Fraction]:
    """Return the Taylor coefficients ``1 / k!`` of the exponential function, from ``k = first_power`` on."""
    return [Fraction(1, math.factorial(first_power + k)) for k in range(n_terms)]


@jax.custom_jvp
def expm1(x: Array) -> Array:
    """Return ``exp(x) - 1``, to full relative precision for small `x`."""
    near_zero = jnp.abs(x) < _EXP_SERIES_RADIUS
    series = x * _polynomial(_exp_series(first_power=1, n_terms=12), x)
    return jnp.where(near_zero, series, jnp.exp(x) - 1)


@expm1.defjvp
def _expm1_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivative of ``exp(x) - 1`` is ``exp(x)``."""
    (x,) = primals
    (dx,) = tangents
    return expm1(x), dx * jnp.exp(x)


def exp_remainder(x: Array | np.ndarray, order: int) -> Array:
    """Return ``(exp(x) - 1) / x`` for order 1, and ``(exp(x) - 1 - x) / x**2`` for order 2.

    Both are smooth through 0, and so are their derivatives.
    """
    near_zero = jnp.abs(x) < _EXP_SERIES_RADIUS
    large_x = jnp.where(near_zero, 1.0, x)
    small_x = jnp.where(near_zero, x, 0.0)
    series = _polynomial(_exp_series(first_power=order, n_terms=11), small_x)
    # The factor order - 1 leaves the linear term in for order 1, and takes it off for order 2.
    remainder = jnp.exp(large_x) - 1 - (order - 1) * large_x
    return jnp.where(near_zero, series, remainder * (1 / large_x) ** order)


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """Return ``log(1 + exp(x))``. It is computed as ``max(x, 0) + log(1 + exp(-|x|))``, which cannot overflow."""
    positive = x > 0
    positive_part = jnp.where(positive, x, 0.0)
    minus_magnitude = jnp.where(positive, -x, x)
    return positive_part + log1p(jnp.exp(minus_magnitude))


@softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivative is ``exp(x) / (1 + exp(x))``, which is ``exp(x - softplus(x))``."""
    (x,) = primals
    (dx,) = tangents
    return softplus(x), dx * jnp.exp(x - softplus(x))


_FAR_TAIL = 20
"""Beyond this many standard deviations, `_MILLS_SERIES` is exact to rounding. `erfc` underflows at about 38."""

_MILLS_SERIES = [(-1) ** k * math.prod(range(1, 2 * k, 2)) for k in range(9)]
"""Far out, the normal survival function is ``density(z) / z * (1 - 1/z**2 + 3/z**4 - 15/z**6 + ...)``.

This is the asymptotic series of Mills's ratio (Abramowitz and Stegun, 26.2.12).
"""


@jax.custom_jvp
@jax.jit
def normal_cumulative_hazard(z: Array) -> Array:
    """Return ``-log S(z)`` for the standard normal survival function S, to full relative precision in both tails."""
    below_median = z < 0
    far_out = z > _FAR_TAIL
    smaller_tail = lax.erfc(jnp.abs(z) * math.sqrt(0.5)) / 2
    mills_series = _polynomial(_MILLS_SERIES, 1 / z**2)
    survival = jnp.where(below_median, 1 - smaller_tail, smaller_tail)

    # S is written as exp(-decay) * factor, so that one logarithm serves every case. Far out, exp(-decay) is the
    # density, which may underflow, and the factor is Mills's ratio. Elsewhere the decay is 0, and the factor is S.
    factor = jnp.where(far_out, mills_series, survival) / jnp.where(far_out, z, 1.0)
    decay = jnp.where(far_out, z**2 / 2 + LOG_ROOT_TWO_PI, 0.0)
    factor_minus_one = jnp.where(below_median, -smaller_tail, factor - 1)
    return decay - _log(factor, factor_minus_one)


@normal_cumulative_hazard.defjvp
def _normal_cumulative_hazard_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivative of a cumulative hazard H is the hazard, ``density / S = exp(H + log density)``."""
    (z,) = primals
    (dz,) = tangents
    cumulative_hazard = normal_cumulative_hazard(z)
    hazard = jnp.exp(cumulative_hazard - z**2 / 2 - LOG_ROOT_TWO_PI)
    return cumulative_hazard, dz * hazard
