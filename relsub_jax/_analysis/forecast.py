"""Predict the failures to come among the units that are still running.

This module checks the request, and decides whether to allow for a family that fits badly. `fleet.py` sums the units'
risks, `one_cause.py` does so for one of several failure modes, and `prediction_interval.py` turns those sums into an
interval for the count.
"""

import contextlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._analysis.fleet import Fleet
from relsub_jax._analysis.one_cause import OneCause
from relsub_jax._analysis.prediction_interval import expected_with_bounds
from relsub_jax._families.ages_and_fractions import as_ages, float_if_scalar
from relsub_jax._model.combinations import Feature, refuse_clashes
from relsub_jax._model.regression import Covariates
from relsub_jax._results.misfit import SIGNIFICANT, Misfit, bands_of, in_words
from relsub_jax._results.predictions import Estimate, critical_z
from relsub_jax._results.single_fit import Fit
from relsub_jax._results.system_fit import SystemFit
from relsub_jax._runtime.errors import DataError, FitWarning, warn
from relsub_jax._runtime.progress import doing
from relsub_jax._sources.opening import Data, open_source
from relsub_jax._sources.source import Source

_NO_MISFIT = Misfit(p_value=1.0, size=0.0, dispersion=1.0, allowance=0.0)
"""This misfit leaves the interval as it is."""


@doing("forecasting")
def forecast(
    fit: Fit | SystemFit,
    data: Data,
    horizons: ArrayLike,
    *,
    level: float = 0.95,
    covariates: Covariates | None = None,
    overdispersed: bool = False,
    mode: Any = None,
) -> Estimate:
    """Give the failures expected among the surviving units within each horizon, with a prediction interval.

    Each unit runs on from its own age, and is not replaced. The interval allows for chance and for the uncertainty of
    the parameters.

    Parameters
    ----------
    fit : Fit, or the result of `fit_modes`
    data : Lifetimes, Scan or Digest
        The fleet, which need not be the one that was fitted. Every censored row counts as running, so leave out
        units that have been retired, and all but the last row of a unit that has several.
    horizons : array_like
        Further running time, in the data's unit.
    level : float
        The probability that the interval holds the count.
    covariates : mapping, optional
        One value for every unit, in place of the data's own column. For any other covariate, each unit has its own.
    overdispersed : bool
        Allow also for a family that is not quite right: widen the interval by the misfit that `check` finds in the
        fitted data.
    mode : label, optional
        For the result of `fit_modes`, count only the failures by this mode. The other modes still take their units, so
        the expected counts of all the modes add up to the whole's.

    Warns
    -----
    FitWarning
        If `check` would reject the fit, and the interval does not allow for that. Also if the fit is one of the
        `modes` of `fit_modes`, since it does not know that the others take units too.

    Examples
    --------
    >>> from relsub_jax import Exponential, Lifetimes, fit
    >>> data = Lifetimes([500, 1000], failed=[1, 0], count=[40, 9980])
    >>> [round(count) for count in forecast(fit(data, Exponential()), data, 1000)]
    [40, 24, 60]
    """
    if not isinstance(fit, Fit | SystemFit):
        raise TypeError(f"`forecast` takes a Fit and then the data, not a {type(fit).__name__} first.")
    _check_mode(fit, mode)
    spans = as_ages(horizons, "horizons")
    critical_z(level)  # This refuses a level that is not between 0 and 1.
    if not np.isfinite(spans).all():
        raise DataError("A horizon is infinite. Give a finite running time.")
    source = open_source(data, f"forecast {fit!r} {spans.tolist()} {covariates} {mode}")
    refuse_clashes({*source.features, Feature.FORECAST})

    # The three rows are the expected counts, the lower bounds and the upper bounds. All are 0 for a horizon of 0.
    counts = np.zeros((3, spans.size))
    positive = np.flatnonzero(spans.ravel())
    if len(positive):
        fleet = _fleet(fit, mode, source, _covariates_in_use(fit, covariates), spans.ravel()[positive].tolist())
        misfit = _misfit_to_allow_for(_known_misfit(fit, source), overdispersed)
        counts[:, positive] = expected_with_bounds(fleet, level, misfit)
    expected, lower, upper = (float_if_scalar(row.reshape(spans.shape)) for row in counts)
    return Estimate(expected, lower, upper)


