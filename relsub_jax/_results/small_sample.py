"""Bounds that hold with few failures.

The likelihood is integrated, with a flat measure on the location and the log scale of log life. For a location-scale
family that gives Lawless's conditional bounds, which are exact when a test stops at its r-th failure. The integral is
taken by importance sampling at quasi-random points, which are the same on every call.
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

_BATCH, _POINTS, _TILE = 512, 4096, 32
_MOST_FAILURES, _MOST_ROWS = 100, 4096
_LEAST_KEPT = 0.25
"""If a few points hold more than the rest of the weight, the integral is taken not to converge."""
_BANDS = 12


class Integral:
    """Weighted points in the solver's coordinates, with the working values of the free parameters at each."""

    def __init__(self, model: Model, thetas: np.ndarray, working: np.ndarray, weights: np.ndarray) -> None:
        self._model, self._thetas, self.working, self._weights = model, thetas, working, weights

    def bounds(self, values: Array, level: float) -> tuple[float, float]:
        """Of a quantity that has these values at the points."""
        order = np.argsort(values := np.nan_to_num(values, nan=1e300, posinf=1e300, neginf=-1e300))
        below = np.cumsum(self._weights[order]) - self._weights[order] / 2
        ends = np.interp([(1 - level) / 2, (1 + level) / 2], below, values[order])
        lower, upper = np.where(np.abs(ends) > 1e250, np.copysign(np.inf, ends), ends).tolist()
        return lower, upper

    @np.errstate(all="ignore")
    def log_quantiles(self, codes: tuple[Array, ...], p: np.ndarray, near: float) -> Array:
        """Give the log of one unit's quantile at each point. `near` is its value at the estimate."""
        target = np.asarray(-np.log1p(-p))
        return integration.log_ages(self._model, self._thetas, codes, target, np.array(np.clip(near, -600, 600)))

    @np.errstate(all="ignore")
    def log_cumulatives(self, codes: tuple[Array, ...], first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Give the log of one unit's cumulative hazard between two ages, at each point."""
        before, after = (
            integration.cumulative_hazards(self._model, self._thetas, codes, np.array(np.log(age))) if age else 0.0
            for age in (first, last)
        )
        return np.log(np.maximum(after - before, 0.0))


def check_failures(n_failed: int, n_parameters: int) -> None:
    if n_failed < n_parameters:
        raise FitError(
            f"Small-sample bounds on {n_parameters} parameters need as many failures, and there are {n_failed}. "
            "Hold the shape fixed, as in Weibull(shape=2) (--fix shape=2)."
        )


def widened(level: float, n_failed: int, n_parameters: int) -> float:
    """The critical root of the deviance that would be exact in a normal regression with a row for each failure."""
    from scipy.special import stdtrit

    critical_z(level)
    freedom = max(n_failed - n_parameters + 1, 1)
    return float(np.sqrt(n_failed * np.log1p(stdtrit(freedom, (1 + level) / 2) ** 2 / freedom)))


@np.errstate(all="ignore")
def integral(likelihood: FittedLikelihood) -> Integral | None:
    """None where the integral is not to be had, or where there are failures enough for the likelihood ratio."""
    model, top = likelihood.model, likelihood.top
    if (
        model.form.traits.needs_search
        or model.form.n_base > 2
        or likelihood.source.census.failed_units > _MOST_FAILURES
    ):
        return None
    if likelihood.source.is_truncated or (rows := _few_rows(likelihood)) is None:
        return None
    tiles = [take(rows, slice(at, at + _TILE)) for at in range(0, rows.length, _TILE)]

    def logliks(thetas: np.ndarray) -> np.ndarray:
        return sum(map(np.asarray, [integration.log_likelihoods(model, thetas, tile) for tile in tiles]))  # type: ignore[return-value]

    at_risk, (deviates, log_density) = _risk_sets(rows), _deviates(len(top.theta))

    # A test that stops at a failure spends it on setting the end. One that stops at a set time does not, which is worth
    # up to one more failure's information on the shape. Half of that is within reach of both extremes.
    at_a_set_time = at_risk is None and rows.log_time.max() > rows.failure_ends()[rows.failed].max() + 1e-9
    shape_power = 0.5 * at_a_set_time - _scaled_coefficients(model.form)

    def weighed(thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (working, log_measure), values = integration.working_values(model, thetas), logliks(thetas)
        if at_risk is not None:
            log_measure = log_measure + np.asarray(integration.information_left(model, thetas, at_risk))
        # Only rounding can lift a point above the maximum.
        values = np.where(values < top.value + 1, values - top.value + log_measure, -np.inf)
        return np.asarray(working), np.nan_to_num(
            values + shape_power * _log_steepness(model.form, working), nan=-np.inf
        )

    centre, root = top.theta, inverse(top.information, 0.5)
    for n_points in (_BATCH, _BATCH, _POINTS):
        thetas = centre + deviates[:n_points] @ root
        working, logs = map(
            np.concatenate, zip(*parallel_map(weighed, np.split(thetas, n_points // _BATCH)), strict=True)
        )
        weights = np.exp(logs - log_density[:n_points] - (logs - log_density[:n_points]).max())
        weights /= weights.sum()
        # As in Ionides's truncated importance sampling, no stray point may outweigh all the others.
        weights = np.minimum(weights, n_points**-0.5)
        if not (kept := weights.sum()) > _LEAST_KEPT * n_points / _POINTS:
            return None
        weights /= kept
        centre = weights @ thetas
        root = inverse((thetas - centre).T * weights @ (thetas - centre), -0.5)
    # A point of no weight may lie so far out that finding its quantiles would be slow.
    matters = weights[:, None] > 1e-12
    working = np.where(matters, working, model.working(top.theta))
    return Integral(model, np.where(matters, thetas, top.theta), working, weights)


def _scaled_coefficients(form: Form) -> int:
    """A Weibull's PH coefficients are its AFT ones times the shape, and the measure is flat in those."""
    acts_through_slope = form.link is not None and not form.link.stretches_time and form.centring is not None
    return form.size - form.n_free_base if acts_through_slope else 0


def _log_steepness(form: Form, working: Array) -> Array | float:
    """At each point, the log of one over the scale of log life; or 0, unless that is estimated."""
    shapes = [(form.family.position(pair.shape), pair.power) for pair in form.traits.location_scales]
    free = [(shape, power) for shape, power in shapes if form.free[shape]]
    return sum((power * working[:, form.coordinate(shape)] for shape, power in free), 0.0)


def _few_rows(likelihood: FittedLikelihood) -> Rows | None:
    """The fewest rows that stand for the data, if any few do, padded to whole tiles."""
    model, top = likelihood.model, likelihood.top
    for rows in ever_more_rows(likelihood.source, likelihood.predictor, model):
        if rows.length <= _MOST_ROWS:
            value = sum_over(functools.partial(evaluate, model, top.theta), in_blocks(rows)).value
            if np.abs(value - top.value) < 0.01:
                return rows.padded(rounded_up(rows.length, _TILE))
    return None


def _risk_sets(rows: Rows) -> integration.RiskSets | None:
    """Late entry can leave the likelihood level without end, so that a flat measure has no integral.

    The measure is therefore thinned by the information that late entry takes away. None if no unit entered late.
    """
    exits, weight = rows.log_time, rows.weight
    if rows.log_entry is not None:
        exits, weight = np.append(exits, rows.log_entry), np.append(weight, -weight)
    if rows.log_upper is not None:
        exits = np.append(np.where(rows.failed, rows.log_upper, rows.log_time), exits[rows.length :])
    exits, weight = exits[exits > -np.inf], weight[exits > -np.inf]
    if (weight >= 0).all():
        return None
    edges = np.append(exits.min() - 1, np.quantile(exits, np.linspace(0, 1, _BANDS + 1)))
    within = np.diff(np.minimum(exits[:, None], edges)) / np.maximum(np.diff(edges), 1e-300)
    return integration.RiskSets(edges[1:], np.maximum(weight @ within, 0.0), np.maximum(weight, 0.0) @ within)


@functools.cache
def _deviates(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spread points of independent Student's t variables, and their log density but for a constant."""
    from scipy.special import stdtrit
    from scipy.stats import qmc

    freedom = 2 + size
    deviates = stdtrit(freedom, qmc.Sobol(size, seed=0).random(_POINTS))
    return deviates, -(freedom + 1) / 2 * np.log1p(deviates**2 / freedom).sum(axis=1)
