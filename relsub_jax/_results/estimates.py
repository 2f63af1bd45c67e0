"""The fields of a fit, its estimates and standard errors, and its confidence intervals.

`Fit`, in `single_fit.py`, adds printing and saving to `AbstractFit`. The default bounds are Wald bounds, formed on the
working scale: the logarithm or logit on which a parameter has no limits. Given the fitted data again, the methods here
replace them with those of `LikelihoodBounds`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._estimators.methods import Auto, Method
from relsub_jax._families import parameters
from relsub_jax._families.ages_and_fractions import as_ages, as_probabilities
from relsub_jax._model.combinations import Feature, refuse_clashes
from relsub_jax._model.group_coordinates import GroupCoordinates
from relsub_jax._model.regression import Covariates, Distribution, LawAsModel, at_law, codes_at
from relsub_jax._model.regression_curve import model_curve
from relsub_jax._model.threshold_curve import threshold_curve
from relsub_jax._results.fitted_likelihood import FittedLikelihood
from relsub_jax._results.likelihood_bounds import Ends, LikelihoodBounds
from relsub_jax._results.misfit import UNKNOWN, DeferredMisfit, Misfit
from relsub_jax._results.posterior import Posterior
from relsub_jax._results.predictions import (
    AbstractPredictions,
    Estimate,
    UncertainLaw,
    as_estimate,
    critical_z,
    over_region,
)
from relsub_jax._results.regions import FitRegion
from relsub_jax._results.threshold_slices import ThresholdLimits, ThresholdRidge
from relsub_jax._runtime.errors import DataError, FitError
from relsub_jax._sources.opening import Data, open_source
from relsub_jax._sources.source import Source
from relsub_jax._sources.subsets import of_mode

_AT_THE_THRESHOLD = 1e-6
"""A quantile within this fraction of the threshold is given the threshold's likelihood bounds."""
_WIDENINGS = 1.1 ** np.arange(20)
"""A region is widened by these factors in turn, until its thresholds reach as low as the likelihood's do."""


class Maximum(NamedTuple):
    """Another maximum of the likelihood. Its `params` serve as ``start=``."""

    params: dict[str, float]
    loglik: float
    status: str


