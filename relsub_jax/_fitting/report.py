"""From an estimator's result to a `Fit`, with its warnings."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from relsub_jax._digest.digest import Digest
from relsub_jax._engine.newton import Status, inverse
from relsub_jax._estimators import search
from relsub_jax._estimators.methods import RDCS, Auto, Full, Method
from relsub_jax._estimators.result import Result
from relsub_jax._families.family import Parameter
from relsub_jax._fitting import refusals as diagnosis
from relsub_jax._fitting.estimate import Outcome
from relsub_jax._model.problem import Problem
from relsub_jax._model.regression import AbstractRegression, Distribution, baseline_of
from relsub_jax._model.rows import Rows, take
from relsub_jax._results.estimates import Maximum, RememberedRows
from relsub_jax._results.misfit import UNKNOWN, DeferredMisfit, Misfit, bands_of
from relsub_jax._results.single_fit import Fit
from relsub_jax._runtime.arrays import Array, pick
from relsub_jax._runtime.errors import FitError
from relsub_jax._sources.picking import ranges
from relsub_jax._sources.source import DigestSource, Source

_CLOSE_RIVAL = 3.0
"""Maxima that differ by less in log-likelihood are about equally supported."""
_FEW_DRAWS = 30
_FEW_FAILURES = 10
_ROWS_REMEMBERED = 2000
_MOST_CELLS_KEPT = 2**15
"""A fit keeps at most this many ages and covariate values, which take about as much memory as a digest."""
_FAR_ORIGIN = 10.0
"""An origin is far outside the data if it lies this many times their range away from them."""


def report(source: Source, asked: Method, outcome: Outcome) -> Fit:
    """Raises the reason if there is no estimate to report."""
    problem, digest, ran, result = outcome
    best = result.best
    if not _is_reportable(source, result):
        raise diagnosis.refusal(source, problem, ran, best, bool(result.exact))
    problem, messages = with_usable_origin(problem, best.theta)
    params, jacobian = _params(problem, best.theta), problem.model.jacobian(best.theta)
    sampling, subsampling = (
        np.asarray(jacobian @ part @ jacobian.T) for part in (inverse(best.information), result.covariance)
    )
    others = _other_maxima(problem, result)
    if best.status != Status.REGULAR:
        sampling, subsampling = sampling * np.nan, np.where(result.exact, 0.0, subsampling * np.nan)
        messages.append(_irregular(problem, result, params, ran))
    else:
        messages += baseline_of(problem.distribution)._cautions(_of_family(problem, params))
    messages += _origin_matters(source, problem)
    law = problem.law(params)
    return Fit(
        distribution=law,
        method=ran,
        loglik=float(best.value),
        status=_name(best.status),
        n_units=source.sampled[0],
        n_failed=source.sampled[1],
        other_maxima=others,
        warnings=(*messages, *_close_rival(result, others), *_rough_estimate(source, ran, result)),
        _names=tuple(problem.names),
        _sampling=sampling,
        _subsampling=subsampling,
        _exact=bool(result.exact),
        _auto=asked if isinstance(asked, Auto) else None,
        _scoring_passes=int(result.passes),
        _subsample=None if isinstance(ran, Full) or result.rows is None else _remembered(result.rows),
        _evidence=_misfit(source, digest, problem, law, sampling),
    )


def _of_family(problem: Problem, params: Mapping[str, float]) -> dict[Parameter, float]:
    """Pick out the estimates of the family's own parameters, leaving the coefficients."""
    return {parameter: params[parameter.name] for parameter in problem.estimated if isinstance(parameter, Parameter)}


