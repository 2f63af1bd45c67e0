"""Maximise a likelihood on a digest, and measure how near that comes to the exact estimate."""

import functools
import itertools

import numpy as np

from relsub_jax._arrays import Array, pick, stacked
from relsub_jax._digest.digest import Digest
from relsub_jax._digest.quadrature import Quadrature, ever_finer, for_search
from relsub_jax._distributions.coding import Coding
from relsub_jax._engine.model import Model
from relsub_jax._engine.newton import Solution, Status, inverse, unsolved
from relsub_jax._engine.population import Population
from relsub_jax._methods import exact, search
from relsub_jax._methods.problem import Start
from relsub_jax._methods.result import Result
from relsub_jax._methods.starts import calibrate, starts
from relsub_jax._workers import spread

_CANDIDATES = 8


def on_digest(model: Model, digest: Digest, coding: Coding, start: Start | None, tolerance: float) -> Result:
    """On ever finer bins, until the error is within the tolerance or the digest has none finer."""
    levels = ever_finer(digest, coding)
    first = next(levels)
    model = calibrate(model, first.rows)
    points, climb = starts(model, first.rows, start), _to_first_maximum
    if model.form.several_maxima and start is None:
        rough = search.candidates(model, for_search(digest, coding), points, _CANDIDATES)
        points, climb = _distinct(rough), _from_each
    for quadrature in itertools.chain([first], levels):
        maxima = climb(model, quadrature, points)
        points, result = _distinct(maxima), _measured(model, quadrature, maxima, tolerance)
        if result.within_tolerance:
            break
    return result


def _distinct(maxima: Solution) -> Array:
    return maxima.theta[(maxima.status <= Status.SINGULAR) | (np.arange(len(maxima.status)) == 0)]


def _to_first_maximum(model: Model, quadrature: Quadrature, points: Array) -> Solution:
    return stacked([search.first_regular(functools.partial(quadrature.solve, model), points)])


def _from_each(model: Model, quadrature: Quadrature, points: Array) -> Solution:
    return search.ranked(stacked(spread(functools.partial(quadrature.solve, model), list(points))))


def _measured(model: Model, quadrature: Quadrature, maxima: Solution, tolerance: float) -> Result:
    best = pick(maxima, 0)
    error = quadrature.error(model, best)
    # That there is no estimate is for the rows themselves to show.
    found = best.status <= (Status.SINGULAR if model.form.several_maxima else Status.REGULAR)
    return Result(
        model,
        maxima,
        covariance=error.distance**2 * inverse(best.information),
        exact=np.array(False),
        value_error=np.array(error.value),
        passes=np.array(0),
        rows=quadrature.rows,
        within_tolerance=bool(found and error.within(tolerance)),
    )


def exact_from_digest(rough: Result, data: Population, start: Start | None) -> Result:
    """Climb on all the data from the digest's maximum, which one pass usually confirms."""
    model, best = rough.model, rough.best
    assert rough.rows is not None
    if not model.form.several_maxima:
        points = starts(model, rough.rows, start)
        if best.status == Status.REGULAR:
            points = np.vstack([best.theta, points])
        elif best.status <= Status.SINGULAR and rough.value_error < 0.01:
            # Every start has been tried on a digest that is accurate, so the rows need only confirm where they led.
            points = best.theta[None]
        return exact.exact_from_starts(model, data, points)
    if start is not None and not rough.within_tolerance:
        # The digest may have led away from the maximum that lies uphill from the user's start.
        return exact.finish_exactly(model, data, stacked([unsolved(starts(model, rough.rows, start)[0])]), np.inf)
    return exact.finish_exactly(model, data, rough.maxima, 0.01 + 10 * rough.value_error)
