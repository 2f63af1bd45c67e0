"""Fit a distribution to data."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np

from relsub_jax._arrays import is_traced
from relsub_jax._devices import own_settings
from relsub_jax._distributions.regression import Distribution, baseline_of
from relsub_jax._engine.newton import Status
from relsub_jax._errors import FitWarning, warn
from relsub_jax._fitting import checks, diagnosis
from relsub_jax._fitting.estimate import digest_for, estimate
from relsub_jax._fitting.report import report
from relsub_jax._methods.choices import Auto, Method, check_method, whole_number
from relsub_jax._methods.problem import Problem, pose
from relsub_jax._progress import doing
from relsub_jax._results.fit import Fit
from relsub_jax._sources.counts import labels_of
from relsub_jax._sources.opening import Data, open_source
from relsub_jax._sources.source import Source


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
    data : Lifetimes, Scan or Digest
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
    check_method(method)
    seed = whole_number("seed", seed, 0)
    source = open_source(data, f"{distribution!r} {method} {seed} {start}")
    with doing(f"fitting {distribution!r}"):
        result = fit_source(source, distribution, method, seed, start)
    for message in result.warnings:
        warn(message, FitWarning)
    return result


def fit_source(
    source: Source, distribution: Distribution, method: Method, seed: int = 0, start: Mapping[str, float] | None = None
) -> Fit:
    """`fit`, with its warnings left in the result."""
    with own_settings(), np.errstate(all="ignore"):
        if is_traced((jax.device_put(0), distribution, start)):
            raise TypeError("`fit` checks its data and raises errors, so JAX cannot trace it. Use fit_arrays here.")
        # The pass that makes a digest of files also finds their labels, so it comes first.
        digest = digest_for(source, distribution, method)
        problem = pose_on(source, distribution)
        first, counted = problem.start(start), source.is_counted
        if counted:
            checks.check_counts(source, problem, method)
        ran, result = estimate(source, digest, problem, method, seed, first)
        if not counted:
            checks.check_counts(source, problem, method)
        # A constant or collinear covariate leaves the likelihood flat, provided that the baseline can absorb a shift.
        if result.best.status != Status.REGULAR or not problem.model.form.centred:
            checks.check_columns(source, digest, problem)
        if result.best.status == Status.UNFINISHED and not diagnosis.degeneracy(source):
            model = replace(problem.model, form=replace(problem.model.form, solver="lbfgs"))
            again = estimate(source, digest, problem._replace(model=model), method, seed, first)
            ran, result = again if again[1].best.status <= Status.SINGULAR else (ran, result)
        return report(source, problem._replace(model=result.model), method, ran, result)


def pose_on(source: Source, distribution: Distribution) -> Problem:
    return pose(distribution, {} if baseline_of(distribution) is distribution else labels_of(source.levels))
