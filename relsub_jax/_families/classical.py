"""The families with a single failure mode. Each hook takes its parameters on their working scales."""

import math
from collections.abc import Sequence
from typing import ClassVar, final

import jax.numpy as jnp
from jax import lax

from relsub_jax._families.base import AbstractBuiltIn
from relsub_jax._families.elementary import LOG_ROOT_TWO_PI, normal_cumulative_hazard, softplus
from relsub_jax._families.family import Working
from relsub_jax._families.incomplete_gamma import log_upper_gamma
from relsub_jax._families.parameters import parameter
from relsub_jax._families.sample_summary import SampleSummary
from relsub_jax._families.traits import STEEPEST, HazardFactor, LocationScale, Traits
from relsub_jax._runtime.arrays import Array


def standardise(log_shape: Array, log_scale: Array, log_t: Array) -> Array:
    """``log((t / scale) ** shape)``."""
    return jnp.exp(log_shape) * (log_t - log_scale)


def weibull_starts(sample: SampleSummary, log_shape: Array | None) -> Working:
    xp = sample.xp
    shapes = [sample.shape, sample.shape / 10] if log_shape is None else [xp.exp(log_shape)]
    return xp.log(xp.stack(shapes)), xp.stack([sample.log_scale(shape) for shape in shapes])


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
        return jnp.exp(working[0] + log_t)

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        return self._cumulative(working, log_t), jnp.broadcast_to(working[0], log_t.shape)

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        return (-sample.log_scale(1.0)[None],)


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
        return jnp.exp(standardise(working[0], working[1], log_t))

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        z = standardise(working[0], working[1], log_t)
        return jnp.exp(z), working[0] + z - log_t

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        return weibull_starts(sample, given[0])


@final
class LogLogistic(AbstractBuiltIn):
    """Survival is ``1 / (1 + (t / scale) ** shape)``. `scale` is the median; the mean is infinite for a shape up to 1.

    Examples
    --------
    >>> LogLogistic(shape=0.8, scale=100).mean()
    inf
    """

    shape: float | None = parameter("positive")
    scale: float | None = parameter("time")
    _traits: ClassVar = Traits(location_scales=(LocationScale("scale", "shape"),), shape_limits={"shape": STEEPEST})

    def _cumulative(self, working: Working, log_t: Array) -> Array:
        return softplus(standardise(working[0], working[1], log_t))

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        z, cumulative = standardise(working[0], working[1], log_t), self._cumulative(working, log_t)
        return cumulative, working[0] + z - cumulative - log_t

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        return weibull_starts(sample, given[0])


@final
class LogNormal(AbstractBuiltIn):
    """The natural logarithm of life is normal, with mean `mu` and standard deviation `sigma`.

    Examples
    --------
    >>> round(LogNormal(mu=0, sigma=1).survival(1), 6)
    0.5
    """

    mu: float | None = parameter("log_time")
    sigma: float | None = parameter("positive")
    _traits: ClassVar = Traits(location_scales=(LocationScale("mu", "sigma", -1),), shape_limits={"sigma": STEEPEST})

    def _cumulative(self, working: Working, log_t: Array) -> Array:
        return normal_cumulative_hazard(standardise(-working[1], working[0], log_t))

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        z, cumulative = standardise(-working[1], working[0], log_t), self._cumulative(working, log_t)
        return cumulative, cumulative - z**2 / 2 - LOG_ROOT_TWO_PI - working[1] - log_t

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        log_shape, log_scale = weibull_starts(sample, None if given[1] is None else math.log(2) - given[1])
        return log_scale, math.log(2) - log_shape


@final
class Gamma(AbstractBuiltIn):
    """The density is proportional to ``t ** (shape - 1) * exp(-t / scale)``, with `scale` in the unit of time.

    Examples
    --------
    >>> round(Gamma(shape=3, scale=2).mean(), 6)
    6.0
    """

    shape: float | None = parameter("positive")
    scale: float | None = parameter("time")
    _traits: ClassVar = Traits(shape_limits={"shape": 11.0})

    def _cumulative(self, working: Working, log_t: Array) -> Array:
        return -log_upper_gamma(jnp.exp(working[0]), jnp.subtract(log_t, working[1]))

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        shape, log_x, cumulative = jnp.exp(working[0]), log_t - working[1], self._cumulative(working, log_t)
        return cumulative, cumulative + shape * log_x - jnp.exp(log_x) - lax.lgamma(shape) - log_t

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        log_shape, log_scale = weibull_starts(sample, given[0])
        return log_shape, log_scale - sample.xp.maximum(log_shape, 0.0)
