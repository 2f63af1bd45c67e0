"""A fit's estimates, and the bounds that take its data again."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._estimators.methods import Auto, Method
from relsub_jax._families import parameters
from relsub_jax._families.ages_and_fractions import as_ages, as_probabilities, float_if_scalar
from relsub_jax._model.regression import Covariates, Distribution, LawAsModel, at_law, codes_at
from relsub_jax._model.regression_curve import model_curve
from relsub_jax._results.fitted_likelihood import FittedLikelihood
from relsub_jax._results.likelihood_bounds import Ends, LikelihoodBounds
from relsub_jax._results.misfit import UNKNOWN, DeferredMisfit, Misfit
from relsub_jax._results.predictions import AbstractPredictions, Estimate, UncertainLaw, critical_z
from relsub_jax._runtime.errors import DataError, FitError
from relsub_jax._sources.opening import Data, open_source
from relsub_jax._sources.source import Source
from relsub_jax._sources.subsets import of_mode


class Maximum(NamedTuple):
    """Another maximum of the likelihood. Its `params` serve as ``start=``."""

    params: dict[str, float]
    loglik: float
    status: str


class RememberedRows(NamedTuple):
    time: np.ndarray
    failed: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AbstractFit(AbstractPredictions):
    """The estimates of a `Fit`. A field that older pickles lack must have a default."""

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
    _subsample: RememberedRows | None
    _design_effect: float | None = None
    """If the errors are robust, how many times those from the information their variances are, on average."""
    _evidence: DeferredMisfit = UNKNOWN
    _mode: tuple[str, str | float] | None = None
    """For the fit of one failure mode, the covariate that names the modes and this one's label."""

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

    def confint(
        self, level: float = 0.95, *, profile: Data | None = None, small_sample: Data | None = None
    ) -> dict[str, tuple[float, float]]:
        """Confidence intervals, each within its parameter's range.

        They are Wald intervals for the logarithm or logit, unless the fitted data are given. As `profile`, they give
        likelihood-ratio intervals. As `small_sample`, they give intervals that hold even with a few failures.
        """
        z, working = critical_z(level), self._working
        if (bounds := self._likelihood_bounds(level, profile, small_sample)) is None:
            reach = z * np.sqrt(np.diag(self._covariance))
            ends = list(zip(working - reach, working + reach, strict=True))
        else:
            ends = [*map(bounds.of_parameter, range(len(working)))]
        lower, upper = map(self._natural, np.transpose(ends))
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
        """The age by which the fraction `p` has failed: 0.1 gives the B10 life. See `confint` for the last two."""
        wald = super().quantile(p, level=level, covariates=covariates)
        if (bounds := self._likelihood_bounds(level, profile, small_sample)) is None:
            return wald
        value = np.asarray(wald.value)
        # An infinite estimate has no profile to follow, so a finite lower bound is left unknown.
        ends = np.array([np.where(np.isinf(value) & np.isfinite(wald.lower), np.nan, value), value])
        open_to_doubt = (value > 0) & (value < np.inf)
        self._fill(ends, open_to_doubt, bounds.of_quantile, covariates, as_probabilities(p), value)
        return Estimate(wald.value, float_if_scalar(ends[0]), float_if_scalar(ends[1]))

    def survival(
        self,
        t: ArrayLike,
        given: ArrayLike = 0,
        *,
        level: float = 0.95,
        covariates: Covariates | None = None,
        small_sample: Data | None = None,
    ) -> Estimate:
        """The probability of surviving to age `t`, for a unit running at age `given`. See `confint` for the last."""
        wald = super().survival(t, given, level=level, covariates=covariates)
        if (bounds := self._likelihood_bounds(level, None, small_sample)) is None:
            return wald
        t, given = as_ages(t, "t"), as_ages(given, "given")
        with np.errstate(divide="ignore"):
            ends = -np.log([wald.value, wald.value])
        open_to_doubt = np.broadcast_to((t > given) & (t < np.inf), ends.shape[1:])
        self._fill(ends, open_to_doubt, bounds.of_cumulative, covariates, given, t)
        return Estimate(wald.value, float_if_scalar(np.exp(-ends[1])), float_if_scalar(np.exp(-ends[0])))

    def acceleration_factor(
        self, stress: Covariates, use: Covariates, *, p: ArrayLike = 0.5, level: float = 0.95
    ) -> Estimate:
        """How many times as long life is at the covariates `use` as at the covariates `stress`.

        It is a ratio of the ages by which the fraction `p` has failed. Under `AFT` with one shape, `p` does not matter.
        """
        p, laws = as_probabilities(p), [self._law_at(covariates) for covariates in (use, stress)]
        lives = [law.curve.log_quantile(p) for law in laws]
        with np.errstate(all="ignore"):
            gradient = np.subtract(*(law.chain(life.gradient) for law, life in zip(laws, lives, strict=True)))
            reach = critical_z(level) * np.sqrt(np.abs(np.sum(gradient @ self._covariance * gradient, axis=-1)))
            return Estimate(
                *(float_if_scalar(np.exp(lives[0].value - lives[1].value + side * reach)) for side in (0, -1, 1))
            )

    @np.errstate(over="ignore")
    def _fill(
        self,
        ends: np.ndarray,
        wanted: np.ndarray,
        log_bounds: Callable[..., Ends],
        covariates: Covariates | None,
        *arguments: np.ndarray,
    ) -> None:
        """Put in the bounds of each wanted element, from the law and the arguments for that element."""
        codes = codes_at(self._as_model.predictor, covariates)
        for index in map(tuple, np.argwhere(wanted)):
            own = (np.array(np.broadcast_to(argument, wanted.shape)[index]) for argument in arguments)
            unit = tuple(np.array(np.broadcast_to(code, wanted.shape)[index]) for code in codes)
            ends[(slice(None), *index)] = np.exp(log_bounds(unit, *own))

    @property
    def _misfit(self) -> Misfit | None:
        return self._evidence.misfit()

    @property
    def _all_values(self) -> dict[str, float]:
        return self.distribution._given

    @property
    def _kinds(self) -> list[str]:
        family = self.distribution._family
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

    def _natural(self, working: np.ndarray) -> dict[str, float]:
        triples = zip(self._names, self._kinds, working, strict=True)
        return {name: float(parameters.to_natural(kind, value)) for name, kind, value in triples}

    def _errors(self, covariance: np.ndarray) -> dict[str, float]:
        triples = zip(self._names, self._slopes, np.diag(covariance), strict=True)
        return {name: float(slope) * math.sqrt(abs(variance)) for name, slope, variance in triples}

    def _law_at(self, covariates: Covariates | None) -> UncertainLaw:
        model, theta, predictor = self._as_model
        if covariates is not None and not predictor.terms:
            family = type(self.distribution).__name__
            raise DataError(f"This fit has no covariates. Leave them out, or fit AFT({family}()).")
        return UncertainLaw(*model_curve(model, theta, codes_at(predictor, covariates)), self._covariance)

    @property
    def _as_model(self) -> LawAsModel:
        """The fitted law as the kernels take it, with the estimated parameters free."""
        return at_law(self.distribution, self._names)

    def _fitted_source(self, data: Data, argument: str) -> Source:
        """The source of data that must be the fitted ones."""
        if isinstance(data, bool):
            raise TypeError(f"`{argument}` takes the data that were fitted, as in {argument}=data, not {data}.")
        source = open_source(data, f"{argument} {self.distribution!r}")
        source = source if self._mode is None else of_mode(source, *self._mode)
        if source.sampled != (self.n_units, self.n_failed):
            raise DataError(
                f"`{argument}` has {source.sampled[0]:,} units and {source.sampled[1]:,} failures, but the fit had "
                f"{self.n_units:,} and {self.n_failed:,}. Give the data that were fitted."
            )
        return source

    def _likelihood_bounds(
        self, level: float, profile: Data | None, small_sample: Data | None
    ) -> LikelihoodBounds | None:
        given = {name: d for name, d in (("profile", profile), ("small_sample", small_sample)) if d is not None}
        if not given:
            return None
        if len(given) > 1:
            raise DataError("Give only one of profile= and small_sample= (--profile, --small-sample).")
        ((argument, data),) = given.items()
        source = self._fitted_source(data, argument)
        if self.status != "regular":
            raise FitError(f"A {self.status} fit has no intervals. Hold a parameter fixed, or fit a simpler family.")
        if self._design_effect is not None:
            raise FitError(
                f"The bounds of `{argument}` assume a right family and independent rows without weights, and this fit "
                "has robust errors. Use its default bounds."
            )
        slack = np.sqrt(100 * np.diag(self._subsampling) + 0.01 * np.diag(self._sampling))
        likelihood = FittedLikelihood(source, self.distribution, list(self._names), slack)
        return LikelihoodBounds(likelihood, level, for_few=profile is None)
