"""Say why there is no estimate."""

from typing import NamedTuple

import numpy as np

from relsub_jax._distributions import coding
from relsub_jax._engine.newton import FLAT, Solution, Status
from relsub_jax._engine.rows import Rows
from relsub_jax._errors import DataError, FitError
from relsub_jax._fitting.problem import Problem
from relsub_jax._methods import designs
from relsub_jax._methods.choices import RDCS, Method
from relsub_jax._sources.chunks import Chunk, as_rows
from relsub_jax._sources.hosted import Hosted

_GLIMPSE = 2048


def check_before(source: Hosted, problem: Problem, method: Method) -> None:
    """Refuse what can be seen to have no estimate."""
    census = source.census
    if not census.rows[0]:
        raise FitError(
            f"None of the {census.units.sum():,.0f} units has failed, so there is no estimate. The data only bound "
            "the failure rate, and fit_groups (--by) reports that bound."
        )
    if isinstance(method, RDCS) and method.r < census.rows[0] + 2 * (census.rows[1] > 0):
        n_rows = int(census.rows[0])
        raise DataError(
            f"RDCS keeps all {n_rows:,} rows of failures, and r = {method.r:,} includes them. It needs r of at least "
            f"{n_rows + 2:,}, and does well from {2 * n_rows + 100:,}. Raise r, or use RDS or Auto."
        )
    if problem.coding:
        _check_columns(source, problem)
        _check_levels(source, problem)


def _check_levels(source: Hosted, problem: Problem) -> None:
    barren = [
        f"{name} = {label!r} ({units[1]:,.0f} units)"
        for name, levels in problem.coding
        if set(coding.Covariate(name, levels).terms) <= set(problem.names)
        for label, units in source.found.levels.get(name, {}).items()
        if not units[0]
    ]
    if barren:
        raise FitError(
            f"No unit has failed at {', '.join(barren)}, so a coefficient would be infinite. "
            "Merge each such level with another, or leave its rows out with where=."
        )


def _check_columns(source: Hosted, problem: Problem) -> None:
    """Look for constant and collinear columns in a sample, and in all the rows only if that has some."""
    form, terms = problem.model.form, np.array(coding.terms(problem.coding))
    free = np.array(form.free[form.n_base :])
    glimpse = source.draw(designs.stratified(_GLIMPSE, source.census, np), 0).rows
    # Measured from one row, a constant column is exactly 0 and a huge offset costs no precision.
    first = coding.design(form.widths, glimpse.covariates)[:, [np.argmax(glimpse.weight)]]

    def gram(rows: Rows) -> np.ndarray:
        matrix = np.vstack([np.ones(len(rows.weight)), (coding.design(form.widths, rows.covariates) - first)[free]])
        matrix *= rows.weight > 0
        return matrix @ matrix.T

    def fault(products: np.ndarray) -> str | None:
        covariance = products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:]) / products[0, 0]
        spread = np.sqrt(np.maximum(np.diag(covariance), 0))
        if (constant := spread <= 1e-15 * np.abs(first[free, 0]) * np.sqrt(products[0, 0])).any():
            return f"The covariates {terms[free][constant].tolist()} are constant. Leave them out."
        variances, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
        if (tied := (np.abs(axes[:, variances < 1e-11]) > 1e-4).any(axis=1)).any():
            return (
                f"The covariates {terms[free][tied].tolist()} are collinear: one follows from the rest. Leave it out."
            )
        return None

    suspect = free.any() and fault(gram(glimpse))
    if suspect and (message := fault(source.total(lambda chunk: gram(as_rows(chunk.table, problem.coding))))):
        raise DataError(message)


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


def degeneracy(source: Hosted) -> str | None:
    """What, in the data themselves, lets a likelihood rise without end."""
    found = source.total(_extremes, lambda a, b: _Extremes(*np.maximum(a, b)))
    if found.exposure <= 0:
        if found.width > 0:
            return "every failed unit was found failed at its first inspection, and no unit was seen to survive"
        return "no unit was watched for any time: every age equals its entry"
    if found.age > -found.minus_first_failure:
        return None
    if found.width > 0:
        return f"every failure may have come at the one age {-found.minus_first_failure:g}, which no unit outlived"
    if source.census.units[0] == 1:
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


def refusal(source: Hosted, problem: Problem, method: Method, solution: Solution, exact: bool) -> FitError:
    """The error for a fit that ended without a maximum that can be reported."""
    census, family = source.census, problem.model.form.family.cls.__name__
    rare = f"only {census.units[0]:,.0f} of the {census.units.sum():,.0f} units failed"
    if solution.status == Status.EMPTY_PILOT:
        return FitError(f"The uniform pilot holds no failure: {rare}. Use pilot='stratified', or raise r0.")
    if solution.status == Status.EMPTY_SUBSAMPLE:
        return FitError(f"The subsample holds no failure: {rare}. Use RDCS or Auto, which keep them, or raise r.")
    if cause := degeneracy(source):
        hold = "Hold a parameter fixed, as in Weibull(shape=2) (--fix shape=2), or gather" * (len(problem.names) > 1)
        return FitError(f"No finite {family} estimate exists, because {cause}. {hold or 'Gather'} more data.")
    if solution.status == Status.UNSTABLE_CONTROL:
        return FitError("The control variate ran off from every pilot. Raise r and r0, or use Auto.")
    if solution.status == Status.NOT_FINITE:
        return FitError(
            f"The {family} log-likelihood or its derivatives are not finite where the search began. Give start= "
            "near the answer, check any fixed values, and check that the cumulative hazard rises at every failure."
        )
    with np.errstate(all="ignore"):
        where = problem.natural(problem.model.working(solution.theta, np))
    loose = ", ".join(loose_parameters(problem, solution))
    state = ", ".join(f"{name} = {value:.3g}" for name, value in where.items())
    what = "did not settle" if solution.status == Status.UNFINISHED else "has no finite maximum"
    if not exact:
        return FitError(
            f"On the subsample of {method}, the {family} likelihood {what} in {loose} (last at {state}). "
            "Raise r, or use Auto or Full."
        )
    return FitError(
        f"The {family} likelihood {what}: the data do not fix {loose} (last at {state}). This happens with few "
        "failures, or when late entry hides the early ages. Hold a parameter fixed, or try a simpler family."
    )
