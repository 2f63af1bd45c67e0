"""Confidence bounds from the likelihood itself: likelihood-ratio bounds, and small-sample bounds for few failures.

They take the fitted data again, and work in the solver's coordinates, with the covariates centred on those data.
"""

import functools
from collections.abc import Callable

import numpy as np

from relsub_jax._families.curve import Curve, Sloped
from relsub_jax._model.regression_curve import model_curve
from relsub_jax._results import small_sample
from relsub_jax._results.fitted_likelihood import FittedLikelihood
from relsub_jax._results.predictions import critical_z
from relsub_jax._results.profile import Profile
from relsub_jax._runtime.arrays import Array

Ends = tuple[float, float]
"""A lower and an upper bound, on a working or logarithmic scale."""
Codes = tuple[np.ndarray, ...]
"""Each term's code for one unit."""

_KINDS_WITHOUT_LOGARITHM = ("real", "growth")


class LikelihoodBounds:
    """Bounds at one confidence level, on any parameter or prediction of a fit."""

    def __init__(self, likelihood: FittedLikelihood, level: float, for_few: bool) -> None:
        """With `for_few`, the likelihood is integrated if it can be, and otherwise its profile is cut lower."""
        self._model = likelihood.model
        self._level = level
        self._z = critical_z(level)
        self._profile = Profile(likelihood)
        self._integral = None
        if for_few:
            n_failed = int(likelihood.source.census.failed_units)
            n_parameters = self._model.form.size
            small_sample.check_failures(n_failed, n_parameters)
            self._integral = small_sample.integral(likelihood)
            self._z = small_sample.widened(level, n_failed, n_parameters)

    def of_parameter(self, index: int) -> Ends:
        """Bound the working value of a free parameter."""
        if self._integral is not None:
            return self._integral.bounds(self._integral.working[:, index], self._level)

        def working_value(theta: Array) -> tuple[float, np.ndarray]:
            return float(self._model.working(theta)[index]), np.asarray(self._model.jacobian(theta)[index])

        is_logarithm = self._model.form.kinds[index] not in _KINDS_WITHOUT_LOGARITHM
        return self._profile.bounds(working_value, self._z, is_logarithm)

    def of_quantile(self, codes: Codes, p: np.ndarray, estimate: float) -> Ends:
        """Bound the log of the age by which the fraction `p` has failed."""
        if self._integral is not None:
            return self._integral.bounds(self._integral.log_quantiles(codes, p, np.log(estimate)), self._level)
        return self._profiled(codes, lambda curve: curve.log_quantile(p))

    def of_cumulative(self, codes: Codes, first: np.ndarray, last: np.ndarray) -> Ends:
        """Bound the log of the cumulative hazard from one age to a later one."""
        if self._integral is not None:
            return self._integral.bounds(self._integral.log_cumulatives(codes, first, last), self._level)
        return self._profiled(codes, lambda curve: curve.log_rise(first, last))

    def _profiled(self, codes: Codes, prediction: Callable[[Curve], Sloped]) -> Ends:
        return self._profile.bounds(functools.partial(self._predict, codes, prediction), self._z)

    def _predict(self, codes: Codes, prediction: Callable[[Curve], Sloped], theta: Array) -> tuple[float, np.ndarray]:
        """Give a prediction for one unit at a point of the parameters, and its gradient there."""
        curve, jacobian = model_curve(self._model, theta, codes)
        value, gradient = prediction(curve)
        return float(value), jacobian.chain(gradient)