def _check_mode(fit: Fit | SystemFit, mode: Any) -> None:
    """Refuse a `mode` that the fit does not have, and warn of what the forecast from one mode's own fit means."""
    if isinstance(fit, SystemFit):
        if mode is not None and mode not in list(fit.modes):
            raise DataError(f"There is no mode {mode!r}. Name one of {list(fit.modes)}.")
    elif mode is not None:
        raise DataError("`mode` needs the whole result of fit_modes, as in forecast(system, data, horizons, mode=...).")
    elif fit._mode is not None:
        _, label = fit._mode
        warn(
            f"This forecast is of the failures if {label!r} were the only mode. Other modes will take some of those "
            f"units first, so fewer will fail by it. For that count, give the whole result of fit_modes, as in "
            f"forecast(system, data, horizons, mode={label!r}).",
            FitWarning,
        )


def _fleet(
    fit: Fit | SystemFit, mode: Any, source: Source, covariates: Covariates | None, horizons: list[float]
) -> Fleet:
    """Set up the sums of the risks: of any failure, or of failure by one mode that has others to compete with."""
    if isinstance(fit, SystemFit) and mode is not None and len(fit.modes) > 1:
        return OneCause(fit, mode, source, covariates, horizons)
    return Fleet(fit, source, covariates, horizons)


def _covariates_in_use(fit: Fit | SystemFit, covariates: Covariates | None) -> Covariates | None:
    """For several modes, leave out any covariate that none of them takes, as their other predictions do.

    If one that they do take is missing, the stray name may be a misspelling of it, and is kept to be refused.
    """
    if isinstance(fit, Fit) or covariates is None or not fit._regressions:
        return covariates
    given = dict(covariates)
    if not all(name in given for name in fit._columns):
        return given
    return {name: given[name] for name in fit._columns}


def _known_misfit(fit: Fit | SystemFit, source: Source) -> Misfit | None:
    """Give the misfit that the fit has on record, or measure it if these data are the fitted ones.

    Returns None if neither is possible.
    """
    if isinstance(fit, SystemFit):
        return _worst_misfit(fit, source)

    misfit = fit._misfit
    # One mode's fit is to its own view of the data, in which the other modes' failures are censored.
    can_measure = misfit is None and fit._mode is None
    if can_measure and source.sampled == (fit.n_units, fit.n_failed):
        with contextlib.suppress(DataError):
            misfit = bands_of(source, fit.distribution, list(fit._names), fit._sampling).misfit

    has_robust_errors = fit._design_effect is not None
    if misfit is not None and has_robust_errors:
        # Robust errors allow for the dispersion already.
        return misfit._replace(dispersion=1.0)
    return misfit


def _worst_misfit(system: SystemFit, source: Source) -> Misfit | None:
    """Give the misfit of the mode with the smallest p-value. Returns None if no mode's misfit is known."""
    by_mode = [_known_misfit(fit, source) for fit in system.modes.values()]
    known = [misfit for misfit in by_mode if misfit is not None]
    if not known:
        return None
    # A mode with too few failures to test has a p-value of NaN, and comes after every mode that was tested.
    worst = min(known, key=lambda misfit: np.nan_to_num(misfit.p_value, nan=np.inf))
    # This is Bonferroni's correction for taking the smallest of several p-values.
    return worst._replace(p_value=worst.p_value * len(known))


def _misfit_to_allow_for(misfit: Misfit | None, overdispersed: bool) -> Misfit:
    """Give the misfit by which to widen the interval. If the user asked for none, warn of a significant one."""
    if not overdispersed:
        if misfit is not None and misfit.p_value < SIGNIFICANT:
            warn(
                f"`check` rejects this fit: {in_words(misfit.p_value, misfit.size)}. So the forecast's interval is too "
                "narrow. Try another family, or widen it with overdispersed=True (--overdispersed).",
                FitWarning,
            )
        return _NO_MISFIT
    if misfit is None:
        raise DataError("This fit has no record of its misfit. For overdispersed=True, give the data that were fitted.")
    too_few_failures = np.isnan(misfit.p_value)
    return _NO_MISFIT if too_few_failures else misfit
