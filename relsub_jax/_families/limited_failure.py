"""The limited failure populations, in which a defect strikes only a fraction of the units.

In `LFP` the other units never fail, and in `GLFP` all units also wear out. Such a likelihood may have several maxima,
so both families start from many guesses at when the defect shows.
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
from relsub_jax._families.parameters import parameter, to_natural, to_working
from relsub_jax._families.sample_summary import SampleSummary
from relsub_jax._families.traits import LocationScale, Mixture, Traits
from relsub_jax._families.weibull import standardise
from relsub_jax._runtime.arrays import Array

NARROWEST = 6.5
"""The greatest log shape of a failure mode, which is a shape of about 665. It was chosen by trial.

The likelihood grows without bound as a failure mode narrows on to one failure. A solver that passes this limit is
assumed to be doing so, and is stopped as diverged.
"""

GREATEST_Z = 300.0
"""The cap on ``z = shape * log(t / scale)`` for a defect, and for each part of a `WeibullMixture`.

The units concerned have all failed long before, and the cap keeps infinity times zero out of the derivatives. The wear
mode of `GLFP` is not capped.
"""

_GREATEST_STARTING_FRACTION = 0.8
"""No start gives the defect to more of the units than this, since near 1 the likelihood is flat in the logit."""

_GLFP_STARTS = np.array(
    [
        # The wear causes over half of the failures.
        *itertools.product((0.05, 0.3, 0.65, 0.9), (0.5, 1.5, 6.0), (0.8, 3.0), (0.6,)),
        # The wear causes nearly all, and the defect may be a narrow cluster anywhere among them.
        *itertools.product((0.01, 0.15, 0.45, 0.8, 0.97), (1.0, 3.0, 20.0), (0.5, 1.5), (0.9,)),
        # The defect causes most, and a steep wear causes the last few.
        *itertools.product((0.3, 0.65, 0.95), (0.5, 1.2), (6.0, 30.0), (0.1,)),
    ]
)
"""Each row is a start. The columns are the share of the failures that come before the defect's scale, the defect's
shape, the wear's shape, and the share of the failures that the wear causes. The values were chosen by trial."""


class _Defect:
    """A Weibull failure mode that the fraction ``pi`` of the units has, evaluated at some log ages."""

    z: Array
    """The logarithm of `weibull_cumulative`."""
    weibull_cumulative: Array
    """The cumulative hazard of a unit that has the defect, which is ``(t / scale) ** shape``."""
    defective_survivors: Array
    """The fraction of all units that have the defect and have not yet failed of it."""
    survival: Array
    """The fraction of all units that have not failed of the defect: ``1 - pi + pi * exp(-weibull_cumulative)``."""
    cumulative: Array
    """The defect's cumulative hazard in the whole population, which is ``-log(survival)``."""

    def __init__(self, logit_pi: Array, log_shape: Array, log_scale: Array, log_t: Array) -> None:
        z = standardise(log_shape, log_scale, log_t)
        self.z = jnp.where(z < GREATEST_Z, z, GREATEST_Z)
        self.weibull_cumulative = jnp.exp(self.z)
        pi = jax.nn.sigmoid(logit_pi)
        self.defective_survivors = pi * jnp.exp(-self.weibull_cumulative)
        self.survival = jax.nn.sigmoid(-logit_pi) + self.defective_survivors
        # This keeps the logarithm precise while few have failed. Derivatives flow through the survival alone.
        survival_minus_one = stop_gradient(pi) * expm1(-stop_gradient(self.weibull_cumulative))
        self.cumulative = -log_near_one(self.survival, survival_minus_one)


def defect_starts(
    sample: SampleSummary, given: Sequence[Array | None], shape: Array, log_scale: Array, share: Array | float
) -> Working:
    """Give the working values of a defect's fraction, shape and scale in several starts.

    Each start has about the shape and log scale asked for, and the fraction at which the defect accounts for `share`
    of the failures. `given` begins with the fixed working values, or None, of the fraction and the shape.
    """
    xp = sample.xp
    given_logit_pi, given_log_shape = given[:2]
    if given_log_shape is not None:
        shape = xp.full(shape.shape, xp.exp(given_log_shape))

    def fraction_struck(log_t: Array) -> Array:
        """Give the Weibull distribution function of each start. The cap only prevents an overflow."""
        z = shape[:, None] * (log_t[None] - log_scale[:, None])
        return -xp.expm1(-xp.exp(xp.minimum(z, 50.0)))

    # The fraction is the defect's failures over the number that would be expected if every unit had it.
    pi = xp.maximum(share * sample.n_failed, 1e-9) / xp.maximum(sample.exposure(fraction_struck), 1e-9)
    if given_logit_pi is not None:
        # A fixed fraction that is too large for the failures seen must strike later. Early on, the fraction failed is
        # pi * (t / scale) ** shape, so a factor on pi is offset by that factor to the power 1 / shape on the scale.
        log_excess = xp.clip(xp.log(to_natural("probability", given_logit_pi) / pi), 0.0, 50.0)
        log_scale = log_scale + log_excess / shape
    logit_pi = to_working("probability", xp.minimum(pi, _GREATEST_STARTING_FRACTION))
    return logit_pi, xp.log(shape), log_scale