class RememberedRows(NamedTuple):
    """The rows of a subsample, which a fit keeps for plotting. `weight` is how many units each stands for."""

    time: np.ndarray
    failed: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AbstractFit(AbstractPredictions):
    """The estimates of a `Fit`, whose docstring explains the public fields.

    Pickles hold these fields by name. So none may be renamed, and one that older pickles lack must have a default.
    """

    distribution: Distribution
    method: Method
    loglik: float
    status: str
    n_units: int
    n_failed: int
    other_maxima: tuple[Maximum, ...]
    warnings: tuple[str, ...]
    _names: tuple[str, ...]
    """These are the parameters that were estimated, in the order of the covariance matrices."""
    _sampling: np.ndarray
    """This is the covariance of the exact maximum-likelihood estimate about the truth, on the working scale."""
    _subsampling: np.ndarray
    """This is the covariance of our estimate about the exact one, on the working scale."""
    _exact: bool
    """This says whether the estimate is the exact maximum-likelihood estimate."""
    _auto: Auto | None
    """This is the `Auto` that was asked for, if the method was left to it."""
    _scoring_passes: int
    """This counts the passes over the data that worked out every row's score."""
    _subsample: RememberedRows | None
    _design_effect: float | None = None
    """This is the average ratio of the robust variances to the ordinary ones, or None if the errors are not robust."""
    _evidence: DeferredMisfit = UNKNOWN
    """This gives the result of the goodness-of-fit test on the fitted data."""
    _mode: tuple[str, str | float] | None = None
    """For the fit of one failure mode, this holds the covariate that names the modes and this mode's label."""
    _reading: str | None = None
    """For data from files, a line that says which column had which role."""
    _threshold_limits: ThresholdLimits | None = None
    """For a regular fit with an uncertain threshold, these are the first failures, which it must stay below."""
    _oldest: float | None = None
    """This is the age of the oldest unit, far beyond which a life is an extrapolation. It is None if unknown."""
    _posterior: Posterior | None = None
    """For a group of a pooled fit, this gives all the bounds. `_sampling` is then only a summary of it."""
    _has_histories: bool = False
    """This says whether the fitted data had ids, so that `n_units` is not a number of rows."""

    @property
    def params(self) -> dict[str, float]:
        """The estimates, by name. Parameters that were held fixed are left out."""
        values = self._all_values
        return {name: float(values[name]) for name in self._names}

    @property
    def stderr(self) -> dict[str, float]:
        """The standard errors about the true values, which include both sampling and subsampling error."""
        return self._errors(self._covariance)

    @property
    def subsampling_stderr(self) -> dict[str, float]:
        """The standard errors about the exact maximum-likelihood estimate. They are 0 for an exact fit."""
        return self._errors(self._subsampling)

    @property
    def cov(self) -> np.ndarray:
        """The covariance matrix behind `stderr`, in the order of `params`."""
        with np.errstate(over="ignore"):
            slopes = self._slopes
            return self._covariance * np.outer(slopes, slopes)

    def confint(
        self, level: float = 0.95, *, profile: Data | None = None, small_sample: Data | None = None
    ) -> dict[str, tuple[float, float]]:
        """Give confidence intervals for the parameters, each within its parameter's range.

        They are Wald intervals for the logarithm or logit, unless the fitted data are given. As `profile`, they give
        likelihood-ratio intervals. As `small_sample`, they give intervals that hold even with a few failures.
        A threshold's interval lies between 0 and the first failure.
        """
        z = critical_z(level)
        working = self._working
        bounds = self._likelihood_bounds(level, profile, small_sample)
        ridge = self._ridge
        if self._posterior is not None:
            ends = self._posterior.working_bounds(self._group_coordinates, level)
            lower, upper = (self._natural(end) for end in ends)
        elif bounds is None and ridge is not None:
            lower, upper = (self._natural(end) for end in ridge.working_bounds(z))
        elif bounds is None:
            half_width = z * np.sqrt(np.diag(self._covariance))
            lower = self._natural(working - half_width)
            upper = self._natural(working + half_width)
        else:
            ends = np.array([bounds.of_parameter(index) for index in range(len(working))])
            lower = self._natural(ends[:, 0])
            upper = self._natural(ends[:, 1])
        return {name: (lower[name], upper[name]) for name in self._names}

    def quantile(
        self,
        p: ArrayLike,
        *,
        level: float = 0.95,
        covariates: Covariates | None = None,
        profile: Data | None = None,
        small_sample: Data | None = None,
    ) -> Estimate:
        """Estimate the age by which the fraction `p` has failed: 0.1 gives the B10 life.

        See `confint` for `profile` and `small_sample`.
        """
        wald = super().quantile(p, level=level, covariates=covariates)
        bounds = self._likelihood_bounds(level, profile, small_sample)
        if bounds is None:
            return wald

        # An estimate of 0 or infinity has no profile to follow, and its bounds equal it. But if an infinite estimate
        # should have a finite lower bound, that is left unknown.
        value = np.asarray(wald.value)
        lower_is_unknown = np.isinf(value) & np.isfinite(wald.lower)
        ends = np.array([np.where(lower_is_unknown, np.nan, value), value])
        needs_bounds = (value > 0) & (value < np.inf)
        p = as_probabilities(p)
        if self._ridge is not None:
            threshold = super().quantile(0.0, covariates=covariates).value
            p = np.where(value < threshold * (1 + _AT_THE_THRESHOLD), 0.0, p)
        self._fill_bounds(ends, needs_bounds, bounds.of_quantile, covariates, p, value)
        return as_estimate(wald.value, ends[0], ends[1])

    def survival(
        self,
        t: ArrayLike,
        given: ArrayLike = 0,
        *,
        level: float = 0.95,
        covariates: Covariates | None = None,
        small_sample: Data | None = None,
    ) -> Estimate:
        """Estimate the probability of surviving to age `t`, for a unit that is running at age `given`.

        See `confint` for `small_sample`.
        """
        wald = super().survival(t, given, level=level, covariates=covariates)
        bounds = self._likelihood_bounds(level, None, small_sample)
        if bounds is None:
            return wald

        t = as_ages(t, "t")
        given = as_ages(given, "given")
        # The bounds are found for the cumulative hazard H. Survival is exp(-H), so they then change places.
        with np.errstate(divide="ignore"):
            cumulative_ends = -np.log([wald.value, wald.value])
        needs_bounds = np.broadcast_to((t > given) & (t < np.inf), cumulative_ends.shape[1:])
        if self._ridge is not None:
            # If the threshold may lie beyond the age, the logarithm of H may be minus infinity, and has no profile.
            earliest, latest = self._threshold_bounds(bounds, covariates)
            may_be_below = needs_bounds & (t <= latest)
            most = self._most_cumulative(given, t, covariates, bounds.z, may_be_below & (t > earliest))
            cumulative_ends = np.where(may_be_below, [np.zeros_like(most), most], cumulative_ends)
            needs_bounds = needs_bounds & ~may_be_below
        self._fill_bounds(cumulative_ends, needs_bounds, bounds.of_cumulative, covariates, given, t)
        return as_estimate(wald.value, np.exp(-cumulative_ends[1]), np.exp(-cumulative_ends[0]))

    def acceleration_factor(
        self, stress: Covariates, use: Covariates, *, p: ArrayLike = 0.5, level: float = 0.95
    ) -> Estimate:
        """Estimate how many times as long life is at the covariates `use` as at the covariates `stress`.

        It is a ratio of the ages by which the fraction `p` has failed. Under `AFT` with one shape, `p` does not matter.
        """
        p = as_probabilities(p)
        use_law = self._law_at(use)
        stress_law = self._law_at(stress)
        z = critical_z(level)
        wald = _ratio_of_lives(use_law, stress_law, p, z)
        ridge = self._ridge
        if ridge is None:
            return wald

        model, _, predictor = self._as_model
        lower = upper = np.asarray(wald.value)
        for piece in ridge.slices(z):
            covariance = piece.jacobian @ self._covariance @ piece.jacobian.T
            use_law = UncertainLaw(*threshold_curve(model, piece.theta, codes_at(predictor, use)), covariance)
            stress_law = UncertainLaw(*threshold_curve(model, piece.theta, codes_at(predictor, stress)), covariance)
            own = _ratio_of_lives(use_law, stress_law, p, piece.z)
            lower = np.fmin(lower, own.lower)
            upper = np.fmax(upper, own.upper)
        return as_estimate(wald.value, lower, upper)

    @property
    def _misfit(self) -> Misfit | None:
        """The result of the goodness-of-fit test on the fitted data, or None if the fit does not remember one."""
        return self._evidence.misfit()

    @property
    def _all_values(self) -> dict[str, float]:
        """The value of every parameter, whether it was estimated or held fixed."""
        return self.distribution._given

    @property
    def _kinds(self) -> list[str]:
        """The kind of each estimated parameter, which sets its working scale. A regression coefficient is real."""
        family = self.distribution._family
        kinds = dict(zip(family.names, family.kinds, strict=True))
        return [kinds.get(name, "real") for name in self._names]

    @property
    def _working(self) -> np.ndarray:
        """The estimates on the working scale."""
        estimates = zip(self._kinds, self.params.values(), strict=True)
        return np.array([parameters.to_working(kind, value) for kind, value in estimates])

    @property
    def _slopes(self) -> np.ndarray:
        """The derivative of each estimated parameter by its working value, for the delta method."""
        estimates = zip(self._kinds, self._working, strict=True)
        return np.array([parameters.slope(kind, working) for kind, working in estimates])

    @property
    def _covariance(self) -> np.ndarray:
        """The covariance of the estimates about the truth, on the working scale."""
        return self._sampling + self._subsampling

    @property
    def _as_model(self) -> LawAsModel:
        """The fitted law as the kernels take it, with the estimated parameters free."""
        return at_law(self.distribution, self._names)

    @property
    def _ridge(self) -> ThresholdRidge | None:
        """The way in which the other parameters follow the threshold, or None if no threshold is uncertain."""
        if self._threshold_limits is None or not np.isfinite(self._covariance).all():
            return None
        return ThresholdRidge(self._as_model, self._covariance, self._threshold_limits)

    @property
    def _group_coordinates(self) -> GroupCoordinates:
        """For a group of a pooled fit, the coordinates of its posterior."""
        assert self._posterior is not None
        return GroupCoordinates.of(self.distribution, self._names, self._posterior.anchor)

    def _predict(
        self, function: Callable[..., Estimate], level: float, covariates: Covariates | None, *arguments: np.ndarray
    ) -> Estimate:
        """Give a prediction with Wald bounds, or for a group of a pooled fit with those of its posterior."""
        wald = super()._predict(function, level, covariates, *arguments)
        if self._posterior is None:
            return wald
        return self._posterior.bounded(wald.value, function, self._group_coordinates, level, arguments)

    def _natural(self, working: np.ndarray) -> dict[str, float]:
        """Turn working values of the estimated parameters into their natural values, by name."""
        estimates = zip(self._names, self._kinds, working, strict=True)
        return {name: float(parameters.to_natural(kind, value)) for name, kind, value in estimates}

    def _errors(self, covariance: np.ndarray) -> dict[str, float]:
        """Turn a covariance on the working scale into standard errors of the natural parameters, by name."""
        estimates = zip(self._names, self._slopes, np.diag(covariance), strict=True)
        return {name: float(slope) * math.sqrt(abs(variance)) for name, slope, variance in estimates}

    def _law_at(self, covariates: Covariates | None) -> UncertainLaw:
        """Give the fitted law of units with these covariates."""
        law = self._as_model
        if covariates is not None and not law.predictor.terms:
            family = type(self.distribution).__name__
            raise DataError(f"This fit has no covariates. Leave them out, or fit AFT({family}()).")
        codes = codes_at(law.predictor, covariates)
        curve, jacobian = model_curve(law.model, law.theta, codes)
        covariance = self._covariance
        return UncertainLaw(curve, jacobian, covariance, FitRegion(law, covariance, codes, self._ridge))

    def _fitted_source(self, data: Data, argument: str) -> Source:
        """Open the data that a user gave as `argument`, and refuse them unless their counts match the fit's."""
        if isinstance(data, bool):
            raise TypeError(f"`{argument}` takes the data that were fitted, as in {argument}=data, not {data}.")
        source = open_source(data, f"{argument} {self.distribution!r}")
        if self._mode is not None:
            source = of_mode(source, *self._mode)
        n_units, n_failed = source.sampled
        if (n_units, n_failed) != (self.n_units, self.n_failed):
            raise DataError(
                f"`{argument}` has {n_units:,} units and {n_failed:,} failures, but the fit had "
                f"{self.n_units:,} and {self.n_failed:,}. Give the data that were fitted."
            )
        return source

    def _likelihood_bounds(
        self, level: float, profile: Data | None, small_sample: Data | None
    ) -> LikelihoodBounds | None:
        """Prepare the bounds that `profile` or `small_sample` asks for. Return None if neither is given."""
        if profile is not None and small_sample is not None:
            raise DataError("Give only one of profile= and small_sample= (--profile, --small-sample).")
        data = small_sample if profile is None else profile
        if data is None:
            return None
        argument = "small_sample" if profile is None else "profile"
        if self._posterior is not None:
            refuse_clashes({Feature.POOLED, Feature.SMALL_SAMPLE if profile is None else Feature.PROFILE})

        source = self._fitted_source(data, argument)
        if self.status != "regular":
            raise FitError(f"A {self.status} fit has no intervals. Hold a parameter fixed, or fit a simpler family.")
        if self._design_effect is not None:
            refuse_clashes({Feature.ROBUST, Feature.SMALL_SAMPLE if profile is None else Feature.PROFILE})

        # If these are the fitted data, their exact maximum is within about 10 standard errors of subsampling of this
        # fit. A tenth of a standard error of sampling is added in quadrature, so that an exact fit has some room too.
        slack = np.sqrt(100 * np.diag(self._subsampling) + 0.01 * np.diag(self._sampling))
        likelihood = FittedLikelihood(source, self.distribution, list(self._names), slack)
        return LikelihoodBounds(likelihood, level, for_few=profile is None)

    def _threshold_bounds(self, bounds: LikelihoodBounds, covariates: Covariates | None) -> np.ndarray:
        """Give the likelihood's lower and upper bounds on the threshold of each unit, along a first axis."""
        threshold = np.asarray(super().quantile(0.0, covariates=covariates).value)
        ends = np.array([threshold, threshold])
        self._fill_bounds(ends, np.asarray(threshold > 0), bounds.of_quantile, covariates, np.zeros(()), threshold)
        return ends

    def _most_cumulative(
        self, given: np.ndarray, t: np.ndarray, covariates: Covariates | None, z: float, may_fail: np.ndarray
    ) -> np.ndarray:
        """Bound the cumulative hazard between two ages from above, by the slices of the threshold at the radius `z`.

        The bound is above 0 just where `may_fail` says that the likelihood allows a failure.
        """
        law = self._law_at(covariates)

        def cumulative(own: UncertainLaw, own_z: float) -> Estimate:
            return own.interval(own.curve.log_rise(given, t), own_z)

        most = np.zeros(may_fail.shape)
        for factor in _WIDENINGS:
            is_missing = may_fail & (most == 0)
            if not is_missing.any():
                break
            most = np.where(is_missing, over_region(cumulative, law, z * factor).upper, most)
        return most

    @np.errstate(over="ignore")
    def _fill_bounds(
        self,
        ends: np.ndarray,
        wanted: np.ndarray,
        log_bounds: Callable[..., Ends],
        covariates: Covariates | None,
        *arguments: np.ndarray,
    ) -> None:
        """Write the lower and upper bound of each wanted element of a prediction into ``ends[0]`` and ``ends[1]``.

        `log_bounds` takes one element's covariate codes and its value of each argument, and bounds its logarithm.
        """

        def element(array: Any, index: tuple[int, ...]) -> np.ndarray:
            return np.array(np.broadcast_to(array, wanted.shape)[index])

        codes = codes_at(self._as_model.predictor, covariates)
        for position in np.argwhere(wanted):
            index = tuple(position)
            own_codes = tuple(element(code, index) for code in codes)
            own_arguments = [element(argument, index) for argument in arguments]
            ends[(slice(None), *index)] = np.exp(log_bounds(own_codes, *own_arguments))


@np.errstate(all="ignore")
def _ratio_of_lives(use_law: UncertainLaw, stress_law: UncertainLaw, p: np.ndarray, z: float) -> Estimate:
    """Give the ratio of two quantiles under one fit, with its Wald bounds."""
    use_life = use_law.curve.log_quantile(p)
    stress_life = stress_law.curve.log_quantile(p)
    # Both lives depend on the same estimates, so the delta method is applied to the difference of their logs.
    half_width = z * use_law.error_of_difference(use_life.gradient, stress_law, stress_life.gradient)
    log_ratio = use_life.value - stress_life.value
    return as_estimate(np.exp(log_ratio), np.exp(log_ratio - half_width), np.exp(log_ratio + half_width))