def _origin_matters(source: Source, problem: Problem) -> list[str]:
    """Warn if the family holds only at the covariates' origin, and that origin lies far outside the data."""
    form, law = problem.model.form, problem.distribution
    if form.centring is not None or not isinstance(law, AbstractRegression):
        return []
    # A user who fixes the baseline's scale, or gives an origin, has said where the baseline is.
    if not all(form.free[position] for position in law._link.absorbing_positions(form.family)):
        return []
    far = []
    for position, (least, greatest) in ranges(source, problem.predictor).items():
        term = problem.predictor.terms[position]
        distance = min(abs(least), abs(greatest)) if least * greatest > 0 else 0.0
        if term.column not in law.origin and distance > _FAR_ORIGIN * abs(greatest - least):
            far.append(term.column)
    if not far:
        return []
    return [
        f"This model is a {form.family.cls.__name__} only where {', '.join(far)} is 0, far outside the data, and "
        "another origin would give another fit. Give typical values as origin= (--origin)."
    ]


def _misfit(
    source: Source, digest: Digest | None, problem: Problem, law: Distribution, covariance: np.ndarray
) -> DeferredMisfit:
    """Arrange for the fit to know its misfit, which a forecast warns of, without holding on to the data.

    Most fits are never asked, so the work is put off if a digest or a small copy of the model's own columns will do.
    Otherwise it is done now if the data are small, and is left unknown if they are large.
    """
    names = problem.names

    def misfit_of(own: Source) -> Misfit:
        return bands_of(own, law, names, covariance).misfit

    if digest is not None and not source.is_weighted and not source.is_truncated:
        return DeferredMisfit(lambda: misfit_of(DigestSource(digest)))
    if not source.is_small or source.table is None:
        return UNKNOWN
    columns = {name: source.table.covariates[name] for name in problem.predictor.columns}
    if source.table.n_rows * (1 + len(columns)) > _MOST_CELLS_KEPT:
        return DeferredMisfit(misfit_of(source))
    # Indexing makes a copy, where a slice might keep a far larger array alive.
    table = source.table._replace(covariates=columns).take(np.arange(source.table.n_rows))
    return DeferredMisfit(lambda: misfit_of(Source(table)))


def _name(status: Array) -> str:
    return Status(int(status)).name.lower()


def _is_reportable(source: Source, result: Result) -> bool:
    """A mixture may rightly end on a boundary or a ridge, unless the data themselves are degenerate."""
    status = result.best.status
    if status == Status.REGULAR:
        return True
    may_be_flat = result.model.form.traits.may_end_on_edge and status <= Status.SINGULAR
    return bool(may_be_flat and not (source.is_small and diagnosis.degeneracy(source)))


def _params(problem: Problem, theta: Array) -> dict[str, float]:
    working = problem.model.working(theta)
    for name, kind, value in zip(problem.names, problem.model.form.kinds, working, strict=True):
        if kind in ("positive", "time", "rate") and not abs(value) < 690:
            raise FitError(
                f"The estimate of {name} is exp({value:.0f}), beyond the range of floating point: the data hardly fix "
                "it. Hold a parameter fixed, or try a simpler family."
            )
    return problem.natural(working)


def with_usable_origin(problem: Problem, theta: Array) -> tuple[Problem, list[str]]:
    """Report the baseline at 0, unless that is so far from the data that it would overflow, as with Unix times."""
    model = problem.model
    if model.form.centring is None:
        return problem, []
    assert model.centre is not None and model.origin is not None and model.spread is not None
    distance = np.abs(model.centre - model.origin)
    far = distance > 1e5 * model.spread
    if np.abs(model.working(theta)).max() > 300:
        far |= distance > 10 * model.spread
    if not far.any():
        return problem, []
    step = 10 ** np.floor(np.log10(model.spread))
    origin = np.where(far, np.round(model.centre / step) * step, model.origin)
    origin[far] = [float(f"{value:.15g}") for value in origin[far]]
    moved = problem.predictor.origin_at(np.where(far, origin, 0.0))
    message = (
        f"The baseline is reported at {moved}, because 0 is too far from these covariates' values for floating point. "
        "Coefficients and predictions are unaffected. Choose the place yourself with origin=."
    )
    return problem._replace(model=replace(model, origin=origin)), [message]