@final
class LFP(AbstractBuiltIn):
    """A limited failure population: the fraction `pi` has Weibull lives, and the rest never fail.

    Examples
    --------
    >>> round(LFP(pi=0.01, shape=0.5, scale=30).survival(1e9), 6)
    0.99
    """

    pi: float | None = parameter("probability")
    shape: float | None = parameter("positive")
    scale: float | None = parameter("time")

    _traits: ClassVar = Traits(
        location_scales=(LocationScale("scale", "shape"),),
        shape_limits={"shape": NARROWEST},
        mixture=Mixture(gain_by_chance=2.7),
    )

    def _cumulative(self, working: Working, log_t: Array) -> Array:
        logit_pi, log_shape, log_scale = working
        return _Defect(logit_pi, log_shape, log_scale, log_t).cumulative

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        # h = density * exp(H), where the density is pi times the Weibull's: pi * shape * exp(z - exp(z)) / t.
        logit_pi, log_shape, log_scale = working
        defect = _Defect(logit_pi, log_shape, log_scale, log_t)
        log_density = jax.nn.log_sigmoid(logit_pi) + log_shape + defect.z - defect.weibull_cumulative - log_t
        return defect.cumulative, log_density + defect.cumulative

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        """Start from four scales, each with the sample's shape and with a flatter or a steeper one.

        If the defect has run its course, its scale is the age by which 63% of the failures had come. If it has not,
        the oldest age is a better guess. The other two scales look for an early and a late cluster of failures.
        """
        xp = sample.xp
        four_log_scales = xp.append(sample.failure_quantiles((0.63, 0.2, 0.9)), sample.last)
        usual, early, late, oldest = range(4)
        log_scale = four_log_scales[np.array([usual, usual, oldest, oldest, early, early, late, late])]
        shape = sample.shape * np.array([1, 0.3, 1, 0.3, 1, 4, 1, 4])
        return defect_starts(sample, given, shape, log_scale, share=1.0)


@final
class GLFP(AbstractBuiltIn):
    """A generalised limited failure population: two competing Weibull modes, of which only some units have the first.

    Survival is ``(1 - pi * F1(t)) * (1 - F2(t))``, where ``F1`` and ``F2`` are Weibull distribution functions.

    Examples
    --------
    >>> law = GLFP(pi=0.05, shape1=0.5, scale1=100, shape2=3, scale2=10_000)
    >>> round(law.quantile(0.1))
    3784
    """

    pi: float | None = parameter("probability")
    shape1: float | None = parameter("positive")
    scale1: float | None = parameter("time")
    shape2: float | None = parameter("positive")
    scale2: float | None = parameter("time")

    _traits: ClassVar = Traits(
        location_scales=(LocationScale("scale1", "shape1"), LocationScale("scale2", "shape2")),
        shape_limits={"shape1": NARROWEST, "shape2": NARROWEST},
        mixture=Mixture(gain_by_chance=6.0),
    )

    def _cumulative(self, working: Working, log_t: Array) -> Array:
        # The modes compete, so their cumulative hazards add.
        logit_pi, log_shape1, log_scale1, log_shape2, log_scale2 = working
        wear_cumulative = jnp.exp(standardise(log_shape2, log_scale2, log_t))
        return _Defect(logit_pi, log_shape1, log_scale1, log_t).cumulative + wear_cumulative

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        # A Weibull mode has t * h = shape * H. The defect's counts only for the share of the survivors that have it.
        logit_pi, log_shape1, log_scale1, log_shape2, log_scale2 = working
        defect = _Defect(logit_pi, log_shape1, log_scale1, log_t)
        wear_cumulative = jnp.exp(standardise(log_shape2, log_scale2, log_t))
        diluted_cumulative = defect.weibull_cumulative * defect.defective_survivors / defect.survival
        cumulative = defect.cumulative + wear_cumulative
        age_times_hazard = jnp.exp(log_shape1) * diluted_cumulative + jnp.exp(log_shape2) * wear_cumulative
        return cumulative, guarded_log(age_times_hazard) - log_t

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        """Start from each row of `_GLFP_STARTS`, with each mode sized to account for its share of the failures."""
        xp = sample.xp
        _, _, _, given_log_shape2, _ = given
        share_before_scale, defect_shape, wear_shape, wear_share = _GLFP_STARTS.T
        if given_log_shape2 is not None:
            wear_shape = xp.full(len(_GLFP_STARTS), xp.exp(given_log_shape2))
        # About two thirds of a mode's failures come before its scale. The two modes' shares may overlap a little.
        defect_share = np.minimum(1.5 * share_before_scale, 1.2 - wear_share)
        defect_log_scale = sample.failure_quantiles(share_before_scale)
        defect = defect_starts(sample, given, xp.asarray(defect_shape), defect_log_scale, defect_share)
        return *defect, xp.log(wear_shape), sample.log_scale(wear_shape, wear_share)
