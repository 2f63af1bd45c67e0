"""Estimate, try again in other ways if that fails, and look for rows that ruin the fit."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from relsub_jax._engine.newton import Status
from relsub_jax._estimators.methods import Auto, Full, Method
from relsub_jax._estimators.result import Result
from relsub_jax._fitting import refusals as checks
from relsub_jax._fitting import refusals as diagnosis
from relsub_jax._fitting.estimate import Outcome, digest_for, estimate
from relsub_jax._fitting.outliers import far_suspects, ruinous_rows, without
from relsub_jax._fitting.report import report
from relsub_jax._model.problem import Problem, pose
from relsub_jax._model.regression import AbstractRegression, Distribution
from relsub_jax._model.shape_by import shape_levels
from relsub_jax._results.single_fit import Fit
from relsub_jax._runtime.errors import DataError, FitError
from relsub_jax._sources.chunks import labels_of
from relsub_jax._sources.source import Source
from relsub_jax._sources.subsets import values_of


class Call(NamedTuple):
    distribution: Distribution
    method: Method
    seed: int
    start: Mapping[str, float] | None


def checked_fit(source: Source, call: Call) -> tuple[Fit, Outcome]:
    """With a word on any rows that ruin it, or that leave it without an estimate."""

    def refit(rest: Source) -> Fit:
        return report(rest, call.method, _estimate(rest, call))

    outcome = _estimate(source, call)
    messages = ruinous_rows(source, outcome, refit) if isinstance(call.method, Auto | Full) else []
    try:
        found = report(source, call.method, outcome)
    except FitError as error:
        raise FitError(" ".join([*messages, str(error)])) from None
    return replace(found, warnings=(*messages, *found.warnings)), outcome


def _estimate(source: Source, call: Call, may_retry: bool = True) -> Outcome:
    distribution, method, seed, start = call
    # The pass that makes a digest of files also finds their labels, so it comes first.
    digest = digest_for(source, distribution, method)
    problem = pose_on(source, distribution)
    first, counted = problem.start(start), source.is_counted
    if counted:
        checks.check_counts(source, problem, method)
    ran, result = estimate(source, digest, problem, method, seed, first)
    if not counted:
        checks.check_counts(source, problem, method)
    if result.best.status != Status.REGULAR and isinstance(method, Auto | Full) and may_retry:
        ran, result = _from_the_bulk(source, call, Outcome(problem, digest, ran, result)) or (ran, result)
    # A constant or collinear covariate leaves the likelihood flat, provided that the baseline can absorb a shift.
    if result.best.status != Status.REGULAR or problem.model.form.centring is None:
        checks.check_columns(source, digest, problem)
    if result.best.status == Status.UNFINISHED and not diagnosis.degeneracy(source):
        model = replace(problem.model, form=replace(problem.model.form, solver="lbfgs"))
        again = estimate(source, digest, problem._replace(model=model), method, seed, first)
        ran, result = again if again[1].best.status <= Status.SINGULAR else (ran, result)
    return Outcome(problem._replace(model=result.model), digest, ran, result.with_proven_spike())


def _from_the_bulk(source: Source, call: Call, failed: Outcome) -> tuple[Method, Result] | None:
    """A huge value spoils its covariate's scale. So fit the other rows, and then all from there and on their scale."""
    for cutoffs in far_suspects(source, failed)[:1]:
        with contextlib.suppress(FitError, DataError):
            problem, _, _, bulk = _estimate(without(source, cutoffs), call, may_retry=False)
            start = problem.start(problem.natural(bulk.model.working(bulk.best.theta)))
            model = replace(bulk.model, form=replace(bulk.model.form, keeps_scaling=True))
            if bulk.best.status == Status.REGULAR and problem.predictor == failed.problem.predictor:
                again = estimate(source, failed.digest, problem._replace(model=model), call.method, call.seed, start)
                return again if again[1].best.status == Status.REGULAR else None
    return None


def pose_on(source: Source, distribution: Distribution) -> Problem:
    if not isinstance(distribution, AbstractRegression):
        return pose(distribution, {})
    by = distribution.shape_by
    return pose(distribution, labels_of(source.levels), None if by is None else shape_levels(by, values_of(source, by)))
