"""The Weibull family with a threshold."""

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

_SHARES = np.array([0.5, 0.02, 0.25, 0.75, 0.9, 0.99])
"""The starts of the threshold, as shares of the first failure's age."""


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
        return self._hazards(working, log_t)[0]

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        begun = log_t > working[2]
        log_since = jnp.where(
            begun, log_t + log(-expm1(jnp.where(begun, jnp.maximum(working[2] - log_t, -800), -1.0))), working[1]
        )
        z = standardise(working[0], working[1], log_since)
        return jnp.where(begun, jnp.exp(z), 0.0), jnp.where(begun, working[0] + z - log_since, -jnp.inf)

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        xp = sample.xp
        threshold = sample.first + np.log(_SHARES) if given[2] is None else given[2] + np.zeros(2)
        left = xp.maximum(-xp.expm1(threshold - sample.typical), 1e-3)
        shape = xp.maximum(sample.shape * left, 1.5) / (1 if given[2] is None else np.array([1, 5]))
        shape = shape if given[0] is None else xp.exp(given[0]) + 0 * left

        def risen(age: Array) -> Array:
            since = xp.exp(age - sample.last)[None] - xp.exp(threshold - sample.last)[:, None]
            return xp.maximum(since, 0.0) ** shape[:, None]

        log_scale = sample.last + xp.log(sample.exposure(risen) / xp.maximum(sample.n_failed, 1e-300)) / shape
        return xp.log(shape), log_scale, threshold

    def _cautions(self, estimates: Mapping[Parameter, float]) -> list[str]:
        shapes = [value for parameter, value in estimates.items() if parameter.field == "shape"]
        least = min(shapes, default=self.shape or 0.0)
        estimates_threshold = any(parameter.field == "threshold" for parameter in estimates)
        if not estimates_threshold or least > 2:
            return []
        return [
            f"With a shape of {least:.3g}, not above 2, the usual standard errors and bounds do not hold for a "
            "threshold, nor for the early lives. Prefer profile= (--profile), or hold the threshold fixed."
        ]
