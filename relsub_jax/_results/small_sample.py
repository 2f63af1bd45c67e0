"""Confidence bounds that hold with few failures, for `LikelihoodBounds`.

The likelihood is integrated, with a flat measure on the location and the log scale of log life. The bounds on a
quantity are its quantiles under the normalised product of the two. For a location-scale family that gives Lawless's
conditional bounds, which are exact when a test stops at its r-th failure.

The integral is taken by importance sampling at quasi-random points, which are the same on every call. Where it cannot
be taken, the likelihood-ratio bounds are used instead, with the larger critical value of `widened`.
"""

import functools

import numpy as np

from relsub_jax._engine import integration
from relsub_jax._engine.newton import inverse
from relsub_jax._engine.passes import in_blocks, rounded_up, sum_over
from relsub_jax._engine.solve import evaluate
from relsub_jax._model.coordinates import Form, Model
from relsub_jax._model.rows import Rows, take
from relsub_jax._results.fitted_likelihood import FittedLikelihood
from relsub_jax._results.predictions import critical_z
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.errors import FitError
from relsub_jax._runtime.threads import parallel_map
from relsub_jax._sources.weighted_rows import ever_more_rows

_POINTS = 4096
"""The integral is taken at this many points, which makes a bound's probability right to about 0.001."""
_BATCH = 512
_TILE = 32
"""The kernel takes `_BATCH` points and `_TILE` rows at a time, so that one compilation serves data of any length."""
_ROUNDS = (_BATCH, _BATCH, _POINTS)
"""These are the numbers of points in each round. The first two only find the centre and spread for the last."""

_MOST_FAILURES = 100
"""With more failures than this, the likelihood ratio is accurate enough."""
_MOST_ROWS = 4096
"""Every row is evaluated at every point, so the data must be summed up in at most this many rows."""
_LOGLIK_TOLERANCE = 0.01
"""Such rows stand for the data if their log-likelihood at the estimate is within this of the data's."""
_LEAST_KEPT = 0.25
"""If capping the weights leaves less than this share, a few points dominate, and the integral does not converge."""
_NEGLIGIBLE_WEIGHT = 1e-12
_SAME_LOG_AGE = 1e-9
"""Log ages that differ by less than this differ only by rounding."""
_RISK_BANDS = 12
"""Under late entry, the units at risk are counted in this many bands of age."""

_HUGE = 1e300
"""This stands for infinity in an interpolation, where infinity itself would give NaN."""
_NEARLY_HUGE = 1e250
"""A result beyond this was interpolated from `_HUGE`, and so is infinite."""
_FARTHEST_GUESS = 600
"""The search for a log quantile starts no farther out than this, which is well within the range of floats."""


def check_failures(n_failed: int, n_parameters: int) -> None:
    """Refuse data with fewer failures than parameters."""
    if n_failed < n_parameters:
        raise FitError(
            f"Small-sample bounds on {n_parameters} parameters need as many failures, and there are {n_failed}. "
            "Hold the shape fixed, as in Weibull(shape=2) (--fix shape=2)."
        )


def widened(level: float, n_failed: int, n_parameters: int) -> float:
    """Give the critical root of the deviance that would be exact in a normal regression with a row for each failure.

    With n rows, the deviance for one coefficient is ``n * log(1 + t**2 / freedom)``, where t has Student's
    distribution. One of the parameters is the scale, so the degrees of freedom are ``n - (n_parameters - 1)``.
    """
    from scipy.special import stdtrit

    critical_z(level)  # This refuses a level that is not between 0 and 1.
    freedom = max(n_failed - n_parameters + 1, 1)
    critical_t = stdtrit(freedom, (1 + level) / 2)
    return float(np.sqrt(n_failed * np.log1p(critical_t**2 / freedom)))


