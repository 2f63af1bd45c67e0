"""Measurements that each need a process of their own. Each prints JSON."""

import collections
import functools
import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from relsub_jax._engine.compiling import outermost
from relsub_jax._fitting.problem import open_source, pose
from relsub_jax._sources.hosted import Blocks, Hosted

import relsub_jax as rs
from benchmarks import contenders, fleets
from benchmarks.reporting import peak_megabytes, seconds
from relsub_jax._devices import float64
from relsub_jax._engine import passes
from relsub_jax._engine.rows import tiling
from relsub_jax._sources import workers

LAW = fleets.law("Weibull", 0.9)
COLUMNS = {"time": "time", "failed": "failed", "entry": "entry"}


def scoring(n: str) -> dict[str, float]:
    """The scoring pass and the floor, timed turn about, on rows that are already laid out."""
    data = rs.Scenario(LAW, int(n), 0.9).sample()
    with float64():
        source = open_source(data, LAW)
        how = passes.Scoring(pose(rs.Weibull(), source).model, np.array([0.7, 2.8]), np.eye(2), np.False_)
        floor = jax.jit(lambda a, b: (jax.numpy.exp(a) - jax.numpy.exp(b)).sum())
        ages = jax.device_put((np.log(data.time), np.log(data.entry)))

        def score(with_totals: bool) -> None:
            workers.spread(
                lambda c: np.asarray(outermost(passes.score)(how, c.rows(()), c.n, with_totals, tiling())[1]),
                source._blocks,
            )

        calls = {"floor": lambda: float(floor(*ages)), "plain": lambda: score(False), "totals": lambda: score(True)}
        times = np.array([[seconds(call, 5) for call in calls.values()] for _ in range(12)])
    return dict(zip(calls, np.median(times[1:], axis=0).tolist(), strict=True))


def duel(family: str, path: str, rival: str, *ours: str) -> dict[str, list[float]]:
    """Warm seconds in each of five rounds. Taking turns keeps a drift in the machine's speed out of the ratios."""
    with np.load(path) as stored:
        arrays = dict(stored)
    calls = {name: functools.partial(contenders.fit, name, family, arrays) for name in (rival, *ours)}
    rounds = [
        {name: seconds(call, 9 if name in contenders.OURS else 1) for name, call in calls.items()} for _ in range(6)
    ]
    return {name: [times[name] for times in rounds[1:]] for name in calls}


def profile(path: str, name: str) -> dict[str, float]:
    """Where a warm Weibull fit's seconds go, by the clock of the calling thread."""
    spent: dict[str, float] = collections.defaultdict(float)

    def watch(owner: Any, method: str, label: Callable[..., str]) -> None:
        plain = getattr(owner, method)

        def timed(*arguments: Any, **named: Any) -> Any:
            began, result = time.perf_counter(), plain(*arguments, **named)
            spent[label(*arguments)] += time.perf_counter() - began
            return result

        setattr(owner, method, timed)

    watch(rs.Lifetimes, "__init__", lambda *_: "copy and check")
    watch(Hosted, "draw", lambda _, design, __: "score and draw" if design.scoring else "draw the pilot")
    watch(Blocks, "solve", lambda rows, *_: "exact passes" if isinstance(rows, Hosted) else "solve subsamples")
    with np.load(path) as stored:
        call = functools.partial(contenders.fit, name, "Weibull", dict(stored))
    seconds(call, 3)
    spent.clear()
    total = seconds(lambda: [call() for _ in range(50)])
    return {part: taken / 50 for part, taken in (spent | {"other": total - sum(spent.values())}).items()}


def compilations(largest: str) -> int:
    """How many of 40 fits of different sizes compile anything."""
    whole, events, count = rs.Scenario(LAW, int(largest), 0.9).sample(), [], 0
    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    for n in np.geomspace(300, int(largest), 40).astype(int):
        events.clear()
        rs.fit(rs.Lifetimes(whole.time[:n], failed=whole.failed[:n], entry=whole.entry[:n]), rs.Weibull())
        count += any("backend_compile" in event for event in events)
    return count


def study(n: str, replicates: str) -> dict[str, float]:
    data = rs.Scenario(LAW, int(n), 0.9).sample()

    def once() -> None:
        rs.simulate(data, rs.Weibull(), methods={"rds": rs.RDS(r=1000)}, replicates=int(replicates))

    return {"first": seconds(once), "warm": seconds(once), "peak": peak_megabytes()}


def streamed(pattern: str, method: str) -> dict[str, float]:
    import glob

    import pyarrow.parquet

    reads, batches = [], rs.Scan._batches

    def counting(self: rs.Scan, part: int, rows: int) -> Any:
        reads.append(part)
        return batches(self, part, rows)

    def fit(source: str) -> None:
        chosen = rs.RDS(r=1000) if method == "RDS" else getattr(rs, method)()
        rs.fit(rs.scan(source, **COLUMNS), rs.Weibull(), method=chosen)

    rs.Scan._batches = counting  # type: ignore[method-assign]
    files = sorted(glob.glob(pattern))
    fit(files[0])
    reads.clear()
    found = {"seconds": seconds(lambda: fit(pattern)), "reads": reads.count(0), "peak": peak_megabytes()}
    return found | {
        "pyarrow": seconds(lambda: [pyarrow.parquet.read_table(f, columns=list(COLUMNS)).num_rows for f in files])
    }


def groups(path: str) -> dict[str, float]:
    import surpyval

    data = rs.read(path, time="exit_hours", failed="failed", entry="entry_hours", covariates=["model"])
    ages, failed, entry, model = data.time, data.failed, data.entry, data.covariates["model"]
    usable = [
        rows for name in np.unique(model) if failed[rows := np.flatnonzero((model == name) & (ages > entry))].any()
    ]

    def ours() -> None:
        rs.fit_groups(
            rs.Lifetimes(ages, failed=failed, entry=entry, covariates={"model": model}), rs.Weibull(), by="model"
        )

    def theirs() -> int:
        refused = 0
        for rows in usable:
            try:
                surpyval.Weibull.fit(ages[rows], c=(~failed[rows]).astype(int), tl=entry[rows])
            except ValueError:
                refused += 1
        return refused

    ours()
    return {"refused": theirs(), "ours": seconds(ours, 3), "theirs": seconds(theirs)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    probe: Any = {f.__name__: f for f in (scoring, duel, profile, compilations, study, streamed, groups)}[sys.argv[1]]
    print(json.dumps(probe(*sys.argv[2:])))
