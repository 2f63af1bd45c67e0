"""Choose the estimator that suits a method and the data, and run it."""

from typing import NamedTuple

import jax
import numpy as np

from relsub_jax._digest.digest import Digest
from relsub_jax._distributions.regression import Distribution, baseline_of
from relsub_jax._engine.model import Model
from relsub_jax._engine.population import Population
from relsub_jax._errors import DataError
from relsub_jax._fitting.from_pilot import from_pilot
from relsub_jax._fitting.on_digest import exact_from_digest, on_digest
from relsub_jax._methods import exact
from relsub_jax._methods.choices import Auto, Full, Method
from relsub_jax._methods.estimate import subsampled
from relsub_jax._methods.plan import plan_of
from relsub_jax._methods.problem import Problem, Start
from relsub_jax._methods.result import Result
from relsub_jax._methods.starts import calibrate, starts
from relsub_jax._methods.threshold import below_first_failure
from relsub_jax._sources.population import ChunkPopulation
from relsub_jax._sources.source import Source

_FEW_ROWS = 4096
"""A digest of no more rows would be no shorter than they are."""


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
    few = source.is_counted and source.is_small and source.census.rows <= _FEW_ROWS
    # However few the rows, a mixture's search for maxima needs a digest's still fewer.
    return None if few and (names or not baseline._several_maxima) else source.digest(names)


def estimate(
    source: Source, digest: Digest | None, problem: Problem, method: Method, seed: int, start: Start | None
) -> tuple[Method, Result]:
    """The method that was run, and its result."""
    model, chunks = problem.model, ChunkPopulation(source, problem.coding)
    model, data = below_first_failure(model, chunks) if source.has_rows else (model, chunks)
    if digest is not None:
        auto = method if isinstance(method, Auto) else Auto()
        result = on_digest(model, digest, problem.coding, start, auto.tolerance)
        if not source.has_rows or (method is auto and result.within_tolerance and not source.is_small):
            return auto, result
        return Full(), exact_from_digest(result, data, start)._replace(rows=result.rows)
    if not isinstance(method, Auto | Full):
        key = jax.random.key(np.uint64(seed), impl="threefry2x32")
        return method, subsampled(key, model, data, plan_of(method), start)
    form = model.form
    if source.is_small or form.several_maxima or form.solver == "lbfgs":
        return Full(), _exact(model, chunks, data, start)
    result = from_pilot(model, chunks, start, method.tolerance if isinstance(method, Auto) else None)
    return Full() if result.exact else method, result


def _exact(model: Model, chunks: ChunkPopulation, data: Population, start: Start | None) -> Result:
    """Without a digest to start from."""
    if not chunks.source.is_small:
        return exact.exact_from_pilot(model, data, start)
    rows = chunks.typical_rows(model)
    if model.form.several_maxima or model.form.solver == "lbfgs":
        return exact.exact_on_rows(model, rows, data, start, np.inf)
    model = calibrate(model, rows)
    return exact.exact_from_starts(model, data, starts(model, rows, start))
