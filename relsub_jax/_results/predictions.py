"""Estimates, and predictions with their bounds."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._arrays import Array
from relsub_jax._distributions import parameters
from relsub_jax._distributions.curve import Curve, as_ages, as_probabilities, plain
from relsub_jax._distributions.regression import AbstractRegression, Covariates, Distribution, baseline_of
from relsub_jax._errors import DataError, FitError
from relsub_jax._methods.choices import Auto, Method
from relsub_jax._results.bounds import Estimate, Uncertain, critical
from relsub_jax._results.profile import Profile
from relsub_jax._sources.opening import Data


class Maximum(NamedTuple):
    """Another maximum of the likelihood. Its `params` serve as ``start=``."""

    params: dict[str, float]
    loglik: float
    status: str


class Subsample(NamedTuple):
    time: np.ndarray
    failed: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AbstractFit:
    """The estimates of a `Fit`, and the predictions that follow from them."""

    distribution: Distribution
    method: Method
    loglik: float
    status: str
    n_units: int
    n_failed: int
    other_maxima: tuple[Maximum, ...]
    warnings: tuple[str, ...]
    _names: tuple[str, ...]
    _sampling: np.ndarray
    """The covariance of the MLE, on the working scale."""
    _subsampling: np.ndarray
    """The covariance about the MLE, on the working scale."""
    _exact: bool
    _auto: Auto | None
    _scoring_passes: int
    _subsample: Subsample | None

    @property
    def params(self) -> dict[str, float]:
        """The estimates."""
        values = self._all_values
        return {name: float(values[name]) for name in self._names}

    @property
    def stderr(self) -> dict[str, float]:
        """Standard errors about the true values: sampling and subsampling error together."""
        return self._errors(self._covariance)

    @property
    def subsampling_stderr(self) -> dict[str, float]:
        """Standard errors about the exact MLE; 0 for an exact fit."""
        return self._errors(self._subsampling)

    @property
    def cov(self) -> np.ndarray:
        """The covariance matrix behind `stderr`, in the order of `params`."""
        with np.errstate(over="ignore"):
            return self._covariance * np.outer(self._slopes, self._slopes)

    def confint(self, level: float = 0.95, *, profile: Data | None = None) -> dict[str, tuple[float, float]]:
        """Confidence intervals, each within its parameter's range.

        They are Wald intervals for the logarithm or logit, unless the fitted data are given as `profile`. Then they
        are likelihood-ratio intervals, which are the better choice with few failures.
        """
        z, working = critical(level), self._working
        if profile is None:
            reach = z * np.sqrt(np.diag(self._covariance))
            ends = list(zip(working - reach, working + reach, strict=True))
        else:
            bounds = self._profile(profile).bounds
            ends = [
                bounds(functools.partial(_coordinate, working, index), z, is_logarithm=kind != "real")
                for index, kind in enumerate(self._kinds)
            ]
        return {
            name: (float(parameters.to_natural(kind, lower)), float(parameters.to_natural(kind, upper)))
            for name, kind, (lower, upper) in zip(self._names, self._kinds, ends, strict=True)
        }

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
        law = self._at(covariates, t)
        return law.open_interval(Curve.log_mean, t, law.curve.mean_margin(), level)

    def quantile(
        self, p: ArrayLike, *, level: float = 0.95, covariates: Covariates | None = None, profile: Data | None = None
    ) -> Estimate:
        """The age by which the fraction `p` has failed: 0.1 gives the B10 life. See `confint` for `profile`."""
        p = as_probabilities(p)
        law = self._at(covariates, p)
        wald = law.open_interval(Curve.log_quantile, p, law.curve.quantile_margin(p), level)
        if profile is None:
            return wald
        shape, exact = np.shape(wald.value), self._profile(profile)
        # An infinite estimate has no profile to follow, so a finite lower bound is left unknown.
        ends = np.array([np.where(np.isinf(wald.lower), np.inf, np.nan), np.full(shape, np.inf)])
        for index in map(tuple, np.argwhere(np.isfinite(wald.value))):
            one, fraction = law.element(shape, index), np.array(np.broadcast_to(p, shape)[index])
            ends[(slice(None), *index)] = exact.bounds(functools.partial(_log_quantile, one, fraction), critical(level))
        return Estimate(wald.value, plain(np.exp(ends[0])), plain(np.exp(ends[1])))

    def survival(
        self, t: ArrayLike, given: ArrayLike = 0, *, level: float = 0.95, covariates: Covariates | None = None
    ) -> Estimate:
        """The probability of surviving to age `t`, for a unit that is running at age `given`."""
        t, given = as_ages(t, "t"), as_ages(given, "given")
        value, lower, upper = self._at(covariates, t, given).cumulative_between(given, t, level)
        return Estimate(*(plain(np.exp(-np.asarray(hazard))) for hazard in (value, upper, lower)))

    def hazard(self, t: ArrayLike, *, level: float = 0.95, covariates: Covariates | None = None) -> Estimate:
        """The failure rate at age `t`, per unit of time."""
        t = as_ages(t, "t")
        law = self._at(covariates, t)
        return law.interval(law.curve.log_hazard(t), level)

    def afr(
        self, t: ArrayLike = 0, *, year: float, level: float = 0.95, covariates: Covariates | None = None
    ) -> Estimate:
        """The annualised failure rate: the probability that a unit running at age `t` fails within a year.

        `year` is a year's running in the data's unit, such as 8766 for hours around the clock.
        """
        t, span = as_ages(t, "t"), as_ages(year, "year")
        hazards = self._at(covariates, t, span).cumulative_between(t, t + span, level)
        return Estimate(*(plain(-np.expm1(-np.asarray(hazard))) for hazard in hazards))

    @property
    def _all_values(self) -> dict[str, float]:
        law, baseline = self.distribution, baseline_of(self.distribution)
        values = {name: getattr(baseline, name) for name in baseline._family.names}
        return values | law.coefficients if isinstance(law, AbstractRegression) else values

    @property
    def _kinds(self) -> list[str]:
        family = baseline_of(self.distribution)._family
        kinds = dict(zip(family.names, family.kinds, strict=True))
        return [kinds.get(name, "real") for name in self._names]

    @property
    def _working(self) -> np.ndarray:
        return np.array(list(map(parameters.to_working, self._kinds, self.params.values())))

    @property
    def _slopes(self) -> np.ndarray:
        return np.array(list(map(parameters.slope, self._kinds, self._working)))

    @property
    def _covariance(self) -> np.ndarray:
        return self._sampling + self._subsampling

    def _errors(self, covariance: np.ndarray) -> dict[str, float]:
        triples = zip(self._names, self._slopes, np.diag(covariance), strict=True)
        return {name: float(slope) * math.sqrt(abs(variance)) for name, slope, variance in triples}

    def _at(self, covariates: Covariates | None, *arguments: np.ndarray) -> Uncertain:
        law, free = self.distribution, np.array([name in self._names for name in self._all_values])
        if isinstance(law, AbstractRegression):
            curve, matrix = law._curve(covariates)  # type: ignore[arg-type]
        elif covariates is None:
            curve, matrix = law._curve(), None
        else:
            raise DataError(f"This fit has no covariates. Leave them out, or fit AFT({type(law).__name__}()).")
        shapes = [np.shape(curve.eta), *(argument.shape for argument in arguments)]
        try:
            np.broadcast_shapes(*shapes)
        except ValueError:
            raise DataError(f"Arguments of the shapes {[s for s in shapes if s]} do not broadcast together.") from None
        return Uncertain(curve, matrix, free, self._covariance)

    def _profile(self, data: Data) -> Profile:
        if self.status != "regular":
            raise FitError(f"A {self.status} fit has no intervals. Hold a parameter fixed, or fit a simpler family.")
        slack = np.sqrt(100 * np.diag(self._subsampling) + 0.01 * np.diag(self._sampling))
        return Profile(data, self.distribution, list(self._names), (self.n_units, self.n_failed), slack)


def _coordinate(working: np.ndarray, index: int, step: Array) -> tuple[float, np.ndarray]:
    return working[index] + step[index], np.eye(len(working))[index]


def _log_quantile(law: Uncertain, p: np.ndarray, step: Array) -> tuple[float, np.ndarray]:
    value, gradient = law.moved(np.asarray(step)).curve.log_quantile(p)
    return float(value), law.chain(gradient)
