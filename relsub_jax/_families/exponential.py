"""The exponential family, whose units fail at the same rate at every age."""

from collections.abc import Sequence
from typing import ClassVar, final

import jax.numpy as jnp

from relsub_jax._families.base import AbstractBuiltIn
from relsub_jax._families.family import Working
from relsub_jax._families.parameters import parameter
from relsub_jax._families.sample_summary import SampleSummary
from relsub_jax._families.traits import HazardFactor, Traits
from relsub_jax._runtime.arrays import Array


@final
class Exponential(AbstractBuiltIn):
    """A constant hazard: survival is ``exp(-rate * t)``, with `rate` per unit of time.

    Examples
    --------
    >>> round(Exponential(rate=0.25).mean(), 6)
    4.0
    """

    rate: float | None = parameter("rate")

    _traits: ClassVar = Traits(hazard_factor=HazardFactor("rate", 1))

    def _cumulative(self, working: Working, log_t: Array) -> Array:
        # H = rate * t.
        (log_rate,) = working
        return jnp.exp(log_rate + log_t)

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        # h = rate.
        (log_rate,) = working
        return self._cumulative(working, log_t), jnp.broadcast_to(log_rate, log_t.shape)

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        """Start at the number of failures over the total time on test, which is the estimate for exact ages."""
        log_rate = -sample.log_scale(1.0)[None]
        return (log_rate,)
