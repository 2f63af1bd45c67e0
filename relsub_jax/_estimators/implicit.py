"""Derivatives of the exact estimate by the data, from the implicit function theorem.

The likelihood's gradient g is 0 at the estimate whatever the data, so a change in them moves the estimate by
``inv(information) @ dg``. No derivative passes through the solver.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from relsub_jax._engine import derivatives as likelihood
from relsub_jax._engine.newton import Solution, Status
from relsub_jax._families.elementary import log
from relsub_jax._model.model import Model
from relsub_jax._model.rows import Columns, Rows
from relsub_jax._runtime.arrays import Array

_STEP = 1e-4


def _loglik(theta: Array, model: Model, columns: Columns) -> Float[Array, ""]:
    """Unlike `Columns.logged`, this keeps the rows that add nothing now, since a change would make them count."""

    def logged(age: Array) -> Array:
        return jnp.where(age > 0, log(jnp.where(age > 0, age, 1.0)), -jnp.inf)

    entry, limit = jax.tree.map(logged, (columns.entry, columns.limit))
    rows = Rows(logged(columns.time), columns.failed, columns.weight, entry, None, columns.covariates, limit)
    return likelihood.value(model, theta, rows)


@jax.custom_jvp
def following(solution: Solution, model: Model, columns: Columns) -> Solution:
    """The exact solution as it is, but with its derivatives by the columns and by the model's fixed values."""
    return solution


@following.defjvp
def _following_jvp(primals: tuple[Solution, Model, Columns], tangents: Any) -> tuple[Solution, Solution]:
    (_, model, columns), (_, d_model, d_columns) = primals, tangents
    solution = following(*primals)
    # A failed fit has no derivatives. It is given harmless data, so that no NaN reaches a sum over a batch.
    ok = solution.status == Status.REGULAR
    theta, information = (
        jnp.where(ok, solution.theta, 0.0),
        jnp.where(ok, solution.information, jnp.eye(model.form.size)),
    )
    model = jax.tree.map(lambda leaf: jnp.where(ok, leaf, 1.0), model)
    columns = jax.tree.map(lambda column: jnp.where(ok, column, jnp.zeros_like(column)), columns)
    d_model, d_columns = jax.tree.map(
        lambda d: d if d.dtype == jax.dtypes.float0 else jnp.where(ok, d, 0.0), (d_model, d_columns)
    )

    def change(at: Array, d_theta: Array) -> tuple[Array, Array]:
        return jax.jvp(jax.value_and_grad(_loglik), (at, model, columns), (d_theta, d_model, d_columns))[1]

    d_value, d_gradient = change(theta, jnp.zeros_like(theta))
    d_theta = jnp.linalg.inv(information) @ d_gradient
    # The information's change is a third derivative, which not every family has. So one order is a central difference.
    steps = _STEP * jnp.eye(len(theta))
    d_hessian = jax.lax.map(lambda h: change(theta + h, d_theta)[1] - change(theta - h, d_theta)[1], steps) / (
        2 * _STEP
    )
    unchanged = np.zeros(np.shape(solution.status), jax.dtypes.float0)
    return solution, Solution(d_theta, d_value, jnp.zeros_like(theta), -(d_hessian + d_hessian.T) / 2, unchanged)


@jax.custom_jvp
def without_derivatives(data: tuple[Model, Columns]) -> tuple[Model, Columns]:
    """The data as they are, for an estimate that would have silently wrong derivatives."""
    return data


@without_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "A subsample's draws jump as the data change, so its estimate has no derivatives. Use method=Full(), or pass "
        "the data through jax.lax.stop_gradient."
    )
