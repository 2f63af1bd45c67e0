"""The exact maximum-likelihood estimate."""

import jax
import numpy as np
from jaxtyping import Float

from relsub_jax._engine.draws import Subsample
from relsub_jax._engine.newton import Solution, Stopping, unsolved
from relsub_jax._engine.population import Population
from relsub_jax._estimators import designs
from relsub_jax._estimators.methods import MOST_EXACT_ROWS
from relsub_jax._estimators.result import Result, exact_result
from relsub_jax._estimators.search import best_or_start, first_regular, maximise, refine
from relsub_jax._estimators.starts import calibrate, starts
from relsub_jax._estimators.subsampling import value_error
from relsub_jax._model.coordinates import Model
from relsub_jax._model.problem import Start
from relsub_jax._model.rows import Rows
from relsub_jax._runtime.arrays import Array, namespace, stacked

PILOT = 2**14
"""The size of the pilot from which an exact fit starts, where there is no digest."""


def _stopping(data: Population) -> Stopping:
    """Where passes are cheap, one more of them gives the last digits."""
    xp = namespace(data.census)
    tolerance = xp.where(data.census.rows <= MOST_EXACT_ROWS, 1e-7, 1e-4)
    return Stopping(float(tolerance) if xp is np else tolerance)


def finish_exactly(model: Model, data: Population, rough: Solution, margin: Array | float) -> Result:
    """Climb on all the data from each rough maximum that may be the highest, or from all if the data are few."""
    margin, stopping = (
        namespace(data.census, margin).where(data.census.rows <= 2 * MOST_EXACT_ROWS, np.inf, margin),
        _stopping(data),
    )
    return exact_result(model, refine(lambda theta: data.solve(model, theta, stopping), rough, margin))


def exact_on_rows(model: Model, rows: Rows, data: Population, start: Start | None, margin: Array | float) -> Result:
    """Search rows that stand for the data, and finish on the data."""
    model = calibrate(model, rows)
    if start is not None and model.form.traits.needs_search:
        # The rows might lead away to another maximum than the one that lies uphill from the user's start.
        return finish_exactly(model, data, stacked([unsolved(starts(model, rows, start)[0])]), margin)
    maxima = maximise(model, rows, start)
    first, xp = best_or_start(model, rows, start, maxima), namespace(maxima)
    rough = jax.tree.map(lambda one, rest: xp.concatenate([xp.asarray(one)[None], rest[1:]]), first, maxima)
    return finish_exactly(model, data, rough, margin)


def pilot(model: Model, data: Population, size: int = PILOT) -> Subsample:
    """Its key is fixed, so that an exact fit depends on no seed."""
    return data.draw(jax.random.key(0, impl="threefry2x32"), designs.stratified(model, data, size))


def exact_from_pilot(model: Model, data: Population, start: Start | None) -> Result:
    drawn = pilot(model, data)
    if model.form.has_moving_threshold:
        # The pilot's threshold would lie beyond some failure that it does not hold.
        model = calibrate(model, drawn.rows)
        return exact_from_starts(model, data, starts(model, drawn.rows, start))
    return exact_on_rows(model, drawn.rows, data, start, 5 + value_error(data.census, drawn.design.n_draws))


def exact_from_starts(model: Model, data: Population, points: Float[Array, "starts p"]) -> Result:
    """For a likelihood with one maximum: climb on all the data, from each point in turn until it is reached."""
    stopping = _stopping(data)
    return exact_result(model, stacked([first_regular(lambda theta: data.solve(model, theta, stopping), points)]))
