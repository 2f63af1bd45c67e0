"""Derivatives of the exact estimate by the data, which let `jax.grad` pass through `fit_arrays`.

They come from the implicit function theorem. The gradient g of the log-likelihood is 0 at the estimate, whatever the
data. So if a change in the data moves g by dg at fixed parameters, then

    0 = dg - information @ d_theta,    which gives    d_theta = inv(information) @ dg.

No derivative passes through the solver's iterations, and a fit that is not differentiated does no extra work.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from relsub_jax._engine import derivatives
from relsub_jax._engine.newton import Solution, Status
from relsub_jax._families.elementary import log
from relsub_jax._model.bordered import written_out
from relsub_jax._model.coordinates import Model
from relsub_jax._model.likelihood import total_loglik
from relsub_jax._model.rows import RawRows, Rows
from relsub_jax._runtime.arrays import Array, select

_DIFFERENCE_STEP = 1e-5
"""The step h of a central difference. Near the cube root of the precision, it balances errors of h**2 and 1e-16 / h."""


@jax.custom_jvp
def with_derivatives(solution: Solution, model: Model, columns: RawRows) -> Solution:
    """Return the exact solution unchanged, but give it derivatives by the columns and by the model's fixed values.

    The solver's information is from before its last step, which on large data leaves it off by some parts in 10,000.
    That is harmless in a standard error, but every derivative would inherit it. So under differentiation, and only
    then, the information is evaluated again at the estimate itself.
    """
    return solution


@jax.custom_jvp
def _with_current_information(solution: Solution, model: Model, columns: RawRows) -> Solution:
    """Replace a regular solution's information by that at its estimate, at the cost of one pass over the data.

    This has the same derivative rule as `with_derivatives`, so that the rule can itself be differentiated.
    """
    current = derivatives.derivatives(model, solution.theta, columns.logged())
    is_regular = solution.status == Status.REGULAR
    return solution._replace(information=select(is_regular, current.information, solution.information))


def _solution_jvp(primals: tuple[Solution, Model, RawRows], tangents: Any) -> tuple[Solution, Solution]:
    """Return the solution, and its change when the model and the columns change by their tangents."""
    _, model, columns = primals
    _, d_model, d_columns = tangents
    solution = _with_current_information(*primals)

    # A failed fit has no derivatives. It is given harmless data, so that no NaN reaches a sum over a batch.
    is_regular = solution.status == Status.REGULAR
    identity = jnp.eye(len(solution.theta))
    theta = jnp.where(is_regular, solution.theta, 0.0)
    information = jnp.where(is_regular, written_out(solution.information), identity)
    model = jax.tree.map(lambda leaf: jnp.where(is_regular, leaf, 1.0), model)
    columns = jax.tree.map(lambda column: jnp.where(is_regular, column, jnp.zeros_like(column)), columns)
    d_model = _zero_unless(is_regular, d_model)
    d_columns = _zero_unless(is_regular, d_columns)

    def change(at: Array, d_at: Array) -> tuple[Array, Array]:
        """Return the changes of the log-likelihood and of its gradient, as both the data and the parameters move."""
        _, changes = jax.jvp(jax.value_and_grad(_log_likelihood), (at, model, columns), (d_at, d_model, d_columns))
        return changes

    # The gradient is 0 at the maximum, so the movement of the estimate adds nothing to that of the log-likelihood.
    no_change = jnp.zeros_like(theta)
    d_value, d_gradient = change(theta, no_change)
    d_theta = jnp.linalg.inv(information) @ d_gradient

    # The Hessian's change is a third derivative, which not every family has. So one order is a central difference.
    def hessian_row_change(step: Array) -> Array:
        _, above = change(theta + step, d_theta)
        _, below = change(theta - step, d_theta)
        return (above - below) / (2 * _DIFFERENCE_STEP)

    d_hessian = jax.lax.map(hessian_row_change, _DIFFERENCE_STEP * identity)
    d_solution = Solution(
        theta=d_theta,
        value=d_value,
        gradient=no_change,
        information=-(d_hessian + d_hessian.T) / 2,
        status=np.zeros(np.shape(solution.status), jax.dtypes.float0),
    )
    return solution, d_solution


with_derivatives.defjvp(_solution_jvp)
_with_current_information.defjvp(_solution_jvp)


def _zero_unless(condition: Bool[Array, ""], tangents: Any) -> Any:
    """Set a pytree of tangents to 0 unless a condition holds."""

    def masked(tangent: Array) -> Array:
        # The tangent of a flag or an integer has the type float0, which allows no arithmetic.
        if tangent.dtype == jax.dtypes.float0:
            return tangent
        return jnp.where(condition, tangent, 0.0)

    return jax.tree.map(masked, tangents)


def _log_likelihood(theta: Array, model: Model, columns: RawRows) -> Float[Array, ""]:
    """Compute the log-likelihood in a form that can be differentiated by the columns.

    `RawRows.logged` blanks the rows that add nothing, such as those with a count of 0. Here they are kept, because a
    change in the data would make them count.
    """
    rows = Rows(
        log_time=_log_age(columns.time),
        failed=columns.failed,
        weight=columns.weight,
        log_entry=None if columns.entry is None else _log_age(columns.entry),
        log_upper=None,
        covariates=columns.covariates,
        log_limit=None if columns.limit is None else _log_age(columns.limit),
    )
    return total_loglik(model, theta, rows)


def _log_age(age: Array) -> Array:
    """Take the logarithm of ages, with a derivative of 0 instead of NaN at age 0."""
    is_positive = age > 0
    safe_age = jnp.where(is_positive, age, 1.0)
    return jnp.where(is_positive, log(safe_age), -jnp.inf)


@jax.custom_jvp
def without_derivatives(data: tuple[Model, RawRows]) -> tuple[Model, RawRows]:
    """Return the data unchanged, but raise if they are differentiated: a subsample's derivatives would be wrong."""
    return data


@without_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "A subsample's draws jump as the data change, so its estimate has no derivatives. Use method=Full(), or pass "
        "the data through jax.lax.stop_gradient."
    )
