"""Predict the failures to come among the surviving units."""

import contextlib

import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._analysis.fleet import Fleet, Move
from relsub_jax._families.ages_and_fractions import as_ages, float_if_scalar
from relsub_jax._model.regression import Covariates
from relsub_jax._results.misfit import SIGNIFICANT, Misfit, bands_of, in_words
from relsub_jax._results.predictions import Estimate, critical_z
from relsub_jax._results.single_fit import Fit
from relsub_jax._results.system_fit import SystemFit
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.errors import DataError, FitWarning, warn
from relsub_jax._runtime.progress import doing
from relsub_jax._sources.opening import Data, open_source
from relsub_jax._sources.source import Source

_NONE = Misfit(p_value=1.0, size=0.0, dispersion=1.0, allowance=0.0)
_SURE_VARIANCE = 0.01
"""A fit is sure if the variance of the log of each expected count is below this."""
_DEVIATES = np.linspace(-4, 4, 401)
_NODES = np.array([-4, -2.8, -2, -1, 0, 1, 2, 2.8, 4])
"""The standard errors from the estimate at which the fleet's risks are worked out. A sure fit needs every other one."""


@doing("forecasting")
def forecast(
    fit: Fit | SystemFit,
    data: Data,
    horizons: ArrayLike,
    *,
    level: float = 0.95,
    covariates: Covariates | None = None,
    overdispersed: bool = False,
) -> Estimate:
    """The failures expected among the surviving units within each horizon, with a prediction interval.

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
        One value for every unit, in place of the data's own column.
    overdispersed : bool
        Allow also for a family that is not quite right: widen the interval by the misfit that `check` finds in the
        fitted data.

    Warns
    -----
    FitWarning
        If `check` would reject the fit, and the interval does not allow for that.

    Examples
    --------
    >>> from relsub_jax import Exponential, Lifetimes, fit
    >>> data = Lifetimes([500, 1000], failed=[1, 0], count=[40, 9980])
    >>> [round(count) for count in forecast(fit(data, Exponential()), data, 1000)]
    [40, 24, 60]
    """
    if not isinstance(fit, Fit | SystemFit):
        raise TypeError(f"`forecast` takes a Fit and then the data, not a {type(fit).__name__} first.")
    spans = as_ages(horizons, "horizons")
    critical_z(level)
    if not np.isfinite(spans).all():
        raise DataError("A horizon is infinite. Give a finite running time.")
    source = open_source(data, f"forecast {fit!r} {spans.tolist()} {covariates}")
    if source.is_truncated:
        raise DataError("Right-truncated data leave out the running units. Give the fleet's units as the data.")
    live, found = np.flatnonzero(spans.ravel()), np.zeros((3, spans.size))
    if len(live):
        fits = [fit] if isinstance(fit, Fit) else list(fit.modes.values())
        fleet = Fleet(fits, source, _own_covariates(fit, covariates), spans.ravel()[live].tolist())
        misfit = _allowed_for(_misfit(fit, source), overdispersed)
        found[:, live] = _with_bounds(fleet, level, misfit)
    return Estimate(*(float_if_scalar(part.reshape(spans.shape)) for part in found))


def _own_covariates(fit: Fit | SystemFit, covariates: Covariates | None) -> Covariates | None:
    """Several modes together pass over any covariate that none of them takes, as their predictions do."""
    if isinstance(fit, Fit) or covariates is None or not fit._regressions:
        return covariates
    taken = {column for law in fit._regressions for column in law._predictor.columns}
    return {name: value for name, value in dict(covariates).items() if name in taken}


def _misfit(fit: Fit | SystemFit, source: Source) -> Misfit | None:
    """As the fit remembers it, or as the data show it if they are the fitted ones. Of several modes, the worst."""
    if isinstance(fit, SystemFit):
        if not (found := [misfit for one in fit.modes.values() if (misfit := _misfit(one, source)) is not None]):
            return None
        worst = min(found, key=lambda misfit: np.nan_to_num(misfit.p_value, nan=2))
        return worst._replace(p_value=worst.p_value * len(found))
    misfit = fit._misfit
    if misfit is None and fit._mode is None and source.sampled == (fit.n_units, fit.n_failed):
        with contextlib.suppress(DataError):
            misfit = bands_of(source, fit.distribution, list(fit._names), fit._sampling).misfit
    # Robust errors allow for the dispersion already.
    return misfit if misfit is None or fit._design_effect is None else misfit._replace(dispersion=1.0)


