"""Whole processes, from the prompt to the answer, against SurPyval doing the same job."""

import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.reporting import UNCACHED, Page, against, real_data, seconds

_LIVES = "import numpy as np; t = np.random.default_rng(0).weibull(2, 1000); time, failed = np.minimum(t, 1), t < 1\n"
_OUR_SCRIPT = _LIVES + "import relsub_jax as rs; print(rs.fit(rs.Lifetimes(time, failed=failed), rs.Weibull()))"
_THEIR_SCRIPT = _LIVES + "import surpyval; print(surpyval.Weibull.fit(time, c=1 - failed))"
_THEIR_FITS = """
import sys, pandas, surpyval
drives = pandas.read_csv(sys.argv[1]).query("exit_hours > entry_hours")
time, failed, entry = (drives[name].to_numpy() for name in ("exit_hours", "failed", "entry_hours"))
for family in sys.argv[2:]:
    print(getattr(surpyval, family).fit(time, c=1 - failed, tl=entry))
"""
_SIMPLE_FAMILIES = ["Exponential", "Weibull", "LogNormal", "LogLogistic", "Gamma"]


class Job(NamedTuple):
    """Arguments to Python, and the targets for a first run and a later one."""

    ours: list[str]
    theirs: list[str]
    targets: tuple[float, float]


def _jobs() -> dict[str, Job]:
    jobs = {"A script that fits 1,000 rows": Job(["-c", _OUR_SCRIPT], ["-c", _THEIR_SCRIPT], (1.75, 1.75))}
    if folder := real_data():
        path = str(folder / "backblaze" / "st4000dm000_2013_2016q3.csv")
        flags, theirs = [path, "--time=exit_hours", "--failed=failed", "--entry=entry_hours"], ["-c", _THEIR_FITS, path]
        jobs["`relsub fit`"] = Job(["-m", "relsub_jax", "fit", *flags], [*theirs, "Weibull"], (1.25, 0.9))
        jobs["`relsub compare`"] = Job(["-m", "relsub_jax", "compare", *flags], [*theirs, *_SIMPLE_FAMILIES], (3, 1.25))
    return jobs


def _round(job: Job, cache: Path) -> list[float]:
    """The seconds of our first run, of SurPyval's, and of our later one."""
    environment = UNCACHED | {"XDG_CACHE_HOME": str(cache)}
    # An installed package has its bytecode.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    start = partial(subprocess.run, env=environment, check=True, capture_output=True)
    return [seconds(partial(start, [sys.executable, *given])) for given in (job.ours, job.theirs, job.ours)]


def whole_processes(folder: Path, rounds: int, page: Page) -> None:
    rows = []
    for index, (name, job) in enumerate(_jobs().items()):
        times = np.array([_round(job, folder / f"cache-{index}-{turn}") for turn in range(rounds + 1)][1:])
        ratios = np.median(times[:, [0, 2]] / times[:, [1]], axis=0)
        first, theirs, later = np.median(times, axis=0)
        rows.append([name, first, later, theirs, *map(against, ratios, "≤≤", job.targets)])
    page.add(
        "## How long is the wait for a first answer?",
        "Whole processes, in seconds. A first run has an empty cache. The commands read Backblaze's 36,302 ST4000DM000 "
        f"drives; for `compare`, SurPyval fits its five simple families. Medians of {rounds} rounds.",
    )
    page.table(["job", "first", "later", "SurPyval", "first, over SurPyval", "later, over SurPyval"], rows)
