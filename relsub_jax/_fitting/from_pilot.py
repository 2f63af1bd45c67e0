"""Fit large data that have no digest: a subsample gives the start and the curvature, and exact passes the accuracy.

A gradient over all rows costs two products with a vector, and only the Hessian is dear. So exact gradients correct the
subsample's estimate until it is so near that one exact Newton step ends the fit. That step's Hessian gives the errors.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from relsub_jax._engine.derivatives import Derivatives
from relsub_jax._engine.newton import Solution, Status, Stopping, inverse
from relsub_jax._engine.passes import in_blocks, sum_over
from relsub_jax._engine.scores import Totals
from relsub_jax._engine.solve import climb, evaluate
from relsub_jax._estimators import exact
from relsub_jax._estimators.result import Result, exact_result
from relsub_jax._estimators.search import first_regular
from relsub_jax._estimators.starts import calibrate, starts
from relsub_jax._model.coordinates import Model
from relsub_jax._model.problem import Start
from relsub_jax._model.rows import Rows, take
from relsub_jax._runtime.arrays import Array, stacked
from relsub_jax._sources.chunk_population import ChunkPopulation
from relsub_jax._sources.chunks import as_columns
from relsub_jax._sources.picking import MOST_FAR_ROWS, fences_of, ranges

_DRAWS_A_PARAMETER, _MOST_DRAWS = 1024, 2**17
_FEW_PARAMETERS = 8
"""Up to this many, a Hessian costs little more than a gradient."""
_MOST_GRADIENTS = 5
_SHRINKAGE = 0.15
"""About what each exact gradient leaves of the error."""
_ROUGHLY = Stopping(tolerance=1.0)
_EXACT = 2e-4
_SAFETY = 3.0


def from_pilot(model: Model, data: ChunkPopulation, start: Start | None, tolerance: float | None) -> Result:
    """To within a tolerance in standard errors, or exactly if there is none."""
    rows, aim = _pilot(model, data), _EXACT if tolerance is None else max(min(tolerance, 0.1) / _SAFETY, _EXACT)
    model, blocks = calibrate(model, rows), in_blocks(rows)

    def on_pilot(theta: Array) -> Derivatives:
        return sum_over(functools.partial(evaluate, model, theta), blocks)

    points = starts(model, rows, start)
    rough = first_regular(lambda point: climb(model, on_pilot, point, _ROUGHLY), points)
    theta, passes = rough.theta if rough.status == Status.REGULAR else points[0], 0
    if rough.status == Status.REGULAR and model.form.size > _FEW_PARAMETERS and not data.source.streamed:
        theta, passes = _approach(functools.partial(data.totals, model), rough, aim)
    found = data.solve(model, theta, Stopping(aim))
    # The Hessian is from before the last step, which may be short and still change a row of high leverage.
    while found.status == Status.REGULAR and _greatest_change(model, data, found) > 0.2 * aim**0.5 and passes < 50:
        found, passes = data.solve(model, found.theta, Stopping(aim)), passes + 1
    result = exact_result(model, stacked([found]))._replace(rows=rows)
    if tolerance is None or aim == _EXACT or found.status != Status.REGULAR:
        return result
    bound = max(_SAFETY * _error_left(found.gradient, found.information), _EXACT)
    covariance = bound**2 * inverse(found.information)
    return result._replace(
        covariance=covariance, exact=np.array(False), passes=np.array(passes + 1), within_tolerance=True
    )


def _pilot(model: Model, data: ChunkPopulation) -> Rows:
    """Half failures and half survivors, and every row of high leverage. Files get the largest, to save reads."""
    size = _MOST_DRAWS if data.source.streamed else min(_DRAWS_A_PARAMETER * model.form.size, _MOST_DRAWS)
    rows = data.typical_rows(model, max(size, exact.PILOT))
    if (fences := fences_of(data.source, data.predictor, rows)) is None:
        return rows
    far = fences.far_rows(data.source)
    least = far.merit.min() if len(far.merit) == MOST_FAR_ROWS else 1.0
    near = take(rows, fences.distances(rows.covariates).max(axis=0) <= least)
    kept = as_columns(far.table.take(far.merit > least), data.predictor).logged()
    return jax.tree.map(lambda *columns: np.concatenate(columns), near, kept)


def _approach(totals: Callable[[Array], Totals], rough: Solution, aim: float) -> tuple[Array, int]:
    """A point near the maximum, by Newton steps with the pilot's curvature, and the exact gradients that it took."""
    best, theta, value, steps = rough.theta, rough.theta, -np.inf, inverse(rough.information)
    for passes in range(1, _MOST_GRADIENTS + 1):
        whole = totals(theta)
        if not whole.value > value:
            return best, passes
        best, value, theta = theta, float(whole.value), theta + steps @ whole.gradient
        if _error_left(_SHRINKAGE * whole.gradient, rough.information) < aim * 2 / 3:
            break
    return theta, passes


def _error_left(gradient: Float[Array, " p"], information: Float[Array, "p p"]) -> float:
    """By a Newton step, in standard errors: about its length in those, times its length in the solver's coordinates."""
    step = inverse(information) @ gradient
    return float(np.abs(step).max() * np.sqrt(max(step @ gradient, 1.0)))


def _greatest_change(model: Model, data: ChunkPopulation, found: Solution) -> float:
    """In any row's log hazard, by the last step's change in any one numeric covariate's coefficient."""
    form, before = model.form, found.theta - inverse(found.information) @ found.gradient
    if form.link is None or not (ends := ranges(data.source, data.predictor)):
        return 0.0
    terms = [data.predictor.row_of(data.predictor.numbers[position]) for position in ends]
    reach = np.abs(np.array(list(ends.values())) - np.asarray(model.centre)[terms, None]).max(axis=1)
    change = np.abs(model.coefficients(found.theta) - model.coefficients(before))[terms] * reach
    if not form.link.stretches_time:
        return float(change.max())
    # A change in log life moves the log hazard by that change times the slope.
    working = model.baseline(found.theta)
    shapes = [(at, pair.power) for pair in form.traits.location_scales for at in form.family.positions(pair.shape)]
    return float(change.max() * max((np.exp(power * working[at]) for at, power in shapes), default=1.0))
