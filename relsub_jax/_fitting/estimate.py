"""Choose the estimator that suits a method and the data, and run it."""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np

from relsub_jax._digest.digest import Digest
from relsub_jax._digest.quadrature import Quadrature, ever_finer, for_search
from relsub_jax._engine.newton import Solution, Status, inverse, unsolved
from relsub_jax._engine.population import Population
from relsub_jax._estimators import exact, search
from relsub_jax._estimators.methods import Auto, Full, Method, plan_of
from relsub_jax._estimators.result import Result
from relsub_jax._estimators.starts import below_first_failure, calibrate, starts
from relsub_jax._estimators.subsampling import subsampled
from relsub_jax._fitting.from_pilot import from_pilot
from relsub_jax._model.coordinates import Model
from relsub_jax._model.predictor import Predictor
from relsub_jax._model.problem import Problem, Start
from relsub_jax._model.regression import Distribution, baseline_of
from relsub_jax._runtime.arrays import Array, pick, stacked
from relsub_jax._runtime.errors import DataError
from relsub_jax._runtime.threads import parallel_map
from relsub_jax._sources.chunk_population import ChunkPopulation
from relsub_jax._sources.source import Source
from relsub_jax._sources.weighted_rows import digest_to_fit


class Outcome(NamedTuple):
    """An estimate, before it is judged and reported."""

    problem: Problem
    digest: Digest | None
    ran: Method
    result: Result


def check_rows_for(source: Source, method: Method) -> None:
    if not source.has_rows and not isinstance(method, Auto | Full):
        raise DataError(f"{method} draws rows, and a digest has none. Leave the method out, or give the data.")


def digest_for(source: Source, distribution: Distribution, method: Method) -> Digest | None:
    """The digest that the method starts from, if any."""
    check_rows_for(source, method)
    if not isinstance(method, Auto | Full):
        return None
    baseline = baseline_of(distribution)
    names = () if baseline is distribution else source.covariates
    return digest_to_fit(source, names, baseline._family.traits)


def estimate(
    source: Source, digest: Digest | None, problem: Problem, method: Method, seed: int, start: Start | None
) -> tuple[Method, Result]:
    """The method that was run, and its result."""
    model, chunks = problem.model, ChunkPopulation(source, problem.predictor)
    model, data = below_first_failure(model, chunks) if source.has_rows else (model, chunks)
    if digest is not None:
        auto = method if isinstance(method, Auto) else Auto()
        result = on_digest(model, digest, problem.predictor, start, auto.tolerance)
        if not source.has_rows or (method is auto and result.within_tolerance and not source.is_small):
            return auto, result
        return Full(), exact_from_digest(result, data, start)._replace(rows=result.rows)
    if not isinstance(method, Auto | Full):
        key = jax.random.key(np.uint64(seed), impl="threefry2x32")
        return method, subsampled(key, model, data, plan_of(method), start)
    form = model.form
    if source.is_small or form.traits.needs_search or form.solver == "lbfgs":
        return Full(), _exact(model, chunks, data, start)
    result = from_pilot(model, chunks, start, method.tolerance if isinstance(method, Auto) else None)
    return Full() if result.exact else method, result


def _exact(model: Model, chunks: ChunkPopulation, data: Population, start: Start | None) -> Result:
    """Without a digest to start from."""
    if not chunks.source.is_small:
        return exact.exact_from_pilot(model, data, start)
    rows = chunks.typical_rows(model)
    if model.form.traits.needs_search or model.form.solver == "lbfgs":
        return exact.exact_on_rows(model, rows, data, start, np.inf)
    model = calibrate(model, rows)
    return exact.exact_from_starts(model, data, starts(model, rows, start))


# Maximise a likelihood on a digest, and measure how near that comes to the exact estimate.

_CANDIDATES = 8


def on_digest(model: Model, digest: Digest, predictor: Predictor, start: Start | None, tolerance: float) -> Result:
    """On ever finer bins, until the error is within the tolerance or the digest has none finer."""
    levels = ever_finer(digest, predictor)
    first = next(levels)
    model = calibrate(model, first.rows)
    points, climb = starts(model, first.rows, start), _to_first_maximum
    if model.form.traits.needs_search and start is None:
        rough = search.candidates(model, for_search(digest, predictor), points, _CANDIDATES)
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
    return search.ranked(stacked(parallel_map(functools.partial(quadrature.solve, model), list(points))))


def _measured(model: Model, quadrature: Quadrature, maxima: Solution, tolerance: float) -> Result:
    best = pick(maxima, 0)
    error = quadrature.error(model, best)
    # That there is no estimate is for the rows themselves to show.
    found = best.status <= (Status.SINGULAR if model.form.traits.may_end_on_edge else Status.REGULAR)
    return Result(
        model,
        maxima,
        covariance=error.distance**2 * inverse(best.information),
        exact=np.array(False),
        value_error=np.array(error.value),
        passes=np.array(0),
        rows=quadrature.rows,
        within_tolerance=bool(found and error.over(tolerance) <= 1),
    )


def exact_from_digest(rough: Result, data: Population, start: Start | None) -> Result:
    """Climb on all the data from the digest's maximum, which one pass usually confirms."""
    model, best = rough.model, rough.best
    assert rough.rows is not None
    if not model.form.traits.needs_search:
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
