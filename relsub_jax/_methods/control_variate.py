"""Correct a subsample's estimate by the whole data's exact gradient at a point nearby."""

import jax
from jaxtyping import Float

from relsub_jax._arrays import Array, namespace, select
from relsub_jax._engine.blocks import in_standard_length
from relsub_jax._engine.draws import Subsample
from relsub_jax._engine.newton import Status, Stopping
from relsub_jax._engine.scores import Totals, totals
from relsub_jax._engine.solve import Tilt, solve
from relsub_jax._methods.result import Result
from relsub_jax._methods.subsampling import subsampling_covariance


def corrected(result: Result, subsample: Subsample, control: Float[Array, " p"], whole: Totals) -> Result:
    """Maximise again, with the subsample's value and gradient at `control` replaced by the whole data's.

    The correction is unbounded along a flat direction, so unless both estimates are regular the first one stands.
    """
    model, before, xp = result.model, result.best, namespace(result)
    own = totals(model, control, in_standard_length(model, subsample.rows))
    slope = whole.gradient - own.gradient
    tilt = Tilt(xp.asarray(whole.value - own.value - slope @ control), slope)
    after = solve(model, subsample.rows, before.theta, Stopping(tolerance=1e-3, max_steps=30), tilt)
    # The other maxima keep their distance from the first.
    others = result.maxima._replace(value=result.maxima.value + after.value - before.value)
    maxima = jax.tree.map(lambda first, rest: xp.concatenate([first[None], rest[1:]]), after, others)
    better = result._replace(maxima=maxima, covariance=subsampling_covariance(model, after, subsample, control))
    return select((before.status == Status.REGULAR) & (after.status == Status.REGULAR), better, result)
