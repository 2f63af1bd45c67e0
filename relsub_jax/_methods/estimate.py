"""Run a subsampling plan: the paper's estimator, and the steps that may follow it."""

from jaxtyping import Bool, PRNGKeyArray

from relsub_jax._arrays import Array, only_if, while_loop
from relsub_jax._engine.draws import Subsample
from relsub_jax._engine.model import Model
from relsub_jax._engine.newton import Status
from relsub_jax._engine.population import Population
from relsub_jax._methods.control_variate import corrected
from relsub_jax._methods.exact import exact_from_pilot
from relsub_jax._methods.plan import Plan
from relsub_jax._methods.problem import Start
from relsub_jax._methods.result import Result
from relsub_jax._methods.subsampling import two_step, uniform
from relsub_jax._methods.threshold import check_subsampling

_MAX_PASSES = 3


def subsampled(key: PRNGKeyArray, model: Model, data: Population, plan: Plan, start: Start | None) -> Result:
    check_subsampling(model)
    if not plan.r0:
        return uniform(key, model, data, plan, start)
    result, subsample = two_step(key, model, data, plan, start)
    if subsample.design.scoring is not None and subsample.totals is not None:
        result = corrected(result, subsample, subsample.design.scoring.theta, subsample.totals)
    if plan.tolerance is None:
        return result
    result = _corrected_again(result, subsample, data, plan.tolerance)

    def exactly() -> Result:
        return exact_from_pilot(model, data, start)._replace(passes=result.passes, rows=result.rows)

    return only_if(~_serves(result, plan.tolerance), exactly, result)


def _serves(result: Result, tolerance: float) -> Bool[Array, ""]:
    """Whether the estimate is within the tolerance, and no other maximum may be the higher one."""
    best, rivals = result.best, result.maxima.value[1:]
    alone = ~(rivals > best.value - result.value_error).any()
    return (best.status == Status.REGULAR) & (result.added_error <= tolerance) & alone


def _corrected_again(result: Result, subsample: Subsample, data: Population, tolerance: float) -> Result:
    """The error left is in proportion to the distance from the control, so each further gradient cuts it sharply."""

    def go_on(now: Result) -> Array:
        return (now.best.status == Status.REGULAR) & (now.added_error > tolerance) & (now.passes < _MAX_PASSES)

    def again(now: Result) -> Result:
        theta = now.best.theta
        return corrected(now, subsample, theta, data.totals(now.model, theta))._replace(passes=now.passes + 1)

    return while_loop(go_on, again, result)
