"""The three-parameter Weibull family, in which no unit fails before a threshold age."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, final

import jax.numpy as jnp
import numpy as np

from relsub_jax._families.base import AbstractBuiltIn
from relsub_jax._families.elementary import expm1, log
from relsub_jax._families.family import Parameter, Working
from relsub_jax._families.parameters import declared, parameter
from relsub_jax._families.sample_summary import SampleSummary
from relsub_jax._families.traits import STEEPEST, HazardFactor, LocationScale, Traits
from relsub_jax._families.weibull import standardise
from relsub_jax._runtime.arrays import Array

_THRESHOLD_SHARES = np.array([0.5, 0.02, 0.25, 0.75, 0.9, 0.99])
"""The threshold starts at these shares of the first failure's age."""

_LEAST_STARTING_SHAPE = 1.5
"""A search for the threshold starts well above a shape of 1, below which the likelihood has no bound."""

_LEAST_LOG_RATIO = -800
"""The logarithm of the threshold over the age is kept finite for a threshold of 0. Its exponential is still 0."""

_GREATEST_IRREGULAR_SHAPE = 2
"""Only above this shape is the estimate of a threshold asymptotically normal at the usual rate (Smith, 1985)."""


@final
class Weibull3(AbstractBuiltIn):
    """No unit fails before `threshold` >= 0. Then survival is ``exp(-((t - threshold) / scale) ** shape)``.

    With a shape below 1, the likelihood has no bound as the threshold nears the first failure. A fit is the highest
    maximum short of that edge, and is refused if there is none.

    Examples
    --------
    >>> round(Weibull3(shape=2, scale=4, threshold=10).quantile(0.1), 4)
    11.2984
    """

    shape: float | None = parameter("positive")
    scale: float | None = parameter("time")
    threshold: float | None = declared("threshold")

    _traits: ClassVar = Traits(
        location_scales=(LocationScale("scale", "shape"),),
        hazard_factor=HazardFactor("scale", -1),
        shape_limits={"shape": STEEPEST},
        threshold="threshold",
    )

    def _cumulative(self, working: Working, log_t: Array) -> Array:
        cumulative, _ = self._hazards(working, log_t)
        return cumulative

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        # Past the threshold, H = exp(z) and h = shape * H / (t - threshold), with z = shape * log((t - threshold) /
        # scale). Before it both are 0, and harmless inputs keep NaN out of the gradient.
        log_shape, log_scale, log_threshold = working
        is_past = log_t > log_threshold
        # log(t - threshold) = log(t) + log(1 - threshold / t).
        log_ratio = jnp.where(is_past, jnp.maximum(log_threshold - log_t, _LEAST_LOG_RATIO), -1.0)
        log_since = jnp.where(is_past, log_t + log(-expm1(log_ratio)), log_scale)
        z = standardise(log_shape, log_scale, log_since)
        cumulative = jnp.where(is_past, jnp.exp(z), 0.0)
        log_hazard = jnp.where(is_past, log_shape + z - log_since, -jnp.inf)
        return cumulative, log_hazard

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        """Start from several thresholds below the first failure, or from a steep and a flat shape if it is fixed.

        Each start has the scale at which as many failures are expected as were seen.
        """
        xp = sample.xp
        given_log_shape, _, given_log_threshold = given
        if given_log_threshold is None:
            log_threshold = sample.first + np.log(_THRESHOLD_SHARES)
            flattening = np.ones(len(_THRESHOLD_SHARES))
        else:
            log_threshold = given_log_threshold + np.zeros(2)
            flattening = np.array([1, 5])

        # Taking the threshold off the ages spreads their logarithms by t / (t - threshold), so the shape falls by that.
        share_past_threshold = xp.maximum(-xp.expm1(log_threshold - sample.typical), 1e-3)
        if given_log_shape is None:
            shape = xp.maximum(sample.shape * share_past_threshold, _LEAST_STARTING_SHAPE) / flattening
        else:
            shape = xp.exp(given_log_shape) + xp.zeros_like(share_past_threshold)

        def scaled_cumulative(log_t: Array) -> Array:
            """Give H with the oldest age as the scale, so that no power overflows."""
            since = xp.exp(log_t - sample.last)[None] - xp.exp(log_threshold - sample.last)[:, None]
            return xp.maximum(since, 0.0) ** shape[:, None]

        log_scale = sample.last + xp.log(sample.exposure(scaled_cumulative) / sample.failures_or_tiny()) / shape
        return xp.log(shape), log_scale, log_threshold

    def _cautions(self, estimates: Mapping[Parameter, float]) -> list[str]:
        """Warn if the threshold was estimated under a shape for which the usual theory does not hold."""
        # Under `shape_by` there are several shapes. A fixed shape is not among the estimates.
        shapes = [value for parameter, value in estimates.items() if parameter.field == "shape"]
        least = min(shapes, default=self.shape or 0.0)
        estimates_threshold = any(parameter.field == "threshold" for parameter in estimates)
        if not estimates_threshold or least > _GREATEST_IRREGULAR_SHAPE:
            return []
        return [
            f"With a shape of {least:.3g}, not above 2, the usual standard errors and bounds do not hold for a "
            "threshold, nor for the early lives. Prefer profile= (--profile), or hold the threshold fixed."
        ]
