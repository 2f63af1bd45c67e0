"""From an estimator's result to a `Fit`, with its warnings."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from relsub_jax._digest.digest import Digest
from relsub_jax._engine.newton import Status, inverse
from relsub_jax._estimators import search
from relsub_jax._estimators.methods import RDCS, Auto, Full, Method
from relsub_jax._estimators.result import Result
from relsub_jax._fitting import refusals as diagnosis
from relsub_jax._fitting.estimate import Outcome
from relsub_jax._model import coding
from relsub_jax._model.problem import Problem
from relsub_jax._model.regression import Distribution, baseline_of
from relsub_jax._model.rows import Rows, take
from relsub_jax._results.estimates import Maximum, RememberedRows
from relsub_jax._results.misfit import UNKNOWN, DeferredMisfit, bands_of
from relsub_jax._results.single_fit import Fit
from relsub_jax._runtime.arrays import Array, pick
from relsub_jax._runtime.errors import FitError
from relsub_jax._sources.source import DigestSource, Source

_CLOSE_RIVAL = 3.0
"""Maxima that differ by less in log-likelihood are about equally supported."""
_FEW_DRAWS = 30
_FEW_FAILURES = 10
_ROWS_REMEMBERED = 2000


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
        messages += baseline_of(problem.distribution)._cautions(params)
    law = problem.law(params, problem.model.origin)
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
        _evidence=_evidence(source, digest, law, problem.names, sampling),
    )


def _evidence(
    source: Source, digest: Digest | None, law: Distribution, names: list[str], covariance: np.ndarray
) -> DeferredMisfit:
    """Only a digest, or a copy of a few rows, is kept for it."""
    if digest is not None and not source.is_weighted and not source.is_truncated:
        return DeferredMisfit(lambda: bands_of(DigestSource(digest), law, names, covariance).misfit)
    if source.is_small and source.table is not None:
        table = source.table.take(np.arange(source.table.n_rows))
        return DeferredMisfit(lambda: bands_of(Source(table), law, names, covariance).misfit)
    return UNKNOWN


def _name(status: Array) -> str:
    return Status(int(status)).name.lower()


def _is_reportable(source: Source, result: Result) -> bool:
    """A mixture may rightly end on a boundary or a ridge, unless the data themselves are degenerate."""
    status = result.best.status
    if status == Status.REGULAR:
        return True
    may_be_flat = result.model.form.several_maxima and status <= Status.SINGULAR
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
    if not model.form.centred:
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
    moved = {
        term: float(f"{v:.15g}")
        for term, v, is_far in zip(coding.terms(problem.coding), origin, far, strict=True)
        if is_far
    }
    origin[far] = list(moved.values())
    moved = coding.raw_origin(problem.coding, np.where(far, origin, 0.0))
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
