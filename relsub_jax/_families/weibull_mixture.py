"""A mixture of two Weibull populations.

Survival is ``pi * exp(-H1) + (1 - pi) * exp(-H2)``, where H1 and H2 are the cumulative hazards of the two parts. Each
unit belongs to one part. That differs from `GLFP`, in which a unit with the defect may also wear out.
"""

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
from relsub_jax._families.limited_failure import GREATEST_Z, NARROWEST, defect_starts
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
"""Each row is a start. The columns are the share of the failures that come before the first part's scale, and a factor
for each part's shape, which multiplies the shape of a single Weibull for the whole sample. The values were chosen by
trial."""

_LEAST_LOG_SCALE_GAP = 0.05
"""In every start, the second part's log scale is at least this far above the first's."""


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
        cumulative, _ = self._hazards(working, log_t)
        return cumulative

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        logit_pi, log_shape1, log_scale1, log_shape2, log_scale2 = working
        share1 = jax.nn.sigmoid(logit_pi)
        share2 = jax.nn.sigmoid(-logit_pi)
        z1 = _capped(standardise(log_shape1, log_scale1, log_t))
        z2 = _capped(standardise(log_shape2, log_scale2, log_t))
        # A part with no units is made a copy of the other, which keeps infinity times zero out of the derivatives.
        cumulative1 = jnp.exp(jnp.where(share1 > 0, z1, z2))
        cumulative2 = jnp.exp(jnp.where(share2 > 0, z2, z1))

        # The survivors of each part are multiplied by exp(least), so that their sum never underflows.
        least = stop_gradient(jnp.minimum(cumulative1, cumulative2))
        survivors1 = share1 * jnp.exp(least - cumulative1)
        survivors2 = share2 * jnp.exp(least - cumulative2)
        survivors_minus_one = stop_gradient(share1 * expm1(least - cumulative1) + share2 * expm1(least - cumulative2))
        log_survivors = log_near_one(survivors1 + survivors2, survivors_minus_one)

        # The hazard is the mean of the parts' hazards over the survivors, and each part has t * h = shape * H.
        failing = survivors1 * cumulative1 * jnp.exp(log_shape1) + survivors2 * cumulative2 * jnp.exp(log_shape2)
        return least - log_survivors, guarded_log(failing) - log_survivors - log_t

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        """Start from each row of `_STARTS`. The first part is sized as a defect, and the second takes the rest."""
        xp = sample.xp
        _, _, _, given_log_shape2, _ = given
        share_before_scale, shape_factor1, shape_factor2 = _STARTS.T

        # 63% of a part's failures come before its scale, or 1 in 1.6. A tenth of all are always left to the second.
        failure_share1 = np.minimum(1.6 * share_before_scale, 0.9)
        # One part is less spread than the whole sample, and so has a steeper shape.
        shape1 = sample.shape * shape_factor1 * 1.5
        log_scale1 = sample.failure_quantiles(share_before_scale)
        logit_pi, log_shape1, log_scale1 = defect_starts(sample, given, shape1, log_scale1, failure_share1)

        if given_log_shape2 is None:
            shape2 = sample.shape * shape_factor2
        else:
            shape2 = xp.full(len(_STARTS), xp.exp(given_log_shape2))
        log_scale2 = xp.maximum(sample.log_scale(shape2, 1 - failure_share1), log_scale1 + _LEAST_LOG_SCALE_GAP)
        return logit_pi, log_shape1, log_scale1, xp.log(shape2), log_scale2


def _capped(z: Array) -> Array:
    """Cap a part's log cumulative hazard at `GREATEST_Z`."""
    return jnp.where(z < GREATEST_Z, z, GREATEST_Z)
