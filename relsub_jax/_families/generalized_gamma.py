"""The generalised gamma family, in Prentice's form.

With ``k = 1 / q**2``, the standardised log age ``w = (log(t) - mu) / sigma`` has the density

    f(w) = |q| * k**k / gamma(k) * exp(k * (q * w - exp(q * w))) = f(0) * exp(-fall(q, w)),

where ``fall(q, w) = (exp(q * w) - 1 - q * w) / q**2``. At q = 0 the fall is ``w**2 / 2``, which is the normal's.

The tails are incomplete gamma functions of shape k, which no series reaches as q nears 0. So they are integrals of the
density instead, by Gauss's rule. That works well because the density is analytic in q, and its logarithm is concave.
"""

import math
from collections.abc import Sequence
from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from relsub_jax._families.base import AbstractBuiltIn
from relsub_jax._families.elementary import LOG_ROOT_TWO_PI, exp_remainder, log, log1p
from relsub_jax._families.family import Working
from relsub_jax._families.incomplete_gamma import Expansion, twice_differentiated, with_expansion
from relsub_jax._families.parameters import parameter
from relsub_jax._families.sample_summary import SampleSummary
from relsub_jax._families.traits import STEEPEST, LocationScale, Traits
from relsub_jax._families.weibull import standardise, weibull_starts
from relsub_jax._runtime.arrays import Array

_N_NODES = 28
"""The Gauss-Legendre rule for a tail has this many nodes."""

_NEGLIGIBLE_FALL = 32.0
"""A tail is integrated until the log density has fallen this far, which leaves out about 1e-14 of it."""

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
"""The error of Stirling's formula for ``log(gamma(k))`` is a series in 1 / k, 1 / k**3, ... with these coefficients."""

_STIRLING_RANGE = 0.08
"""The series is used where ``q**2`` is below this. There the direct formula is a small difference of large terms."""

_GREATEST_EXPONENT = 200
"""``q * w`` is capped here, which keeps infinity times zero out of the derivatives."""


def _log_density_at_peak(q: Array) -> Array:
    """Give ``log(f(0))``. It is the standard normal's, less the error of Stirling's formula for ``log(gamma(k))``."""
    is_small = q * q < _STIRLING_RANGE
    k = 1 / jnp.where(is_small, 1.0, q * q)
    stirling_error = sum(coefficient * q ** (4 * j + 2) for j, coefficient in enumerate(_STIRLING))
    by_series = LOG_ROOT_TWO_PI + stirling_error
    directly = lax.lgamma(k) - (k - 0.5) * jnp.log(k) + k
    return -jnp.where(is_small, by_series, directly)


def _fall(q: Array, w: Array) -> Array:
    """Give the fall of the log density from its peak at 0 to `w`."""
    return w * w * exp_remainder(q * w, 2)


def _fall_slope(q: Array, w: Array) -> Array:
    """Give the derivative of `_fall` by `w`, which is ``(exp(q * w) - 1) / q``."""
    return w * exp_remainder(q * w, 1)


def _tail_length(q: Array, slope: Array, bend: Array) -> Array:
    """Give an upper bound on the step in which ``slope * step + bend * _fall(q, step)`` reaches `_NEGLIGIBLE_FALL`.

    Neither term is negative, so the bound is the shorter of the steps in which each would get there alone.
    """
    fall = _NEGLIGIBLE_FALL / jnp.maximum(bend, 1e-100)
    size = jnp.maximum(jnp.abs(q), 1e-3)
    # For q <= 0, _fall(q, step) is at least step**2 / (2 + |q| * step), which gives a quadratic equation.
    if_negative = (size * fall + jnp.sqrt((size * fall) ** 2 + 8 * fall)) / 2
    # For q > 0, the root of exp(x) - 1 - x = c is at most log(1 + c + sqrt(2 * c)), with x = q * step.
    if_positive = jnp.log1p(size * size * fall + size * jnp.sqrt(2 * fall)) / size
    return jnp.minimum(_NEGLIGIBLE_FALL / jnp.abs(slope), jnp.where(q > 0, if_positive, if_negative))


