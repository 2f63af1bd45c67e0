"""Predictions from a fitted law, with Wald confidence bounds. `Fit` and `SystemFit` both inherit them.

Each interval is formed on a scale that has no limits and is then mapped back, so that it stays in range. That scale is
the logarithm for an age or a failure rate, and the log cumulative hazard for a probability.
"""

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
    """A value with its two-sided confidence bounds. All three are floats, or arrays of one shape.

    Examples
    --------
    >>> value, lower, upper = Estimate(4.0, 3.5, 4.6)
    """

    value: Any
    lower: Any
    upper: Any


def as_estimate(value: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Estimate:
    """Make an `Estimate` that holds Python floats if the arrays are single values."""
    return Estimate(float_if_scalar(value), float_if_scalar(lower), float_if_scalar(upper))


def critical_z(level: float) -> float:
    """Give the normal quantile for a two-sided interval, such as 1.96 for 0.95. An invalid level is refused."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise DataError(f"`level` must be between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


@dataclass(frozen=True)
class UncertainLaw:
    """A fitted law at some covariates, with the covariance of its free working parameters."""

    curve: Curve
    jacobian: CurveJacobian
    """This holds the derivatives of the curve's own parameters by the free ones."""
    covariance: np.ndarray

    def chain(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient of the curve into the gradient by the free parameters."""
        return self.jacobian.chain(gradient)

    def error(self, gradient: np.ndarray) -> np.ndarray:
        """Give the standard error of a quantity with this gradient of the curve, by the delta method: sqrt(g' V g)."""
        chained = self.chain(gradient)
        variance = np.sum((chained @ self.covariance) * chained, axis=-1)
        return np.sqrt(np.maximum(variance, 0.0))

    def moved(self, step: np.ndarray) -> Curve:
        """Give a single unit's curve after a step in the free parameters."""
        return self.curve.moved(self.jacobian.change(step))

    def element(self, shape: tuple[int, ...], index: Index) -> "UncertainLaw":
        """Give the law for some elements of a result of this shape."""
        return UncertainLaw(self.curve.element(shape, index), self.jacobian.element(shape, index), self.covariance)

    @np.errstate(all="ignore")
    def interval(self, logarithm: Sloped, level: float) -> Estimate:
        """Give a positive quantity and its Wald bounds, ``exp(logarithm -+ z * error)``."""
        value, gradient = logarithm
        # A quantity of 0 or infinity has no usable gradient, and its bounds equal it.
        gradient = np.where(np.isfinite(value)[..., None], gradient, 0.0)
        half_width = critical_z(level) * self.error(gradient)
        return as_estimate(np.exp(value), np.exp(value - half_width), np.exp(value + half_width))

    @np.errstate(all="ignore")
    def open_interval(
        self, logarithm: Callable[[Curve, np.ndarray], Sloped], argument: np.ndarray, margin: Sloped, level: float
    ) -> Estimate:
        """Give the bounds of `interval` for a quantity that may be infinite.

        A quantile is infinite if too few units ever fail, and a mean is infinite if the tail is too heavy. `margin`
        is a smooth function of the parameters that is positive just where the quantity is finite. If the margin's own
        Wald interval includes 0, the data allow both cases. A finite estimate then has no upper bound, and an
        infinite estimate has a finite lower bound.
        """
        wald = self.interval(logarithm(self.curve, argument), level)
        value, lower, upper = (np.array(part) for part in wald)
        shape = value.shape
        z = critical_z(level)
        margin_gradient = np.broadcast_to(margin.gradient, (*shape, margin.gradient.shape[-1]))
        margin_error = self.error(margin_gradient)

        may_be_infinite = margin.value - z * margin_error <= 0
        upper[may_be_infinite] = np.inf

        # The lower bound of an infinite estimate is the quantity at the parameters, z standard errors away, that have
        # the greatest margin. With g the margin's gradient, the step to them is z V g / sqrt(g' V g).
        may_be_finite = (margin.value + z * margin_error > 0) & (margin_error > 0)
        for position in np.argwhere(np.isinf(value) & may_be_finite):
            index = tuple(position)
            law = self.element(shape, index)
            step = z * self.covariance @ law.chain(margin_gradient[index]) / margin_error[index]
            own_argument = np.asarray(np.broadcast_to(argument, shape)[index])
            lower[index] = np.exp(logarithm(law.moved(step), own_argument).value)
        return as_estimate(value, lower, upper)


class AbstractPredictions(abc.ABC):
    """The predictions, with Wald bounds, of any result that can give its law and covariance at some covariates."""

    @abc.abstractmethod
    def _law_at(self, covariates: Covariates | None) -> UncertainLaw:
        """Give the fitted law of units with these covariates."""

    def mttf(self, *, level: float = 0.95, covariates: Covariates | None = None) -> Estimate:
        """Estimate the mean time to failure, which may be infinite. Under heavy censoring it extrapolates far."""
        return self.mean_remaining_life(0.0, level=level, covariates=covariates)

    def mean_remaining_life(
        self, t: ArrayLike, *, level: float = 0.95, covariates: Covariates | None = None
    ) -> Estimate:
        """Estimate the mean further life of a unit that is running at age `t`."""
        t = as_ages(t, "t")
        if not np.isfinite(t).all():
            raise DataError("`t` is infinite. Give the age that the unit has reached.")

        def mean_of(law: UncertainLaw, t: np.ndarray) -> Estimate:
            return law.open_interval(Curve.log_mean, t, law.curve.mean_margin(), level)

        return self._predict(mean_of, covariates, t)

    def quantile(self, p: ArrayLike, *, level: float = 0.95, covariates: Covariates | None = None) -> Estimate:
        """Estimate the age by which the fraction `p` has failed: 0.1 gives the B10 life."""

        def quantile_of(law: UncertainLaw, p: np.ndarray) -> Estimate:
            return law.open_interval(Curve.log_quantile, p, law.curve.quantile_margin(p), level)

        return self._predict(quantile_of, covariates, as_probabilities(p))

    def survival(
        self, t: ArrayLike, given: ArrayLike = 0, *, level: float = 0.95, covariates: Covariates | None = None
    ) -> Estimate:
        """Estimate the probability of surviving to age `t`, for a unit that is running at age `given`."""

        def survival_of(law: UncertainLaw, given: np.ndarray, t: np.ndarray) -> Estimate:
            # Survival is exp(-H) for the cumulative hazard H between the two ages, so the bounds change places.
            cumulative = law.interval(law.curve.log_rise(given, t), level)
            return as_estimate(np.exp(-cumulative.value), np.exp(-cumulative.upper), np.exp(-cumulative.lower))

        return self._predict(survival_of, covariates, as_ages(given, "given"), as_ages(t, "t"))

    def hazard(self, t: ArrayLike, *, level: float = 0.95, covariates: Covariates | None = None) -> Estimate:
        """Estimate the failure rate at age `t`, per unit of time."""

        def hazard_of(law: UncertainLaw, t: np.ndarray) -> Estimate:
            return law.interval(law.curve.log_hazard(t), level)

        return self._predict(hazard_of, covariates, as_ages(t, "t"))

    def afr(
        self, t: ArrayLike = 0, *, year: float, level: float = 0.95, covariates: Covariates | None = None
    ) -> Estimate:
        """Estimate the annualised failure rate: the probability that a unit running at age `t` fails within a year.

        `year` is a year's running in the data's unit, such as 8766 for hours around the clock.
        """

        def afr_of(law: UncertainLaw, t: np.ndarray, span: np.ndarray) -> Estimate:
            # The probability is 1 - exp(-H), for the cumulative hazard H over the year.
            cumulative = law.interval(law.curve.log_rise(t, t + span), level)
            return as_estimate(*(-np.expm1(-part) for part in cumulative))

        return self._predict(afr_of, covariates, as_ages(t, "t"), as_ages(year, "year"))

    def _predict(
        self, function: Callable[..., Estimate], covariates: Covariates | None, *arguments: np.ndarray
    ) -> Estimate:
        """Evaluate ``function(law, *arguments)`` in blocks. The arguments broadcast against the covariates."""
        law = self._law_at(covariates)

        def of_block(block: tuple[tuple[int, ...], Index], *own_arguments: np.ndarray) -> Estimate:
            shape, index = block
            return function(law.element(shape, index), *own_arguments)

        return Estimate(*law.curve.in_blocks(of_block, *arguments))
