"""The families in which a defect strikes only a fraction of the units."""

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
"""The likelihood grows without bound as a mode narrows on to one failure. A steeper log shape is taken for that."""
_GLFP_STARTS = np.array(
    [
        *itertools.product((0.05, 0.3, 0.65, 0.9), (0.5, 1.5, 6.0), (0.8, 3.0), (0.6,)),
        *itertools.product((0.01, 0.15, 0.45, 0.8, 0.97), (1.0, 3.0, 20.0), (0.5, 1.5), (0.9,)),
        *itertools.product((0.3, 0.65, 0.95), (0.5, 1.2), (6.0, 30.0), (0.1,)),
    ]
)
"""The share of the failures that come before the defect's scale, its shape, and the wear's shape and share of them."""


class _Defect:
    """A Weibull mode that the fraction ``pi`` of the units has."""

    def __init__(self, logit_pi: Array, log_shape: Array, log_scale: Array, log_t: Array) -> None:
        # Far past the mode nothing changes any more, and the cap keeps infinity times zero out of the derivatives.
        z = standardise(log_shape, log_scale, log_t)
        self.z = jnp.where(z < 300, z, 300.0)
        self.own_hazard = jnp.exp(self.z)
        pi = jax.nn.sigmoid(logit_pi)
        self.defective = pi * jnp.exp(-self.own_hazard)
        self.survival = jax.nn.sigmoid(-logit_pi) + self.defective
        self.cumulative = -log_near_one(self.survival, stop_gradient(pi) * expm1(-stop_gradient(self.own_hazard)))


def defect_starts(
    sample: SampleSummary, given: Sequence[Array | None], shape: Array, age: Array, share: Array | float
) -> Working:
    """Defects that show at about these ages, and account for about these shares of the failures."""
    xp = sample.xp
    steepness = shape if given[1] is None else xp.full(shape.shape, xp.exp(given[1]))

    def struck(log_t: Array) -> Array:
        return -xp.expm1(-xp.exp(xp.minimum(steepness[:, None] * (log_t[None] - age[:, None]), 50.0)))

    pi = xp.maximum(share * sample.n_failed, 1e-9) / xp.maximum(sample.exposure(struck), 1e-9)
    if given[0] is not None:
        # A fixed fraction that is too large for the failures seen must strike later.
        age = age + xp.clip(xp.log(to_natural("probability", given[0]) / pi), 0.0, 50.0) / steepness
    return to_working("probability", xp.minimum(pi, 0.8)), xp.log(steepness), age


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
        return _Defect(working[0], working[1], working[2], log_t).cumulative

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        mode = _Defect(working[0], working[1], working[2], log_t)
        log_density = jax.nn.log_sigmoid(working[0]) + working[1] + mode.z - mode.own_hazard - log_t
        return mode.cumulative, log_density + mode.cumulative

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        xp = sample.xp
        ages = xp.append(sample.failure_quantiles((0.63, 0.2, 0.9)), sample.last)[np.array([0, 0, 3, 3, 1, 1, 2, 2])]
        return defect_starts(sample, given, sample.shape * np.array([1, 0.3, 1, 0.3, 1, 4, 1, 4]), ages, 1.0)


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
        wear = jnp.exp(standardise(working[3], working[4], log_t))
        return _Defect(working[0], working[1], working[2], log_t).cumulative + wear

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        mode = _Defect(working[0], working[1], working[2], log_t)
        wear = jnp.exp(standardise(working[3], working[4], log_t))
        defect = mode.own_hazard * mode.defective / mode.survival
        return mode.cumulative + wear, guarded_log(jnp.exp(working[1]) * defect + jnp.exp(working[3]) * wear) - log_t

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        xp, (place, shape, wear_shape, wear_share) = sample.xp, _GLFP_STARTS.T
        share = np.minimum(1.5 * place, 1.2 - wear_share)
        wear_shape = wear_shape if given[3] is None else xp.full(len(place), xp.exp(given[3]))
        defects = defect_starts(sample, given, xp.asarray(shape), sample.failure_quantiles(place), share)
        return *defects, xp.log(wear_shape), sample.log_scale(wear_shape, wear_share)
