"""The likelihood and the subsampling probabilities at a given law."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from relsub_jax._data.lifetimes import Lifetimes
from relsub_jax._data.scan import Scan
from relsub_jax._digest.digest import Digest
from relsub_jax._digest.quadrature import Quadrature, finest
from relsub_jax._engine import derivatives as likelihood
from relsub_jax._engine import draws
from relsub_jax._engine.newton import unsolved
from relsub_jax._estimators import designs
from relsub_jax._estimators.methods import RDCS, RDS, Uniform, plan_of
from relsub_jax._families import parameters
from relsub_jax._model.likelihood import total_loglik
from relsub_jax._model.predictor import Predictor
from relsub_jax._model.regression import Distribution, at_law
from relsub_jax._runtime.arrays import Array, is_traced, require_float64
from relsub_jax._runtime.errors import DataError, FitWarning, warn
from relsub_jax._runtime.progress import doing
from relsub_jax._sources.chunk_population import ChunkPopulation
from relsub_jax._sources.chunks import Chunk, as_columns
from relsub_jax._sources.opening import Data, check_data, open_source
from relsub_jax._sources.source import Source
from relsub_jax._sources.weighted_rows import weighted_rows

_NEGLIGIBLE = 1e-6
"""An error in a log-likelihood within which a digest stands in for its rows."""
_NOTABLE = 0.05

# So that the data can be an argument of a jitted function, which then holds them as constants.
jax.tree_util.register_static(Lifetimes)
jax.tree_util.register_static(Digest)


@doing("summing the log-likelihood")
def log_likelihood(law: Distribution, data: Data) -> Any:
    """The total log-likelihood of the data under a law with every parameter given.

    For plain numbers the result is a float. It also works under `jax.grad`, `jax.jit` and `jax.vmap`, for data in
    memory and for a digest; JAX must then be in 64-bit mode. Large data are summed on their digest wherever that is
    right to 1e-6, so that a scan is usually read only once for any number of laws.

    Examples
    --------
    >>> from relsub_jax import Exponential
    >>> round(log_likelihood(Exponential(rate=1), Lifetimes([2, 3], failed=[1, 0])), 9)
    -5.0
    """
    check_data(data)
    if is_traced(law):
        return _traced(law, data)
    with jax.ensure_compile_time_eval():
        (model, theta, predictor), source = at_law(law), open_source(data, f"log_likelihood {law!r}")
        value = functools.partial(likelihood.log_likelihood, model, theta)

        def error_of(ages: Quadrature) -> float:
            return abs(float(ages.second_total(value)) - float(ages.total(value))) / _NEGLIGIBLE

        rows, error = weighted_rows(source, predictor, error_of)
        if (gap := error * _NEGLIGIBLE) > _NOTABLE:
            warn(f"The digest is too coarse for this law, and may be off by {gap:.2g}. Give the data.", FitWarning)
        return float(rows.total(value))


def _traced(law: Distribution, data: Data) -> Array:
    require_float64("log_likelihood")
    if isinstance(data, Scan):
        raise DataError("Files cannot be streamed under a JAX transformation. Use read instead of scan, or digest it.")
    model, theta, predictor = at_law(law)
    rows = finest(data, predictor).rows if isinstance(data, Digest) else as_columns(data._table, predictor).logged()
    return total_loglik(jax.lax.stop_gradient(model), theta, rows)


def probabilities(data: Lifetimes, law: Distribution, method: Uniform | RDS | RDCS) -> np.ndarray:
    """The probability that one draw picks each row, if the pilot's estimate is `law`.

    They include the share `xi` of uniform draws, and a row's count. They add up to 1 over the rows that are drawn
    from; under `RDCS` each failure is kept, and has 1. The score is that of all the law's parameters.

    Examples
    --------
    >>> from relsub_jax import Exponential
    >>> data = Lifetimes([5, 1, 3], failed=[1, 0, 0])
    >>> probabilities(data, Exponential(rate=0.1), RDCS(r=100, xi=0)).round(6).tolist()
    [1.0, 0.25, 0.75]
    """
    if not isinstance(data, Lifetimes):
        raise TypeError("`probabilities` returns a value for every row, so it takes Lifetimes, such as from read.")
    if not isinstance(method, Uniform | RDS | RDCS):
        raise TypeError(f"Expected a method that draws rows (Uniform, RDS or RDCS), not {method!r}.")
    source = open_source(data, "probabilities")
    design, predictor = _design(source, law, method)

    def of_chunk(chunk: Chunk) -> Array:
        return draws.masses_of_units(design, chunk.columns(predictor))[: chunk.table.n_rows]

    units = source.total(of_chunk, lambda first, second: np.concatenate([first, second]))
    counts = data.count * data.weight
    if not np.isfinite(mass := counts @ units).all():
        raise DataError(f"Some rows' scores are not finite under {law!r}. Give a law nearer to the data.")
    expected = counts * draws.expected_draws(design, mass, units)
    chances = expected / max(expected.sum(), 1e-300)
    return np.where(data.failed & (data.count > 0), 1.0, chances) if isinstance(method, RDCS) else chances


@np.errstate(all="ignore")
def _design(source: Source, law: Distribution, method: Uniform | RDS | RDCS) -> tuple[draws.SamplingDesign, Predictor]:
    model, theta, predictor = at_law(law)
    population, pilot = ChunkPopulation(source, predictor), unsolved(theta)
    if isinstance(method, Uniform):
        return designs.uniform(model, population, method.r, method.r), predictor
    if method.criterion != "L":
        # Away from the maximum, the Hessian in the natural parameters has a term in the gradient.
        _, gradient, information = population.derivatives(model, theta)
        bends = np.diag(gradient * list(map(parameters.bend, model.form.kinds, theta)))
        pilot = pilot._replace(information=information + bends)
    # The probabilities hold for any r that leaves room for draws.
    roomy = replace(method, r=max(method.r, int(source.census.failed_rows) + 2), control_variate=False)
    return designs.optimal_probabilities(model, pilot, population, plan_of(roomy)), predictor
