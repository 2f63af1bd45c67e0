"""Fit a distribution to data."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from relsub_jax._arrays import is_traced
from relsub_jax._devices import own_settings
from relsub_jax._distributions.regression import AbstractRegression, Distribution
from relsub_jax._engine.newton import Status
from relsub_jax._errors import DataError, FitError, FitWarning, warn
from relsub_jax._fitting import checks, diagnosis
from relsub_jax._fitting.estimate import Outcome, digest_for, estimate
from relsub_jax._fitting.outliers import far_suspects, ruinous_rows, without
from relsub_jax._fitting.report import movable_origin, report
from relsub_jax._fitting.robust import clusters_of, sandwich
from relsub_jax._methods.choices import Auto, Full, Method, check_method, whole_number
from relsub_jax._methods.problem import Problem, pose, shape_levels
from relsub_jax._methods.result import Result
from relsub_jax._progress import doing
from relsub_jax._results.fit import Fit
from relsub_jax._sources.counts import labels_of
from relsub_jax._sources.derived import rescaled, with_covariates
from relsub_jax._sources.groups import values_of
from relsub_jax._sources.opening import Data, open_source
from relsub_jax._sources.population import ChunkPopulation
from relsub_jax._sources.source import Source


def fit(
    data: Data,
    distribution: Distribution,
    *,
    method: Method = Auto(),
    seed: int = 0,
    start: Mapping[str, float] | None = None,
    robust: bool = False,
    cluster: ArrayLike | str | None = None,
) -> Fit:
    """Estimate the parameters that a distribution leaves out.

    Parameters
    ----------
    data : Lifetimes, Scan or Digest
    distribution : AbstractDistribution, AFT or PH
        Such as ``Weibull()``, or ``Weibull(shape=2)`` to hold the shape fixed.
    method : Auto, Full, Uniform, RDS or RDCS
    seed : int
        The same seed gives the same subsample.
    start : mapping, optional
        Starting values for some or all parameters. Where the likelihood has several maxima, the fit then returns the
        one found from there instead of searching for the highest.
    robust : bool
        Give sandwich errors, which hold even if the family is wrong. Data with sampling weights always get them.
    cluster : array_like or str, optional
        Give sandwich errors for rows that are independent only between clusters, such as the parts of one engine. It
        is a label for each row, or the name of a covariate, which is then not one of the regression's.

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
    check_method(method)
    seed = whole_number("seed", seed, 0)
    source = open_source(data, f"{distribution!r} {method} {seed} {start} {robust}")
    with doing(f"fitting {distribution!r}"):
        result = fit_source(source, distribution, method, seed, start, robust, cluster)
    for message in result.warnings:
        warn(message, FitWarning)
    return result


def fit_source(
    source: Source,
    distribution: Distribution,
    method: Method,
    seed: int = 0,
    start: Mapping[str, float] | None = None,
    robust: bool = False,
    cluster: ArrayLike | str | None = None,
) -> Fit:
    """`fit`, with its warnings left in the result."""
    with own_settings(), np.errstate(all="ignore"):
        if is_traced((jax.device_put(0), distribution, start)):
            raise TypeError("`fit` checks its data and raises errors, so JAX cannot trace it. Use fit_arrays here.")
        if not (robust or cluster is not None or source.is_weighted):
            return _checked_fit(source, _Call(distribution, method, seed, start))[0]
        return _robust_fit(source, _Call(distribution, method, seed, start), cluster)


class _Call(NamedTuple):
    distribution: Distribution
    method: Method
    seed: int
    start: Mapping[str, float] | None


def _robust_fit(source: Source, call: _Call, cluster: ArrayLike | str | None) -> Fit:
    if not source.has_rows:
        raise DataError("Robust errors need the rows, and a digest has none. Give the data that it was made from.")
    clusters = None if cluster is None else clusters_of(source, cluster)
    # The solver's tolerances are in standard errors, so the weights must not claim more failures than there are.
    factor = source.sampled[1] / float(source.census.failed_units) if source.is_weighted and source.sampled[1] else 1.0
    source = rescaled(source, factor) if source.is_weighted else source
    others = with_covariates(source, {*source.covariates} - {cluster}) if isinstance(cluster, str) else source
    found, outcome = _checked_fit(others, call)
    maxima = tuple(maximum._replace(loglik=maximum.loglik / factor) for maximum in found.other_maxima)
    found = replace(found, loglik=found.loglik / factor, other_maxima=maxima, _design_effect=1 / factor)
    if found.status != "regular":
        return found
    model, theta = outcome.result.model, outcome.result.best.theta
    covariance, effect, messages = sandwich(ChunkPopulation(source, outcome.problem.coding), model, theta, clusters)
    jacobian = movable_origin(outcome.problem, theta)[0].model.jacobian(theta)
    sampling = np.asarray(jacobian @ covariance @ jacobian.T)
    return replace(found, _sampling=sampling, _design_effect=effect / factor, warnings=(*found.warnings, *messages))


def _checked_fit(source: Source, call: _Call) -> tuple[Fit, Outcome]:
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


def _estimate(source: Source, call: _Call, may_retry: bool = True) -> Outcome:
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
    if result.best.status != Status.REGULAR or not problem.model.form.centred:
        checks.check_columns(source, digest, problem)
    if result.best.status == Status.UNFINISHED and not diagnosis.degeneracy(source):
        model = replace(problem.model, form=replace(problem.model.form, solver="lbfgs"))
        again = estimate(source, digest, problem._replace(model=model), method, seed, first)
        ran, result = again if again[1].best.status <= Status.SINGULAR else (ran, result)
    return Outcome(problem._replace(model=result.model), digest, ran, result.with_proven_spike())


def _from_the_bulk(source: Source, call: _Call, failed: Outcome) -> tuple[Method, Result] | None:
    """A huge value spoils its covariate's scale. So fit the other rows, and then all from there and on their scale."""
    for cutoffs in far_suspects(source, failed)[:1]:
        with contextlib.suppress(FitError, DataError):
            problem, _, _, bulk = _estimate(without(source, cutoffs), call, may_retry=False)
            start = problem.start(problem.natural(bulk.model.working(bulk.best.theta)))
            model = replace(bulk.model, form=replace(bulk.model.form, scaled=True))
            if bulk.best.status == Status.REGULAR and problem.coding == failed.problem.coding:
                again = estimate(source, failed.digest, problem._replace(model=model), call.method, call.seed, start)
                return again if again[1].best.status == Status.REGULAR else None
    return None


def pose_on(source: Source, distribution: Distribution) -> Problem:
    if not isinstance(distribution, AbstractRegression):
        return pose(distribution, {})
    by = distribution.shape_by
    return pose(distribution, labels_of(source.levels), () if by is None else shape_levels(by, values_of(source, by)))
