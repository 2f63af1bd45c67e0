"""Run a subsampling plan: the paper's estimator, and the control variate that may follow it."""

from jaxtyping import PRNGKeyArray

from relsub_jax._engine.model import Model
from relsub_jax._engine.population import Population
from relsub_jax._methods.control_variate import corrected
from relsub_jax._methods.plan import Plan
from relsub_jax._methods.problem import Start
from relsub_jax._methods.result import Result
from relsub_jax._methods.subsampling import two_step, uniform
from relsub_jax._methods.threshold import check_subsampling


def subsampled(key: PRNGKeyArray, model: Model, data: Population, plan: Plan, start: Start | None) -> Result:
    check_subsampling(model)
    if not plan.r0:
        return uniform(key, model, data, plan, start)
    result, subsample = two_step(key, model, data, plan, start)
    if subsample.design.scoring is not None and subsample.totals is not None:
        result = corrected(result, subsample, subsample.design.scoring.theta, subsample.totals)
    return result
