"""Predictions with their bounds, from any fitted law."""

import abc
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._distributions.curve import Curve, as_ages, as_probabilities, plain
from relsub_jax._distributions.regression import Covariates
from relsub_jax._errors import DataError
from relsub_jax._results.bounds import Estimate, Uncertain


class AbstractPredictions(abc.ABC):
    """Wald bounds, for whatever has a law and its covariance."""

    @abc.abstractmethod
    def _law_at(self, covariates: Covariates | None) -> Uncertain: ...

    def mttf(self, *, level: float = 0.95, covariates: Covariates | None = None) -> Estimate:
        """The mean time to failure, which may be infinite. Under heavy censoring it is a long extrapolation."""
        return self.mean_remaining_life(0.0, level=level, covariates=covariates)

    def mean_remaining_life(
        self, t: ArrayLike, *, level: float = 0.95, covariates: Covariates | None = None
    ) -> Estimate:
        """The mean further life of a unit that is running at age `t`."""
        t = as_ages(t, "t")
        if not np.isfinite(t).all():
            raise DataError("`t` is infinite. Give the age that the unit has reached.")
        return self._predict(
            lambda law, t: law.open_interval(Curve.log_mean, t, law.curve.mean_margin(), level), covariates, t
        )

    def quantile(self, p: ArrayLike, *, level: float = 0.95, covariates: Covariates | None = None) -> Estimate:
        """The age by which the fraction `p` has failed: 0.1 gives the B10 life."""
        return self._predict(
            lambda law, p: law.open_interval(Curve.log_quantile, p, law.curve.quantile_margin(p), level),
            covariates,
            as_probabilities(p),
        )

    def survival(
        self, t: ArrayLike, given: ArrayLike = 0, *, level: float = 0.95, covariates: Covariates | None = None
    ) -> Estimate:
        """The probability of surviving to age `t`, for a unit that is running at age `given`."""

        def of(law: Uncertain, given: np.ndarray, t: np.ndarray) -> Estimate:
            value, lower, upper = law.interval(law.curve.log_rise(given, t), level)
            return Estimate(*(plain(np.exp(-np.asarray(hazard))) for hazard in (value, upper, lower)))

        return self._predict(of, covariates, as_ages(given, "given"), as_ages(t, "t"))

    def hazard(self, t: ArrayLike, *, level: float = 0.95, covariates: Covariates | None = None) -> Estimate:
        """The failure rate at age `t`, per unit of time."""
        return self._predict(lambda law, t: law.interval(law.curve.log_hazard(t), level), covariates, as_ages(t, "t"))

    def afr(
        self, t: ArrayLike = 0, *, year: float, level: float = 0.95, covariates: Covariates | None = None
    ) -> Estimate:
        """The annualised failure rate: the probability that a unit running at age `t` fails within a year.

        `year` is a year's running in the data's unit, such as 8766 for hours around the clock.
        """

        def of(law: Uncertain, t: np.ndarray, span: np.ndarray) -> Estimate:
            hazards = law.interval(law.curve.log_rise(t, t + span), level)
            return Estimate(*(plain(-np.expm1(-np.asarray(hazard))) for hazard in hazards))

        return self._predict(of, covariates, as_ages(t, "t"), as_ages(year, "year"))

    def _predict(
        self, function: Callable[..., Estimate], covariates: Covariates | None, *arguments: np.ndarray
    ) -> Estimate:
        """A function of the law at the covariates, and of arguments that broadcast against them."""
        law = self._law_at(covariates)
        return Estimate(*law.curve.in_blocks(lambda index, *own: function(law.element(*index), *own), *arguments))