def _allowed_for(misfit: Misfit | None, overdispersed: bool) -> Misfit:
    if not overdispersed:
        if misfit is not None and misfit.p_value < SIGNIFICANT:
            warn(
                f"`check` rejects this fit: {in_words(misfit.p_value, misfit.size)}. So the forecast's interval is too "
                "narrow. Try another family, or widen it with overdispersed=True (--overdispersed).",
                FitWarning,
            )
        return _NONE
    if misfit is None:
        raise DataError("This fit has no record of its misfit. For overdispersed=True, give the data that were fitted.")
    return _NONE if np.isnan(misfit.p_value) else misfit


def _with_bounds(fleet: Fleet, level: float, misfit: Misfit) -> np.ndarray:
    """The expected failures, and their lower and upper bounds, for each horizon."""
    # As in quasi-likelihood, the parameters are less sure by the dispersion.
    covariance = fleet.covariance * min(misfit.dispersion, 1e4)
    horizons = fleet.horizons
    central, all_gradients = fleet.at_estimate()
    lower, upper = np.where(central.expected > 0, np.nan, np.zeros((2, len(horizons))))
    # The parameters vary along the line on which the count changes fastest. Units that are nearly sure to fail add
    # nothing to that slope, so where there are some a second line is tried, and the wider bounds are kept.
    lines = [
        (i, gradient)
        for i, (expected, squares, gradients) in enumerate(zip(*central, all_gradients, strict=True))
        for gradient in gradients[: 1 + (squares > 0.2 * expected)]
        if np.isfinite(covariance).all() and gradient.any()
    ]
    if lines:
        nodes = _NODES[::2] if _is_sure(covariance, lines, central.expected) else _NODES
        moved = fleet.after([Move(_step(covariance, g, z), horizons[i]) for i, g in lines for z in nodes])
        by_line = np.stack([moved.expected, moved.squares], axis=1).reshape(len(lines), len(nodes), 2)
        for (i, _), sums in zip(lines, by_line, strict=True):
            ends = _interval(fleet.n_running, nodes, sums, level, misfit.allowance)
            lower[i], upper[i] = np.fmin(lower[i], ends[0]), np.fmax(upper[i], ends[1])
    return np.stack([central.expected, lower, upper])


def _is_sure(covariance: np.ndarray, lines: list[tuple[int, np.ndarray]], expected: Array) -> bool:
    """Say whether the parameters' error moves every expected count by so little that a few nodes describe it."""
    relative_gradients = [gradient / expected[horizon] for horizon, gradient in lines]
    return all(gradient @ covariance @ gradient < _SURE_VARIANCE for gradient in relative_gradients)


def _step(covariance: np.ndarray, gradient: np.ndarray, z: float) -> np.ndarray:
    """Give the likeliest step in the parameters that raises a quantity with this gradient by `z` standard errors."""
    gradient = gradient / np.abs(gradient).max()
    return z * covariance @ gradient / np.sqrt(gradient @ covariance @ gradient)


def _interval(n: float, nodes: np.ndarray, sums: np.ndarray, level: float, misfit: float) -> tuple[float, float]:
    """Quantiles of the count: a binomial with the right mean and variance, mixed over the parameters' error."""
    from scipy.interpolate import PchipInterpolator
    from scipy.special import betainc

    # An overflow means a hazard under which every unit fails.
    mean, squares = np.where(np.isfinite(sums), sums, n).T
    shares = np.clip([mean / n, squares / np.maximum(mean, 1e-300)], 1e-100, 1 - 1e-15)
    share, risks = -np.expm1(-np.exp(PchipInterpolator(nodes, np.log(-np.log1p(-shares)), axis=1)(_DEVIATES)))
    trials, weights = n * share / risks, np.exp(-(_DEVIATES**2) / 2)
    if misfit:
        # The hazard is also multiplied by a lognormal factor, of mean 1.
        spread, thin = np.sqrt(np.log1p(min(misfit, 1e3) ** 2)), slice(None, None, 4)
        factors = np.exp(spread * _DEVIATES[thin] - spread**2 / 2)
        risks = -np.expm1(np.outer(factors, np.log1p(-risks[thin]))).ravel()
        trials, weights = np.tile(trials[thin], len(factors)), np.outer(weights[thin], weights[thin]).ravel()

    def quantile(probability: float) -> float:
        below, above = -1, int(n)
        while above - below > 1:
            k = (below + above) // 2
            at_most = np.where(trials > k + 1e-9 * n, 1 - betainc(k + 1, np.maximum(trials - k, 1e-300), risks), 1.0)
            below, above = (below, k) if at_most @ weights >= probability * weights.sum() else (k, above)
        return float(above)

    return quantile((1 - level) / 2), quantile((1 + level) / 2)
