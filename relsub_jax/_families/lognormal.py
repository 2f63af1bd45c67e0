"""The lognormal family, in which the logarithm of life has a normal distribution."""

import math
from collections.abc import Sequence
from typing import ClassVar, final

from relsub_jax._families.base import AbstractBuiltIn
from relsub_jax._families.elementary import LOG_ROOT_TWO_PI, normal_cumulative_hazard
from relsub_jax._families.family import Working
from relsub_jax._families.parameters import parameter
from relsub_jax._families.sample_summary import SampleSummary
from relsub_jax._families.traits import STEEPEST, LocationScale, Traits
from relsub_jax._families.weibull import standardise, weibull_starts
from relsub_jax._runtime.arrays import Array

_LOG_SIGMA_TIMES_SHAPE = math.log(2)
"""A lognormal with ``sigma = 2 / shape`` is roughly like a Weibull of that shape among the early failures."""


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
        # H = -log(1 - Phi(z)), where z = (log(t) - mu) / sigma and Phi is the standard normal distribution function.
        mu, log_sigma = working
        return normal_cumulative_hazard(standardise(-log_sigma, mu, log_t))

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        # h = density * exp(H), where the density is exp(-z**2 / 2) / (sqrt(2 pi) * sigma * t).
        mu, log_sigma = working
        z = standardise(-log_sigma, mu, log_t)
        cumulative = self._cumulative(working, log_t)
        return cumulative, cumulative - z**2 / 2 - LOG_ROOT_TWO_PI - log_sigma - log_t

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        """Start from a Weibull's starts, with its log scale as `mu` and 2 over its shape as `sigma`."""
        _, given_log_sigma = given
        given_log_shape = None if given_log_sigma is None else _LOG_SIGMA_TIMES_SHAPE - given_log_sigma
        log_shape, log_scale = weibull_starts(sample, given_log_shape)
        return log_scale, _LOG_SIGMA_TIMES_SHAPE - log_shape
