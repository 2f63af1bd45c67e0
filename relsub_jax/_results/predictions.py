"""Estimates with bounds. Each is formed on a scale with no limits and mapped back, so it stays in range."""

import abc
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._families.ages_and_fractions import as_ages, as_probabilities, float_if_scalar
from relsub_jax._families.curve import Curve, Index, Sloped
from relsub_jax._model.regression import Covariates
from relsub_jax._model.regression_curve import CurveJacobian
from relsub_jax._runtime.errors import DataError


class Estimate(NamedTuple):
    """A value with two-sided bounds: floats, or arrays of one shape.

    Examples
    --------
    >>> value, lower, upper = Estimate(4.0, 3.5, 4.6)
    """

    value: Any
    lower: Any
    upper: Any


def critical_z(level: float) -> float:
    """The normal quantile for a two-sided interval."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise DataError(f"`level` must be between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


@dataclass(frozen=True)
class UncertainLaw:
    """A fitted law at some covariates, with the covariance of its free working parameters."""

    curve: Curve
    jacobian: CurveJacobian
    covariance: np.ndarray

    def chain(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient of the curve into the gradient by the free parameters."""
        return self.jacobian.chain(gradient)

    def error(self, gradient: np.ndarray) -> np.ndarray:
        chained = self.chain(gradient)
        return np.sqrt(np.maximum(np.sum(chained @ self.covariance * chained, axis=-1), 0.0))

    def moved(self, step: np.ndarray) -> Curve:
        """Give a single unit's curve after a step in the free parameters."""
        return self.curve.moved(self.jacobian.change(step))

    def element(self, shape: tuple[int, ...], index: Index) -> "UncertainLaw":
        """Give the law for some elements of a result of this shape."""
        return UncertainLaw(self.curve.element(shape, index), self.jacobian.element(shape, index), self.covariance)

    @np.errstate(all="ignore")
    def interval(self, logarithm: Sloped, level: float) -> Estimate:
        """Wald bounds for a positive quantity, from its logarithm."""
        value, gradient = logarithm
        reach = critical_z(level) * self.error(np.where(np.isfinite(value)[..., None], gradient, 0.0))
        return Estimate(
            float_if_scalar(np.exp(value)),
            float_if_scalar(np.exp(value - reach)),
            float_if_scalar(np.exp(value + reach)),
        )

    @np.errstate(all="ignore")
    def open_interval(
        self, logarithm: Callable[[Curve, np.ndarray], Sloped], argument: np.ndarray, margin: Sloped, level: float
    ) -> Estimate:
        """As `interval`, for a quantity that is infinite unless a margin is positive. The margin is uncertain too."""
        value, lower, upper = (np.array(part) for part in self.interval(logarithm(self.curve, argument), level))
        shape, z = value.shape, critical_z(level)
        gradient = np.broadcast_to(margin.gradient, (*shape, margin.gradient.shape[-1]))
        error = self.error(gradient)
        upper[margin.value - z * error <= 0] = np.inf
        for index in map(tuple, np.argwhere(np.isinf(value) & (margin.value + z * error > 0) & (error > 0))):
            one = self.element(shape, index)
            best_case = one.moved(z * self.covariance @ one.chain(gradient[index]) / error[index])
            lower[index] = np.exp(logarithm(best_case, np.broadcast_to(argument, shape)[index][...]).value)
        return Estimate(float_if_scalar(value), float_if_scalar(lower), float_if_scalar(upper))


# Predictions with their bounds, from any fitted law.


class AbstractPredictions(abc.ABC):
    """Wald bounds, for whatever has a law and its covariance."""

    @abc.abstractmethod
    def _law_at(self, covariates: Covariates | None) -> UncertainLaw: ...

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

        def of(law: UncertainLaw, given: np.ndarray, t: np.ndarray) -> Estimate:
            value, lower, upper = law.interval(law.curve.log_rise(given, t), level)
            return Estimate(*(float_if_scalar(np.exp(-np.asarray(hazard))) for hazard in (value, upper, lower)))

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

        def of(law: UncertainLaw, t: np.ndarray, span: np.ndarray) -> Estimate:
            hazards = law.interval(law.curve.log_rise(t, t + span), level)
            return Estimate(*(float_if_scalar(-np.expm1(-np.asarray(hazard))) for hazard in hazards))

        return self._predict(of, covariates, as_ages(t, "t"), as_ages(year, "year"))

    def _predict(
        self, function: Callable[..., Estimate], covariates: Covariates | None, *arguments: np.ndarray
    ) -> Estimate:
        """A function of the law at the covariates, and of arguments that broadcast against them."""
        law = self._law_at(covariates)
        return Estimate(*law.curve.in_blocks(lambda index, *own: function(law.element(*index), *own), *arguments))
