"""The estimators of Ruan et al.: uniform subsampling, RDS and RDCS."""

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from relsub_jax._engine.draws import Subsample
from relsub_jax._engine.newton import Solution, Status, Stopping, inverse
from relsub_jax._engine.passes import in_standard_length
from relsub_jax._engine.population import Census, Population
from relsub_jax._engine.scores import Totals, moments, totals
from relsub_jax._engine.solve import Tilt, solve
from relsub_jax._estimators import designs
from relsub_jax._estimators.designs import optimal_probabilities, pilot_probabilities
from relsub_jax._estimators.methods import Plan
from relsub_jax._estimators.result import Result
from relsub_jax._estimators.search import best_or_start, has_failures, maximise
from relsub_jax._estimators.starts import calibrate, check_subsampling
from relsub_jax._families.exponential import Exponential
from relsub_jax._model.coordinates import Model
from relsub_jax._model.problem import Start
from relsub_jax._runtime.arrays import Array, namespace, pick, select


def two_step(
    key: PRNGKeyArray, model: Model, data: Population, plan: Plan, start: Start | None
) -> tuple[Result, Subsample]:
    """Algorithm 1 (RDS) and Algorithm 2 (RDCS), which differ only in their probabilities."""
    pilot_key, draw_key = jax.random.split(key)
    # Step 1: draw a pilot of r0 units, and estimate from it.
    pilot = data.draw(pilot_key, pilot_probabilities(model, data, plan))
    model, pilot_estimate = _fit_pilot(model, pilot, plan, start)
    # Step 2: draw r units with the optimal probabilities at that estimate, and maximise their weighted likelihood.
    subsample = data.draw(draw_key, optimal_probabilities(model, pilot_estimate, data, plan))
    maxima = maximise(model, subsample.rows, start, hint=pilot_estimate.theta)
    covariance = subsampling_covariance(model, pick(maxima, 0), subsample)
    return _checked(model, maxima, covariance, subsample, data.census, pilot_estimate), subsample


def uniform(key: PRNGKeyArray, model: Model, data: Population, plan: Plan, start: Start | None) -> Result:
    subsample = data.draw(key, designs.uniform(model, data, plan.r, plan.slots))
    model = calibrate(model, subsample.rows)
    maxima = maximise(model, subsample.rows, start)
    return _checked(model, maxima, subsampling_covariance(model, pick(maxima, 0), subsample), subsample, data.census)


def _fit_pilot(model: Model, pilot: Subsample, plan: Plan, start: Start | None) -> tuple[Model, Solution]:
    """The model scaled to the pilot, and an estimate. Any point gives valid probabilities, if not the best ones."""
    model = calibrate(model, pilot.rows)
    estimate = best_or_start(model, pilot.rows, start, maximise(model, pilot.rows, start))
    # An exponential survivor's score is its time under observation, whatever the rate.
    needless = plan.keeps_failures and model.form.family.cls is Exponential and model.form.link is None
    return model, estimate if needless else estimate.unless(~has_failures(pilot.rows), Status.EMPTY_PILOT)


def subsampling_covariance(
    model: Model, estimate: Solution, subsample: Subsample, control: Float[Array, " p"] | None = None
) -> Float[Array, "p p"]:
    """``inv(J) Cov(x) inv(J) / m``, over the m draws of ``x = score / probability``, less that at any `control`."""
    rows, design = subsample.rows, subsample.design
    xp, m = namespace(rows), design.n_draws
    drawn = rows.only(~rows.failed) if design.keeps_failures else rows
    first, second = moments(model, estimate.theta, control, in_standard_length(model, drawn))
    variance = (second - xp.outer(first, first) / xp.maximum(m, 1.0)) * m / xp.maximum(m - 1, 1.0)
    bread = inverse(estimate.information, floor=1e-100)
    return bread @ variance @ bread


def value_error(census: Census, n_draws: Array) -> Float[Array, ""]:
    """A generous bound on a uniform subsample's error in the difference between the log-likelihoods of two maxima."""
    xp = namespace(census, n_draws)
    inflation = xp.where(n_draws > 0, 2 * census.failed_units / xp.maximum(n_draws, 1.0), 0.0)
    return 5 * inflation + xp.sqrt(census.failed_units * inflation) / 2


def _checked(
    model: Model,
    maxima: Solution,
    covariance: Array,
    subsample: Subsample,
    census: Census,
    pilot: Solution | None = None,
) -> Result:
    """The result, with a status that says so if the subsample could not give an estimate."""
    n_draws, optimal = subsample.design.n_draws, pilot is not None
    error = value_error(census, n_draws) / (8 if optimal else 2)
    result = Result(model, maxima, covariance, n_draws == 0, error, np.array(int(optimal)), subsample.rows)
    result = result.unless(~has_failures(subsample.rows), Status.EMPTY_SUBSAMPLE)
    result = result.unless(~subsample.finite, Status.NOT_FINITE)
    if subsample.design.keeps_failures:
        crowded = (n_draws < 2) & (census.running_rows > 0) | (census.failed_rows > subsample.design.size)
        result = result.unless(crowded, Status.TOO_MANY_FAILURES)
    return result if pilot is None else result.unless(pilot.status == Status.EMPTY_PILOT, Status.EMPTY_PILOT)


# Correct a subsample's estimate by the whole data's exact gradient at a point nearby.


def corrected(result: Result, subsample: Subsample, control: Float[Array, " p"], whole: Totals) -> Result:
    """Maximise again, with the subsample's value and gradient at `control` replaced by the whole data's.

    The correction is unbounded along a flat direction, so unless both estimates are regular the first one stands.
    """
    model, before, xp = result.model, result.best, namespace(result)
    own = totals(model, control, in_standard_length(model, subsample.rows))
    slope = whole.gradient - own.gradient
    tilt = Tilt(xp.asarray(whole.value - own.value - slope @ control), slope)
    after = solve(model, subsample.rows, before.theta, Stopping(tolerance=1e-3, max_steps=30), tilt)
    # The other maxima keep their distance from the first.
    others = result.maxima._replace(value=result.maxima.value + after.value - before.value)
    maxima = jax.tree.map(lambda first, rest: xp.concatenate([first[None], rest[1:]]), after, others)
    better = result._replace(maxima=maxima, covariance=subsampling_covariance(model, after, subsample, control))
    return select((before.status == Status.REGULAR) & (after.status == Status.REGULAR), better, result)


# Run a subsampling plan: the paper's estimator, and the control variate that may follow it.


def subsampled(key: PRNGKeyArray, model: Model, data: Population, plan: Plan, start: Start | None) -> Result:
    check_subsampling(model)
    if not plan.r0:
        return uniform(key, model, data, plan, start)
    result, subsample = two_step(key, model, data, plan, start)
    if subsample.design.scoring is not None and subsample.totals is not None:
        result = corrected(result, subsample, subsample.design.scoring.theta, subsample.totals)
    return result