def _irregular(problem: Problem, result: Result, params: Mapping[str, float], method: Method) -> str:
    solution = result.best
    if solution.status == Status.SPIKE:
        return (
            "One mode is a spike on a few close failures, which chance often gives. There are no standard errors or "
            "intervals. Fit a simpler family or, if you know of such a mode, hold its shape fixed."
        )
    loose = ", ".join(f"{name} (at {params[name]:.4g})" for name in diagnosis.loose_parameters(problem, solution))
    what = (
        f"The estimate is on a boundary: the likelihood keeps rising to the edge of the range of {loose}."
        if solution.status == Status.BOUNDARY
        else f"The Hessian is singular: the likelihood is flat in {loose}, so other values fit as well."
    )
    drew = not result.exact and not isinstance(method, Auto)
    remedy = f" This may be a fault of the subsample of {method}: try Auto or Full." if drew else ""
    return f"{what} There are no standard errors or intervals. Hold a parameter fixed, or fit a simpler family.{remedy}"


def _other_maxima(problem: Problem, result: Result) -> tuple[Maximum, ...]:
    if len(result.maxima.value) == 1:
        return ()
    distinct = search.ranked(result.maxima)
    others = (distinct.status <= Status.SINGULAR) & ~search.same(distinct, result.best)
    others &= (distinct.status != Status.SPIKE) | (distinct.value > result.best.value)
    return tuple(
        Maximum(problem.natural(problem.model.working(one.theta)), float(one.value), _name(one.status))
        for one in (pick(distinct, index) for index in np.argsort(-distinct.value, kind="stable") if others[index])
    )


def _close_rival(result: Result, others: tuple[Maximum, ...]) -> list[str]:
    others = tuple(maximum for maximum in others if maximum.status != "spike")
    if not others or (gap := result.best.value - others[0].loglik) >= _CLOSE_RIVAL + result.value_error:
        return []
    values = ", ".join(f"{name} = {value:.4g}" for name, value in others[0].params.items())
    unsure = ", which is within this method's error" if gap > _CLOSE_RIVAL else ""
    return [
        f"Another maximum ({values}) is only {gap:.2f} lower in log-likelihood{unsure}. The intervals do not allow "
        "for it. See other_maxima, and compare their predictions by fitting with Full() from start=."
    ]


def _rough_estimate(source: Source, ran: Method, result: Result) -> list[str]:
    """Why a subsample, or a digest without its rows, may stand for the data badly."""
    census, messages = source.census, list[str]()
    if isinstance(ran, Auto) and not result.within_tolerance:
        return [
            f"The digest is too coarse for this law: the estimate may be {result.added_error:.2g} standard errors, and "
            f"the log-likelihood {result.value_error:.2g}, from the exact ones. Fit the data that it was made from."
        ]
    if isinstance(ran, Auto | Full) or result.exact or result.best.status != Status.REGULAR:
        return messages
    if (n_draws := ran.r - (int(census.failed_rows) if isinstance(ran, RDCS) else 0)) < _FEW_DRAWS:
        messages.append(f"Only {n_draws} units were drawn, too few to judge the subsampling error well. Raise r.")
    assert result.rows is not None
    if (n_drawn := np.count_nonzero(result.rows.failed)) < min(_FEW_FAILURES, census.failed_rows):
        messages.append(
            f"The subsample holds only {n_drawn} of the {census.failed_units:,.0f} failures, too few for the "
            "estimate or its standard errors to be trusted. Use Auto or RDCS, or raise r."
        )
    return messages


def _remembered(rows: Rows) -> RememberedRows:
    """A small, even selection for the plot of the weights. A digest's entries, whose weights are negative, are left."""
    kept = np.flatnonzero(rows.weight >= 0)
    rows = take(rows, kept[:: -(-len(kept) // _ROWS_REMEMBERED)])
    return RememberedRows(np.exp(rows.log_time), np.asarray(rows.failed), np.asarray(rows.weight))
