"""The gamma family. Its survival function is the incomplete gamma function of `incomplete_gamma.py`."""

from collections.abc import Sequence
from typing import ClassVar, final

import jax.numpy as jnp
from jax import lax

from relsub_jax._families.base import AbstractBuiltIn
from relsub_jax._families.family import Working
from relsub_jax._families.incomplete_gamma import log_upper_gamma
from relsub_jax._families.parameters import parameter
from relsub_jax._families.sample_summary import SampleSummary
from relsub_jax._families.traits import Traits
from relsub_jax._families.weibull import weibull_starts
from relsub_jax._runtime.arrays import Array

_GREATEST_LOG_SHAPE = 11.0
"""Beyond this log shape, which is a shape of about 60,000, the solver is taken to have diverged."""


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

    _traits: ClassVar = Traits(shape_limits={"shape": _GREATEST_LOG_SHAPE})

    def _cumulative(self, working: Working, log_t: Array) -> Array:
        # H = -log Q(shape, x), where x = t / scale and Q is the regularised upper incomplete gamma function.
        log_shape, log_scale = working
        return -log_upper_gamma(jnp.exp(log_shape), jnp.subtract(log_t, log_scale))

    def _hazards(self, working: Working, log_t: Array) -> tuple[Array, Array]:
        # h = density * exp(H), where the density is x ** shape * exp(-x) / (gamma(shape) * t).
        log_shape, log_scale = working
        shape = jnp.exp(log_shape)
        log_x = log_t - log_scale
        cumulative = self._cumulative(working, log_t)
        return cumulative, cumulative + shape * log_x - jnp.exp(log_x) - lax.lgamma(shape) - log_t

    def _starts(self, sample: SampleSummary, given: Sequence[Array | None]) -> Working:
        """Start from a Weibull's starts, since at early ages both cumulative hazards grow as ``t ** shape``.

        The mean life is ``shape * scale``, so the Weibull's scale is divided by any shape above 1.
        """
        given_log_shape, _ = given
        log_shape, log_scale = weibull_starts(sample, given_log_shape)
        return log_shape, log_scale - sample.xp.maximum(log_shape, 0.0)
