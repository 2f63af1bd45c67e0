"""The generalised gamma family, in Prentice's form.

Its tails are incomplete gamma functions of shape ``1 / q**2``, which no series reaches as q nears 0. So they are
integrals of the density instead, by Gauss's rule. The density is analytic in q, and its logarithm is concave.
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

_NODES = 28
_FALL = 32.0
"""A tail is integrated until the log density has fallen this far."""
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


def _log_constant(q: Array) -> Array:
    """The log density at the mode: the normal's, less the error of Stirling's formula for ``gamma(1 / q**2)``."""
    small = q * q < 0.08
    k = 1 / jnp.where(small, 1.0, q * q)
    series = sum(c * q ** (4 * j + 2) for j, c in enumerate(_STIRLING))
    return -jnp.where(small, LOG_ROOT_TWO_PI + series, lax.lgamma(k) - (k - 0.5) * jnp.log(k) + k)


def _fall(q: Array, w: Array) -> Array:
    """Of the log density, from the mode at 0 to w."""
    return w * w * exp_remainder(q * w, 2)


def _reach(q: Array, slope: Array, bend: Array) -> Array:
    """An upper bound on the step in which ``slope * step + bend * _fall(q, step)`` reaches `_FALL`."""
    fall, size = _FALL / jnp.maximum(bend, 1e-100), jnp.maximum(jnp.abs(q), 1e-3)
    long = (size * fall + jnp.sqrt((size * fall) ** 2 + 8 * fall)) / 2
    short = jnp.log1p(size * size * fall + size * jnp.sqrt(2 * fall)) / size
    return jnp.minimum(_FALL / jnp.abs(slope), jnp.where(q > 0, short, long))


def _tail_over_density(q: Array, w: Array) -> jax.Array:
    """The integral of the density from w >= 0 on, over the density at w."""
    slope, bend = w * exp_remainder(q * w, 1), jnp.exp(q * w)
    reach = _reach(*map(lax.stop_gradient, (q, slope, bend)))
    # The nodes spread out geometrically, from the width of the density's sharpest feature.
    width = jnp.minimum(reach / 6, 1 / lax.stop_gradient(jnp.abs(q)))
    growth = log(1 + reach / width) / 2

    def add(total: jax.Array, node: Array) -> tuple[jax.Array, None]:
        shifted = width * jnp.exp(growth * (1 + node[0]))
        step = shifted - width
        return total + node[1] * shifted * jnp.exp(-slope * step - bend * _fall(q, step)), None

    return growth * lax.scan(add, 0 * growth, np.transpose(np.polynomial.legendre.leggauss(_NODES)))[0]


def _log_ratio(q: Array, w: Array) -> jax.Array:
    return log(_tail_over_density(q, w))


def _expansion(q: jax.Array, w: jax.Array) -> Expansion:
    """Only the derivatives by q need integrals of their own."""
    value, by_q, by_qq = twice_differentiated(lambda at: _log_ratio(at, w), q)
    slope, slope_by_q = jax.jvp(lambda at: w * exp_remainder(at * w, 1), (q,), (jnp.ones_like(q),))
    hazard = jnp.exp(-value)
    by_w = slope - hazard
    return Expansion(value, by_q, by_qq, by_w, jnp.exp(q * w) + hazard * by_w, slope_by_q + hazard * by_q)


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
        return self._hazards(working, log_t)[0]

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        w, q = standardise(-working[1], working[0], log_t), working[2]
        # The cap keeps infinity times zero out of the derivatives.
        w = jnp.where(q * w < 200, w, 200 / jnp.where(q * w < 200, 1.0, q))
        late, log_density = w > 0, _log_constant(q) - _fall(q, w)
        side = jnp.where(late, 1.0, -1.0)
        log_ratio = _log_tail_over_density(side * q, side * w)
        early = -log1p(-jnp.where(late, 0.0, jnp.exp(log_density + log_ratio)))
        log_hazard = jnp.where(late, -log_ratio, log_density + early)
        return jnp.where(late, log_hazard - log_density, early), log_hazard - working[1] - log_t

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        xp = sample.xp
        log_shape, log_scale = weibull_starts(sample, None if given[1] is None else -given[1])
        which, wider = np.array([0, 0, -1]), np.array([0, 1, 1]) * math.log(2)
        return log_scale[which], wider - log_shape[which], xp.array([1.0, -0.3, 0.0])