class Integral:
    """Weighted points of the parameters, which stand for the integrated likelihood.

    Each row of `thetas` is a point in the solver's coordinates, and the same row of `working` has the working values
    of the free parameters there. The weights add up to 1.
    """

    def __init__(self, model: Model, thetas: np.ndarray, working: np.ndarray, weights: np.ndarray) -> None:
        self._model = model
        self._thetas = thetas
        self.working = working
        self._weights = weights

    def bounds(self, values: Array, level: float) -> tuple[float, float]:
        """Give equal-tailed bounds on a quantity that has these values at the points. NaN counts as infinite."""
        values = np.nan_to_num(values, nan=_HUGE, posinf=_HUGE, neginf=-_HUGE)
        order = np.argsort(values)
        weights = self._weights[order]
        # Half of each point's own weight is taken to lie below it.
        weight_below = np.cumsum(weights) - weights / 2
        ends = np.interp([(1 - level) / 2, (1 + level) / 2], weight_below, values[order])
        lower, upper = np.where(np.abs(ends) > _NEARLY_HUGE, np.copysign(np.inf, ends), ends).tolist()
        return lower, upper

    @np.errstate(all="ignore")
    def log_quantiles(self, codes: tuple[Array, ...], p: np.ndarray, near: float) -> Array:
        """Give the log of one unit's quantile at each point. `near` is its value at the estimate."""
        cumulative_hazard = np.asarray(-np.log1p(-p))
        guess = np.array(np.clip(near, -_FARTHEST_GUESS, _FARTHEST_GUESS))
        return integration.log_ages(self._model, self._thetas, codes, cumulative_hazard, guess)

    @np.errstate(all="ignore")
    def log_cumulatives(self, codes: tuple[Array, ...], first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Give the log of one unit's cumulative hazard between two ages, at each point."""

        def cumulative_to(age: np.ndarray) -> Array | float:
            if age == 0:
                return 0.0
            return integration.cumulative_hazards(self._model, self._thetas, codes, np.array(np.log(age)))

        return np.log(np.maximum(cumulative_to(last) - cumulative_to(first), 0.0))


@np.errstate(all="ignore")
def integral(likelihood: FittedLikelihood) -> Integral | None:
    """Integrate the likelihood by adaptive importance sampling.

    The points are drawn about the maximum at first, with the spread that its curvature gives. Each later round takes
    the weighted mean and covariance of the one before. The result is None if the integral does not apply to the
    family or the data, or does not converge.
    """
    if not _is_integrated(likelihood):
        return None
    rows = _few_rows(likelihood)
    if rows is None:
        return None

    model = likelihood.model
    top = likelihood.top
    integrand = _Integrand(model, rows, top.value)
    deviates, log_density = _deviates(len(top.theta))

    # `spread` is the symmetric square root of the covariance. `inverse(matrix, a)` is the matrix to the power -a.
    centre = top.theta
    spread = inverse(top.information, 0.5)
    for n_points in _ROUNDS:
        thetas = centre + deviates[:n_points] @ spread
        working, log_integrand = integrand.at(thetas)
        capped = _capped_weights(log_integrand - log_density[:n_points])
        if capped is None:
            return None
        weights = capped
        centre = weights @ thetas
        deviations = thetas - centre
        covariance = (deviations.T * weights) @ deviations
        spread = inverse(covariance, -0.5)

    # A point of no weight may lie so far out that finding its quantiles would be slow. It is moved to the maximum.
    matters = weights[:, None] > _NEGLIGIBLE_WEIGHT
    thetas = np.where(matters, thetas, top.theta)
    working = np.where(matters, working, model.working(top.theta))
    return Integral(model, thetas, working, weights)


def _is_integrated(likelihood: FittedLikelihood) -> bool:
    """Say whether the integral applies: to a simple family, with few failures and no right truncation."""
    form = likelihood.model.form
    source = likelihood.source
    is_simple_family = not form.traits.needs_search and form.n_base <= 2
    return is_simple_family and bool(source.census.failed_units <= _MOST_FAILURES) and not source.is_truncated


def _few_rows(likelihood: FittedLikelihood) -> Rows | None:
    """Find the fewest rows that stand for the data, padded to whole tiles. Return None if that takes too many."""
    model = likelihood.model
    top = likelihood.top
    for rows in ever_more_rows(likelihood.source, likelihood.predictor, model):
        if rows.length > _MOST_ROWS:
            continue
        loglik = sum_over(functools.partial(evaluate, model, top.theta), in_blocks(rows)).value
        if np.abs(loglik - top.value) < _LOGLIK_TOLERANCE:
            return rows.padded(rounded_up(rows.length, _TILE))
    return None


@functools.cache
def _deviates(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Give evenly spread points of `size` independent Student's t variables, and their log density but for a constant.

    Importance sampling needs tails at least as heavy as the integrand's, and with few failures a normal's are not.
    """
    from scipy.special import stdtrit
    from scipy.stats import qmc

    freedom = 2 + size
    deviates = stdtrit(freedom, qmc.Sobol(size, seed=0).random(_POINTS))
    log_density = -(freedom + 1) / 2 * np.log1p(deviates**2 / freedom).sum(axis=1)
    return deviates, log_density


def _capped_weights(log_ratios: np.ndarray) -> np.ndarray | None:
    """Turn the log ratios of the integrand to the points' density into weights that add up to 1.

    As in Ionides's truncated importance sampling, each weight is capped at ``sqrt(n)`` times the mean, so that no
    stray point outweighs all the others. The result is None if the cap removes too much.
    """
    n_points = len(log_ratios)
    weights = np.exp(log_ratios - log_ratios.max())
    weights /= weights.sum()
    weights = np.minimum(weights, n_points**-0.5)
    kept = weights.sum()
    # Less is asked of the early rounds, whose points are not yet well placed. A NaN fails the test too.
    converges = kept > _LEAST_KEPT * n_points / _POINTS
    return weights / kept if converges else None


class _Integrand:
    """The likelihood over its maximum, times the density of the measure in the solver's coordinates."""

    def __init__(self, model: Model, rows: Rows, highest_loglik: Array) -> None:
        self._model = model
        self._highest_loglik = highest_loglik
        self._tiles = [take(rows, slice(at, at + _TILE)) for at in range(0, rows.length, _TILE)]
        self._at_risk = _risk_sets(rows)

        # A test that stops at a failure spends it on setting the end. One that stops at a set time does not, which is
        # worth up to one more failure's information on the shape, or one more power of the shape in the measure. Half
        # of that is within reach of both extremes. Late entry has its own correction instead.
        stopped_at_a_set_time = self._at_risk is None and _outlives_every_failure(rows)
        stopping_power = 0.5 if stopped_at_a_set_time else 0.0
        self._steepness_power = stopping_power - _n_scaled_coefficients(model.form)

    def at(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the working values and the log of the integrand at each point. The points make whole batches."""
        batches = parallel_map(self._at_batch, np.split(thetas, len(thetas) // _BATCH))
        working = np.concatenate([values for values, _ in batches])
        log_integrand = np.concatenate([logs for _, logs in batches])
        return working, log_integrand

    def _at_batch(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Do the work of `at` for one batch. A point at which the arithmetic fails gets an integrand of 0."""
        model = self._model
        working, log_measure = integration.working_values(model, thetas)
        # Every tile is sent to the device before the first result is waited for.
        by_tile = [integration.log_likelihoods(model, thetas, tile) for tile in self._tiles]
        logliks = sum(np.asarray(part) for part in by_tile)
        if self._at_risk is not None:
            log_measure = log_measure + np.asarray(integration.information_left(model, thetas, self._at_risk))

        # Only rounding can lift a point above the maximum.
        is_credible = logliks < self._highest_loglik + 1
        logs = np.where(is_credible, logliks - self._highest_loglik + log_measure, -np.inf)
        logs = logs + self._steepness_power * _log_steepness(model.form, working)
        return np.asarray(working), np.nan_to_num(logs, nan=-np.inf)


def _outlives_every_failure(rows: Rows) -> bool:
    """Say whether some unit ran beyond the last failure, which shows that the test did not stop at one."""
    last_failure = rows.failure_ends()[rows.failed].max()
    return bool(rows.log_time.max() > last_failure + _SAME_LOG_AGE)


def _n_scaled_coefficients(form: Form) -> int:
    """Count the coefficients that are a shift of log life multiplied by the shape, up to their sign.

    A Weibull's PH coefficients are of this kind. The measure is flat in the shifts themselves, so its density in the
    coefficients has a factor of one over the shape for each.
    """
    acts_through_slope = form.link is not None and not form.link.stretches_time and form.centring is not None
    return form.size - form.n_free_base if acts_through_slope else 0


def _log_steepness(form: Form, working: Array) -> Array | float:
    """Give the log of one over the scale of log life at each point, which for a Weibull is the log of its shape.

    It is 0 if the family has no such scale, or if that is held fixed.
    """
    total: Array | float = 0.0
    for pair in form.traits.location_scales:
        shape = form.family.position(pair.shape)
        if form.free[shape]:
            total = total + pair.power * working[:, form.coordinate(shape)]
    return total


def _risk_sets(rows: Rows) -> integration.RiskSets | None:
    """Count the units at risk in bands of log age, as they were watched and as if watched from new.

    With late entry, very different parameters can fit equally well, so that a flat measure has no finite integral.
    The measure is therefore multiplied by ``sqrt(det(information) / det(information if watched from new))``, which
    `integration.information_left` works out from these counts. The result is None if no unit entered late.
    """
    # The number at risk at an age is the exits after it less the entries after it. So an entry counts negatively.
    log_ages = rows.log_time
    units = rows.weight
    if rows.log_upper is not None:
        log_ages = np.where(rows.failed, rows.log_upper, rows.log_time)
    if rows.log_entry is not None:
        log_ages = np.append(log_ages, rows.log_entry)
        units = np.append(units, -units)
    after_age_zero = log_ages > -np.inf
    log_ages = log_ages[after_age_zero]
    units = units[after_age_zero]
    if (units >= 0).all():
        return None

    # One further band lies before the first exit or entry.
    edges = np.append(log_ages.min() - 1, np.quantile(log_ages, np.linspace(0, 1, _RISK_BANDS + 1)))
    widths = np.maximum(np.diff(edges), 1e-300)
    share_of_band_before = np.diff(np.minimum(log_ages[:, None], edges)) / widths
    watched = np.maximum(units @ share_of_band_before, 0.0)
    from_new = np.maximum(units, 0.0) @ share_of_band_before
    return integration.RiskSets(edges[1:], watched, from_new)
