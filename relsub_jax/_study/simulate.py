"""Repeat fits many times, in batches, over all devices and processes."""

import collections
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from relsub_jax._compat import float64
from relsub_jax._data.lifetimes import Lifetimes
from relsub_jax._distributions import coding, parameters
from relsub_jax._distributions.regression import AbstractRegression, Distribution, baseline_of
from relsub_jax._engine.compiling import outermost
from relsub_jax._engine.newton import Status
from relsub_jax._engine.rows import Tiling, pad, tiling
from relsub_jax._errors import DataError, FitWarning, warn
from relsub_jax._fitting import diagnosis
from relsub_jax._fitting.fit import fit_quietly
from relsub_jax._fitting.problem import Problem, open_source, pose
from relsub_jax._methods import auto
from relsub_jax._methods.choices import Full, Method, check_method, whole_number
from relsub_jax._methods.estimators import EXACT_PILOT
from relsub_jax._sources import peers, workers
from relsub_jax._sources.chunks import as_rows, padded
from relsub_jax._sources.hosted import Hosted
from relsub_jax._sources.levels import rarity
from relsub_jax._sources.resident import Tallied, tallied, whole_tiles
from relsub_jax._study.replicates import Fresh, Replicate, Setting, batch, mesh_of, with_dials
from relsub_jax._study.scenario import Scenario
from relsub_jax._study.study import Study

