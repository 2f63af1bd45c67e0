"""Refuse data that can be seen to have no estimate."""

from typing import NamedTuple

import numpy as np

from relsub_jax._data.table import Table
from relsub_jax._digest.digest import EXITS, Digest
from relsub_jax._digest.quadrature import cell_codes
from relsub_jax._engine.newton import FLAT, Solution, Status
from relsub_jax._estimators.methods import RDCS, Auto, Method
from relsub_jax._model.predictor import design_matrix
from relsub_jax._model.problem import Problem
from relsub_jax._model.shape_by import shape_levels
from relsub_jax._runtime.arrays import Array
from relsub_jax._runtime.errors import DataError, FitError
from relsub_jax._sources.chunks import Chunk
from relsub_jax._sources.peers import exchanged
from relsub_jax._sources.source import Source
from relsub_jax._sources.subsets import values_of

_FIRST_ROWS = 2048


def check_counts(source: Source, problem: Problem, method: Method) -> None:
    """Refuse data with too few failures, or too many for the method."""
    census = source.census
    if not census.failed_rows:
        raise FitError(
            f"None of the {source.sampled[0]:,} units has failed, so there is no estimate. The data only bound "
            "the life. For that bound, assume a Weibull shape: weibayes(data, shape=2) (--fix shape=2)."
        )
    if isinstance(method, RDCS) and method.r < census.failed_rows + 2 * (census.running_rows > 0):
        n_rows = int(census.failed_rows)
        raise DataError(
            f"RDCS keeps all {n_rows:,} rows of failures, and r = {method.r:,} includes them. It needs r of at least "
            f"{n_rows + 2:,}, and does well from {2 * n_rows + 100:,}. Raise r, or use RDS or Auto."
        )
    _check_levels(source, problem)
    _check_shapes(source, problem)


def _check_levels(source: Source, problem: Problem) -> None:
    barren = [
        f"{term.column} = {label!r} ({units[0]:,.0f} units)"
        for term in problem.predictor.terms
        if term.coefficients and set(term.coefficients) <= set(problem.estimated)
        for label, units in (source.levels[term.column].units or {}).items()
        if not units[1]
    ]
    if barren:
        raise FitError(
            f"No unit has failed at {', '.join(barren)}, so a coefficient would be infinite. "
            "Merge each such level with another, or leave its rows out with where=."
        )


def _check_shapes(source: Source, problem: Problem) -> None:
    by = problem.predictor.shape_levels
    if by is None or not source.has_rows:
        return
    with_failures = shape_levels(by.column, values_of(source, by.column, only_failed=True)).levels
    of_family = problem.estimated[: problem.model.form.n_free_base]
    names = [shape.name for shape in of_family if shape.level is not None and shape.level not in with_failures]
    if names:
        raise FitError(
            f"No unit has failed to show {', '.join(names)}. Leave those rows out with where=, or hold each such "
            "shape fixed among the coefficients (--fix)."
        )


@exchanged
class _Scatter(NamedTuple):
    """Of the columns of a design matrix: their length, their means, and their products about the means."""

    n: int
    mean: Array
    products: Array


def _scatter(matrix: Array) -> _Scatter:
    if not (n := matrix.shape[1]):
        return _Scatter(0, np.zeros(len(matrix)), matrix @ matrix.T)
    # Measured from one row, a constant column is exactly 0 and a huge offset costs no precision.
    shifted = matrix - matrix[:, :1]
    mean = shifted.mean(axis=1)
    shifted -= mean[:, None]
    return _Scatter(n, matrix[:, 0] + mean, shifted @ shifted.T)


def _pooled(first: _Scatter, second: _Scatter) -> _Scatter:
    n, gap = first.n + second.n, second.mean - first.mean
    share = second.n / max(n, 1)
    return _Scatter(
        n, first.mean + share * gap, first.products + second.products + first.n * share * np.outer(gap, gap)
    )


def _fault(scatter: _Scatter, terms: np.ndarray) -> str | None:
    spread = np.sqrt(np.diag(scatter.products))
    if (constant := spread <= 1e-15 * np.abs(scatter.mean) * np.sqrt(scatter.n)).any():
        return f"The covariates {terms[constant].tolist()} are constant. Leave them out."
    variances, axes = np.linalg.eigh(scatter.products / np.outer(spread, spread))
    if (tied := (np.abs(axes[:, variances < 1e-11]) > 1e-4).any(axis=1)).any():
        return f"The covariates {terms[tied].tolist()} are collinear: one follows from the rest. Leave it out."
    return None


def check_columns(source: Source, digest: Digest | None, problem: Problem) -> None:
    """Refuse constant and collinear covariates."""
    form = problem.model.form
    if not (free := np.array(form.free[form.n_base :], bool)).any():
        return
    terms = np.array([coefficient.name for coefficient in problem.predictor.coefficients])[free]

    def of_table(table: Table) -> _Scatter:
        matrix = design_matrix(form.blocks, problem.predictor.encode(table.covariates, table.counts))[free]
        return _scatter(matrix if table.counts is None else matrix[:, table.counts > 0])

    if digest is not None:
        occupied = digest._units_by_cell(EXITS) > 0
        scatter = _scatter(design_matrix(form.blocks, cell_codes(digest, problem.predictor))[free][:, occupied])
    elif source.table is not None and not _fault(of_table(source.table.take(slice(_FIRST_ROWS))), terms):
        return
    else:
        scatter = source.total(lambda chunk: of_table(chunk.table), _pooled)
    if message := _fault(scatter, terms):
        raise DataError(message)


