"""Whole estimates on arrays, as pure functions to be traced. `fit_arrays` and `simulate` both run these."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, Int, PRNGKeyArray

from relsub_jax._engine.newton import Status
from relsub_jax._engine.population import ArrayPopulation, Population
from relsub_jax._estimators import exact
from relsub_jax._estimators.methods import Plan
from relsub_jax._estimators.result import Result
from relsub_jax._estimators.starts import below_first_failure, calibrate, starts
from relsub_jax._estimators.subsampling import subsampled
from relsub_jax._families.parameters import slope, to_natural
from relsub_jax._model.coordinates import Model
from relsub_jax._model.problem import Start
from relsub_jax._model.rows import AnyRows
from relsub_jax._runtime.arrays import Array


def estimate(
    key: PRNGKeyArray | None, model: Model, data: ArrayPopulation, plan: Plan | None, start: Start | None
) -> Result:
    """With no plan, the exact estimate, which needs no key."""
    model, population = below_first_failure(model, data)
    if plan is None:
        result = _exact(model, data.rows, population, start)
    else:
        assert key is not None
        result = subsampled(key, model, population, plan, start)
    result = result.with_proven_spike() if model.form.traits.needs_search else result
    return result.unless(data.census.failed_rows == 0, Status.NO_FAILURES)


def _exact(model: Model, rows: AnyRows, data: Population, start: Start | None) -> Result:
    form = model.form
    # A pilot saves a CPU most of its passes. Elsewhere a pass is cheap, and gathering rows from several devices is not.
    if rows.length > exact.PILOT and (form.traits.needs_search or form.tiled):
        return exact.exact_from_pilot(model, data, start)
    rows = rows.logged()
    if form.traits.needs_search:
        return exact.exact_on_rows(model, rows, data, start, jnp.inf)
    model = calibrate(model, rows)
    return exact.exact_from_starts(model, data, starts(model, rows, start))


class Reported(NamedTuple):
    """An estimate as users see it. The covariances are on the working scale."""

    params: Float[Array, " p"]
    working: Float[Array, " p"]
    slopes: Float[Array, " p"]
    """The derivative of each parameter by its working value."""
    sampling: Float[Array, "p p"]
    subsampling: Float[Array, "p p"]
    status: Int[Array, ""]


def reported(result: Result) -> Reported:
    model, best = result.model, result.best
    working, jacobian = model.working(best.theta), model.jacobian(best.theta)
    params, slopes = (
        jnp.stack([f(kind, working[i]) for i, kind in enumerate(model.form.kinds)]) for f in (to_natural, slope)
    )
    regular = best.status == Status.REGULAR
    # Unlike one from eigenvectors, this inverse has derivatives where two eigenvalues are equal.
    sampling = jnp.linalg.inv(jnp.where(regular, best.information, jnp.eye(len(working))))
    sampling, subsampling = (jacobian @ part @ jacobian.T for part in (sampling, result.covariance))
    overflowed = regular & ~(jnp.isfinite(params) & (slopes > 0)).all()
    return Reported(params, working, slopes, sampling, subsampling, best.unless(overflowed, Status.RAN_OFF).status)
