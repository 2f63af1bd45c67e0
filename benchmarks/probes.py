"""Measurements that each need a process of their own. Each prints JSON."""

import functools
import glob
import json
import sys
import warnings
from typing import Any

import jax
import numpy as np

import relsub_jax as rs
from benchmarks import contenders, fleets
from benchmarks.regression import own_family_in_turns, regression_in_turns
from benchmarks.reporting import peak_megabytes, seconds

LAW = fleets.law("Weibull", 0.9)
COLUMNS = {"time": "time", "failed": "failed", "entry": "entry"}


def in_turns(family: str, path: str, *names: str) -> dict[str, list[float]]:
    """Warm seconds in each of five rounds. Taking turns keeps a drift in the machine's speed out of the ratios."""
    with np.load(path) as stored:
        arrays = dict(stored)
    calls = {name: functools.partial(contenders.fit, name, family, arrays) for name in names}
    repeats = dict.fromkeys(contenders.OURS, 15) | {"compare": 3}
    rounds = [{name: seconds(call, repeats.get(name, 1)) for name, call in calls.items()} for _ in range(6)]
    return {name: [times[name] for times in rounds[1:]] for name in calls}


def study(n: str, replicates: str) -> dict[str, list[float]]:
    """First and warm seconds, and the peak memory so far."""
    data, method = rs.Scenario(LAW, int(n), 0.9).sample(), rs.RDS(r=1000)
    jax.config.update("jax_enable_x64", True)

    def one(key: jax.Array, time: jax.Array, failed: jax.Array, entry: jax.Array) -> Any:
        return rs.fit_arrays(rs.Weibull(), time, failed, entry=entry, method=method, key=key)

    each, keys = jax.jit(jax.vmap(one, (0, None, None, None))), jax.random.split(jax.random.key(0), int(replicates))
    calls = {
        "`simulate`": lambda: rs.simulate(data, rs.Weibull(), methods={"rds": method}, replicates=int(replicates)),
        "`fit_arrays` under `vmap`": lambda: jax.block_until_ready(each(keys, data.time, data.failed, data.entry)),
    }
    return {name: [seconds(call), seconds(call, 3), peak_megabytes()] for name, call in calls.items()}


def streamed(pattern: str, method: str) -> dict[str, float]:
    import pyarrow.parquet

    reads, batches, files = [], rs.Scan._batches, sorted(glob.glob(pattern))

    def counting(self: rs.Scan, part: int, rows: int) -> Any:
        reads.append(part)
        return batches(self, part, rows)

    def fit(source: str = pattern) -> None:
        reads.clear()
        rs.fit(rs.scan(source, **COLUMNS), rs.Weibull(), method=getattr(rs, method)())

    def read() -> None:
        for file in files:
            pyarrow.parquet.read_table(file, columns=list(COLUMNS))

    rs.Scan._batches = counting  # type: ignore[method-assign]
    fit(files[0])
    repeats = 5 if len(files) <= 10 else 1
    found = {"seconds": seconds(fit, repeats), "reads": reads.count(0), "peak": peak_megabytes()}
    return found | {"pyarrow": seconds(read, repeats)}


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
    probe: Any = {f.__name__: f for f in (in_turns, own_family_in_turns, regression_in_turns, study, streamed, groups)}[
        sys.argv[1]
    ]
    print(json.dumps(probe(*sys.argv[2:])))
