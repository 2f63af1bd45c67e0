"""The likelihood. It is written here once, for every family, link and kind of row.

Every fit, bound and check differentiates or sums `unit_loglik`. Nothing else in the package has a likelihood.
"""

import jax.numpy as jnp
from jaxtyping import Float

from relsub_jax._families.elementary import expm1, guarded_log
from relsub_jax._model.coordinates import Model
from relsub_jax._model.links import UnitLaws
from relsub_jax._model.rows import Rows
from relsub_jax._model.used_life import laws_of
from relsub_jax._runtime.arrays import Array

_CERTAIN_RISE = 700.0
"""Failure is certain within this rise of the cumulative hazard, and a greater one would overflow a derivative."""


def cumulative_where(applies: Array, model: Model, laws: UnitLaws, log_t: Array) -> Array:
    """Give each unit's cumulative hazard where it applies, and 0 elsewhere.

    Masking a NaN afterwards would leave it in the derivatives. So a unit to which the term does not apply is first
    given the baseline law and a typical age, where nothing overflows.
    """
    cumulative = laws.only(applies).cumulative(jnp.where(applies, log_t, model.anchor))
    return jnp.where(applies, cumulative, 0.0)


def _log_chance_of_failing(rise: Array, applies: Array) -> Array:
    """Give ``log(1 - exp(-rise))``: the log probability of failing within a rise of the cumulative hazard."""
    harmless_rise = jnp.where(applies, jnp.minimum(rise, _CERTAIN_RISE), 1.0)
    return guarded_log(-expm1(-harmless_rise))


def unit_loglik(model: Model, laws: UnitLaws, rows: Rows) -> Float[Array, " n"]:
    """Give the log-likelihood of one unit of each row.

    With H the cumulative hazard and h the hazard, it is ``failed * log h(time) - H(time) + H(entry)``. Two kinds of row
    change that:

    - A failure between inspections has ``log(1 - exp(H(time) - H(upper)))`` in place of the log hazard.
    - A right-truncated unit is listed only because it failed by its limit, so ``log(1 - exp(H(entry) - H(limit)))``
      is subtracted.
    """
    # This stops any kernel that would take the rows of a history for so many independent units.
    assert (rows.history is None) == (laws.used is None)

    has_aged = rows.log_time > -jnp.inf
    at_exit, failure = laws.only(has_aged).hazards(jnp.where(has_aged, rows.log_time, model.anchor))
    at_exit = jnp.where(has_aged, at_exit, 0.0)

    if rows.log_upper is not None:
        between_inspections = rows.failed & (rows.log_upper > rows.log_time)
        rise = cumulative_where(between_inspections, model, laws, rows.log_upper) - at_exit
        failure = jnp.where(between_inspections, _log_chance_of_failing(rise, between_inspections), failure)

    at_entry: Array | float = 0.0
    if rows.log_entry is not None:
        entered_late = rows.log_entry > -jnp.inf
        at_entry = cumulative_where(entered_late, model, laws, rows.log_entry)

    loglik = jnp.where(rows.failed, failure, 0.0) - (at_exit - at_entry)

    if rows.log_limit is not None:
        is_truncated = rows.log_limit > -jnp.inf
        rise = cumulative_where(is_truncated, model, laws, rows.log_limit) - at_entry
        loglik -= jnp.where(is_truncated, _log_chance_of_failing(rise, is_truncated), 0.0)
    return loglik


def total_loglik(model: Model, theta: Float[Array, " p"], rows: Rows) -> Float[Array, ""]:
    """Give the log-likelihood of all the rows, in one piece that can be differentiated in any mode."""
    return (rows.weight * unit_loglik(model, laws_of(model, theta, rows), rows)).sum()
