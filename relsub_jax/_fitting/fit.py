"""Fit a distribution to data."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from relsub_jax._compat import float64
from relsub_jax._distributions import coding
from relsub_jax._distributions.regression import Distribution
from relsub_jax._engine.newton import Status, inverse
from relsub_jax._errors import FitError, FitWarning, warn
from relsub_jax._fitting import diagnosis
from relsub_jax._fitting.problem import Data, Problem, open_source, pose
from relsub_jax._fitting.rehearsal import rehearsing
from relsub_jax._methods import auto, search
from relsub_jax._methods.choices import RDCS, Auto, Full, Method, check_method, whole_number
from relsub_jax._methods.estimators import Result
from relsub_jax._results.fit import Fit
from relsub_jax._results.predictions import Maximum, Subsample
from relsub_jax._sources.hosted import Hosted

_CLOSE_RIVAL = 3.0
"""Maxima that differ by less in log-likelihood are about equally supported."""
_FEW_DRAWS = 30
_FEW_FAILURES = 10
_ROWS_REMEMBERED = 2000


def fit(
    data: Data,
    distribution: Distribution,
    *,
    method: Method = Auto(),
    seed: int = 0,
    start: Mapping[str, float] | None = None,
) -> Fit:
    """Estimate the parameters that a distribution leaves out.

    Parameters
    ----------
    data : Lifetimes or Scan
    distribution : AbstractDistribution, AFT or PH
        Such as ``Weibull()``, or ``Weibull(shape=2)`` to hold the shape fixed.
    method : Auto, Full, Uniform, RDS or RDCS
    seed : int
        The same seed gives the same subsample.
    start : mapping, optional
        Starting values for some or all parameters. Where the likelihood has several maxima, the fit then returns the
        one found from there instead of searching for the highest.

    Returns
    -------
    Fit

    Raises
    ------
    DataError
        If the data do not suit the call.
    FitError
        If no trustworthy estimate exists or was found.

    Warns
    -----
    FitWarning
        If the estimate needs care. The same messages are in `Fit.warnings`.

    Examples
    --------
    >>> from relsub_jax import Lifetimes, Weibull
    >>> data = Lifetimes([1, 2, 3, 4, 5, 6], failed=[1, 1, 1, 1, 1, 0], count=[1, 1, 1, 1, 1, 100])
    >>> round(fit(data, Weibull()).params["shape"], 4)
    1.2155
    """
    result = fit_quietly(data, distribution, method, seed, start)
    for message in result.warnings:
        warn(message, FitWarning)
    return result


def fit_quietly(
    data: Data, distribution: Distribution, method: Method, seed: int = 0, start: Mapping[str, float] | None = None
) -> Fit:
    check_method(method)
    seed = whole_number("seed", seed, 0) * (not isinstance(method, Full))
    with float64():
        source = open_source(data, distribution, seed, auto.reserve(method), f"{method} {start}")
        problem = pose(distribution, source)
        first = problem.start(start)
        diagnosis.check_before(source, problem, method)
        plan = auto.plan(method, problem.model.form, source.census, source.dear)
        source.seed *= not isinstance(plan, Full)
        with rehearsing(source, problem.model, plan):
            result = auto.estimate(source, problem.model, plan, first)
        with np.errstate(all="ignore"):
            return _report(source, problem._replace(model=result.model), method, plan, result)


def _report(source: Hosted, problem: Problem, asked: Method, plan: auto.Plan, result: Result) -> Fit:
    estimate, solution = result.estimate, result.estimate.solution
    method: Method = (Full() if estimate.exact else plan.method) if isinstance(plan, auto.Checked) else plan
    regular, form = solution.status == Status.REGULAR, problem.model.form
    if not regular and (
        solution.status > Status.SINGULAR
        or not form.several_maxima
        or (not source.dear and diagnosis.degeneracy(source))
    ):
        raise diagnosis.refusal(source, problem, method, solution, estimate.exact)
    problem, messages = _move_origin(problem, solution.theta)
    working, jacobian = problem.model.working(solution.theta, np), problem.model.jacobian(solution.theta, np)
    params = problem.natural(working)
    for name, kind, value in zip(problem.names, form.kinds, working, strict=True):
        if kind in ("positive", "time", "rate") and not abs(value) < 690:
            raise FitError(
                f"The estimate of {name} is exp({value:.0f}), beyond the range of floating point: the data hardly fix "
                "it. Hold a parameter fixed, or try a simpler family."
            )
    sampling, subsampling = (jacobian @ v @ jacobian.T for v in (inverse(solution.information, np), estimate.scatter))
    if not regular:
        sampling, subsampling = sampling * np.nan, np.where(estimate.exact, 0.0, subsampling * np.nan)
        messages.append(_irregular(problem, result, params, method))
    others = _other_maxima(problem, result)
    return Fit(
        distribution=problem.law(params, problem.model.origin),
        method=method,
        loglik=float(solution.value),
        status=Status(int(solution.status)).name.lower(),
        n_units=int(source.census.units.sum()),
        n_failed=int(source.census.units[0]),
        other_maxima=others,
        warnings=(*messages, *_cautions(source, asked, method, result, others)),
        _names=tuple(problem.names),
        _sampling=sampling,
        _subsampling=subsampling,
        _exact=bool(estimate.exact),
        _auto=asked if isinstance(asked, Auto) else None,
        _scoring_passes=int(estimate.rounds),
        _subsample=_remember(result),
    )


def _move_origin(problem: Problem, theta: np.ndarray) -> tuple[Problem, list[str]]:
    """Report the baseline at 0, unless that is so far from the data that it would overflow, as with Unix times."""
    model = problem.model
    if not model.form.centred:
        return problem, []
    assert model.centre is not None and model.origin is not None and model.spread is not None
    distance = np.abs(model.centre - model.origin)
    far = distance > 1e5 * model.spread
    if np.abs(model.working(theta, np)).max() > 300:
        far |= distance > 10 * model.spread
    if not far.any():
        return problem, []
    step = 10 ** np.floor(np.log10(model.spread))
    origin = np.where(far, np.round(model.centre / step) * step, model.origin)
    moved = {
        term: float(f"{v:.15g}")
        for term, v, is_far in zip(coding.terms(problem.coding), origin, far, strict=True)
        if is_far
    }
    origin[far] = list(moved.values())
    message = (
        f"The baseline is reported at {moved}, because 0 is too far from these covariates' values for floating point. "
        "Coefficients and predictions are unaffected. Choose the place yourself with origin=."
    )
    return problem._replace(model=replace(model, origin=origin)), [message]


def _irregular(problem: Problem, result: Result, params: Mapping[str, float], method: Method) -> str:
    solution = result.estimate.solution
    loose = ", ".join(f"{name} (at {params[name]:.4g})" for name in diagnosis.loose_parameters(problem, solution))
    what = (
        f"The estimate is on a boundary: the likelihood keeps rising to the edge of the range of {loose}."
        if solution.status == Status.BOUNDARY
        else f"The Hessian is singular: the likelihood is flat in {loose}, so other values fit as well."
    )
    remedy = "" if result.estimate.exact else f" This may be a fault of the subsample of {method}: try Auto or Full."
    return f"{what} There are no standard errors or intervals. Hold a parameter fixed, or fit a simpler family.{remedy}"


def _other_maxima(problem: Problem, result: Result) -> tuple[Maximum, ...]:
    if len(result.maxima.value) == 1:
        return ()
    distinct = search.ranked(result.maxima, len(result.maxima.value), np)
    others = (distinct.status <= Status.SINGULAR) & ~search.same(distinct, result.estimate.solution, np)
    return tuple(
        Maximum(problem.natural(problem.model.working(theta, np)), float(value), Status(int(status)).name.lower())
        for theta, value, status in zip(
            distinct.theta[others], distinct.value[others], distinct.status[others], strict=True
        )
    )


def _cautions(source: Hosted, asked: Method, method: Method, result: Result, others: tuple[Maximum, ...]) -> list[str]:
    estimate, messages = result.estimate, []
    if others and (gap := estimate.solution.value - others[0].loglik) < _CLOSE_RIVAL + result.doubt:
        values = ", ".join(f"{name} = {value:.4g}" for name, value in others[0].params.items())
        unsure = ", which is within the subsample's error" if gap > _CLOSE_RIVAL else ""
        messages.append(
            f"Another maximum ({values}) is only {gap:.2f} lower in log-likelihood{unsure}. The intervals do not allow "
            "for it. See other_maxima, and compare their predictions by fitting with Full() from start=."
        )
    if estimate.exact or estimate.solution.status != Status.REGULAR:
        return messages
    if isinstance(asked, Auto) and (error := auto.added_error(estimate, np)) > asked.tolerance:
        messages.append(
            f"After three reads of the files, subsampling still adds {error:.2g} standard errors, above the tolerance "
            f"of {asked.tolerance:g}. The intervals allow for it. Use Full() to read on until the fit is exact."
        )
    n_draws = getattr(method, "r", 0) - (int(source.census.rows[0]) if isinstance(method, RDCS) else 0)
    if n_draws < _FEW_DRAWS:
        messages.append(f"Only {n_draws} units were drawn, too few to judge the subsampling error well. Raise r.")
    rows = estimate.subsample
    if rows is not None and (n_drawn := np.count_nonzero(rows.failed)) < min(_FEW_FAILURES, source.census.rows[0]):
        messages.append(
            f"The subsample holds only {n_drawn} of the {source.census.units[0]:,.0f} failures, too few for the "
            "estimate or its standard errors to be trusted. Use Auto or RDCS, or raise r."
        )
    return messages


def _remember(result: Result) -> Subsample | None:
    """A small, even selection from the subsample, for the plot of its weights."""
    rows = result.estimate.subsample
    if rows is None:
        return None
    chosen = np.arange(0, len(rows.weight), -(-len(rows.weight) // _ROWS_REMEMBERED))
    return Subsample(np.exp(rows.log_time[chosen]), rows.failed[chosen], rows.weight[chosen])
