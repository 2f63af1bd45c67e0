"""The Gompertz family."""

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
        log_rate, growth = working
        rise = growth * jnp.exp(log_t)
        near = jnp.abs(rise) < 0.5
        slight = jnp.exp(log_rate + jnp.where(near, log_t, 0.0)) * exp_remainder(jnp.where(near, rise, 0.0), 1)
        # The cap keeps infinity times zero out of the derivatives.
        hazard = jnp.exp(jnp.where(log_rate + rise < 500, log_rate + rise, 500.0))
        return jnp.where(near, slight, (hazard - jnp.exp(log_rate)) / jnp.where(near, 1.0, growth))

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        return self._cumulative(working, log_t), working[0] + working[1] * jnp.exp(log_t)

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        xp, oldest = sample.xp, sample.xp.exp(sample.last)
        growth = (
            xp.stack([sample.shape, 1e-3 + 0 * oldest]) / oldest
            if given[1] is None
            else given[1] + xp.full(1, 1e-9) / oldest
        )
        top = xp.maximum(growth * oldest, 0.0)
        exposure = sample.exposure(
            lambda age: xp.exp(-top[:, None]) * xp.expm1(growth[:, None] * xp.exp(age)[None]) / growth[:, None]
        )
        return xp.log(xp.maximum(sample.n_failed, 1e-300) / exposure) - top, growth
