"""The survivors' risks of failing within a further time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from relsub_jax._families.elementary import expm1
from relsub_jax._model.model import Model
from relsub_jax._model.rows import AnyRows, Rows, total
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.kernels import kernel


class Risks(NamedTuple):
    """Sums over the survivors, with p a unit's risk and R its cumulative hazard within the horizon."""

    expected: Float[Array, ""]
    """Of p."""
    squares: Float[Array, ""]
    gradients: Float[Array, "2 p"]
    """Of the gradient of p; and of p times the gradient of log R, which does not vanish as the risk nears 1."""


@kernel
def risks(model: Model, theta: Float[Array, " p"], horizon: float, rows: AnyRows) -> Risks:
    def of(tile: Rows) -> Risks:
        weight = jnp.where(tile.failed, 0.0, tile.weight)
        aged = (weight > 0) & (tile.log_time > -jnp.inf)
        now = jnp.where(aged, tile.log_time, model.anchor)
        then = jnp.log(jnp.where(aged, jnp.exp(now), 0.0) + horizon)

        def rise(point: Array) -> Array:
            working = model.at_levels(model.baseline(point), tile.covariates)
            eta = model.predictor(point, tile.covariates).eta
            return model.cumulative(working, eta, then) - jnp.where(aged, model.cumulative(working, eta, now), 0.0)

        hazard, pull_back = jax.vjp(rise, theta)
        risk = -expm1(-jnp.maximum(hazard, 0.0))
        (gradients,) = jax.vmap(pull_back)(weight[None] * jnp.stack([1 - risk, risk / jnp.maximum(hazard, 1e-300)]))
        return Risks(weight @ risk, weight @ risk**2, gradients)

    return total(of, rows, model.form.tile)
