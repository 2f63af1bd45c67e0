"""Kernels for integrating a likelihood: each works out one quantity at many values of the parameters."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from relsub_jax._families.curve import FAR
from relsub_jax._families.roots import invert
from relsub_jax._model.coordinates import Model
from relsub_jax._model.likelihood import total_loglik
from relsub_jax._model.links import UnitLaws
from relsub_jax._model.rows import Rows
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.kernels import device_kernel, kernel

_BACK = np.array([9, 6, 4, 2.6, 1.6, 0.9, 0.4])
"""Falls in the log cumulative hazard."""


class RiskSets(NamedTuple):
    """The mean number of units at risk up to each log age, from the one before: as watched, and if watched from new."""

    log_edges: Float[Array, " bands"]
    watched: Float[Array, " bands"]
    from_new: Float[Array, " bands"]


@device_kernel
def log_likelihoods(model: Model, thetas: Float[Array, "points p"], rows: Rows) -> Float[Array, " points"]:
    return jax.vmap(lambda theta: total_loglik(model, theta, rows))(thetas)


@kernel
def working_values(model: Model, thetas: Float[Array, "points p"]) -> tuple[Array, Float[Array, " points"]]:
    """Give each point's working values as they are reported, and the log density there of a flat measure.

    The measure is flat in the working values with the baseline at the covariates' centre, so that it does not depend
    on their origin. The Jacobian of those values is triangular, so its determinant is the product of its diagonal.
    """
    at_centre = replace(model, origin=model.centre)

    def at(theta: Array) -> tuple[Array, Array]:
        return model.working(theta), jnp.log(jnp.diag(at_centre.jacobian(theta))).sum()

    return jax.vmap(at)(thetas)


@device_kernel
def information_left(model: Model, thetas: Float[Array, "points p"], at_risk: RiskSets) -> Float[Array, " points"]:
    """The log of the root of the determinant of the family's information, over what it would be without late entry."""
    family, k, first = model.form.family, model.form.n_free_base, at_risk.log_edges[:1]

    def at(theta: Array) -> Array:
        # Before the first edge, the bands reach as far back as the law does.
        cumulative, log_hazard = family.hazards(model.baseline(theta), first)
        edges = jnp.concatenate([first - _BACK * cumulative * jnp.exp(-log_hazard - first), at_risk.log_edges])
        rises = jnp.diff(family.hazards(model.baseline(theta), edges)[0])
        slopes = jax.jacfwd(lambda t: family.hazards(model.baseline(t), (edges[1:] + edges[:-1]) / 2)[1])(theta[:k])
        slopes = jnp.where((rises > 0)[:, None], slopes, 0.0)

        def log_volume(units: Array) -> Array:
            """By Gram and Schmidt, which loses less to rounding than the determinant does."""
            units = jnp.concatenate([jnp.full(len(_BACK) - 1, units[0]), units])
            columns, total = slopes * jnp.sqrt(units * jnp.maximum(rises, 0.0))[:, None], jnp.zeros(())
            for i in range(k):
                length = jnp.linalg.norm(columns[:, i])
                axis = columns[:, i] / length
                columns, total = columns - jnp.outer(axis, axis @ columns), total + jnp.log(length)
            return total

        return log_volume(at_risk.watched) - log_volume(at_risk.from_new)

    return jax.vmap(at)(thetas)


def _laws_of_one_unit(model: Model, thetas: Float[Array, "points p"], codes: tuple[Array, ...]) -> UnitLaws:
    """Give the law of the unit with these codes at each point, as if the points were units."""
    one_row = tuple(code[None] for code in codes)
    baseline = jax.vmap(model.baseline)(thetas)
    eta = jax.vmap(lambda theta: model.linear_predictor(theta, one_row).eta)(thetas)
    return model.laws_at(baseline, None if eta is None else eta[:, 0], one_row)


@kernel
def cumulative_hazards(model: Model, thetas: Float[Array, "points p"], codes: tuple[Array, ...], log_t: Array) -> Array:
    """Give one unit's cumulative hazard at one log age, at each point."""
    return _laws_of_one_unit(model, thetas, codes).cumulative(jnp.full(len(thetas), jnp.clip(log_t, -FAR, FAR)))


@kernel
def log_ages(
    model: Model, thetas: Float[Array, "points p"], codes: tuple[Array, ...], target: Array, guess: Array
) -> Array:
    """Give the log age at which one unit's cumulative hazard reaches a target, at each point."""
    laws = _laws_of_one_unit(model, thetas, codes)
    first = jnp.full(len(thetas), guess)

    def curve(age: Array) -> tuple[Array, Array]:
        cumulative, log_hazard = laws.hazards(age)
        return cumulative, jnp.exp(log_hazard + age)

    age = invert(curve, target, jnp.full_like(first, -FAR), jnp.full_like(first, FAR), first)
    return jnp.where(jnp.abs(age) > FAR - 1, jnp.sign(age) * jnp.inf, age)