def _tail_over_density(q: Array, w: Array) -> jax.Array:
    """Give the integral of the density from ``w >= 0`` on, over the density at `w`."""
    # f(w + step) / f(w) = exp(-slope * step - bend * fall(q, step)), with the fall's first two derivatives at w.
    slope = _fall_slope(q, w)
    bend = jnp.exp(q * w)
    # The integral does not depend on where the nodes lie, so no derivative flows through their places.
    length = _tail_length(lax.stop_gradient(q), lax.stop_gradient(slope), lax.stop_gradient(bend))
    # The nodes spread out geometrically, from the width of the density's sharpest feature. As x goes from -1 to 1,
    # step = width * (exp(growth * (1 + x)) - 1) goes from 0 to the length, with the derivative growth * (step + width).
    width = jnp.minimum(length / 6, 1 / lax.stop_gradient(jnp.abs(q)))
    growth = log(1 + length / width) / 2

    def add_node(total: jax.Array, node: Array) -> tuple[jax.Array, None]:
        x, weight = node
        step_plus_width = width * jnp.exp(growth * (1 + x))
        step = step_plus_width - width
        return total + weight * step_plus_width * jnp.exp(-slope * step - bend * _fall(q, step)), None

    nodes = np.transpose(np.polynomial.legendre.leggauss(_N_NODES))
    total, _ = lax.scan(add_node, 0 * growth, nodes)
    return growth * total


def _log_ratio(q: Array, w: Array) -> jax.Array:
    """Give the logarithm of `_tail_over_density`."""
    return log(_tail_over_density(q, w))


def _expansion(q: jax.Array, w: jax.Array) -> Expansion:
    """Give `_log_ratio` with its first and second derivatives. Only the derivatives by `q` alone need more integrals.

    The ratio is one over the hazard of w, so the derivative of its logarithm by w is the fall's slope less that
    hazard. The other two follow by differentiating that again.
    """
    value, by_q, by_qq = twice_differentiated(lambda at: _log_ratio(at, w), q)
    slope, slope_by_q = jax.jvp(lambda at: _fall_slope(at, w), (q,), (jnp.ones_like(q),))
    hazard = jnp.exp(-value)
    by_w = slope - hazard
    by_ww = jnp.exp(q * w) + hazard * by_w
    by_qw = slope_by_q + hazard * by_q
    return Expansion(value, by_q, by_qq, by_w, by_ww, by_qw)


_log_tail_over_density = with_expansion(_log_ratio, _expansion)


@final
class GeneralizedGamma(AbstractBuiltIn):
    """Prentice's form: ``exp(q * (log(life) - mu) / sigma) / q**2`` has the gamma law of shape ``1 / q**2``.

    `q` may have either sign. At 1 this is a Weibull, at 0 a lognormal, and at `sigma` a gamma.

    Examples
    --------
    >>> round(GeneralizedGamma(mu=0, sigma=1, q=0).survival(1), 6)
    0.5
    """

    mu: float | None = parameter("log_time")
    sigma: float | None = parameter("positive")
    q: float | None = parameter("real")

    _traits: ClassVar = Traits(
        location_scales=(LocationScale("mu", "sigma", -1),),
        shape_limits={"sigma": STEEPEST, "q": 20.0},
    )

    def _cumulative(self, working: Working, log_t: Array) -> Array:
        cumulative, _ = self._hazards(working, log_t)
        return cumulative

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        mu, log_sigma, q = working
        w = standardise(-log_sigma, mu, log_t)
        is_below_cap = q * w < _GREATEST_EXPONENT
        w = jnp.where(is_below_cap, w, _GREATEST_EXPONENT / jnp.where(is_below_cap, 1.0, q))
        log_density = _log_density_at_peak(q) - _fall(q, w)

        # The tail that leads away from the density's peak is integrated. The lower tail of (q, w) is the upper one of
        # (-q, -w).
        is_late = w > 0
        side = jnp.where(is_late, 1.0, -1.0)
        log_ratio = _log_tail_over_density(side * q, side * w)

        # Before the peak the tail is the fraction failed, so H = -log(1 - tail), and the hazard of w is f * exp(H).
        # After it the tail is the survival, so the hazard of w is f / tail, and H = log(hazard / f).
        early_cumulative = -log1p(-jnp.where(is_late, 0.0, jnp.exp(log_density + log_ratio)))
        log_hazard_of_w = jnp.where(is_late, -log_ratio, log_density + early_cumulative)
        cumulative = jnp.where(is_late, log_hazard_of_w - log_density, early_cumulative)
        # dw/dt = 1 / (sigma * t).
        return cumulative, log_hazard_of_w - log_sigma - log_t

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        """Start from a Weibull (q = 1), a law with a heavier tail than a lognormal (q = -0.3) and a lognormal (q = 0).

        The first two come from the Weibull's first start, and the third from its last. For the Weibull `sigma` is 1
        over the shape. For the others it is 2 over the shape, as in `LogNormal`.
        """
        _, given_log_sigma, _ = given
        given_log_shape = None if given_log_sigma is None else -given_log_sigma
        log_shape, log_scale = weibull_starts(sample, given_log_shape)
        q = sample.xp.array([1.0, -0.3, 0.0])
        weibull_start = np.array([0, 0, -1])
        log_widening = np.array([0.0, math.log(2), math.log(2)])
        return log_scale[weibull_start], log_widening - log_shape[weibull_start], q
