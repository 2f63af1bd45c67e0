"""Bounds from the likelihood itself: likelihood-ratio bounds, and those for few failures."""

import functools

import numpy as np

from relsub_jax._families.parameters import TIME_POWER
from relsub_jax._results import small_sample
from relsub_jax._results.fitted_likelihood import FittedLikelihood
from relsub_jax._results.predictions import Uncertain, critical
from relsub_jax._results.profile import Profile
from relsub_jax._runtime.arrays import Array

Ends = tuple[float, float]


class LikelihoodBounds:
    """Each pair is on a working or logarithmic scale."""

    def __init__(self, likelihood: FittedLikelihood, level: float, for_few: bool) -> None:
        self._likelihood, self._level, self._z = likelihood, level, critical(level)
        self._profile, self._integral = Profile(likelihood), None
        if for_few:
            counts = int(likelihood.source.census.failed_units), len(likelihood.fitted)
            small_sample.check_failures(*counts)
            self._integral = small_sample.integral(likelihood)
            self._z = small_sample.widened(level, *counts)

    def of_parameter(self, index: int) -> Ends:
        if self._integral is not None:
            return self._integral.bounds(self._integral.working[:, index], self._level)
        quantity = functools.partial(_coordinate, self._likelihood.fitted, index)
        kind = self._likelihood.model.form.kinds[index]
        return self._profile.bounds(quantity, self._z, is_logarithm=kind in ("positive", "probability", *TIME_POWER))

    def of_quantile(self, law: Uncertain, p: np.ndarray, estimate: float) -> Ends:
        if self._integral is not None:
            return self._integral.bounds(self._integral.log_quantiles(law, p, np.log(estimate)), self._level)
        return self._profile.bounds(functools.partial(_log_quantile, law, p), self._z)

    def of_cumulative(self, law: Uncertain, first: np.ndarray, last: np.ndarray) -> Ends:
        """The cumulative hazard from one age to a later one."""
        if self._integral is not None:
            return self._integral.bounds(self._integral.log_cumulatives(law, first, last), self._level)
        return self._profile.bounds(functools.partial(_log_cumulative, law, first, last), self._z)


def _coordinate(working: Array, index: int, step: Array) -> tuple[float, np.ndarray]:
    return float(working[index] + step[index]), np.eye(len(working))[index]


def _log_quantile(law: Uncertain, p: np.ndarray, step: Array) -> tuple[float, np.ndarray]:
    value, gradient = law.moved(np.asarray(step)).curve.log_quantile(p)
    return float(value), law.chain(gradient)


def _log_cumulative(law: Uncertain, first: np.ndarray, last: np.ndarray, step: Array) -> tuple[float, np.ndarray]:
    value, gradient = law.moved(np.asarray(step)).curve.log_rise(first, last)
    return float(value), law.chain(gradient)
