"""Logarithms and their relatives, in a form that XLA vectorises.

On a CPU, XLA computes a 64-bit `exp` inline but calls the C library once an element for `log`, `log1p` and `expm1`, at
three to six times the cost. These versions are plain arithmetic, good to a few units in the last place.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The [8/8] Padé approximant of log(1 + u) is exact to rounding for 1 + u between sqrt(1/2) and sqrt(2).
_ORDER = 8
_BELOW = [Fraction(math.comb(_ORDER, k) ** 2, math.comb(2 * _ORDER, k)) for k in range(_ORDER + 1)]
_ABOVE = [sum(_BELOW[k - j] * Fraction((-1) ** j, j + 1) for j in range(k + 1)) for k in range(_ORDER)]
_EXPM1 = [Fraction(1, math.factorial(k + 1)) for k in range(12)]
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_ONE, _ROOT_HALF, _TWO_TO_52 = np.array([1.0, math.sqrt(0.5), 2.0**52]).view(np.int64)


def _polynomial(coefficients: Sequence[Fraction | int], x: Array) -> Array:
    total = lax.full_like(x, float(coefficients[-1]))
    for coefficient in reversed(coefficients[:-1]):
        total = lax.add(lax.mul(total, x), np.float64(coefficient))
    return total


@jax.jit
def _log(x: Array, x_minus_one: Array) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    biased = lax.shift_right_logical(bits + (_ONE - _ROOT_HALF), np.int64(52))
    mantissa = lax.bitcast_convert_type(bits - (biased << 52) + _ONE, jnp.float64)
    # AVX2 cannot convert 64-bit integers to floats, so the exponent is read as the low bits of a large float.
    exponent = lax.bitcast_convert_type(biased | _TWO_TO_52, jnp.float64) - (2.0**52 + 1023)
    u = jnp.where(exponent == 0, x_minus_one, mantissa - 1)
    below = _polynomial(_BELOW, u)
    above = exponent * math.log(2) * below + u * _polynomial(_ABOVE, u)
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    # Ending on a division stops XLA from copying the polynomials into every consumer of the result.
    return jnp.where((x > 0) & (x < jnp.inf), above, special) / jnp.where(below > 0, below, 1.0)


@jax.custom_jvp
def log_near_one(x: Array, x_minus_one: Array) -> Array:
    """``log(x)``, for a caller who knows ``x - 1`` to full precision as well. Derivatives flow through `x`."""
    return _log(x, x_minus_one)


log_near_one.defjvp(lambda primals, tangents: (log_near_one(*primals), tangents[0] * (1 / primals[0])))


def log(x: Array | np.ndarray) -> Array:
    return log_near_one(x, x - 1)


def log1p(x: Array) -> Array:
    return log_near_one(1 + x, x)


def guarded_log(x: Array) -> Array:
    """``log(x)``, but a constant minus infinity where its derivatives would overflow, so that a mask can remove it."""
    vanishing = x < 1e-150
    return jnp.where(vanishing, -jnp.inf, log(jnp.where(vanishing, 1.0, x)))


@jax.custom_jvp
def expm1(x: Array) -> Array:
    return jnp.where(jnp.abs(x) < 0.25, x * _polynomial(_EXPM1, x), jnp.exp(x) - 1)


expm1.defjvp(lambda primals, tangents: (expm1(*primals), tangents[0] * jnp.exp(primals[0])))


def exp_remainder(x: Array | np.ndarray, order: int) -> Array:
    """``(exp(x) - 1) / x`` for order 1, and ``(exp(x) - 1 - x) / x**2`` for order 2. Both are smooth through 0."""
    near = jnp.abs(x) < 0.25
    far = jnp.where(near, 1.0, x)
    series = _polynomial([Fraction(1, math.factorial(k + order)) for k in range(11)], jnp.where(near, x, 0.0))
    return jnp.where(near, series, (jnp.exp(far) - 1 - (order - 1) * far) * (1 / far) ** order)


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """``log(1 + exp(x))``."""
    positive = x > 0
    return jnp.where(positive, x, 0.0) + log1p(jnp.exp(jnp.where(positive, -x, x)))


softplus.defjvp(lambda primals, tangents: (softplus(*primals), tangents[0] * jnp.exp(primals[0] - softplus(*primals))))


@jax.custom_jvp
@jax.jit
def normal_cumulative_hazard(z: Array) -> Array:
    """Minus the logarithm of the standard normal survival function, to full relative precision in both tails."""
    early, far = z < 0, z > 20
    tail = lax.erfc(jnp.abs(z) * math.sqrt(0.5)) / 2
    # Far out, the tail is the density times Mills's ratio, from its asymptotic series.
    ratio = _polynomial([(-1) ** k * math.prod(range(1, 2 * k, 2)) for k in range(9)], 1 / z**2)
    factor = jnp.where(far, ratio, jnp.where(early, 1 - tail, tail)) / jnp.where(far, z, 1.0)
    return jnp.where(far, z**2 / 2 + LOG_ROOT_TWO_PI, 0.0) - _log(factor, jnp.where(early, -tail, factor - 1))


@normal_cumulative_hazard.defjvp
def _normal_hazard(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    cumulative = normal_cumulative_hazard(*primals)
    return cumulative, tangents[0] * jnp.exp(cumulative - primals[0] ** 2 / 2 - LOG_ROOT_TWO_PI)
