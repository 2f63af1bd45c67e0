"""The log-logistic family, in which the logarithm of life has a logistic distribution."""

from collections.abc import Sequence
from typing import ClassVar, final

from relsub_jax._families.base import AbstractBuiltIn
from relsub_jax._families.elementary import softplus
from relsub_jax._families.family import Working
from relsub_jax._families.parameters import parameter
from relsub_jax._families.sample_summary import SampleSummary
from relsub_jax._families.traits import STEEPEST, LocationScale, Traits
from relsub_jax._families.weibull import standardise, weibull_starts
from relsub_jax._runtime.arrays import Array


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
        # H = log(1 + exp(z)), where z = shape * log(t / scale).
        log_shape, log_scale = working
        return softplus(standardise(log_shape, log_scale, log_t))

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        # h = dH/dt = shape * exp(z) / (1 + exp(z)) / t = shape * exp(z - H) / t.
        log_shape, log_scale = working
        z = standardise(log_shape, log_scale, log_t)
        cumulative = self._cumulative(working, log_t)
        return cumulative, log_shape + z - cumulative - log_t

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        """Start as a Weibull does. With the same shape and scale, the two agree while few units have failed."""
        given_log_shape, _ = given
        return weibull_starts(sample, given_log_shape)
