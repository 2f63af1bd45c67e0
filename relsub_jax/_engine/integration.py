"""Kernels for integrating a likelihood: each works out one quantity at many values of the parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from relsub_jax._engine import derivatives as likelihood
from relsub_jax._families.base import Family
from relsub_jax._families.curve import FAR
from relsub_jax._families.roots import invert
from relsub_jax._model.model import Model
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
    return jax.vmap(lambda theta: likelihood.value(model, theta, rows))(thetas)


@kernel
def working_values(model: Model, thetas: Float[Array, "points p"]) -> tuple[Array, Float[Array, " points"]]:
    """Each point's working values, and the log of their Jacobian's determinant. That matrix is triangular."""
    return jax.vmap(lambda theta: (model.working(theta), jnp.log(jnp.diag(model.jacobian(theta))).sum()))(thetas)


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


@kernel
def cumulative_hazards(family: Family, working: Float[Array, "parameters points"], log_t: Array) -> Array:
    return family.hazards(list(working), jnp.clip(log_t, -FAR, FAR))[0]


@kernel
def log_ages(family: Family, working: Float[Array, "parameters points"], target: Array, first: Array) -> Array:
    """The log age at which each point's cumulative hazard reaches its target."""

    def curve(age: Array) -> tuple[Array, Array]:
        cumulative, log_hazard = family.hazards(list(working), age)
        return cumulative, jnp.exp(log_hazard + age)

    age = invert(curve, target, jnp.full_like(first, -FAR), jnp.full_like(first, FAR), first)
    return jnp.where(jnp.abs(age) > FAR - 1, jnp.sign(age) * jnp.inf, age)