# Say why there is no estimate.


@exchanged
class _Extremes(NamedTuple):
    """Each is the greatest value over the rows."""

    age: float
    """At which a unit was seen running, or failed at a known age."""
    minus_age: float
    minus_first_failure: float
    """The age by which some unit had failed, negated."""
    exposure: float
    width: float
    """Of an inspection interval."""


def _extremes(chunk: Chunk) -> _Extremes:
    table = chunk.table if chunk.table.counts is None else chunk.table.take(chunk.table.counts > 0)
    exposure = table.time - (0.0 if table.entry is None else table.entry)
    upper = table.time if table.upper is None else table.upper
    seen = table.time[(exposure > 0) | (table.failed & (upper == table.time))]
    columns = (seen, -seen, -upper[table.failed], exposure, (upper - table.time)[table.failed])
    return _Extremes(*(np.max(column, initial=-np.inf) for column in columns))


def degeneracy(source: Source) -> str | None:
    """What, in the data themselves, lets a likelihood rise without end."""
    if not source.has_rows:
        return None
    found = source.total(_extremes, lambda a, b: _Extremes(*np.maximum(a, b)))
    if found.exposure <= 0:
        if found.width > 0:
            return "every failed unit was found failed at its first inspection, and no unit was seen to survive"
        return "no unit was watched for any time: every age equals its entry"
    if found.age > -found.minus_first_failure:
        return None
    if found.width > 0:
        return f"every failure may have come at the one age {-found.minus_first_failure:g}, which no unit outlived"
    if source.census.failed_units == 1:
        return f"the only failure is at the greatest age, {found.age:g}"
    if found.age == -found.minus_age:
        return f"all times are tied, at {found.age:g}"
    return f"all failures are tied at the greatest age, {found.age:g}"


def loose_parameters(problem: Problem, solution: Solution) -> list[str]:
    """Those that move along the directions in which the likelihood is flat."""
    curvature, axes = np.linalg.eigh(solution.information)
    flat = curvature <= max(10 * FLAT + 1e-12 * curvature[-1], curvature[0])
    loose = np.linalg.norm(axes[:, flat], axis=1) > 0.2
    return [name for name, is_loose in zip(problem.names, loose, strict=True) if is_loose]


def _threshold_fault(problem: Problem, solution: Solution, exact: bool) -> str | None:
    if "threshold" not in problem.model.form.kinds:
        fixed = "The fixed threshold must lie below the first failure, and the likelihood is not finite. Lower it."
        return fixed if solution.status == Status.NOT_FINITE else None
    return (
        f"The likelihood{'' if exact else ' of this subsample'} has no maximum with the threshold below the first "
        "failure. With a shape of 1 or less it rises all the way to that failure, which is no estimate. "
        f"{'' if exact else 'Use Auto or Full. '}Hold the threshold fixed, or fit a Weibull."
    )


def refusal(source: Source, problem: Problem, method: Method, solution: Solution, exact: bool) -> FitError:
    """The error for a fit that ended without a maximum that can be reported."""
    census, family = source.census, problem.model.form.family.cls.__name__
    rare = f"only {census.failed_units:,.0f} of the {census.units:,.0f} units failed"
    if solution.status == Status.EMPTY_PILOT:
        return FitError(f"The uniform pilot holds no failure: {rare}. Use pilot='stratified', or raise r0.")
    if solution.status == Status.EMPTY_SUBSAMPLE:
        return FitError(f"The subsample holds no failure: {rare}. Use RDCS or Auto, which keep them, or raise r.")
    if cause := degeneracy(source):
        hold = "Hold a parameter fixed, as in Weibull(shape=2) (--fix shape=2), or gather" * (len(problem.names) > 1)
        return FitError(f"No finite {family} estimate exists, because {cause}. {hold or 'Gather'} more data.")
    if "threshold" in problem.model.form.family.kinds and (cause := _threshold_fault(problem, solution, exact)):
        return FitError(cause)
    if solution.status == Status.NOT_FINITE:
        return FitError(
            f"The {family} log-likelihood or its derivatives are not finite where the search began. Give start= "
            "near the answer, check any fixed values, and check that the cumulative hazard rises at every failure."
        )
    where = problem.natural(problem.model.working(solution.theta))
    loose = ", ".join(loose_parameters(problem, solution))
    state = ", ".join(f"{name} = {value:.3g}" for name, value in where.items())
    what = "did not settle" if solution.status == Status.UNFINISHED else "has no finite maximum"
    hidden = "right truncation hides most lives" if source.is_truncated else "late entry hides the early ages"
    if not exact and not isinstance(method, Auto):
        return FitError(
            f"On the subsample of {method}, the {family} likelihood {what} in {loose} (last at {state}). "
            "Raise r, or use Auto or Full."
        )
    return FitError(
        f"The {family} likelihood {what}: the data do not fix {loose} (last at {state}). This happens with few "
        f"failures, or when {hidden}. Hold a parameter fixed, or try a simpler family."
    )
