"""Say why there is no estimate."""

from typing import NamedTuple

import numpy as np

from relsub_jax._engine.newton import FLAT, Solution, Status
from relsub_jax._errors import FitError
from relsub_jax._methods.choices import Auto, Method
from relsub_jax._methods.problem import Problem
from relsub_jax._sources.chunks import Chunk
from relsub_jax._sources.messages import exchanged
from relsub_jax._sources.source import Source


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
    if "threshold" not in problem.names:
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