_BATCH_BYTES = 2**30
_tallied = jax.jit(tallied, static_argnums=(2, 3))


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
        Methods, under the names to show.
    replicates : int
    seed : int
        A replicate's result depends on this and on its index, not on the batches, devices or processes.
    batch_size : int, optional
        Replicates that one device runs at once. The default is one for each core of a CPU, and on a GPU up to 128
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
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError("`methods` must map names to methods, as in {'rds': RDS(r=1000)}.")
    for method in methods.values():
        check_method(method)
    replicates, seed = whole_number("replicates", replicates, 1), whole_number("seed", seed, 0)
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    team, call = peers.everyone(), f"{data!r} {distribution!r} {dict(methods)} {replicates} {seed} {start}"
    if len(set(calls := team.gather(lambda: call))) > 1:
        raise DataError(f"Every process must make the same call, but they made these: {calls}.")
    found, seconds = {}, {}
    with float64():
        sample = data.sample(seed) if isinstance(data, Scenario) else data
        source = open_source(sample, distribution)
        problem = pose(distribution, source)
        first, target = problem.start(start), None
        if isinstance(data, Scenario):
            target = _true_values(data.law, problem)
        else:
            for method in methods.values():
                diagnosis.check_before(source, problem, method)
            exact = fit_quietly(data, distribution, Full(), start=start)
            for message in exact.warnings:
                warn(f"Errors are measured from the exact fit, which needs care. {message}", FitWarning)
            target, problem = exact.params, _at_origin_of(exact.distribution, problem)
        mesh, tiles = mesh_of(workers.devices()), tiling()
        resident = jax.device_put(lay_out(data, sample, source, tiles), jax.NamedSharding(mesh, jax.P()))
        for name, method in methods.items():
            began = time.perf_counter()
            plan, dials = with_dials(auto.plan(method, problem.model.form, source.census, dear=False), seed)
            setting = Setting(plan, whole_tiles(source.n_rows, tiles.score), source.census.n_levels, tiles, mesh)
            # Exact fits of one data set are all the same.
            distinct = 1 if isinstance(plan, Full) and sample is data else replicates
            arguments = (setting, problem.model, first, resident, dials)
            run = _run(arguments, distinct, batch_size, team, str(name), progress)
            found[name] = Replicate(*(np.repeat(column, replicates // distinct, axis=0) for column in run))
            seconds[name] = time.perf_counter() - began
    labels = np.array([status.name.lower().replace("_", " ") for status in Status])
    status = {name: labels[run.status] for name, run in found.items()}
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


def _at_origin_of(law: Distribution, problem: Problem) -> Problem:
    if not isinstance(law, AbstractRegression):
        return problem
    origin = np.array([law.origin.get(term, 0.0) for term in coding.terms(problem.coding)])
    return problem._replace(model=replace(problem.model, origin=origin))


def _true_values(law: Distribution, problem: Problem) -> dict[str, float]:
    """The law's values for the estimated parameters, or NaN if it is not a member of the fitted family."""
    fitted, baseline = problem.distribution, baseline_of(law)
    values = {name: getattr(baseline, name) for name in baseline._family.names}
    member = type(law) is type(fitted) and baseline._family is problem.model.form.family
    if member and isinstance(law, AbstractRegression) and isinstance(fitted, AbstractRegression):
        reference = {name: levels[0] for name, levels in problem.coding if levels is not None}
        member, values = (law.origin, law.reference) == (fitted.origin, reference), values | law.coefficients
    if not member:
        warn(
            f"The scenario's {law!r} does not have the parameters of {fitted!r}, so the table has no RMSE, bias or "
            "coverage. For those, fit the same family, with the same reference and origin.",
            FitWarning,
        )
    return {name: float(values.get(name, 0.0)) if member else np.nan for name in problem.names}


def lay_out(data: Lifetimes | Scenario, sample: Lifetimes, source: Hosted, tiles: Tiling) -> Tallied | Fresh:
    table, length = sample._table, whole_tiles(len(sample), tiles.score)

    def whole(tree: Any) -> Any:
        return jax.tree.map(lambda column: padded(column, length, length), tree)

    def rare(failed: np.ndarray) -> np.ndarray | None:
        return source.levels and whole(rarity(table, source.levels, failed))  # type: ignore[return-value]

    rows = pad(as_rows(table, source.coding), lambda column, filler: padded(column, length, length, filler))
    if isinstance(data, Lifetimes):
        return _tallied(rows, rare(table.failed), table.counts is not None, tiles)
    rarities = source.levels and (rare(np.ones(len(sample), bool)), rare(np.zeros(len(sample), bool)))
    return Fresh(data._mechanism, whole(data._codes), rows, rarities)  # type: ignore[arg-type]


def _default_width(setting: Setting, data: Tallied | Fresh, size: int) -> int:
    if not setting.tiles.vectorise:
        # A wider batch spills from a CPU's cache, and waits for its slowest replicate.
        return 1
    method = auto.subsampling(setting.plan)
    drawn = getattr(method, "r", 0) + getattr(method, "r0", EXACT_PILOT)
    each = setting.n_rows * (96 if isinstance(data, Fresh) else 24) + (4 * drawn + setting.tiles.score) * 64 * size
    return max(1, min(128, _BATCH_BYTES // each))


def _run(
    arguments: tuple[Any, ...], count: int, batch_size: int | None, team: peers.Peers, name: str, progress: bool | None
) -> Replicate:
    from tqdm.auto import tqdm

    setting, model, _, data, _ = arguments
    n_devices = setting.mesh.size
    width = min(batch_size or _default_width(setting, data, model.form.size), -(-count // n_devices)) * n_devices
    shares = np.array_split(np.arange(count, dtype=np.uint32), team.size)
    mine = [shares[team.rank][at : at + width] for at in range(0, len(shares[team.rank]), width)]
    hidden = None if progress is None else not progress
    with tqdm(total=len(shares[team.rank]), desc=name, unit="fit", disable=hidden) as bar:

        def one(indices: np.ndarray) -> Replicate:
            found = outermost(batch)(*arguments, np.resize(indices, width))
            found = Replicate(*(np.asarray(column)[: len(indices)] for column in found))
            bar.update(len(indices))
            return found

        def share() -> list[Replicate]:
            # One CPU device runs a batch on one core. Several devices are all busy with each batch already.
            alone = n_devices == 1 and not setting.tiles.vectorise
            return workers.spread(one, mine) if alone else [one(indices) for indices in mine]

        batches = [found for batches in team.gather(share) for found in batches]
    return Replicate(*map(np.concatenate, zip(*batches, strict=True)))
