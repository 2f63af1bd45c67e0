"""`Auto`: size a corrected subsample for a tolerance, check the error that it leaves, and go on if need be."""

import math
from typing import Any, NamedTuple

import numpy as np

from relsub_jax._engine.model import Form, Model
from relsub_jax._engine.newton import Solution, Status, inverse
from relsub_jax._flow import Array
from relsub_jax._methods import designs, estimators
from relsub_jax._methods.choices import RDCS, RDS, AbstractOptimal, Auto, Full, Method, Uniform
from relsub_jax._methods.estimators import EXACT_PILOT, Estimate, Result
from relsub_jax._methods.search import Start
from relsub_jax._sources.interface import Census, Design, Source

_MAX_PILOT = 2**17
_MAX_DRAWS = 2**19
_SMALL = 2**16
_FEW_FAILURES = 2**14
_MANY_COEFFICIENTS = 8


class Checked(NamedTuple):
    """The subsampling method that `Auto` chose, and the tolerance against which it checks the result."""

    method: RDS | RDCS
    tolerance: float


Plan = Full | Uniform | RDS | RDCS | Checked


def subsampling(chosen: Plan) -> Any:
    return chosen.method if isinstance(chosen, Checked) else chosen


def plan(method: Method, form: Form, census: Census, dear: bool) -> Plan:
    """Resolve `Auto` for data of this size.

    With the control variate, the error is that of the pilot times that of the subsample. Measured in standard errors
    it is about ``2.6 * sqrt(parameters * failures / (r0 * r))``, and the sizes aim at 0.6 of the tolerance.
    """
    if not isinstance(method, Auto):
        return method
    failure_rows, n_rows = int(census.rows[0]), int(census.rows.sum())
    product = (2.6 / (0.6 * method.tolerance)) ** 2 * form.size * float(census.units[0])
    r0 = max(math.sqrt(product / 1.5), EXACT_PILOT if form.several_maxima else 2048, 64 * form.size)
    r0 = _MAX_PILOT if dear else _rounded(min(r0, _MAX_PILOT))
    draws = _rounded(min(max(product / r0 * (4 if dear else 1), r0 if form.several_maxima else 4096), _MAX_DRAWS))
    few = failure_rows <= max(_FEW_FAILURES, draws / 2)
    r = draws + failure_rows * few
    if not dear and (n_rows <= _SMALL or n_rows < 4 * (r0 + r)):
        return Full()
    return Checked((RDCS if few else RDS)(r, r0, criterion="invariant", control_variate=True), method.tolerance)


def _rounded(size: float) -> int:
    return 512 * math.ceil(size / 512)


def reserve(method: Method) -> int:
    """The most that the method's pilot draws from the failures, or from the survivors."""
    if isinstance(method, AbstractOptimal):
        return method.r0
    return method.r if isinstance(method, Uniform) else EXACT_PILOT if isinstance(method, Full) else _MAX_PILOT


def added_error(estimate: Estimate, xp: Any) -> Array:
    """The root mean square error from subsampling, in standard errors, in the direction where it is greatest."""
    root = inverse(estimate.solution.information, xp, power=-0.5)
    ratio = root @ estimate.scatter @ root
    return xp.sqrt(xp.abs(xp.linalg.eigvalsh(xp.where(xp.isfinite(ratio), ratio, 1e300))).max())


def scored(chosen: Plan, model: Model, at: Solution, census: Census, xp: Any) -> Design:
    """The design of the plan's second subsample."""
    design = designs.optimal(subsampling(chosen), model, at, census, xp)
    many = model.form.size - model.form.n_free_base > _MANY_COEFFICIENTS
    return designs.cheapened(design, at, xp) if many and isinstance(chosen, Checked) else design


def _checked(source: Source, model: Model, chosen: Checked, start: Start | None) -> Result:
    flow, xp, (method, tolerance) = source.flow, source.flow.xp, chosen
    pilot = designs.pilot(method, source.census, xp)
    model, _, candidates = estimators.survey(source, model, pilot, start)

    def regular(estimate: Estimate) -> Array:
        return estimate.solution.status == Status.REGULAR

    def good(estimate: Estimate) -> Array:
        return regular(estimate) & (estimate.rounds > 0) & (added_error(estimate, xp) <= tolerance)

    def another(estimate: Estimate) -> Estimate:
        design = scored(chosen, model, estimate.solution, source.census, xp)
        sample = source.draw(design, estimate.rounds + 1)
        better = estimators.corrected(source, sample, design, model, estimate.solution.theta)
        return better._replace(rounds=estimate.rounds + 1)

    def go_on(estimate: Estimate) -> Array:
        hopeful = regular(estimate) | (source.dear & (estimate.rounds == 0))
        return hopeful & ~good(estimate) & (estimate.rounds < (2 if source.dear else 3))

    def refine(candidate: Solution) -> Estimate:
        estimate = flow.loop(go_on, another, estimators.no_estimate(candidate))
        # Files are read a fourth time only when three reads gave no estimate at all.
        settled = regular(estimate) if source.dear else good(estimate)
        theta = xp.where(regular(estimate), estimate.solution.theta, candidate.theta)
        return flow.when(
            ~settled, lambda: estimators.exactly(source, model, theta)._replace(rounds=estimate.rounds), estimate
        )

    margin = 5 + estimators.doubt(source, pilot)
    result = estimators.best_of(source, model, candidates, -1.0 if source.dear else margin, refine)
    return result._replace(doubt=margin) if source.dear else result


def estimate(source: Source, model: Model, chosen: Plan, start: Start | None) -> Result:
    """Run a method. Failure is reported in the solution's status, so overflow on the way there is no error."""
    with np.errstate(all="ignore"):
        if isinstance(chosen, Checked):
            return _checked(source, model, chosen, start)
        if isinstance(chosen, Full):
            return estimators.full(source, model, start)
        if isinstance(chosen, Uniform):
            return estimators.uniform(source, model, chosen, start)
        return estimators.two_step(source, model, chosen, start)
