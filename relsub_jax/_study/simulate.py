"""Repeat fits many times, in batches, over all devices and processes."""

import collections
import time
from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np

from relsub_jax._data.lifetimes import Lifetimes
from relsub_jax._engine.newton import Status
from relsub_jax._estimators.methods import Full, Method, check_method, whole_number
from relsub_jax._families import parameters
from relsub_jax._fitting.attempts import pose_on
from relsub_jax._fitting.fit import fit_source
from relsub_jax._fitting.refusals import check_counts
from relsub_jax._model.problem import Problem
from relsub_jax._model.regression import AbstractRegression, Distribution
from relsub_jax._runtime.devices import devices, own_settings
from relsub_jax._runtime.errors import DataError, FitWarning, warn
from relsub_jax._runtime.progress import doing
from relsub_jax._sources import peers
from relsub_jax._sources.opening import open_source
from relsub_jax._sources.source import Source
from relsub_jax._study.replicates import Job, Replicate, lay_out, plan_for, run
from relsub_jax._study.scenario import Scenario
from relsub_jax._study.study import Study


def simulate(
    data: Lifetimes | Scenario,
    distribution: Distribution,
    *,
    methods: Mapping[str, Method],
    replicates: int = 500,
    seed: int = 0,
    start: Mapping[str, float] | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Fit by several methods, many times over.

    Parameters
    ----------
    data : Lifetimes or Scenario
        One data set, which each replicate subsamples anew; or a scenario, for fresh data in each replicate. Every
        method then sees the same fresh data.
    distribution, start
        As for `fit`. With `start`, a mixture's replicates skip the search for the highest maximum.
    methods : mapping
        Methods, under the names to show. `Auto` is run as the exact fit that it matches.
    replicates : int
    seed : int
        A replicate's result depends on this and on its index, not on the batches, devices or processes.
    batch_size : int, optional
        Replicates that one device runs at once. The default is up to 8 for each core of a CPU, and on a GPU up to 128
        within about 1 GB.
    progress : bool, optional
        Whether to show a progress bar. By default it shows on a terminal and in a notebook.

    Returns
    -------
    Study

    Warns
    -----
    FitWarning
        If replicates fail. They are counted in the table, and `Study.status` says why.

    Examples
    --------
    >>> from relsub_jax import Exponential, Uniform
    >>> data = Scenario(Exponential(rate=0.1), n=10_000, censoring_rate=0.5).sample()
    >>> simulate(data, Exponential(), methods={"uniform": Uniform(r=500)}, replicates=20).estimates["uniform"].shape
    (20, 1)
    """
    if not isinstance(data, Lifetimes | Scenario):
        raise TypeError(f"`simulate` takes Lifetimes, such as from read, or a Scenario, not a {type(data).__name__}.")
    if isinstance(data, Scenario) and isinstance(data.law, Mapping):
        raise DataError(
            "A study fits one law, and this scenario has several modes. Loop over its samples with fit_modes."
        )
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError("`methods` must map names to methods, as in {'rds': RDS(r=1000)}.")
    for method in methods.values():
        check_method(method)
    replicates, seed = whole_number("replicates", replicates, 1), whole_number("seed", seed, 0)
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    team, call = peers.all_processes(), f"{data!r} {distribution!r} {dict(methods)} {replicates} {seed} {start}"
    if len(set(calls := team.gather(lambda: call))) > 1:
        raise DataError(f"Every process must make the same call, but they made these: {calls}.")
    sample = data.sample(seed) if isinstance(data, Scenario) else data
    source = open_source(sample, "simulate")
    if source.is_weighted:
        raise DataError("A study does not work out the robust errors that sampling weights need. Use fit.")
    problem, found, seconds = pose_on(source, distribution), {}, {}
    first = problem.start(start)
    if isinstance(data, Scenario):
        target = _true_values(data._laws[0], problem)
    else:
        problem, target = _exact_values(source, problem, methods, start)
    with own_settings():
        mesh = jax.sharding.Mesh(np.array(devices()), ("replicates",))
        resident = jax.device_put(lay_out(data, source, problem), jax.NamedSharding(mesh, jax.P()))
    for name, method in methods.items():
        began, plan = time.perf_counter(), plan_for(method)
        # Exact fits of one data set are all the same.
        distinct = 1 if plan is None and sample is data else replicates
        job = Job(problem.model, first, resident, plan, np.array(seed, np.uint64), mesh)
        columns = run(job, distinct, batch_size, team, str(name), progress)
        found[name] = Replicate(*(np.repeat(column, replicates // distinct, axis=0) for column in columns))
        seconds[name] = time.perf_counter() - began
    labels = np.array([status.name.lower().replace("_", " ") for status in Status])
    status = {name: labels[own.status] for name, own in found.items()}
    for name, ends in status.items():
        if causes := collections.Counter(ends[ends != "regular"].tolist()):
            warn(
                f"{causes.total()} of {replicates} replicates of {name!r} failed, and are NaN: {dict(causes)}.",
                FitWarning,
            )
    working = np.array(list(map(parameters.to_working, problem.model.form.kinds, target.values())))
    return Study(
        parameters=tuple(problem.names),
        target=target,
        status=status,
        seconds=seconds,
        _replicates=found,
        _working_target=working,
        _fresh=sample is not data,
    )


@doing("fitting exactly")
def _exact_values(
    source: Source, problem: Problem, methods: Mapping[str, Method], start: Mapping[str, float] | None
) -> tuple[Problem, dict[str, float]]:
    """The exact estimates of one data set, and the problem with its baseline reported where theirs is."""
    for method in methods.values():
        check_counts(source, problem, method)
    exact = fit_source(source, problem.distribution, Full(), start=start)
    for message in exact.warnings:
        warn(f"Errors are measured from the exact fit, which needs care. {message}", FitWarning)
    return _at_origin_of(exact.distribution, problem), exact.params


def _at_origin_of(law: Distribution, problem: Problem) -> Problem:
    if not isinstance(law, AbstractRegression):
        return problem
    origin = problem.predictor.design_at(law.origin)
    return problem._replace(model=replace(problem.model, origin=origin))


def _true_values(law: Distribution, problem: Problem) -> dict[str, float]:
    """The law's values for the estimated parameters, or NaN if it is not a member of the fitted family."""
    fitted, values = problem.distribution, law._given
    member = type(law) is type(fitted) and law._family is problem.model.form.family
    if member and isinstance(law, AbstractRegression) and isinstance(fitted, AbstractRegression):
        member = (law.origin, law.reference, law.stress) == (fitted.origin, problem.predictor.reference, fitted.stress)
    if not member:
        warn(
            f"The scenario's {law!r} does not have the parameters of {fitted!r}, so the table has no RMSE, bias or "
            "coverage. For those, fit the same family, with the same reference and origin.",
            FitWarning,
        )
    return {name: float(values.get(name, 0.0)) if member else np.nan for name in problem.names}
