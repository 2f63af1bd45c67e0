"""Whole estimates on arrays, as pure functions for JAX to trace.

`fit_arrays` and `simulate` both run these: `estimate` finds a `Result` in the solver's coordinates, and `reported`
turns it into the parameters that users see.
"""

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
from relsub_jax._model.bordered import written_out
from relsub_jax._model.coordinates import Model
from relsub_jax._model.problem import Start
from relsub_jax._model.rows import AnyRows
from relsub_jax._runtime.arrays import Array


def estimate(
    key: PRNGKeyArray | None, model: Model, data: ArrayPopulation, plan: Plan | None, start: Start | None
) -> Result:
    """Estimate by a subsampling plan. With no plan this gives the exact estimate, which needs no key."""
    model, population = below_first_failure(model, data)
    if plan is None:
        result = _exact(model, data.rows, population, start)
    else:
        assert key is not None
        result = subsampled(key, model, population, plan, start)
    if model.form.traits.needs_search:
        result = result.with_proven_spike()
    return result.unless(data.census.failed_rows == 0, Status.NO_FAILURES)


def _exact(model: Model, rows: AnyRows, data: Population, start: Start | None) -> Result:
    """Find the exact estimate, from a pilot where that saves time. `rows` are all the rows of `data`."""
    needs_search = model.form.traits.needs_search
    # A pilot saves a CPU most of its passes. Elsewhere a pass is cheap, and gathering rows from several devices is not.
    pilot_saves_time = rows.length > exact.PILOT and (needs_search or model.form.tiled)
    if pilot_saves_time:
        return exact.exact_from_pilot(model, data, start)
    rows = rows.logged()
    if needs_search:
        return exact.exact_on_rows(model, rows, data, start, margin=jnp.inf)
    model = calibrate(model, rows)
    return exact.exact_from_starts(model, data, starts(model, rows, start))


class Reported(NamedTuple):
    """An estimate as users see it. The covariances are of the working values."""

    params: Float[Array, " p"]
    working: Float[Array, " p"]
    """The parameters on a scale without bounds, such as the logarithm of a positive one."""
    slopes: Float[Array, " p"]
    """The derivative of each parameter by its working value."""
    sampling: Float[Array, "p p"]
    """The covariance of the exact estimate about the true values."""
    subsampling: Float[Array, "p p"]
    """The covariance of this estimate about the exact one."""
    status: Int[Array, ""]


def reported(result: Result) -> Reported:
    """Convert a result from the solver's coordinates. The covariances mean nothing unless the status is regular."""
    model = result.model
    best = result.best
    working = model.working(best.theta)
    params = jnp.stack([to_natural(kind, working[index]) for index, kind in enumerate(model.form.kinds)])
    slopes = jnp.stack([slope(kind, working[index]) for index, kind in enumerate(model.form.kinds)])

    is_regular = best.status == Status.REGULAR
    information = jnp.where(is_regular, written_out(best.information), jnp.eye(len(working)))
    jacobian = model.jacobian(best.theta)
    # Unlike one from eigenvectors, this inverse has derivatives where two eigenvalues are equal.
    sampling = jacobian @ jnp.linalg.inv(information) @ jacobian.T
    subsampling = jacobian @ result.covariance @ jacobian.T

    # A finite working value can still give a parameter that overflows, or that rounds to the end of its range.
    is_representable = (jnp.isfinite(params) & (slopes > 0)).all()
    status = best.unless(is_regular & ~is_representable, Status.RAN_OFF).status
    return Reported(params, working, slopes, sampling, subsampling, status)
