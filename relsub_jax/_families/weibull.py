"""The Weibull family, and the standardised age and starting values that other families borrow from it."""

from collections.abc import Sequence
from typing import ClassVar, final

import jax.numpy as jnp

from relsub_jax._families.base import AbstractBuiltIn
from relsub_jax._families.family import Working
from relsub_jax._families.parameters import parameter
from relsub_jax._families.sample_summary import SampleSummary
from relsub_jax._families.traits import STEEPEST, HazardFactor, LocationScale, Traits
from relsub_jax._runtime.arrays import Array


def standardise(log_shape: Array, log_scale: Array, log_t: Array) -> Array:
    """Give the standardised log age ``z = shape * (log(t) - log(scale))``, which is ``log((t / scale) ** shape)``."""
    return jnp.exp(log_shape) * (log_t - log_scale)


def weibull_starts(sample: SampleSummary, log_shape: Array | None) -> Working:
    """Give starting values of a Weibull's log shape and log scale. `log_shape` is None unless it is held fixed.

    The first shape suits the spread of the failures. The second is much flatter, for a sample whose failures happen to
    lie close together. Each goes with the scale at which as many failures are expected as were seen.
    """
    xp = sample.xp
    shapes = [sample.shape, sample.shape / 10] if log_shape is None else [xp.exp(log_shape)]
    log_scales = [sample.log_scale(shape) for shape in shapes]
    return xp.log(xp.stack(shapes)), xp.stack(log_scales)


@final
class Weibull(AbstractBuiltIn):
    """Survival is ``exp(-(t / scale) ** shape)``, with `scale` in the unit of time.

    Examples
    --------
    >>> round(Weibull(shape=2, scale=4).quantile(0.1), 4)
    1.2984
    """

    shape: float | None = parameter("positive")
    scale: float | None = parameter("time")

    _traits: ClassVar = Traits(
        location_scales=(LocationScale("scale", "shape"),),
        hazard_factor=HazardFactor("scale", -1),
        shape_limits={"shape": STEEPEST},
    )

    def _cumulative(self, working: Working, log_t: Array) -> Array:
        # H = (t / scale) ** shape = exp(z).
        log_shape, log_scale = working
        return jnp.exp(standardise(log_shape, log_scale, log_t))

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        # h = dH/dt = shape * exp(z) / t.
        log_shape, log_scale = working
        z = standardise(log_shape, log_scale, log_t)
        return jnp.exp(z), log_shape + z - log_t

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        given_log_shape, _ = given
        return weibull_starts(sample, given_log_shape)
