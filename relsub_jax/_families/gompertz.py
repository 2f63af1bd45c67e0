"""The Gompertz family, whose hazard grows or decays exponentially with age."""

from collections.abc import Sequence
from typing import ClassVar, final

import jax.numpy as jnp

from relsub_jax._families.base import AbstractBuiltIn
from relsub_jax._families.elementary import exp_remainder
from relsub_jax._families.family import Working
from relsub_jax._families.parameters import declared, parameter
from relsub_jax._families.sample_summary import SampleSummary
from relsub_jax._families.traits import HazardFactor, Traits
from relsub_jax._runtime.arrays import Array

_SLIGHT_RISE = 0.5
"""Where the log hazard has changed by less than this since age 0, a formula that never divides by growth is used."""

_GREATEST_LOG_HAZARD = 500.0
"""The log hazard is capped here, which keeps infinity times zero out of the derivatives."""


@final
class Gompertz(AbstractBuiltIn):
    """The hazard is ``rate * exp(growth * t)``, with both per unit of time.

    A `growth` of 0 is the exponential. Under a negative one, a part of the units never fails.

    Examples
    --------
    >>> round(Gompertz(rate=0.001, growth=0.1).quantile(0.5), 2)
    42.53
    """

    rate: float | None = parameter("rate")
    growth: float | None = declared("growth")

    _traits: ClassVar = Traits(hazard_factor=HazardFactor("rate", 1))

    def _cumulative(self, working: Working, log_t: Array) -> Array:
        # Each formula gets harmless inputs where the other applies, so that neither leaves NaN in a gradient.
        log_rate, growth = working
        rise = growth * jnp.exp(log_t)
        is_slight = jnp.abs(rise) < _SLIGHT_RISE

        # H = rate * t * (exp(rise) - 1) / rise, which is smooth through a growth of 0.
        without_growth = jnp.exp(log_rate + jnp.where(is_slight, log_t, 0.0))
        if_slight = without_growth * exp_remainder(jnp.where(is_slight, rise, 0.0), 1)

        # H = (h - rate) / growth.
        log_hazard = log_rate + rise
        hazard = jnp.exp(jnp.where(log_hazard < _GREATEST_LOG_HAZARD, log_hazard, _GREATEST_LOG_HAZARD))
        otherwise = (hazard - jnp.exp(log_rate)) / jnp.where(is_slight, 1.0, growth)
        return jnp.where(is_slight, if_slight, otherwise)

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        # h = rate * exp(growth * t).
        log_rate, growth = working
        return self._cumulative(working, log_t), log_rate + growth * jnp.exp(log_t)

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        """Start from two growths, each with the rate at which as many failures are expected as were seen.

        Over the ages in the sample, the first raises the log hazard by the sample's Weibull shape. The second hardly
        raises it at all, and so is nearly the exponential.
        """
        xp = sample.xp
        _, given_growth = given
        oldest = xp.exp(sample.last)
        if given_growth is None:
            growth = xp.stack([sample.shape, xp.full_like(oldest, 1e-3)]) / oldest
        else:
            # The nudge keeps a fixed growth of 0 out of the denominator below.
            growth = given_growth + xp.full(1, 1e-9) / oldest
        greatest_rise = xp.maximum(growth * oldest, 0.0)

        def scaled_cumulative(log_t: Array) -> Array:
            """Give H at the rate ``exp(-greatest_rise)``, under which the hazard is at most 1 within the sample."""
            rise = growth[:, None] * xp.exp(log_t)[None]
            return xp.exp(-greatest_rise[:, None]) * xp.expm1(rise) / growth[:, None]

        log_rate = xp.log(sample.failures_or_tiny() / sample.exposure(scaled_cumulative)) - greatest_rise
        return log_rate, growth
