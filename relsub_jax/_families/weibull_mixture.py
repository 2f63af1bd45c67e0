"""A mixture of two Weibull populations."""

import itertools
from collections.abc import Sequence
from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from relsub_jax._families.base import AbstractBuiltIn
from relsub_jax._families.elementary import expm1, guarded_log, log_near_one
from relsub_jax._families.family import Working
from relsub_jax._families.limited_failure import NARROWEST, defect_starts
from relsub_jax._families.parameters import parameter
from relsub_jax._families.sample_summary import SampleSummary
from relsub_jax._families.traits import LocationScale, Mixture, Traits
from relsub_jax._families.weibull import standardise
from relsub_jax._runtime.arrays import Array

_STARTS = np.array(
    [
        *itertools.product((0.05, 0.15, 0.3, 0.5), (0.7, 1.5, 4.0), (1.0, 2.5)),
        *itertools.product((0.02, 0.1, 0.25, 0.4, 0.6, 0.8), (1.0, 3.0), (0.4, 6.0)),
    ]
)
"""The share of the failures that come before the first part's scale, and both shapes over that of one Weibull."""


@final
class WeibullMixture(AbstractBuiltIn):
    """Two populations with Weibull lives. Part 1 has the share `pi` of the units and, in a fit, the smaller scale.

    Examples
    --------
    >>> round(WeibullMixture(pi=0.2, shape1=1, scale1=10, shape2=1, scale2=100).mean(), 6)
    82.0
    """

    pi: float | None = parameter("probability")
    shape1: float | None = parameter("positive")
    scale1: float | None = parameter("time")
    shape2: float | None = parameter("positive")
    scale2: float | None = parameter("time")
    _traits: ClassVar = Traits(
        location_scales=(LocationScale("scale1", "shape1"), LocationScale("scale2", "shape2")),
        shape_limits={"shape1": NARROWEST, "shape2": NARROWEST},
        mixture=Mixture(gain_by_chance=6.0, has_interchangeable_parts=True),
    )

    def _cumulative(self, working: Working, log_t: Array) -> Array:
        return self._hazards(working, log_t)[0]

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        shares = jax.nn.sigmoid(working[0]), jax.nn.sigmoid(-working[0])
        # The cap keeps infinity times zero out of the derivatives, and so does making a part with no units a copy.
        z = [jnp.where(z < 300, z, 300.0) for z in (standardise(working[i], working[i + 1], log_t) for i in (1, 3))]
        own = [jnp.exp(jnp.where(shares[i] > 0, z[i], z[1 - i])) for i in (0, 1)]
        # Measured from the lesser cumulative hazard, survival never underflows.
        least = stop_gradient(jnp.minimum(*own))
        running = [share * jnp.exp(least - hazard) for share, hazard in zip(shares, own, strict=True)]
        lost = stop_gradient(shares[0] * expm1(least - own[0]) + shares[1] * expm1(least - own[1]))
        log_running = log_near_one(running[0] + running[1], lost)
        failing = running[0] * own[0] * jnp.exp(working[1]) + running[1] * own[1] * jnp.exp(working[3])
        return least - log_running, guarded_log(failing) - log_running - log_t

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        xp, (place, first, second) = sample.xp, _STARTS.T
        share = np.minimum(1.6 * place, 0.9)
        early = defect_starts(sample, given, sample.shape * first * 1.5, sample.failure_quantiles(place), share)
        shape = sample.shape * second if given[3] is None else xp.full(len(place), xp.exp(given[3]))
        return *early, xp.log(shape), xp.maximum(sample.log_scale(shape, 1 - share), early[2] + 0.05)
